"""One pass over the subjects' images: their in-mask values, and the mask that they leave."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from isal.isal_zlib import crc32

from ..domains.grid import Grid
from ..domains.lattice import Lattice
from ..domains.stack import Stack
from ..errors import InputError, listing
from ..model.study import MaskedImages
from ..noise.kernels import FWHM_PER_SIGMA
from ..summary import Summary, merge
from .coverage import SMALLEST_BACKGROUND, Coverage
from .image_kinds import check_subject_kinds, check_subject_values
from .image_set import ImageSet, Volume
from .masks import RequestedMask
from .placement import mask_space_facts


@dataclass(frozen=True, eq=False)
class _Subject:
    """One image at the voxels of the requested mask."""

    raw: np.ndarray
    values: np.ndarray
    missing: np.ndarray
    background: np.ndarray
    lowest: float
    highest: float
    spread: float
    #: Where the whole volume has data; for the first image only.
    has_data: np.ndarray | None


def read_subjects(
    images: ImageSet, mask: RequestedMask, smooth: float | None, n_threads: int | None
) -> tuple[MaskedImages, Summary]:
    """Decode each image once, and keep the voxels where all of them have data."""
    grid, names = images.grid, images.names
    warnings = [*check_subject_kinds([(volume.file, volume.index) for volume in images.volumes])]
    # Images are stored with their first axis fastest; the mask's voxels run in C order.
    where = np.ravel_multi_index(np.nonzero(mask.inside), grid.shape, order="F")

    def read(volume: Volume, values: np.ndarray) -> _Subject:
        if not volume.file.grid.matches(grid):
            values = _resampled(values, volume, grid)
        raw = values.ravel("F").take(where)
        missing, background = ~np.isfinite(raw), raw == 0
        if volume.file.quantized:
            background = _background(values, quantized=True).ravel("F").take(where)
        present = raw[~(missing | background)]
        has_data = None
        if volume is images.volumes[0] or len(present) == 0:
            has_data = _checked_data(values, volume, mask, grid)
        lowest, highest = float(present.min()), float(present.max())
        if len(present) > 1 and lowest == highest:
            raise InputError(
                f"{volume.name} has the one value {present[0]:g} throughout, like a mask. "
                "Leave it out of the subjects' images."
            )
        spread = float(present[:: 1 + len(present) // 5000].std(dtype=float))
        used = raw
        if smooth:
            smoothed = _smoothed(values, volume, smooth / FWHM_PER_SIGMA / grid.voxel_size)
            used = smoothed.ravel("F").take(where)
        return _Subject(raw, used, missing, background, lowest, highest, spread, has_data)

    coverage = Coverage(mask, grid, names)
    twins = defaultdict(list)
    lowest, highest, spread = [], [], []
    for index, subject in enumerate(images.map(read, n_threads)):
        coverage.add(subject.raw, subject.missing, subject.background)
        lowest.append(subject.lowest)
        highest.append(subject.highest)
        spread.append(subject.spread)
        if index == 0:
            assert subject.has_data is not None
            first_has_data = subject.has_data
            stored = coverage.complete
            stack = Stack.empty((len(names), int(stored.sum())), images.dtype)
        row = subject.values if stack.shape[1] == len(where) else subject.values[stored]
        stack.set_row(index, row)
        twins[crc32(row.astype(np.float32, copy=False).data), row[:8].tobytes()].append(
            names[index]
        )
    keep = coverage.usable
    warnings += check_subject_values(names, lowest, highest, spread)
    warnings += _twin_warnings([group for group in twins.values() if len(group) > 1])
    facts = merge(
        images.facts,
        mask.facts,
        mask_space_facts(mask.file, images.volumes[0].file) if mask.file else {},
        coverage.facts(first_has_data),
        {"inputs": {"n_images": len(names), "images": names}, "warnings": warnings},
    )
    lattice = Lattice(mask.inside, grid.affine, grid.code).restrict(keep)
    return MaskedImages(stack.select(keep[stored]), lattice, names), facts


def _twin_warnings(groups: list[list[str]]) -> list[str]:
    if not groups:
        return []
    others = f", and so do {len(groups) - 1} more set(s) of images" if len(groups) > 1 else ""
    return [
        f"{listing(groups[0], 4)} hold the same data{others}. An image given twice makes p-values "
        "too small."
    ]


def _checked_data(
    values: np.ndarray, volume: Volume, mask: RequestedMask, grid: Grid
) -> np.ndarray:
    """Where an image has data. It must have some, and in the mask."""
    has_data = np.isfinite(values) & (values != 0)
    if not has_data.any():
        raise InputError(
            f"{volume.name} is all NaN or zero. Rerun its first-level model, or leave it out."
        )
    # Only the refusal is wanted: a displaced mask is judged from all the images together.
    mask.check_overlap(has_data, grid, volume.name)
    return has_data


def _background(values: np.ndarray, quantized: bool) -> np.ndarray:
    zero = values == 0
    if not quantized or not zero.any():
        return zero
    from scipy import ndimage

    patches, _ = ndimage.label(zero)
    return zero & (np.bincount(patches.ravel()) >= SMALLEST_BACKGROUND)[patches]


def _has_data(values: np.ndarray, volume: Volume) -> np.ndarray:
    return np.isfinite(values) & ~_background(values, volume.file.quantized)


def _smoothed(values: np.ndarray, volume: Volume, sigma: np.ndarray) -> np.ndarray:
    """A weighted mean of the voxels that have data, so that the background does not leak in."""
    from scipy.ndimage import gaussian_filter

    has_data = _has_data(values, volume)
    total = gaussian_filter(np.where(has_data, values, 0), sigma, mode="constant")
    weight = gaussian_filter(has_data.astype(values.dtype), sigma, mode="constant")
    return np.divide(total, weight, out=values.copy(), where=has_data)


def _resampled(values: np.ndarray, volume: Volume, grid: Grid) -> np.ndarray:
    has_data, own_grid = _has_data(values, volume), volume.file.grid
    total = own_grid.resample(np.where(has_data, values, 0), grid, "linear")
    # Doubled, or nilearn would warn against interpolating a binary image.
    weight = own_grid.resample(2.0 * has_data, grid, "linear") / 2
    if has_data.any() and not (weight > 0.5).any():
        raise InputError(f"{volume.name} lies outside the other images. Check its space.")
    return np.divide(total, weight, out=np.full(grid.shape, np.nan), where=weight > 0.5)
