"""Images whose headers have been checked, to be read one at a time: volumes or surface maps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Generic, Self, TypeVar

import numpy as np
from isal.isal_zlib import crc32

from ..domains.grid import Grid
from ..domains.layout import Layout
from ..errors import InputError, some_files
from ..summary import Summary
from ..utils.threads import ordered_map, with_progress
from .input_file import InputFile, SurfaceFile
from .volumes import ImageFile

File = TypeVar("File", bound=InputFile)
Value = TypeVar("Value")

#: A stray zero is rounding; a region of this many is missing data.
SMALLEST_BACKGROUND = 27
_FEWEST_VALUES_FOR_THREADS = 20_000


def has_value(values: np.ndarray) -> np.ndarray:
    """Mark what is neither NaN nor infinite nor 0."""
    return np.isfinite(values) & (values != 0)


def checksum_of(values: np.ndarray) -> int:
    """Sum up an image's values, to know it again under any name."""
    with np.errstate(over="ignore"):  # What lies outside the mask may be of any size.
        return crc32(values.ravel("F").astype(np.float32, copy=False).data)


@dataclass(frozen=True, eq=False)
class GivenFile(Generic[File]):
    """A file, the name it was given by (none for an object), and the volume that this picks."""

    name: str | None
    file: File
    frame: int | None

    def indices(self, is_alone: bool) -> list[int]:
        """List the images that it stands for. Only a file that ``is_alone`` may be a stack."""
        if self.frame is not None:
            return [self.frame]
        if len(self.file.map_indices) > 1 and not is_alone:
            raise self.file.needs_picking("is not one stack of all the subjects")
        return self.file.map_indices


@dataclass(frozen=True, eq=False)
class InputImage(Generic[File]):
    """One volume of a file, or one map from the same place in each hemisphere's file."""

    name: str
    files: tuple[File, ...]
    index: int
    #: Whether the user picked it among those of its file.
    is_picked: bool = False

    @property
    def file(self) -> File:
        return self.files[0]


@dataclass(frozen=True, eq=False)
class ImageSet(ABC, Generic[File]):
    """An image's values are a 3D array for a volume, and one long row for a surface map."""

    images: list[InputImage[File]]
    summary: Summary

    @property
    def names(self) -> list[str]:
        return [image.name for image in self.images]

    @property
    def files(self) -> list[File]:
        return list(dict.fromkeys(file for image in self.images for file in image.files))

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*{file.dtype for file in self.files})

    def keep(self, names: Sequence[str]) -> Self:
        """Return the set with only the images of these names, in their present order."""
        wanted = set(names)
        return replace(self, images=[image for image in self.images if image.name in wanted])

    def map(
        self, function: Callable[[InputImage[File], np.ndarray], Value], n_threads: int | None
    ) -> Iterator[Value]:
        """Apply a function to each image's values, in order, holding only a few at a time."""

        def apply(job: tuple[InputImage[File], Iterable[np.ndarray]]) -> Value:
            image, (values,) = job
            return function(image, self._align(image, values))

        # Threads cost more than they save on images that take less than a millisecond.
        is_small = self.n_values < _FEWEST_VALUES_FOR_THREADS
        done = ordered_map(apply, self._jobs(), 1 if is_small else n_threads)
        return iter(with_progress(done, "Reading images", len(self.images)))

    def read_first(self) -> np.ndarray:
        """Return the values of the first image."""
        image = self.images[0]
        (values,) = self._read(image.files, [image.index])
        return self._align(image, values)

    def find_zero_fill(self, values: np.ndarray) -> np.ndarray:
        """Mark the zeros that mean no data, where a few together may be true values."""
        return values == 0

    def find_data(self, image: InputImage[File], values: np.ndarray) -> np.ndarray:
        """Mark the voxels or vertices at which an image has data."""
        background = self.find_zero_fill(values) if image.file.quantized else values == 0
        return np.isfinite(values) & ~background

    @property
    @abstractmethod
    def n_values(self) -> int:
        """The size of one image."""

    @abstractmethod
    def misfit(self, other: "AnyImageSet") -> str | None:
        """Say how another set lies elsewhere, as in "on the grid of x (...)", if it does."""

    @abstractmethod
    def _read(self, files: tuple[File, ...], indices: list[int]) -> Iterator[np.ndarray]:
        """Yield some images of the same files, and read nothing until the first is asked for."""

    @abstractmethod
    def _align(self, image: InputImage[File], values: np.ndarray) -> np.ndarray:
        """Bring an image's values to the set's own grid or order."""

    def _jobs(self) -> Iterator[tuple[InputImage[File], Iterable[np.ndarray]]]:
        """Yield each image with what gives its values, which a thread decodes if it can."""
        for files, group in groupby(self.images, lambda image: image.files):
            images = list(group)
            stream = self._read(files, [image.index for image in images])
            if len(images) == 1:
                yield images[0], stream
            else:  # A compressed stack can only be read from front to back.
                yield from zip(images, ([values] for values in stream), strict=True)


