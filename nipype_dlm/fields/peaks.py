"""Local maxima in a mask."""

import numpy as np

from .neighborhoods import flat_steps, neighbor_patterns


def find_peaks(field: np.ndarray, mask: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The indices, one row each, of the voxels higher than all their in-mask neighbours.

    A plateau with nothing higher beside it gives one peak: its voxel with the most neighbours in
    the mask, and the first of those in C order.

    >>> field = np.array([1.0, 3, 3, 0, 2, 2, 5])
    >>> find_peaks(field, np.ones(7, bool), np.array([[-1], [1]])).tolist()
    [[1], [6]]
    """
    padded = np.pad(np.where(mask, field, -np.inf), 1, constant_values=-np.inf)
    values = padded.ravel()
    steps = flat_steps(offsets, padded.shape)
    tops = np.flatnonzero(values > -np.inf)
    for step in steps[np.argsort(np.abs(steps))]:
        tops = tops[values[tops] >= values[tops + step]]
    voxels = np.column_stack(np.unravel_index(tops, padded.shape)) - 1
    top, neighbor = np.nonzero(values[tops[:, None] + steps] == values[tops, None])
    if len(top) == 0:
        return voxels
    n_neighbors = np.bitwise_count(neighbor_patterns(mask, offsets, voxels)).astype(int)
    return voxels[_one_per_plateau(tops, top, tops[top] + steps[neighbor], n_neighbors)]


def _one_per_plateau(
    tops: np.ndarray, top: np.ndarray, tied_with: np.ndarray, n_neighbors: np.ndarray
) -> np.ndarray:
    from scipy.sparse import coo_array, csgraph

    # A tie with a voxel that is no top marks a shoulder: link those to one extra node.
    n = len(tops)
    other = np.where(np.isin(tied_with, tops), np.searchsorted(tops, tied_with), n)
    ties = coo_array((np.ones(len(top)), (top, other)), shape=(n + 1, n + 1))
    _, plateau = csgraph.connected_components(ties, directed=False)
    preferred = np.argsort(-n_neighbors, kind="stable")
    preferred = preferred[plateau[preferred] != plateau[n]]
    return np.sort(preferred[np.unique(plateau[preferred], return_index=True)[1]])
