"""What any surface file holds, whatever its format."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from nibabel import GiftiImage
from numpy.typing import DTypeLike

from ..domains.layout import Layout
from ..errors import InputError
from .types import SurfaceMesh

#: Values in one file, past which its header is taken to be damaged.
MOST_VALUES = 2**30


@dataclass(frozen=True, eq=False)
class MapHeader:
    """What a file records about one of its maps."""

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


@dataclass(frozen=True, eq=False)
class SurfaceFile:
    """One or several maps, on a hemisphere or on all of CIFTI's structures."""

    name: str
    #: Empty for an object that has no file.
    path: str
    layout: Layout
    headers: list[MapHeader]
    #: Gives a row of entries for each map.
    load: Callable[[], np.ndarray]
    #: The narrowest float that loses nothing.
    dtype: np.dtype
    #: By structure's name. Only nilearn's images bring their own.
    meshes: Mapping[str, SurfaceMesh] = field(default_factory=dict)
    #: The GIFTI file or image that has its mesh, as SPM's and CAT12's files do.
    own_mesh: str | GiftiImage | None = None
    #: Among a volume's integers, a lone 0 may be a value. On a surface, none is taken for one.
    quantized: ClassVar[bool] = False

    @property
    def n_volumes(self) -> int:
        """The number of maps, by the name that it has in a file of volumes."""
        return len(self.headers)

    @property
    def map_indices(self) -> list[int]:
        """The places of the true maps among the file's arrays."""
        return [index for index, header in enumerate(self.headers) if not header.numbers_vertices]

    @property
    def map_names(self) -> list[str]:
        return [self.headers[index].name for index in self.map_indices]

    def layout_of(self, frame: int | None) -> Layout:
        """Return the layout of a picked map or, without one, that which all the maps share."""
        if frame is not None and self.headers[frame].numbers_vertices:
            raise InputError(
                f"{self.volume_name(frame)} holds the vertices' numbers, not values. The first "
                f"map is {self.volume_name(self.map_indices[0])}."
            )
        if frame is None and self.headers[0].layout:
            raise InputError(
                f"The maps in {self.name} lie on different structures. Pick one, as in "
                f"{self.name},1, or save each hemisphere in a file of its own."
            )
        return self.headers[frame or 0].layout or self.layout

    def volume_name(self, index: int) -> str:
        return f"{self.name},{index + 1}" if self.n_volumes > 1 else self.name

    def read(self) -> np.ndarray:
        with decoding(self.name):
            rows = self.load()
        return rows.astype(self.dtype, copy=False)

    def has_same_values(self, other: "SurfaceFile") -> bool:
        return np.array_equal(self.read(), other.read(), equal_nan=True)


def float_type(stored: DTypeLike) -> np.dtype:
    """Return the narrowest float that holds values of this type."""
    return np.result_type(stored, np.float32)


def parameters_in(metadata: Mapping[str, str]) -> tuple[float, ...]:
    """Return the degrees of freedom in a map's metadata; 0 for any that is not there."""
    return tuple(float(metadata.get(f"intent_p{number}") or 0) for number in (1, 2))


def check_size(name: str, n_values: int) -> None:
    """Refuse a file that claims no values, or too many."""
    if not 0 < n_values <= MOST_VALUES:
        raise InputError(
            f"{name} claims {n_values:,} values, and the limit is from 1 to {MOST_VALUES:,}. "
            "If it is not damaged, give a file for each subject."
        )


@contextmanager
def decoding(name: str) -> Iterator[None]:
    """Turn any failure to decode a file into an error that names it."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The decoders raise many unrelated types.
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{name} is truncated, damaged or not a surface file ({cause}). Copy or make it again."
        ) from None
