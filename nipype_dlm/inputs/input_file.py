"""What every file of images offers, be they volumes or surface maps, and whatever its format."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from nibabel import GiftiImage
from numpy.typing import DTypeLike

from ..domains.layout import Layout
from ..errors import InputError, listing
from ..utils.filenames import NOT_IMAGE_SUFFIXES, companions
from ..utils.files import decoding, is_file
from .types import PolyMesh

#: Values in one surface file, past which its header is taken to be damaged.
MOST_VALUES = 2**30
_MOST_LISTED = 60
_UNREAD_FORMATS = {
    (".mif", ".mih"): ("MRtrix's", "mrconvert"),
    (".nrrd", ".nhdr", ".mha", ".mhd"): ("ITK's NRRD or MetaImage", "ANTs' ConvertImage"),
    (".dcm", ".ima"): ("DICOM", "dcm2niix"),
    (".vmp", ".vmr", ".smp"): ("BrainVoyager's", "its NIfTI export, or bvbabel"),
    (".niml.dset", ".1d.dset"): ("SUMA's", "ConvertDset -o_gii"),
    (".stc",): ("MNE's", "MNE-Python and nibabel"),
    (".npy", ".npz"): ("NumPy's", "nibabel and the images' affine"),
}


@dataclass(frozen=True, eq=False)
class MapHeader:
    """What a file records about one of its volumes or surface maps."""

    name: str = ""
    #: NIfTI's code for what the map holds, and its degrees of freedom.
    intent_code: int = 0
    intent_parameters: tuple[float, ...] = ()
    is_time_point: bool = False
    #: Whether it is no map, but the vertices' own numbers.
    numbers_vertices: bool = False
    #: For a map of labels: the name of each value.
    labels: Mapping[int, str] = field(default_factory=dict)
    #: Set if the file's maps do not all lie on the same structure.
    layout: Layout | None = None


@dataclass(eq=False)
class InputFile(ABC):
    """A file, or an object in memory, whose header has been read. Its values are read on demand."""

    name: str
    #: Empty for an object that has no file.
    path: str
    headers: list[MapHeader]
    #: The narrowest float that loses nothing.
    dtype: np.dtype

    #: What messages call one of its images.
    noun: ClassVar[str]
    #: Whether it is a volume of integers, among which a lone 0 may be a true value.
    quantized = False
    #: The description field of NIfTI or Analyze.
    description = ""
    #: AFNI's own record of each volume, if the file has one.
    sub_bricks: Sequence[MapHeader] = field(default=(), kw_only=True)

    @property
    def n_volumes(self) -> int:
        """The number of volumes or of surface maps."""
        return len(self.headers)

    @property
    def map_indices(self) -> list[int]:
        """The places of the true maps among the file's arrays."""
        return [index for index, header in enumerate(self.headers) if not header.numbers_vertices]

    @property
    def labels(self) -> list[str]:
        """The name of each sub-brick or surface map; empty where it has none."""
        return [header.name for header in self.sub_bricks or self.headers]

    @abstractmethod
    def read_each(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """Read some images in turn, decoding the file only once."""

    def read(self, index: int = 0) -> np.ndarray:
        """Read one image as floats: a 3D array for a volume, and a row for a surface map."""
        (values,) = self.read_each([index])
        return values

    def has_same_values(self, other: "InputFile") -> bool:
        """Tell whether another file holds the same images."""
        if self.n_volumes != other.n_volumes:
            return False
        indices = range(self.n_volumes)
        pairs = zip(self.read_each(indices), other.read_each(indices), strict=True)
        return all(np.array_equal(ours, theirs, equal_nan=True) for ours, theirs in pairs)

    def volume_name(self, index: int) -> str:
        """Return the file's name and, in a stack, the image's number from 1."""
        return f"{self.name},{index + 1}" if self.n_volumes > 1 else self.name

    def contents(self) -> str:
        """Say, for a message, what a selector in brackets can pick."""
        if not any(self.labels):
            return f"In brackets, its {self.noun}s run from 0 to {self.n_volumes - 1}."
        entries = [f"[{index}] {label}".strip() for index, label in enumerate(self.labels)]
        return f"Its {self.noun}s are {listing(entries, _MOST_LISTED)}."

    def needs_picking(self, reason: str) -> InputError:
        """Make the refusal of a file that holds several images, where one is needed."""
        first = self.map_indices[0]
        return InputError(
            f"{self.name} holds {len(self.map_indices)} {self.noun}s, but {reason}. Pick one, as "
            f"in {self.volume_name(first)} or '{self.name}[{self.labels[first] or first}]'. "
            f"{self.contents()}"
        )


@dataclass(eq=False)
class SurfaceFile(InputFile):
    """One or several maps, on a hemisphere or on all of CIFTI's structures."""

    layout: Layout
    #: Gives a row of entries for each map.
    load: Callable[[], np.ndarray]
    #: The mesh that came with it, as with nilearn's images and SPM's and CAT12's GIFTI files.
    own_mesh: str | GiftiImage | PolyMesh | None = None
    noun = "map"

    def layout_of(self, frame: int | None) -> Layout:
        """Return the layout of a picked map or, without one, that which all the maps share."""
        if frame is not None and self.headers[frame].numbers_vertices:
            raise InputError(
                f"{self.volume_name(frame)} holds the vertices' numbers, not values. The first "
                f"map is {self.volume_name(self.map_indices[0])}."
            )
        if frame is None and self.headers[0].layout:
            raise self.needs_picking("they lie on different structures")
        return self.headers[frame or 0].layout or self.layout

    def read_all(self) -> np.ndarray:
        """Read a row of entries for each map."""
        with decoding(self.name):
            return self.load().astype(self.dtype, copy=False)

    def read_each(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        rows = self.read_all()
        yield from (rows[index] for index in indices)


def check_file(path: str) -> None:
    """Refuse a file that is missing, or whose name shows that it cannot be read as an image."""
    for suffixes, (format_name, converter) in _UNREAD_FORMATS.items():
        if path.lower().removesuffix(".gz").endswith(suffixes):
            raise InputError(
                f"{path} is in {format_name} format, which is not read. Convert it to NIfTI or, "
                f"for a surface, GIFTI, with {converter}."
            )
    if not all(map(is_file, {path, *companions(path)})):
        raise InputError(f"{path} does not exist or is not a file. Check its path and ending.")
    if path.lower().endswith(NOT_IMAGE_SUFFIXES):
        raise InputError(
            f"{path} is not an image. Leave it out; if a pattern caught it, end the pattern as "
            "the images' names end, as in *.nii.gz."
        )
    if not os.path.getsize(path):
        raise InputError(f"{path} has no bytes: it is truncated, or not an image. Make it again.")


def check_size(name: str, n_values: int) -> None:
    """Refuse a surface file that claims no values, or too many."""
    if not 0 < n_values <= MOST_VALUES:
        raise InputError(
            f"{name} claims {n_values:,} values, and the limit is from 1 to {MOST_VALUES:,}. "
            "If it is not damaged, give a file for each subject."
        )


def float_type(stored: DTypeLike) -> np.dtype:
    """Return the narrowest float that holds values of this type."""
    return np.result_type(stored, np.float32)


def parameters_in(metadata: Mapping[str, str]) -> tuple[float, ...]:
    """Return the degrees of freedom in a NIfTI header or a map's metadata; 0 if one is absent."""
    return tuple(float(metadata.get(f"intent_p{number}") or 0) for number in (1, 2))
