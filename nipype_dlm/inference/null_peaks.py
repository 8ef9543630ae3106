"""The peaks of many null maps, found quickly.

Each pattern of signs gives an array of scores, and for t its negative is a second map.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..domains.domain import ABSENT, Neighbors
from .null_maps import NullMaps

#: Sites and patterns in one matrix product. Their scores stay in the processor's cache.
BLOCK_SITES = 512
BLOCK_PATTERNS = 256
_SITES_PER_SEARCH = 2048
# Once the neighbours in this many slots are compared everywhere, few sites are left to ask about.
_DENSE_SLOTS = 6


@dataclass(frozen=True, eq=False)
class Scores:
    """Some of the maps' scores, with each one's site and pattern of signs."""

    values: np.ndarray
    sites: np.ndarray
    patterns: np.ndarray


@dataclass(frozen=True, eq=False)
class Searched:
    """What a search found in some patterns' maps."""

    #: Minima are mirrored.
    peaks: Scores
    #: Those that are large enough in either direction to lie in a cluster, with their signs.
    in_clusters: Scores
    #: The highest score of each pattern's map (first row) and, for t, of its negative.
    extremes: np.ndarray


class PeakSearch:
    """A search of null maps. Their clusters form above the score ``forming``."""

    def __init__(self, maps: NullMaps, neighbors: Neighbors, forming: float = np.inf) -> None:
        self._maps = maps
        self._model = maps.model
        self._neighbors = neighbors
        self._forming = forming
        self._directions = (1, -1) if maps.model.statistic.kind == "t" else (1,)

    def all_peaks(self, signs: np.ndarray) -> Searched:
        """Every peak of the maps of a few patterns, which are held whole."""
        scores = np.empty((self._model.n_sites, len(signs)), self._maps.dtype)
        places = [np.zeros(0, int)]
        for start, block in self._maps.scored_blocks(signs):
            scores[start : start + len(block)] = block
            if self._forming < np.inf:
                places.append(np.flatnonzero(np.abs(block) > self._forming) + start * len(signs))
        found = [
            self._peaks_among(scores, np.arange(start, stop), direction)
            for start, stop in pairwise([*range(0, len(scores), _SITES_PER_SEARCH), len(scores)])
            for direction in self._directions
        ]
        place = np.concatenate(places)
        return Searched(
            peaks=Scores(*map(np.concatenate, zip(*found, strict=True))),
            in_clusters=Scores(scores.take(place), *np.divmod(place, len(signs))),
            extremes=np.array([scores.max(0), -scores.min(0)]),
        )

    def high_peaks(self, signs: np.ndarray, lowest: float) -> Searched:
        """The peaks above a score, without ever holding a whole map."""
        n_patterns = len(signs)
        places, values = [], []
        for start, block in self._maps.scored_blocks(signs, BLOCK_SITES):
            high = np.flatnonzero(np.abs(block) > min(lowest, self._forming))
            places.append(high + start * n_patterns)
            values.append(block.take(high))
        place, value = np.concatenate(places), np.concatenate(values)
        found = [
            self._tops(place[side], np.abs(value[side]), n_patterns)
            for side in (value > lowest, value < -lowest)
        ]
        is_clustered = np.abs(value) > self._forming
        return Searched(
            peaks=Scores(*map(np.concatenate, zip(*found, strict=True))),
            in_clusters=Scores(value[is_clustered], *np.divmod(place[is_clustered], n_patterns)),
            extremes=self._extremes(signs, place % n_patterns, value),
        )

    def _extremes(self, signs: np.ndarray, patterns: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Take each map's maximum from its high values. The rare map without any is made again."""
        extremes = np.full((2, len(signs)), -np.inf, high.dtype)
        np.maximum.at(extremes.reshape(-1), (high < 0) * len(signs) + patterns, np.abs(high))
        is_lacking = np.isinf(extremes[: len(self._directions)]).any(axis=0)
        if is_lacking.any():
            blocks = self._maps.scored_blocks(signs[is_lacking], BLOCK_SITES)
            found = np.max([[block.max(axis=0), -block.min(axis=0)] for _, block in blocks], axis=0)
            known = extremes[:, is_lacking]
            extremes[:, is_lacking] = np.where(np.isinf(known), found, known)
        return extremes

    def _peaks_among(
        self, scores: np.ndarray, sites: np.ndarray, direction: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        tops = np.greater_equal if direction > 0 else np.less_equal
        n_patterns = scores.shape[1]
        # An absent neighbour is replaced by the site itself, which it cannot fail to top.
        around = np.array(
            [self._neighbors.in_slot(s, sites) for s in self._neighbors.nearest_first]
        )
        around = np.where(around == ABSENT, sites, around)
        in_block = scores[sites[0] : sites[-1] + 1]
        is_top = np.ones(in_block.shape, bool)
        for neighbor in around[:_DENSE_SLOTS]:
            is_top &= tops(in_block, scores.take(neighbor, axis=0))
        row, pattern = np.divmod(np.flatnonzero(is_top), n_patterns)
        value = in_block[row, pattern]
        others = scores.take(around[_DENSE_SLOTS:].take(row, axis=1) * n_patterns + pattern)
        is_peak = tops(value, others).all(axis=0)
        return direction * value[is_peak], sites[row[is_peak]], pattern[is_peak]

    def _tops(
        self, places: np.ndarray, scores: np.ndarray, n_patterns: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the high scores, at their sorted places, the peaks. What tops one is high too."""
        sites, patterns = np.divmod(places, n_patterns)
        left = np.arange(len(places))
        for slot in self._neighbors.nearest_first:
            wanted = self._neighbors.in_slot(slot, sites[left]).astype(int) * n_patterns
            wanted += patterns[left]
            nearest = np.minimum(np.searchsorted(places, wanted), len(places) - 1)
            left = left[(places[nearest] != wanted) | (scores[nearest] <= scores[left])]
        return scores[left], sites[left], patterns[left]
