"""The peaks of many null maps, found quickly.

Each pattern of signs gives an array of scores, and for t its negative is a second map.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..domains.domain import ABSENT, Neighbors
from ..domains.stack import Stack
from .flipped_model import FlippedModel

#: Sites and patterns in one matrix product. Their scores stay in the processor's cache.
BLOCK_SITES = 512
BLOCK_PATTERNS = 256
_SITES_PER_READ = 16 * BLOCK_SITES
_SITES_PER_SEARCH = 2048
# Once the neighbours in this many slots are compared everywhere, few sites are left to ask about.
_DENSE_SLOTS = 6


@dataclass(frozen=True, eq=False)
class NullPeaks:
    """Peaks' scores, with minima mirrored, and each one's site and pattern of signs."""

    scores: np.ndarray
    sites: np.ndarray
    patterns: np.ndarray
    #: The highest score of each pattern's map (first row) and of its negative (second row).
    extremes: np.ndarray


class PeakSearch:
    """Holds the unit-length residuals block by block, on disk if they are large."""

    def __init__(self, model: FlippedModel, neighbors: Neighbors, dtype: type[np.floating]) -> None:
        self._model = model
        self._neighbors = neighbors
        self._dtype = dtype
        self._directions = (1, -1) if model.statistic.kind == "t" else (1,)
        self._reads = model.site_ranges(_SITES_PER_READ)
        # A row of the stack holds one read, and the last is filled up.
        length = self._reads[0].stop * model.n_rows
        self._stored = Stack.empty((len(self._reads), length), dtype)
        for index, sites in enumerate(self._reads):
            self._stored.set_row(index, np.resize(model.unit_residuals(sites, dtype), length))

    def all_peaks(self, signs: np.ndarray) -> NullPeaks:
        """Every peak of the maps of a few patterns, which are held whole."""
        scores = np.empty((self._model.n_sites, len(signs)), self._dtype)
        for start, block in self._scored_blocks(signs, _SITES_PER_READ):
            scores[start : start + len(block)] = block
        found = [
            self._peaks_among(scores, np.arange(sites.start, sites.stop), direction)
            for sites in self._model.site_ranges(_SITES_PER_SEARCH)
            for direction in self._directions
        ]
        values, sites, patterns = map(np.concatenate, zip(*found, strict=True))
        return NullPeaks(values, sites, patterns, np.array([scores.max(0), -scores.min(0)]))

    def high_peaks(self, signs: np.ndarray, lowest: float) -> NullPeaks:
        """The peaks above a score, without ever holding a whole map."""
        n_patterns = len(signs)
        extremes = np.full((2, n_patterns), -np.inf, self._dtype)
        places, values = [], []
        for start, block in self._scored_blocks(signs, BLOCK_SITES):
            np.maximum(extremes[0], block.max(axis=0), out=extremes[0])
            np.maximum(extremes[1], -block.min(axis=0), out=extremes[1])
            high = np.flatnonzero(np.abs(block) > lowest)
            places.append(high + start * n_patterns)
            values.append(block.take(high))
        place, value = np.concatenate(places), np.concatenate(values)
        found = [
            self._tops(place[side], np.abs(value[side]), n_patterns)
            for side in (value > 0, value < 0)
        ]
        scores, sites, patterns = map(np.concatenate, zip(*found, strict=True))
        return NullPeaks(scores, sites, patterns, extremes)

    def _scored_blocks(self, signs: np.ndarray, size: int) -> Iterator[tuple[int, np.ndarray]]:
        """The first site of each block, and the block's scores."""
        model = self._model
        projectors = model.projectors(signs, self._dtype)
        for index, sites in enumerate(self._reads):
            first = sites.start
            residuals = self._stored.row(index).reshape(-1, model.n_rows)[: model.n_sites - first]
            for start in range(0, len(residuals), size):
                yield first + start, model.scores(residuals[start : start + size], projectors)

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
