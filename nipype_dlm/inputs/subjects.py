"""Read the subjects' images in one pass: their in-mask values, and the mask that they leave."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from isal.isal_zlib import crc32

from ..domains.stack import Stack
from ..doubts import Doubt
from ..errors import InputError, listing
from ..model.study import MaskedImages
from ..summary import Summary, merge
from .image_set import File, ImageSet, InputImage, checksum_of, has_value
from .masks import SearchRegion, Smoother
from .quality import Coverage, check_subject_values

# About this many voxels or vertices are enough for an image's SD.
_SPREAD_SAMPLE = 5000


@dataclass(frozen=True, eq=False)
class _MaskedImage:
    """One image within the search region. ``values`` are ``raw``, smoothed if asked."""

    raw: np.ndarray
    values: np.ndarray
    #: Where it is NaN or background.
    absent: np.ndarray
    #: The minimum, the maximum and the SD of its data.
    range: tuple[float, float, float]
    checksum: int
    #: Where the whole image has data; for the first image only.
    has_data: np.ndarray | None


def read_subjects(
    images: ImageSet[Any], region: SearchRegion, smooth: float | None, n_threads: int | None
) -> tuple[MaskedImages, Summary]:
    """Decode each image once, and keep the voxels or vertices where all of them have data."""
    names = images.names
    coverage = Coverage(region, names)
    ranges = []
    checksums = []
    by_content = defaultdict(list)
    mask_image = partial(_mask_image, images, region, region.smoother(smooth) if smooth else None)
    for index, masked in enumerate(images.map(mask_image, n_threads)):
        coverage.add(names[index], masked.raw, masked.absent)
        if index == 0:
            assert masked.has_data is not None
            first_has_data = masked.has_data
            # What the first image lacks is lost anyway, so it is given no memory.
            stored = coverage.complete
            stores_all = stored.all()
            stack = Stack.empty((len(names), int(stored.sum())), images.dtype)
        row = masked.values if stores_all else masked.values[stored]
        stack.set_row(index, row)
        ranges.append(masked.range)
        checksums.append(masked.checksum)
        # The first few values guard against two checksums that agree by chance.
        by_content[checksum_of(row), row[:8].tobytes()].append(names[index])
    keep, of_coverage = coverage.describe(first_has_data)
    checksum = crc32(np.sort(np.array(checksums, "<u4")).data)
    summary = merge(
        images.summary,
        region.summary,
        of_coverage,
        {"inputs": {"n_images": len(names), "images": names, "checksum": checksum}},
        check_subject_values(names, ranges),
    )
    if copies := [alike for alike in by_content.values() if len(alike) > 1]:
        others = f", and so do {len(copies) - 1} more set(s) of images" if len(copies) > 1 else ""
        doubt = Doubt.COPIES.raised(
            f"{listing(copies[0], 4)} hold the same data{others}. An image given twice makes "
            "p-values too small. Give each once."
        )
        summary = merge(summary, doubt)
    domain = region.domain.restrict(keep)
    data = MaskedImages(stack.select(keep[stored]), domain, names, is_smoothed=bool(smooth))
    return data, summary


def _mask_image(
    images: ImageSet[File],
    region: SearchRegion,
    smoother: Smoother | None,
    image: InputImage[File],
    whole: np.ndarray,
) -> _MaskedImage:
    """Check an image, smooth it if asked, and pick the values of the search region."""
    raw = region.select(whole)
    background = raw == 0
    # Among integers or, in the user's own mask, values in steps, a few zeros are data.
    if background.any() and (image.file.quantized or _come_in_steps(raw[~background], region)):
        background = region.select(images.find_zero_fill(whole))
    absent = background | ~np.isfinite(raw)
    present = raw[~absent]
    has_data = None
    if image is images.images[0] or len(present) == 0:
        has_data = has_value(whole)
        if not has_data.any():
            raise InputError(
                f"{image.name} is all NaN or zero. Rerun its first-level model, or leave it out."
            )
        # A mask that is only displaced is judged from all the images together.
        region.check_overlap(has_data, image.name)
    lowest, highest = float(present.min()), float(present.max())
    if len(present) > 1 and lowest == highest:
        raise InputError(
            f"{image.name} has the one value {present[0]:g} throughout, like a mask. "
            "Leave it out of the subjects' images."
        )
    with np.errstate(all="ignore"):  # Values too large to square are refused by their size.
        sd = float(present[:: 1 + len(present) // _SPREAD_SAMPLE].std(dtype=float))
    values = region.select(smoother(whole, images.find_data(image, whole))) if smoother else raw
    return _MaskedImage(raw, values, absent, (lowest, highest, sd), checksum_of(whole), has_data)


def _come_in_steps(values: np.ndarray, region: SearchRegion) -> bool:
    some = values[:: 1 + len(values) // _SPREAD_SAMPLE]
    return region.from_user and len(np.unique(some)) < len(some) / 2
