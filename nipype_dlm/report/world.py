"""Images seen in world coordinates, so that no figure depends on how they are stored."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import nibabel as nib
import numpy as np
from scipy import ndimage

from ..io.masks import mni_mask
from ..io.outcome import Outcome

#: For the view across each world axis: the axes shown rightward and upward, and the side labels.
VIEWS = {0: (1, 2, "PA"), 1: (0, 2, "LR"), 2: (0, 1, "LR")}
_PIXELS = 260
_NEAR_MM = 14


@dataclass(frozen=True, eq=False)
class Volume:
    values: np.ndarray
    affine: np.ndarray

    @classmethod
    def of(cls, image: Any) -> "Volume":
        return cls(np.asarray(image.dataobj, np.float32), image.affine)

    def at(self, places: np.ndarray, order: int = 0) -> np.ndarray:
        """The values at world coordinates (on the last axis); 0 outside the image."""
        voxels = np.moveaxis(nib.affines.apply_affine(np.linalg.inv(self.affine), places), -1, 0)
        return ndimage.map_coordinates(self.values, voxels, order=order, mode="grid-constant")

    def places(self) -> np.ndarray:
        """The world coordinates of the voxels that are not 0."""
        return nib.affines.apply_affine(self.affine, np.argwhere(self.values))

    def box(self) -> np.ndarray:
        """The lowest and highest coordinates of those voxels, with a margin."""
        places, margin = self.places(), np.abs(self.affine[:3, :3]).sum(axis=1)
        return np.array([places.min(axis=0) - margin, places.max(axis=0) + margin])


def plane(box: np.ndarray, axis: int, position: float) -> np.ndarray:
    """The world coordinates of the pixels of a slice through a box, the lowest row first."""
    right, up, _ = VIEWS[axis]
    sizes = box[1] - box[0]
    counts = np.ceil(sizes / sizes.max() * _PIXELS).astype(int)
    centres = [box[0, a] + (np.arange(counts[a]) + 0.5) * sizes[a] / counts[a] for a in range(3)]
    places = np.full((counts[up], counts[right], 3), float(position))
    places[..., right], places[..., up] = np.meshgrid(centres[right], centres[up])
    return places


@cache
def template() -> Volume:
    """nilearn's bundled MNI152 T1 image."""
    from nilearn.datasets import load_mni152_template

    return Volume.of(load_mni152_template(resolution=1))


@cache
def template_box() -> np.ndarray:
    return _brain().box() + np.array([[-2], [2]])


@cache
def _brain() -> Volume:
    return Volume.of(mni_mask("brain").slicer[::2, ::2, ::2])


def lies_in_mni(result: Outcome) -> bool:
    """Whether the template may stand behind these data.

    A header or a name can claim MNI space wrongly, and a small mask can lie within the template by
    chance. So the mask must overlap the template, and either be declared MNI or share its outline.
    """
    source, declared = result.summary.get("mask", {}).get("source"), result.summary.get("in_mni")
    if declared is False:
        return False
    mask = Volume.of(result.mask_img)
    within = _brain().at(mask.places()).mean() > 0.75
    if declared or source in ("gm", "brain"):
        return bool(within or mask.at(_brain().places()).mean() > 0.75)
    gaps = np.abs(mask.box() - template_box())
    gaps[0, 2] = 0  # Scans often leave out the bottom of the brain.
    return bool(within and gaps.max() < _NEAR_MM)