@dataclass(frozen=True, eq=False)
class VolumeSet(ImageSet[ImageFile]):
    """Volumes, and the grid that most of them share."""

    grid: Grid

    @property
    def n_values(self) -> int:
        return math.prod(self.grid.shape)

    @property
    def off_grid(self) -> list[InputImage[ImageFile]]:
        """The volumes that are not on the set's grid."""
        return [image for image in self.images if not image.file.grid.matches(self.grid)]

    def check_grids(self, fix: str) -> None:
        """Refuse volumes that are not on the set's grid, and say how the first differs."""
        if others := self.off_grid:
            names = some_files([image.name for image in others])
            difference = others[0].file.grid.difference(self.grid)
            raise InputError(f"{names}: not on the grid of the other images ({difference}). {fix}")

    def find_zero_fill(self, values: np.ndarray) -> np.ndarray:
        zero = values == 0
        if not zero.any():
            return zero
        from scipy import ndimage

        patches, _ = ndimage.label(zero)
        is_large = np.bincount(patches.ravel()) >= SMALLEST_BACKGROUND
        return zero & is_large[patches]

    def misfit(self, other: "AnyImageSet") -> str | None:
        if not isinstance(other, VolumeSet):
            return f"a volume, as {self.names[0]} is"
        if other.grid.matches(self.grid):
            return None
        return f"on the grid of {self.files[0].name} ({other.grid.difference(self.grid)})"

    def _read(self, files: tuple[ImageFile, ...], indices: list[int]) -> Iterator[np.ndarray]:
        return files[0].read_each(indices)

    def _align(self, image: InputImage[ImageFile], values: np.ndarray) -> np.ndarray:
        """Interpolate from the voxels with data, and give NaN where those are the lesser part."""
        source = image.file.grid
        if source.matches(self.grid):
            return values
        has_data = self.find_data(image, values)
        total = source.resample(np.where(has_data, values, 0), self.grid, "linear")
        weight = source.share_of_each_voxel(has_data, self.grid)
        if has_data.any() and not (weight > 0.5).any():
            raise InputError(f"{image.name} lies outside the other images. Check its space.")
        return np.divide(total, weight, out=np.full(self.grid.shape, np.nan), where=weight > 0.5)


@dataclass(frozen=True, eq=False)
class DifferenceSet(VolumeSet):
    """Some volumes of one file, each less another of its volumes."""

    #: By a volume's index, that of the one to subtract.
    partners: Mapping[int, int]

    def _read(self, files: tuple[ImageFile, ...], indices: list[int]) -> Iterator[np.ndarray]:
        others = files[0].read_each([self.partners[index] for index in indices])
        return map(np.subtract, files[0].read_each(indices), others)


@dataclass(frozen=True, eq=False)
class SurfaceSet(ImageSet[SurfaceFile]):
    """Maps that share a layout. Their values come in the order of its ``sorted_entries``."""

    layout: Layout

    @property
    def n_values(self) -> int:
        return self.layout.n_entries

    def misfit(self, other: "AnyImageSet") -> str | None:
        difference: str | None = "it is a volume"
        if isinstance(other, SurfaceSet):
            difference = other.layout.difference(self.layout)
        return difference and f"on the surface of {self.names[0]} ({difference})"

    def _read(self, files: tuple[SurfaceFile, ...], indices: list[int]) -> Iterator[np.ndarray]:
        return map(np.concatenate, zip(*(file.read_each(indices) for file in files), strict=True))

    def _align(self, image: InputImage[SurfaceFile], values: np.ndarray) -> np.ndarray:
        return values[self.layout.sorted_entries]


AnyImageSet = VolumeSet | SurfaceSet
