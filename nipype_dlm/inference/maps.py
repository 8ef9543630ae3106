"""The data that pass between the steps of an analysis."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..fields.lattice import Lattice, unmask
from ..fields.stack import Stack
from ..fields.statistic import Statistic
from ..options import Options


@dataclass(frozen=True, eq=False)
class Space:
    """A 3D mask and its place in the world. ``code`` is NIfTI's for that world: 4 is MNI."""

    mask: np.ndarray
    affine: np.ndarray
    code: int = 2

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
        return Space(mask, self.affine, self.code)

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
    """A 3D map of a statistic. ``given_as_z`` marks a t or F map that we turned back from z."""

    values: np.ndarray
    statistic: Statistic
    space: Space
    given_as_z: bool = False

    def on_own_scale(self, options: Options) -> Options:
        """The options, with heights taken from the scale of the user's map to this one's."""
        if not self.given_as_z:
            return options
        above, forming = options.height_threshold, options.cluster_threshold
        if above is not None:
            above = self.statistic.height_of_z(above)
        if forming is not None and forming >= 1:
            forming = self.statistic.height_of_z(forming)
        return replace(options, height_threshold=above, cluster_threshold=forming)

    def gaussianized(self) -> "StatMap":
        """The z map with the same tail probabilities."""
        z = self.statistic.to_z(self.values[self.space.mask])
        return StatMap(unmask(z, self.space.mask), Statistic(), self.space)
