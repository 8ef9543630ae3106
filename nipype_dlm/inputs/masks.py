"""The mask that the user asks for, on the data's grid."""

import os
from dataclasses import dataclass, field

import nibabel as nib
import numpy as np

from ..domains.grid import Grid
from ..errors import InputError
from ..summary import Summary, merge
from .images import open_volume, resolve
from .paths import afni_volumes, refuse_shorthand
from .types import ImageSource, ImagesSource
from .volumes import ImageFile, header_facts

MASK_NAMES = ("auto", "gm", "brain")
# A mask must share this much of itself, or of the data if they are smaller.
_LEAST_OVERLAP = 0.25
# With more than this outside the other, mask and data may be in different spaces.
_MUCH_OUTSIDE = 0.15


@dataclass(frozen=True, eq=False)
class RequestedMask:
    """A mask before the data have had their say.

    ``volume`` is in mm3, before resampling, and ``in_view`` is the share of it in the data's box.
    """

    name: str
    inside: np.ndarray
    volume: float
    facts: Summary = field(default_factory=Summary)
    in_view: float = 1.0
    file: ImageFile | None = None

    @property
    def from_user(self) -> bool:
        return self.name not in MASK_NAMES

    def check_overlap(self, has_data: np.ndarray, grid: Grid, image_name: str) -> list[str]:
        """Refuse a mask that misses the data, and return warnings if it is displaced."""
        shared = np.count_nonzero(self.inside & has_data)
        most = min(self.volume / grid.voxel_volume, float(has_data.sum()))
        if not shared or shared < _LEAST_OVERLAP * most:
            raise InputError(
                f"The mask {self.name} barely overlaps {image_name}: they share {shared:,} voxels, "
                f"{shared / most:.0%} of the smaller. Check that both are in the same space."
            )
        return self.overlap_facts(has_data, image_name).get("warnings", [])

    def overlap_facts(self, has_data: np.ndarray, image_name: str) -> Summary:
        """A warning for a displaced mask; a note for a slab within a whole-brain mask."""
        shared = np.count_nonzero(self.inside & has_data)
        if self.name == "auto" or not shared:
            return {}
        mask_outside = 1 - self.in_view * shared / np.count_nonzero(self.inside)
        if mask_outside < 0.05:
            return {}
        amount = f"{mask_outside:.0%} of the mask {self.name} lies outside the data of {image_name}"
        if mask_outside < _MUCH_OUTSIDE or not _data_stick_out(self.inside, has_data):
            return {"notes": [f"{amount}, and is not analysed."]}
        data_outside = 1 - shared / np.count_nonzero(has_data)
        warning = (
            f"{amount}, and {data_outside:.0%} of the data lie outside the mask. Only their "
            "overlap is analysed. Check that both are in the same space."
        )
        return {"warnings": [warning]}


def _data_stick_out(inside: np.ndarray, has_data: np.ndarray) -> bool:
    """Whether much of the data lie beyond the mask, as they would not in a slab of the brain."""
    data_start, data_stop = _box(has_data)
    mask_start, mask_stop = _box(inside)
    length = data_stop - data_start
    if np.count_nonzero(has_data) > 0.95 * length.prod():
        # Unmasked data always take in air. A displaced mask leaves by one side, far from the other.
        room_before = mask_start - data_start
        room_after = data_stop - mask_stop
        leaves = np.minimum(room_before, room_after) <= 0
        far = np.maximum(room_before, room_after) > _MUCH_OUTSIDE * length
        return bool((leaves & far).any())
    # White matter is not beyond a grey-matter mask: it has mask on both sides, along most axes.
    n_enclosing = np.zeros(inside.shape, np.int8)
    for axis in range(3):
        before = np.logical_or.accumulate(inside, axis)
        after = np.flip(np.logical_or.accumulate(np.flip(inside, axis), axis), axis)
        n_enclosing += before & after
    return bool(np.mean(n_enclosing[has_data] < 2) > _MUCH_OUTSIDE)


