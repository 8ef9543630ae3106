"""The correlations of a vertex and its ring of neighbours, which need no geometry.

They are averaged over the ring's rotations and reflections. That leaves one for each *lag*: lag 0
is that of the centre with the ring, and lag d that of two neighbours d places apart.
"""

from dataclasses import dataclass

import numpy as np

from ..domains.domain import ABSENT
from ..domains.stack import Stack
from ..domains.surface import NeighborTable
from .lags import unbias
from .matrices import nearest_valid
from .vicinity import Vicinity

_MOST_CLASSES = 5
_LEAST_VERTICES = 150
# A vertex's own roughness is noisy, so it is averaged with its neighbours' this many times.
_AVERAGINGS = 3


@dataclass(frozen=True, eq=False)
class RingSums:
    """For the vertices of one size of ring, by lag: the sum of 1 - correlation, and its terms."""

    size: int
    voxels: np.ndarray
    drops: np.ndarray
    pairs: np.ndarray

    def classes(self, roughness: np.ndarray) -> list[np.ndarray]:
        """Class these vertices by their roughness.

        Parameters
        ----------
        roughness : ndarray of shape (n_voxels,)
            From :func:`ring_roughness`.

        Returns
        -------
        list of ndarray of int
            Positions among these vertices, in classes of equal size, the smoothest first.
        """
        n_classes = int(np.clip(len(self.voxels) // _LEAST_VERTICES, 1, _MOST_CLASSES))
        return np.array_split(np.argsort(roughness[self.voxels], kind="stable"), n_classes)

    def matrix(self, members: np.ndarray, df: float) -> np.ndarray:
        """Estimate the correlation matrix of a vertex and its ring, in one class.

        Parameters
        ----------
        members : ndarray of int
            One of :meth:`classes`.
        df
            The residuals' degrees of freedom, for the correction of bias.

        Returns
        -------
        ndarray of shape (size + 1, size + 1)
            With the centre in the middle, and the ring in cyclic order.
        """
        pairs = self.pairs[:, members].sum(axis=1)
        by_lag = unbias(1 - self.drops[:, members].sum(axis=1) / np.maximum(pairs, 1), df)
        # No vertex here has both ends of a lag without pairs: any consistent value serves.
        rho = by_lag[0] if pairs[0] else 0.0
        chords = 2 * np.sin(np.pi * np.arange(len(by_lag)) / self.size)
        by_lag = np.where(pairs > 0, by_lag, max(rho, 0) ** chords**2)
        apart = np.abs(np.subtract.outer(range(self.size), range(self.size)))
        ring = by_lag[np.minimum(apart, self.size - apart)]
        centre = (self.size + 1) // 2
        matrix = np.insert(np.insert(ring, centre, rho, axis=0), centre, rho, axis=1)
        np.fill_diagonal(matrix, 1)
        return nearest_valid(matrix)


def ring_sums(residuals: Stack, neighbors: NeighborTable, vertices: np.ndarray) -> list[RingSums]:
    """Sum 1 - correlation at each lag, around each vertex, in one pass over the residuals.

    Parameters
    ----------
    residuals : Stack of shape (n_images, n_voxels)
        On the whole domain.
    neighbors
        Each vertex's ring, in cyclic order.
    vertices : ndarray of int
        The domain's vertices, without CIFTI's voxels.

    Returns
    -------
    list of RingSums
        One for each size of ring. Its sums have shape (size // 2 + 1, n_vertices_of_that_size).
    """
    sizes = np.unique(neighbors.possible[vertices]).tolist()
    groups = [vertices[neighbors.possible[vertices] == size] for size in sizes]
    rings = [neighbors.table[:size, voxels] for size, voxels in zip(sizes, groups, strict=True)]
    squares = [np.zeros((len(ring) // 2 + 1, *ring.shape), np.float32) for ring in rings]
    for unit in residuals.unit_rows():
        for voxels, ring, totals in zip(groups, rings, squares, strict=True):
            around = unit.take(ring)
            for lag, total in enumerate(totals):
                difference = around - (np.roll(around, lag, axis=0) if lag else unit[voxels])
                total += np.square(difference, out=difference)
    found = []
    for voxels, ring, totals in zip(groups, rings, squares, strict=True):
        has = ring != ABSENT
        is_pair = np.array([has & np.roll(has, lag, axis=0) for lag in range(len(totals))])
        # Between unit-length residuals, the squared distance is 2 (1 - correlation).
        drops = totals.sum(axis=1, where=is_pair, dtype=float) / 2
        found.append(RingSums(len(ring), voxels, drops, is_pair.sum(axis=1)))
    return found


def ring_roughness(sums: list[RingSums], neighbors: NeighborTable) -> np.ndarray:
    """Average, near each vertex, 1 - its correlation with its ring.

    Parameters
    ----------
    sums
        From :func:`ring_sums`.
    neighbors
        The same rings.

    Returns
    -------
    ndarray of shape (n_voxels,)
        0 for CIFTI's voxels.
    """
    # An absent neighbour is read from the end.
    totals = np.zeros((2, len(neighbors.possible) + 1))
    for ring_sums in sums:
        totals[:, ring_sums.voxels] = ring_sums.drops[0], ring_sums.pairs[0]
    slots = neighbors.table[: max((ring_sums.size for ring_sums in sums), default=0)]
    for _ in range(_AVERAGINGS):
        totals[:, :-1] += totals[:, slots].sum(axis=1)
    return totals[0, :-1] / np.maximum(totals[1, :-1], 1)


def ring_vicinity(matrix: np.ndarray) -> Vicinity:
    """Prepare a ring's correlations for the sampler.

    The neighbours are laid on a circle, which only guides its importance sampling.

    Parameters
    ----------
    matrix : ndarray of shape (size + 1, size + 1)
        From :meth:`RingSums.matrix`.

    Returns
    -------
    Vicinity
    """
    size = len(matrix) - 1
    centre = len(matrix) // 2
    neighbors = np.delete(np.arange(size + 1), centre)
    angles = 2 * np.pi * np.arange(size) / size
    directions = np.array([np.cos(angles), np.sin(angles)])
    exit_angles = np.pi * np.arange(4) / 4
    return Vicinity(
        matrix=matrix,
        centre=centre,
        neighbors=neighbors,
        slopes=np.insert(directions * 2 / size, centre, 0, axis=1),
        drop=np.full(2, 1 - matrix[centre, 0]),
        exits=np.column_stack([np.cos(exit_angles), np.sin(exit_angles)]),
        exit_weights=np.ones(len(exit_angles)),
        flanks=2**size - 1,
        n_flanks=size,
    )
