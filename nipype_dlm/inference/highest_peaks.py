"""Rank the highest peaks of several whole maps."""

import numpy as np

from ..domains.domain import Neighbors, patterns_of
from ..domains.maxima import MapValues, find_peaks_in_batch

# How far below the expected height to look, before looking everywhere.
_MARGINS = (0.5, 1.5, np.inf)
# So small a share of the voxels is quicker to ask about one by one.
_FEW_CANDIDATES = 0.02


class HighestPeaks:
    """A search for the highest peaks, in maps on one domain.

    Parameters
    ----------
    neighbors
        Those that a peak must top.
    n_voxels
        The domain's size.
    skip_edge
        Whether peaks on its edge are left out.
    """

    def __init__(self, neighbors: Neighbors, n_voxels: int, skip_edge: bool) -> None:
        self._neighbors = neighbors
        self._skip_edge = skip_edge
        # Most voxels neighbour the next in order, and slices compare those at little cost.
        voxels = np.arange(n_voxels - 1)
        self._is_apart = np.ones(n_voxels - 1, bool)
        for slot in neighbors.nearest_first[:2]:
            self._is_apart &= neighbors.in_slot(slot, voxels) != voxels + 1

    def highest(self, maps: np.ndarray, n_ranks: int, lowest: float) -> np.ndarray:
        """List each map's highest peaks.

        Parameters
        ----------
        maps : ndarray of shape (n_maps, n_voxels)
            The heights.
        n_ranks
            How many of each. If a map has too few, its last is repeated.
        lowest
            About how high the last will be. It saves time.

        Returns
        -------
        ndarray of int, shape (n_maps, n_ranks)
            Their voxels, the highest first.
        """

        def height_at(voxels: np.ndarray, studies: np.ndarray) -> np.ndarray:
            return maps.take(studies * maps.shape[1] + voxels)

        for margin in _MARGINS:
            candidates = self._candidates(maps, lowest - margin)
            peaks = find_peaks_in_batch(candidates, height_at, self._neighbors)
            if self._skip_edge:
                on_edge = patterns_of(self._neighbors, peaks.voxels).on_edge
                peaks = peaks.take(np.flatnonzero(~on_edge))
            counts = np.bincount(peaks.maps, minlength=len(maps))
            if counts.min() >= n_ranks:
                break
        # By map and then by height, with a spare for the maps that have no peak.
        ranked = np.append(peaks.voxels[np.lexsort((-peaks.values, peaks.maps))], 0)
        ranks = np.minimum(np.arange(n_ranks), counts[:, None] - 1)
        first_of_map = counts.cumsum() - counts
        found = ranked[first_of_map[:, None] + ranks]
        # A map may have all its peaks on the edge.
        for study in np.flatnonzero(counts == 0):
            found[study] = maps[study].argmax()
        return found

    def _candidates(self, maps: np.ndarray, lowest: float) -> MapValues:
        """Return the values that may be peaks above a height."""
        is_candidate = maps > lowest
        if np.count_nonzero(is_candidate) > _FEW_CANDIDATES * maps.size:
            rises = maps[:, 1:] > maps[:, :-1]
            is_candidate[:, :-1] &= ~rises | self._is_apart
            is_candidate[:, 1:] &= rises | self._is_apart
        places = np.flatnonzero(is_candidate)
        studies, voxels = np.divmod(places, maps.shape[1])
        return MapValues(maps.take(places), voxels, studies)
