"""The highest peaks of several whole maps, found at once."""

import numpy as np

from ..domains.domain import Neighbors, patterns_of

# How far below the expected height to look, before looking everywhere.
_MARGINS = (0.5, 1.5, np.inf)
# So small a share of the voxels is quicker to ask about one by one.
_FEW_CANDIDATES = 0.02


class HighestPeaks:
    """A search among one domain's sites. With ``skip_edge``, peaks on its edge do not count."""

    def __init__(self, neighbors: Neighbors, n_sites: int, skip_edge: bool) -> None:
        self._neighbors = neighbors
        self._skip_edge = skip_edge
        # Most voxels neighbour the next in order, and slices compare those at little cost.
        sites = np.arange(n_sites - 1)
        self._is_apart = np.ones(n_sites - 1, bool)
        for slot in neighbors.nearest_first[:2]:
            self._is_apart &= neighbors.in_slot(slot, sites) != sites + 1

    def highest(self, maps: np.ndarray, n_ranks: int, lowest: float) -> np.ndarray:
        """List each map's highest peaks, down to about ``lowest``. If too few, the last repeats."""
        for margin in _MARGINS:
            studies, sites = self._peaks(maps, self._candidates(maps, lowest - margin))
            counts = np.bincount(studies, minlength=len(maps))
            if counts.min() >= n_ranks:
                break
        ranked = np.append(sites[np.lexsort((-maps[studies, sites], studies))], 0)
        ranks = np.minimum(np.arange(n_ranks), counts[:, None] - 1)
        found = ranked[(counts.cumsum() - counts)[:, None] + ranks]
        # A map may have all its peaks on the edge.
        for study in np.flatnonzero(counts == 0):
            found[study] = maps[study].argmax()
        return found

    def _candidates(self, maps: np.ndarray, lowest: float) -> np.ndarray:
        """Return the places in the flattened maps that may be peaks above a height."""
        is_candidate = maps > lowest
        if np.count_nonzero(is_candidate) > _FEW_CANDIDATES * maps.size:
            rises = maps[:, 1:] > maps[:, :-1]
            is_candidate[:, :-1] &= ~rises | self._is_apart
            is_candidate[:, 1:] &= rises | self._is_apart
        return np.flatnonzero(is_candidate)

    def _peaks(self, maps: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of some places in the flattened maps, return the peaks' studies and sites."""
        sites = places % maps.shape[1]
        heights = maps.take(places)
        for slot in self._neighbors.nearest_first:
            beside = self._neighbors.in_slot(slot, sites)
            kept = np.flatnonzero((beside < 0) | (heights >= maps.take(places - sites + beside)))
            places, sites, heights = places.take(kept), sites.take(kept), heights.take(kept)
        if self._skip_edge:
            places = places[~patterns_of(self._neighbors, sites).on_edge]
        return np.divmod(places, maps.shape[1])
