"""The highest peaks of several whole maps, found at once."""

import numpy as np

from ..domains.domain import Neighbors, patterns_of

# How far below the expected height to look, before looking everywhere.
_MARGINS = (0.5, 1.5, np.inf)
# So small a share of the voxels is quicker to ask about one by one.
_FEW_CANDIDATES = 0.02


class HighestPeaks:
    """A search among one domain's voxels. With ``skip_edge``, peaks on its edge do not count."""

    def __init__(self, neighbors: Neighbors, n_voxels: int, skip_edge: bool) -> None:
        self._neighbors = neighbors
        self._skip_edge = skip_edge
        # Most voxels neighbour the next in order, and slices compare those at little cost.
        voxels = np.arange(n_voxels - 1)
        self._is_apart = np.ones(n_voxels - 1, bool)
        for slot in neighbors.nearest_first[:2]:
            self._is_apart &= neighbors.in_slot(slot, voxels) != voxels + 1

    def highest(self, maps: np.ndarray, n_ranks: int, lowest: float) -> np.ndarray:
        """List each map's highest peaks, down to about ``lowest``. If too few, the last repeats."""
        for margin in _MARGINS:
            studies, voxels = self._peaks(maps, self._candidates(maps, lowest - margin))
            counts = np.bincount(studies, minlength=len(maps))
            if counts.min() >= n_ranks:
                break
        ranked = np.append(voxels[np.lexsort((-maps[studies, voxels], studies))], 0)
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
        """Of some places in the flattened maps, return the peaks' studies and voxels."""
        voxels = places % maps.shape[1]
        heights = maps.take(places)
        for slot in self._neighbors.nearest_first:
            beside = self._neighbors.in_slot(slot, voxels)
            kept = np.flatnonzero((beside < 0) | (heights >= maps.take(places - voxels + beside)))
            places, voxels, heights = places.take(kept), voxels.take(kept), heights.take(kept)
        if self._skip_edge:
            places = places[~patterns_of(self._neighbors, voxels).on_edge]
        return np.divmod(places, maps.shape[1])
