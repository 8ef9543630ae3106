"""Local maxima, on any domain."""

import numpy as np

from .domain import Neighbors, patterns_of


def find_peaks(values: np.ndarray, neighbors: Neighbors) -> np.ndarray:
    """The voxels that are higher than all their neighbours.

    A plateau with nothing higher beside it gives one peak: its voxel with the most neighbours, and
    the first of those.

    >>> from nipype_dlm.domains.lattice import LatticeNeighbors
    >>> line = LatticeNeighbors.in_box(np.ones(7, bool), np.array([[-1], [1]]))
    >>> find_peaks(np.array([1.0, 3, 3, 0, 2, 2, 5]), line).tolist()
    [1, 6]
    """
    # An absent neighbour is read from the end.
    padded = np.append(values, -np.inf)
    slots = range(neighbors.n_slots)
    tops = np.arange(len(values))
    for slot in neighbors.nearest_first:
        tops = tops[padded[tops] >= padded[neighbors.in_slot(slot, tops)]]
    around = np.column_stack([neighbors.in_slot(slot, tops) for slot in slots])
    tied_top, tied_slot = np.nonzero(padded[around] == padded[tops, None])
    if len(tied_top) == 0:
        return tops
    n_neighbors = patterns_of(neighbors, tops).n_neighbors
    return tops[_one_per_plateau(tops, tied_top, around[tied_top, tied_slot], n_neighbors)]


def _one_per_plateau(
    tops: np.ndarray, tied_top: np.ndarray, tied_voxel: np.ndarray, n_neighbors: np.ndarray
) -> np.ndarray:
    from scipy.sparse import coo_array, csgraph

    # A tie with a voxel that is no top marks a shoulder: link those to one extra node.
    shoulder = len(tops)
    other = np.where(np.isin(tied_voxel, tops), np.searchsorted(tops, tied_voxel), shoulder)
    ties = coo_array((np.ones(len(other)), (tied_top, other)), shape=(shoulder + 1, shoulder + 1))
    _, plateau = csgraph.connected_components(ties, directed=False)
    preferred = np.argsort(-n_neighbors, kind="stable")
    preferred = preferred[plateau[preferred] != plateau[shoulder]]
    _, first_of_each = np.unique(plateau[preferred], return_index=True)
    return np.sort(preferred[first_of_each])
