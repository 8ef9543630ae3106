"""The data that pass between the steps of an analysis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..fields.lattice import Lattice, unmask
from ..fields.stack import Stack
from ..fields.statistic import Statistic


@dataclass(frozen=True, eq=False)
class Space:
    """A 3D mask and its place in the world."""

    mask: np.ndarray
    affine: np.ndarray

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(self.mask)

    @property
    def voxel_size(self) -> np.ndarray:
        """In mm, along the lattice's axes."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)[self.lattice.axes]

    def restrict(self, keep: np.ndarray) -> "Space":
        """The space of those in-mask voxels where ``keep`` is true."""
        if keep.all():
            return self
        mask = self.mask.copy()
        mask[self.mask] = keep
        return Space(mask, self.affine)

    def to_mm(self, indices: np.ndarray) -> np.ndarray:
        return indices @ self.affine[:3, :3].T + self.affine[:3, 3]


@dataclass(frozen=True, eq=False)
class MaskedImages:
    """The in-mask values of some images: subjects' contrasts, or a model's residuals."""

    stack: Stack
    space: Space
    names: list[str]


@dataclass(frozen=True, eq=False)
class StatMap:
    """A 3D map of a statistic."""

    values: np.ndarray
    statistic: Statistic
    space: Space

    def gaussianized(self) -> "StatMap":
        """The z map with the same tail probabilities."""
        z = self.statistic.to_z(self.values[self.space.mask])
        return StatMap(unmask(z, self.space.mask), Statistic(), self.space)
