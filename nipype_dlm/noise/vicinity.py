"""All that the threshold sampler needs to know of a voxel and its surroundings."""

from dataclasses import dataclass

import numpy as np

from ..domains.neighborhoods import cube_index, neighbor_offsets
from .covariance import NeighborhoodCovariance


@dataclass(frozen=True, eq=False)
class Vicinity:
    """The correlations of a voxel (the centre) and the voxels around it, and their rough layout.

    The law of peak heights depends on the correlations alone. The layout only guides the
    importance sampling, so an inexact one costs time and not accuracy.
    """

    matrix: np.ndarray
    centre: int
    #: The row of ``matrix`` for the neighbour in each slot.
    neighbors: np.ndarray
    #: One row per axis: the weights on the voxels that give the field's slope along it.
    slopes: np.ndarray
    #: Per axis, 1 less the correlation of adjacent voxels.
    drop: np.ndarray
    #: Directions in which the mask may end, one of each opposite pair, and how likely each is.
    exits: np.ndarray
    exit_weights: np.ndarray
    #: The bits of the slots that hold the slope in, and how many of them it takes to do that.
    flanks: int
    n_flanks: int

    def leaves_slope_free(self, patterns: np.ndarray) -> bool:
        """Tell whether any of these patterns of neighbours lets a peak have a steep slope."""
        n_present = np.bitwise_count(patterns & np.uint32(self.flanks))
        return bool(n_present.min() < self.n_flanks)


def vicinity_of(covariance: NeighborhoodCovariance, offsets: np.ndarray) -> Vicinity:
    """Prepare a lattice's correlations for the sampler.

    Parameters
    ----------
    covariance
        That of a voxel and all those around it.
    offsets : ndarray of int, shape (n_slots, ndim)
        The neighbours that a peak must top.

    Returns
    -------
    Vicinity
        With a slot for each offset.
    """
    size = len(covariance.matrix)
    axes = np.eye(covariance.ndim, dtype=int)
    ahead = np.eye(size)[cube_index(axes)]
    behind = np.eye(size)[cube_index(-axes)]
    # In C order, the second half of the offsets mirrors the first.
    exits = neighbor_offsets("full", covariance.ndim)[: size // 2]
    slots_on_axes = np.flatnonzero(np.abs(offsets).sum(axis=1) == 1)
    return Vicinity(
        matrix=covariance.matrix,
        centre=size // 2,
        neighbors=cube_index(offsets),
        slopes=(ahead - behind) / 2,
        drop=1 - covariance.rho,
        exits=exits,
        # A mask ends more often along an axis than along a diagonal.
        exit_weights=1.0 / np.abs(exits).sum(axis=1) ** 2,
        flanks=sum(1 << int(slot) for slot in slots_on_axes),
        n_flanks=2 * covariance.ndim,
    )
