"""One pass over the subjects' images: their in-mask values, and the mask that they leave."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from isal.isal_zlib import crc32

from ..errors import InputError, listing
from ..facts import Facts, merge
from ..fields.kernels import FWHM_PER_SIGMA
from ..fields.stack import Stack
from ..inference.maps import MaskedImages, Space
from .grid import Grid
from .images import ImageSet, Volume
from .masks import RequestedMask

_MUCH_OF_THE_MASK = 0.05
# In an image of integers, smaller patches of zeros inside the brain are data.
_SMALLEST_BACKGROUND = 27


@dataclass(frozen=True, eq=False)
class _Subject:
    """One image at the voxels of the requested mask."""

    raw: np.ndarray
    values: np.ndarray
    missing: np.ndarray
    background: np.ndarray


def read_subjects(
    images: ImageSet, mask: RequestedMask, smooth: float | None, n_threads: int | None
) -> tuple[MaskedImages, Facts]:
    """Decode each image once, and keep the voxels where all of them have data."""
    grid, names = images.grid, images.names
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
        if volume is images.volumes[0] or len(present) == 0:
            _check_has_data(values, volume, mask, grid)
        if len(present) > 1 and present.min() == present.max():
            raise InputError(
                f"{volume.name} has the one value {present[0]:g} throughout, like a mask. "
                "Leave it out of the subjects' images."
            )
        if not smooth:
            return _Subject(raw, raw, missing, background)
        smoothed = _smoothed(values, volume, smooth / FWHM_PER_SIGMA / grid.voxel_size)
        return _Subject(raw, smoothed.ravel("F").take(where), missing, background)

    tally, twins = _Tally(len(where), drop_background=not mask.from_user), defaultdict(list)
    for index, subject in enumerate(images.map(read, n_threads)):
        tally.add(subject)
        if index == 0:
            stored = tally.n_absent == 0
            stack = Stack.empty((len(names), int(stored.sum())), images.dtype)
        row = subject.values if stack.shape[1] == len(where) else subject.values[stored]
        stack.set_row(index, row)
        twins[crc32(row.astype(np.float32, copy=False).data), row[:8].tobytes()].append(
            names[index]
        )
    keep = (tally.n_absent == 0) & tally.varies
    facts = merge(images.facts, mask.facts, tally.facts(keep, names, mask))
    facts["inputs"] = {"n_images": len(names), "images": names}
    facts["warnings"] += [
        f"{listing(group)} hold the same data. An image given twice makes p-values too small."
        for group in twins.values()
        if len(group) > 1
    ]
    space = Space(mask.inside, grid.affine, grid.code).restrict(keep)
    return MaskedImages(stack.select(keep[stored]), space, names), facts


class _Tally:
    """Which voxels have data in which subjects."""

    def __init__(self, n_voxels: int, drop_background: bool) -> None:
        self.drop_background = drop_background
        self.n_absent, self.last_absent = np.zeros(n_voxels, np.int32), np.zeros(n_voxels, np.int32)
        self.missing, self.background, self.varies = np.zeros((3, n_voxels), bool)
        self.n_background: list[int] = []

    def add(self, subject: _Subject) -> None:
        if not self.n_background:
            self.first = subject.raw
        absent = subject.missing | subject.background if self.drop_background else subject.missing
        self.n_absent += absent
        self.last_absent[absent] = len(self.n_background)
        self.missing |= subject.missing
        self.background |= subject.background
        self.varies |= subject.raw != self.first
        self.n_background.append(int(np.count_nonzero(subject.background)))

    def facts(self, keep: np.ndarray, names: list[str], mask: RequestedMask) -> Facts:
        n_kept, warnings = int(keep.sum()), []
        lost = np.bincount(self.last_absent[self.n_absent == 1], minlength=len(names))
        if n_kept < 2:
            raise InputError(
                f"No voxels of the mask {mask.name} have data that vary across all the images "
                f"(from {names[int(lost.argmax())]} on). Check that they are different images of "
                "the same space."
            )
        for index in np.flatnonzero(lost > _MUCH_OF_THE_MASK * (n_kept + lost)):
            warnings.append(
                f"{names[index]} alone removes {lost[index]:,} voxels, "
                f"{lost[index] / (n_kept + lost[index]):.0%} of the mask. Check its coverage."
            )
        # A stray zero is rounding; a region of them is missing data.
        if (n_zero := int((self.background & keep).sum())) >= _SMALLEST_BACKGROUND:
            warnings.append(
                f"{n_zero:,} voxels of the mask {mask.name} are zero-filled in some images, most "
                f"of all in {names[int(np.argmax(self.n_background))]}. Those zeros count as data. "
                "Use a tighter mask, or --mask auto, to leave them out."
            )
        counts = {
            "n_requested": len(keep),
            "n_nan": int(self.missing.sum()),
            "n_constant": int((~self.missing & ~self.varies).sum()),
            "n_zero_filled": int((~self.missing & self.varies & ~keep).sum()),
            "n_voxels": n_kept,
        }
        return {"mask": {"source": mask.name, **counts}, "warnings": warnings}


def _check_has_data(values: np.ndarray, volume: Volume, mask: RequestedMask, grid: Grid) -> None:
    has_data = np.isfinite(values) & (values != 0)
    if not has_data.any():
        raise InputError(
            f"{volume.name} is all NaN or zero. Rerun its first-level model, or leave it out."
        )
    mask.check_overlap(has_data, grid, volume.name)


def _background(values: np.ndarray, quantized: bool) -> np.ndarray:
    zero = values == 0
    if not quantized or not zero.any():
        return zero
    from scipy import ndimage

    patches, _ = ndimage.label(zero)
    return zero & (np.bincount(patches.ravel()) >= _SMALLEST_BACKGROUND)[patches]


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
