"""Read the subjects' images in one pass: their in-mask values, and the mask that they leave."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np
from isal.isal_zlib import crc32

from ..domains.stack import Stack
from ..doubts import Doubt
from ..errors import InputError, listing
from ..model.study import MaskedImages
from ..summary import Summary, merge
from .image_set import File, ImageSet, InputImage, checksum_of
from .magnitudes import check_magnitude
from .masks import SearchRegion
from .quality import Coverage, check_subject_values

# About this many voxels or vertices are enough for an image's SD.
_SPREAD_SAMPLE = 5000


@dataclass(frozen=True)
class _ValueRange:
    """The minimum, maximum and SD of one image's data."""

    lowest: float
    highest: float
    spread: float


@dataclass(frozen=True, eq=False)
class _MaskedImage:
    """One image within the search region. ``values`` are ``raw``, smoothed if asked."""

    raw: np.ndarray
    values: np.ndarray
    missing: np.ndarray
    background: np.ndarray
    range: _ValueRange
    checksum: int
    #: Where the whole image has data; for the first image only.
    has_data: np.ndarray | None


def read_subjects(
    images: ImageSet[Any], region: SearchRegion, smooth: float | None, n_threads: int | None
) -> tuple[MaskedImages, Summary]:
    """Decode each image once, and keep the voxels or vertices where all of them have data."""
    names = images.names
    coverage = Coverage(region, names)
    comparison = _ImageComparison()
    checksums = []
    masked_images = images.map(_Masker(images, region, smooth).apply, n_threads)
    for index, masked in enumerate(masked_images):
        coverage.add(names[index], masked.raw, masked.missing, masked.background)
        if index == 0:
            assert masked.has_data is not None
            first_has_data = masked.has_data
            # What the first image lacks is lost anyway, so it is given no memory.
            stored = coverage.complete
            stores_all = stored.all()
            stack = Stack.empty((len(names), int(stored.sum())), images.dtype)
        row = masked.values if stores_all else masked.values[stored]
        stack.set_row(index, row)
        comparison.add(names[index], row, masked.range)
        checksums.append(masked.checksum)
    summary = merge(
        images.summary,
        region.summary,
        coverage.describe(first_has_data),
        {"inputs": {"n_images": len(names), "images": names}},
        comparison.doubts(),
        {"inputs": {"checksum": crc32(np.sort(np.array(checksums, "<u4")).data)}},
    )
    keep = coverage.usable
    domain = region.domain.restrict(keep)
    data = MaskedImages(stack.select(keep[stored]), domain, names, is_smoothed=bool(smooth))
    return data, summary


class _Masker(Generic[File]):
    """Checks each image, smooths it if asked, and picks the values of the search region."""

    def __init__(self, images: ImageSet[File], region: SearchRegion, smooth: float | None) -> None:
        self._images: ImageSet[File] = images
        self._region = region
        self._smoother = region.smoother(smooth) if smooth else None

    def apply(self, image: InputImage[File], values: np.ndarray) -> _MaskedImage:
        select = self._region.select
        raw = select(values)
        missing = ~np.isfinite(raw)
        background = raw == 0
        if background.any() and (image.file.quantized or self._comes_in_steps(raw[~background])):
            background = select(self._images.find_zero_fill(values))
        present = raw[~(missing | background)]
        has_data = None
        if image is self._images.images[0] or len(present) == 0:
            has_data = self._check_data(image, values)
        value_range = _check_range(present, image.name)
        used = raw
        if self._smoother:
            used = select(self._smoother(values, self._images.find_data(image, values)))
        return _MaskedImage(
            raw, used, missing, background, value_range, checksum_of(values), has_data
        )

    def _comes_in_steps(self, values: np.ndarray) -> bool:
        """Tell whether, in the user's own mask, 0 may be one of an image's few values."""
        some = values[:: 1 + len(values) // _SPREAD_SAMPLE]
        return self._region.from_user and len(np.unique(some)) < len(some) / 2

    def _check_data(self, image: InputImage[File], values: np.ndarray) -> np.ndarray:
        """Return where an image has data. It must have some, and in the mask."""
        has_data = np.isfinite(values) & (values != 0)
        if not has_data.any():
            raise InputError(
                f"{image.name} is all NaN or zero. Rerun its first-level model, or leave it out."
            )
        # A mask that is only displaced is judged from all the images together.
        self._region.check_overlap(has_data, image.name)
        return has_data


def _check_range(present: np.ndarray, name: str) -> _ValueRange:
    lowest = float(present.min())
    highest = float(present.max())
    check_magnitude(max(-lowest, highest), name)
    if len(present) > 1 and lowest == highest:
        raise InputError(
            f"{name} has the one value {present[0]:g} throughout, like a mask. "
            "Leave it out of the subjects' images."
        )
    stride = 1 + len(present) // _SPREAD_SAMPLE
    return _ValueRange(lowest, highest, spread=float(present[::stride].std(dtype=float)))


class _ImageComparison:
    """Keeps what it takes to tell whether some images are repeated, or unlike the others."""

    def __init__(self) -> None:
        self._names: list[str] = []
        self._ranges: list[_ValueRange] = []
        self._by_content: dict[tuple[int, bytes], list[str]] = defaultdict(list)

    def add(self, name: str, row: np.ndarray, value_range: _ValueRange) -> None:
        self._names.append(name)
        self._ranges.append(value_range)
        checksum = crc32(row.astype(np.float32, copy=False).data)
        # The first few values guard against two checksums that agree by chance.
        self._by_content[checksum, row[:8].tobytes()].append(name)

    def doubts(self) -> Summary:
        doubts = check_subject_values(
            self._names,
            lowest=[values.lowest for values in self._ranges],
            highest=[values.highest for values in self._ranges],
            spread=[values.spread for values in self._ranges],
        )
        if copies := [names for names in self._by_content.values() if len(names) > 1]:
            n_more = len(copies) - 1
            others = f", and so do {n_more} more set(s) of images" if n_more else ""
            message = (
                f"{listing(copies[0], 4)} hold the same data{others}. An image given twice makes "
                "p-values too small. Give each once."
            )
            return merge(doubts, Doubt.COPIES.raised(message))
        return doubts