def _box(region: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along each axis, the first index of a region and the one after its last."""
    used = [np.flatnonzero(region.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    start = np.array([indices[0] for indices in used])
    stop = np.array([indices[-1] + 1 for indices in used])
    return start, stop


def load_mask(mask: ImagesSource | None, grid: Grid) -> RequestedMask:
    """From a file, an image, ``gm``, ``brain``, or ``auto`` (the same as None)."""
    if isinstance(mask, list | tuple) and len(mask) == 1:
        mask = mask[0]
    if mask is None or (isinstance(mask, str) and mask == "auto"):
        return RequestedMask("auto", np.ones(grid.shape, bool), np.inf)
    if isinstance(mask, str) and mask in MASK_NAMES:
        return _template(mask, grid)
    return _from_image(_single(mask), grid)


def _from_image(source: ImageSource, grid: Grid) -> RequestedMask:
    file, values = open_volume(source, "the mask", "image")
    values = np.where(np.isfinite(values), values, 0)
    notes = []
    warnings = []
    levels = np.unique(values[values != 0])
    # Interpolation can carry probabilities a little past 0 and 1.
    graded = len(levels) > 1 and levels[0] > -0.01 and levels[-1] < 1.01
    if graded:
        notes.append(f"The mask {file.name} holds probabilities; those above 0.5 count as inside.")
    else:
        values = (values != 0).astype(np.float32)
        if len(levels) > 1:
            warnings.append(
                f"The mask {file.name} holds {len(levels):,} values from {levels[0]:g} to "
                f"{levels[-1]:g}, and all but 0 count as inside. If they are percentages or "
                "intensities, threshold it first."
            )
    volume = np.count_nonzero(values > 0.5) * file.grid.voxel_volume
    if volume < 2 * file.grid.voxel_volume:
        raise InputError(
            f"The mask {file.name} is empty, or a single voxel. Check how it was made."
        )
    in_view = 1.0
    if not file.grid.matches(grid):
        in_view = file.grid.share_within(values > 0.5, grid)
        values = file.grid.resample(values, grid, "linear" if graded else "nearest")
        notes.append(
            f"The mask {file.name} was resampled to the data's grid: {file.grid.difference(grid)}."
        )
    facts = merge(header_facts([file]), {"notes": notes, "warnings": warnings})
    inside = np.ascontiguousarray(values > 0.5)
    return RequestedMask(file.name, inside, volume, facts, in_view, file)


def _single(mask: ImagesSource) -> ImageSource:
    """The one image that a path, a pattern or a list stands for."""
    if isinstance(mask, str | os.PathLike):
        name = os.path.expanduser(mask)
        if os.path.isdir(name):
            raise InputError(f"The mask {mask} is a folder. Give the mask's own file.")
        if not os.path.exists(name) and "." not in name and not afni_volumes(name):
            refuse_shorthand(name)
            raise InputError(f"The mask {mask} is not a file, nor one of {', '.join(MASK_NAMES)}.")
    elif not isinstance(mask, list | tuple):
        return mask
    masks = resolve(mask)[0]
    if len(masks) != 1:
        raise InputError(
            f"{len(masks)} masks were given, but the analysis needs one group mask. Use --mask "
            "auto for the voxels where every image has data, or intersect them: nilearn.masking."
            "intersect_masks(masks, threshold=1, connected=False).to_filename('mask.nii.gz')."
        )
    return masks[0]


def mni_mask(name: str) -> nib.Nifti1Image:
    """nilearn's bundled MNI152 grey-matter or brain mask, at 1 mm."""
    from nilearn import datasets

    if name == "gm":
        return datasets.load_mni152_gm_mask(resolution=1, threshold=0.5, n_iter=1)
    return datasets.load_mni152_brain_mask(resolution=1)


def _template(name: str, grid: Grid) -> RequestedMask:
    template = mni_mask(name)
    values = np.asarray(template.dataobj)
    own_grid = Grid(template.shape, template.affine)
    inside = np.ascontiguousarray(own_grid.resample(values, grid, "nearest", margin=0) > 0.5)
    note = f"The mask is the MNI152 {name} template, so the images must be in MNI space."
    volume = np.count_nonzero(values > 0.5) * own_grid.voxel_volume
    in_view = own_grid.share_within(values > 0.5, grid)
    return RequestedMask(name, inside, volume, {"notes": [note]}, in_view)
