"""An image seen in world coordinates, however it is stored."""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage

from .surface import SurfaceDomain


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
        """CIFTI's voxels, from a map of the whole domain."""
        volume = np.zeros(domain.layout.volume_shape, np.float32)
        for part in domain.parts:
            if not part.structure.n_vertices:
                volume[tuple(part.places.T)] = values[part.indices]
        return cls(volume, domain.layout.affine)

    def at(self, places: np.ndarray, order: int = 0) -> np.ndarray:
        """The values at world coordinates (on the last axis); 0 outside the image."""
        from scipy import ndimage  # Slow to import, and only atlases and figures need it.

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
