"""Images seen in world coordinates, so that no figure depends on how they are stored."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage
from scipy import ndimage

from ..domains.surface import SurfaceDomain
from ..outputs.result import ContrastResult
from .nilearn_files import nilearn_file


class View(NamedTuple):
    """The world axes shown rightward and upward, and the letters of the left and right sides."""

    right: int
    up: int
    sides: str


#: The view across each world axis: sagittal, coronal and axial.
VIEWS = {0: View(1, 2, "PA"), 1: View(0, 2, "LR"), 2: View(0, 1, "LR")}
# Along the longest side of a slice.
_PIXELS = 260
# What a mask must share with the template to be shown on it: a part of its volume, and its outline.
_LEAST_OVERLAP = 0.75
_NEAR_MM = 14
TEMPLATE_FILE = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
# Where nilearn cuts the template for its brain mask.
_BRAIN_LEVEL = 0.2


@dataclass(frozen=True, eq=False)
class Volume:
    """An image's values, and the affine from its voxels to millimetres."""

    values: np.ndarray
    affine: np.ndarray

    @classmethod
    def of(cls, image: SpatialImage) -> "Volume":
        return cls(np.asarray(image.dataobj, np.float32), image.affine)

    @classmethod
    def of_voxels(cls, domain: SurfaceDomain, values: np.ndarray) -> "Volume":
        """CIFTI's voxels, from a value for each site."""
        volume = np.zeros(domain.layout.volume_shape, np.float32)
        for part in domain.parts:
            if not part.structure.n_vertices:
                volume[tuple(part.places.T)] = values[part.sites]
        return cls(volume, domain.layout.affine)

    def at(self, places: np.ndarray, order: int = 0) -> np.ndarray:
        """The values at world coordinates (on the last axis); 0 outside the image."""
        indices = nib.affines.apply_affine(np.linalg.inv(self.affine), places)
        voxels = np.moveaxis(indices, -1, 0)
        return ndimage.map_coordinates(self.values, voxels, order=order, mode="grid-constant")

    def places(self) -> np.ndarray:
        """The world coordinates of the voxels that are not 0."""
        return nib.affines.apply_affine(self.affine, np.argwhere(self.values))

    def box(self) -> np.ndarray:
        """The lowest and highest coordinates of those voxels, with a margin."""
        # Along each line of voxels, only the first and the last can be outermost.
        filled = self.values != 0
        lines = np.nonzero(filled.any(axis=2))
        first = filled[lines].argmax(axis=1)
        last = filled.shape[2] - 1 - filled[lines][:, ::-1].argmax(axis=1)
        ends = np.hstack([[*lines, first], [*lines, last]])
        places = nib.affines.apply_affine(self.affine, ends.T)
        margin = np.abs(self.affine[:3, :3]).sum(axis=1)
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
    """nilearn's bundled MNI152 T1 image, from 0 to 1."""
    if path := nilearn_file(TEMPLATE_FILE):
        stored = Volume.of(nib.Nifti1Image.from_filename(path))
        return Volume(stored.values / stored.values.max(), stored.affine)
    from nilearn.datasets import load_mni152_template

    return Volume.of(load_mni152_template(resolution=1))


@cache
def template_box() -> np.ndarray:
    """The box around the template's brain, 2 mm wider on each side."""
    return _brain().box() + np.array([[-2], [2]])


@cache
def _brain() -> Volume:
    # Every second voxel is enough to judge an overlap.
    inside = template().values[::2, ::2, ::2] > _BRAIN_LEVEL
    return Volume(inside.astype(np.float32), template().affine @ np.diag([2, 2, 2, 1]))


@lru_cache(maxsize=1)
def lies_in_mni(result: ContrastResult) -> bool:
    """Tell whether the template may stand behind these data.

    A header or a name can claim MNI space wrongly, and a small mask can lie within the template by
    chance. So the mask must overlap the template, and either be declared MNI or share its outline.
    """
    declared = result.summary.get("in_mni")
    if declared is False or result.surface:
        return False
    mask = Volume.of(result.mask_img)
    within = _brain().at(mask.places()).mean() > _LEAST_OVERLAP
    is_template_mask = result.summary.get("mask", {}).get("source") in ("gm", "brain")
    if declared or is_template_mask:
        return bool(within or mask.at(_brain().places()).mean() > _LEAST_OVERLAP)
    gaps = np.abs(mask.box() - template_box())
    gaps[0, 2] = 0  # Scans often leave out the bottom of the brain.
    return bool(within and gaps.max() < _NEAR_MM)
