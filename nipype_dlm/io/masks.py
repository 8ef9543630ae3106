"""The mask that the user asks for, on the data's grid."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError
from ..facts import Facts
from .grid import Grid
from .images import open_volume

MASK_NAMES = ("auto", "gm", "brain")
_LEAST_OVERLAP = 0.25


@dataclass(frozen=True, eq=False)
class RequestedMask:
    """A mask before the data have had their say. ``volume`` is in mm3, before resampling."""

    name: str
    inside: np.ndarray
    volume: float
    facts: Facts = field(default_factory=dict)

    @property
    def from_user(self) -> bool:
        return self.name not in MASK_NAMES

    def check_overlap(self, has_data: np.ndarray, grid: Grid, image_name: str) -> list[str]:
        """Refuse a mask that misses the data; a slab within a whole-brain mask is fine."""
        shared = np.count_nonzero(self.inside & has_data)
        most = min(self.volume / grid.voxel_volume, float(has_data.sum()))
        if shared < _LEAST_OVERLAP * most:
            raise InputError(
                f"The mask {self.name} barely overlaps {image_name}: they share {shared:,} voxels, "
                f"{shared / most:.0%} of the smaller. Check that both are in the same space."
            )
        return []


def load_mask(mask: Any, grid: Grid) -> RequestedMask:
    """From a file, an image, ``gm``, ``brain``, or ``auto`` (the same as None)."""
    if mask is None or (isinstance(mask, str) and mask == "auto"):
        return RequestedMask("auto", np.ones(grid.shape, bool), np.inf)
    if isinstance(mask, str) and mask in MASK_NAMES:
        return _template(mask, grid)
    if isinstance(mask, str) and not os.path.exists(mask) and "." not in mask:
        raise InputError(f"The mask {mask} is not a file, nor one of {', '.join(MASK_NAMES)}.")
    file, values = open_volume(mask, "the mask", "image")
    values = np.where(np.isfinite(values), values, 0)
    levels, notes, warnings = np.unique(values[values != 0]), [], []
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
    if not file.grid.matches(grid):
        values = file.grid.resample(values, grid, "linear" if graded else "nearest")
        notes.append(
            f"The mask {file.name} was resampled to the data's grid: {file.grid.difference(grid)}."
        )
    facts = {"notes": notes, "warnings": warnings}
    return RequestedMask(file.name, np.ascontiguousarray(values > 0.5), volume, facts)


def mni_mask(name: str) -> Any:
    """nilearn's bundled MNI152 grey-matter or brain mask, at 1 mm."""
    from nilearn import datasets

    if name == "gm":
        return datasets.load_mni152_gm_mask(resolution=1, threshold=0.5, n_iter=1)
    return datasets.load_mni152_brain_mask(resolution=1)


def _template(name: str, grid: Grid) -> RequestedMask:
    template = mni_mask(name)
    values, own_grid = np.asarray(template.dataobj), Grid(template.shape, template.affine)
    inside = np.ascontiguousarray(own_grid.resample(values, grid, "nearest", margin=0) > 0.5)
    note = f"The mask is the MNI152 {name} template, so the images must be in MNI space."
    volume = np.count_nonzero(values > 0.5) * own_grid.voxel_volume
    return RequestedMask(name, inside, volume, {"notes": [note]})
