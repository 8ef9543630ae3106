"""Local maxima on any domain: of one map, with its plateaus, or of a batch of maps at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .domain import ABSENT, Neighbors, patterns_of


class MapValues(NamedTuple):
    """Some of the values in a batch of maps, with the voxel and the number of the map of each."""

    values: np.ndarray
    voxels: np.ndarray
    maps: np.ndarray

    def take(self, indices: np.ndarray) -> "MapValues":
        """Keep those at these indices."""
        return MapValues(*(field.take(indices) for field in self))


def find_peaks(values: np.ndarray, neighbors: Neighbors) -> np.ndarray:
    """The voxels that are higher than all their neighbours.

    A plateau with nothing higher beside it gives one peak: its voxel with the most neighbours, and
    the first of those.

    >>> from nipype_dlm.domains.lattice import LatticeNeighbors
    >>> line = LatticeNeighbors(np.ones(7, bool), np.array([[-1], [1]]))
    >>> find_peaks(np.array([1.0, 3, 3, 0, 2, 2, 5]), line).tolist()
    [1, 6]
    """
    # An absent neighbour is read from the end.
    padded = np.append(values, -np.inf)
    tops = np.arange(len(values))
    for slot in neighbors.nearest_first:
        tops = tops[padded[tops] >= padded[neighbors.in_slot(slot, tops)]]
    around = np.column_stack([neighbors.in_slot(slot, tops) for slot in range(neighbors.n_slots)])
    tied_top, tied_slot = np.nonzero(padded[around] == padded[tops, None])
    if len(tied_top) == 0:
        return tops
    from scipy.sparse import coo_array, csgraph  # Slow to import.

    # Ties link the tops into plateaus. A tie with a voxel that is no top marks a shoulder: those
    # are linked to one extra node.
    tied_voxel = around[tied_top, tied_slot]
    shoulder = len(tops)
    other = np.where(np.isin(tied_voxel, tops), np.searchsorted(tops, tied_voxel), shoulder)
    ties = coo_array((np.ones(len(other)), (tied_top, other)), shape=(shoulder + 1, shoulder + 1))
    _, plateau = csgraph.connected_components(ties, directed=False)
    preferred = np.argsort(-patterns_of(neighbors, tops).n_neighbors, kind="stable")
    preferred = preferred[plateau[preferred] != plateau[shoulder]]
    _, first_of_each = np.unique(plateau[preferred], return_index=True)
    return tops[np.sort(preferred[first_of_each])]


def find_peaks_in_batch(
    candidates: MapValues,
    value_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    neighbors: Neighbors,
    n_slots_passed: int = 0,
) -> MapValues:
    """Of some values in a batch of maps, as a rule those above a height, keep the peaks.

    This is for simulated maps, which have no plateaus: of two equal neighbours, both are kept.

    Parameters
    ----------
    candidates
        The values that may be peaks. Each slot rules out most of those that are left.
    value_at
        Given voxels and the numbers of their maps, returns the values there, or -inf for one that
        is known to be below every candidate. What it returns for ``ABSENT`` is ignored.
    neighbors
        Those that a peak must top.
    n_slots_passed
        The candidates are known to top their neighbours in so many of the nearest slots.

    Returns
    -------
    MapValues
        The peaks, in the candidates' order.
    """
    is_top = np.ones(len(candidates.values), bool)
    for slot in neighbors.nearest_first[n_slots_passed:]:
        beside = neighbors.in_slot(slot, candidates.voxels)
        is_top &= (beside == ABSENT) | (candidates.values >= value_at(beside, candidates.maps))
        # Dropping candidates costs about as much as asking about them once more.
        if np.count_nonzero(is_top) < 0.75 * len(is_top):
            candidates = candidates.take(np.flatnonzero(is_top))
            is_top = is_top[is_top]
    return candidates.take(np.flatnonzero(is_top))
