"""Voxel grids, and moving data between them."""

from dataclasses import dataclass
from itertools import product

import nibabel as nib
import numpy as np

#: Two grids are the same if no voxel lies further than this from its twin.
TOLERANCE_MM = 0.05
#: NIfTI's codes for the space that an affine leads to.
SCANNER = 1
ALIGNED = 2
TALAIRACH = 3
MNI = 4
TEMPLATE = 5
SPACE_NAMES = {
    SCANNER: "scanner",
    ALIGNED: "aligned",
    TALAIRACH: "Talairach",
    MNI: "MNI",
    TEMPLATE: "another template's",
}


@dataclass(frozen=True, eq=False)
class Grid:
    """The affine is in mm. ``code`` is NIfTI's for the space: 2 is "aligned", 4 is MNI."""

    shape: tuple[int, ...]
    affine: np.ndarray
    code: int = ALIGNED

    def distance(self, other: "Grid") -> float:
        """The largest distance, in mm, between voxels with the same indices."""
        # The shift is linear in the indices, so it is largest at a corner.
        ends = [(0, size - 1) for size in self.shape]
        corners = np.array([(*corner, 1) for corner in product(*ends)])
        shifts = corners @ (self.affine - other.affine).T
        return float(np.linalg.norm(shifts, axis=1).max())

    def matches(self, other: "Grid") -> bool:
        if self.shape != other.shape:
            return False
        is_same = self.affine.tobytes() == other.affine.tobytes()
        return is_same or self.distance(other) <= TOLERANCE_MM

    def difference(self, other: "Grid") -> str:
        """How this grid differs from another, in words."""
        if self.shape != other.shape:
            return f"its shape is {self.shape}, not {other.shape}"
        return f"its voxels lie up to {self.distance(other):.3g} mm off, past {TOLERANCE_MM} mm"

    @property
    def voxel_size(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_volume(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def share_within(self, inside: np.ndarray, target: "Grid") -> float:
        """The share of a region on this grid that lies within another grid's box."""
        # A sample of a large region is enough.
        step = 3 if np.count_nonzero(inside) > 100_000 else 1
        indices = step * np.argwhere(inside[::step, ::step, ::step])
        to_target = np.linalg.inv(target.affine) @ self.affine
        places = nib.affines.apply_affine(to_target, indices)
        within = (places >= -0.5) & (places <= np.array(target.shape) - 0.5)
        return float(within.all(axis=1).mean())

    def share_of_each_voxel(self, region: np.ndarray, target: "Grid") -> np.ndarray:
        """How much of each voxel of another grid a region on this grid fills, from 0 to 1."""
        # Doubled, or nilearn would warn against interpolating a binary image.
        return self.resample(2.0 * region, target, "linear") / 2

    def resample(
        self, values: np.ndarray, target: "Grid", interpolation: str, margin: int = 1
    ) -> np.ndarray:
        """Finite values on this grid, on another. What lies outside becomes 0.

        A margin of zeros keeps the outermost voxels, which rounding would push outside.
        """
        from nilearn.image import resample_img

        affine = self.affine @ nib.affines.from_matvec(np.eye(3), [-margin] * 3)
        image = resample_img(
            nib.Nifti1Image(np.pad(values.astype(float), margin), affine),
            target.affine,
            target.shape,
            interpolation=interpolation,
            force_resample=True,
            copy_header=True,
        )
        return np.asarray(image.dataobj)
