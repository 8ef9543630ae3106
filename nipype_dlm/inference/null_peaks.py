"""The peaks of many null maps, found quickly.

Each shuffle gives an array of scores. For t its negative may be a second map, or a second side.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..domains.domain import ABSENT, Neighbors
from ..utils.threads import ordered_map, with_progress
from .null_maps import NullMaps, Scorer

_VOXELS_PER_SEARCH = 2048
# Once the neighbours in this many slots are compared everywhere, few voxels are left to ask about.
_DENSE_SLOTS = 6


class Scores(NamedTuple):
    """Some of the maps' scores, with each one's voxel and shuffle."""

    values: np.ndarray
    voxels: np.ndarray
    shuffles: np.ndarray


class Batch(NamedTuple):
    """Shuffles that are scored together. Of maps that are held whole, every peak is found."""

    numbers: range
    drawn: np.ndarray
    is_whole: bool


@dataclass(frozen=True, eq=False)
class Searched:
    """What a search found in a batch's maps."""

    #: Minima are mirrored.
    peaks: Scores
    #: Those that are large enough in either direction to lie in a cluster, with their signs.
    in_clusters: Scores
    #: The highest score of each shuffle's map (first row) and of its negative.
    extremes: np.ndarray


class _Scan(NamedTuple):
    """What is kept of a batch's scores at some voxels: the large ones, and each map's extremes."""

    #: In order, and counted by voxel and then by shuffle.
    places: np.ndarray
    values: np.ndarray
    extremes: np.ndarray


@dataclass(frozen=True, eq=False)
class Scanned:
    """A batch's scores, as far as they are kept."""

    batch: Batch
    scans: Sequence[_Scan]
    #: All of them, for a batch that is held whole.
    whole: np.ndarray | None


@dataclass(frozen=True, eq=False)
class PeakSearch:
    """A search for maxima and, if ``directions`` has -1, minima. Thresholds are scores."""

    maps: NullMaps
    neighbors: Neighbors
    directions: tuple[int, ...]
    #: Unless a map is held whole, only its peaks above this are found.
    high: float
    #: Clusters form above this.
    forming: float

    def scan(self, batches: Sequence[Batch], n_threads: int | None) -> Iterator[Scanned]:
        """Score some batches, in one pass over the residuals."""
        maps = self.maps
        scorers = list(ordered_map(maps.scorer, [batch.drawn for batch in batches], n_threads))
        wholes = [
            np.empty((maps.model.n_voxels, len(batch.drawn)), maps.dtype)
            if batch.is_whole
            else None
            for batch in batches
        ]
        by_read = ordered_map(partial(self._scan_read, scorers, wholes), maps.reads, n_threads)
        by_batch = zip(*with_progress(by_read, "Null maps", len(maps.reads)), strict=True)
        return map(Scanned, batches, by_batch, wholes)

    def _scan_read(
        self, scorers: list[Scorer], wholes: list[np.ndarray | None], read: slice
    ) -> list[_Scan]:
        scans: list[list[_Scan]] = [[] for _ in scorers]
        for voxels, residuals in self.maps.chunks(read):
            for score, whole, of_batch in zip(scorers, wholes, scans, strict=True):
                scores = score(voxels, residuals)
                lowest = min(self.high, self.forming)
                if whole is not None:
                    whole[voxels] = scores
                    lowest = self.forming
                of_batch.append(_large_among(scores, voxels, lowest))
        return list(map(_joined, scans))

    def searched(self, scanned: Scanned) -> Searched:
        """Find a batch's peaks. Shuffles are counted from the batch's first."""
        n_shuffles = len(scanned.batch.drawn)
        places, values, extremes = _joined(scanned.scans)
        if (whole := scanned.whole) is None:
            sides = [direction * values > self.high for direction in self.directions]
            found = [self._tops(places[side], np.abs(values[side]), n_shuffles) for side in sides]
        else:
            found = [
                self._peaks_among(whole, np.arange(start, stop), direction)
                for start, stop in pairwise([*range(0, len(whole), _VOXELS_PER_SEARCH), len(whole)])
                for direction in self.directions
            ]
        is_clustered = np.abs(values) > self.forming
        return Searched(
            peaks=Scores(*map(np.concatenate, zip(*found, strict=True))),
            in_clusters=Scores(values[is_clustered], *np.divmod(places[is_clustered], n_shuffles)),
            extremes=extremes,
        )

    def _peaks_among(self, scores: np.ndarray, voxels: np.ndarray, direction: int) -> Scores:
        tops = np.greater_equal if direction > 0 else np.less_equal
        n_shuffles = scores.shape[1]
        # An absent neighbour is replaced by the voxel itself, which it cannot fail to top.
        around = np.array([self.neighbors.in_slot(s, voxels) for s in self.neighbors.nearest_first])
        around = np.where(around == ABSENT, voxels, around)
        in_chunk = scores[voxels[0] : voxels[-1] + 1]
        is_top = np.ones(in_chunk.shape, bool)
        for neighbor in around[:_DENSE_SLOTS]:
            is_top &= tops(in_chunk, scores.take(neighbor, axis=0))
        row, shuffle = np.divmod(np.flatnonzero(is_top), n_shuffles)
        value = in_chunk[row, shuffle]
        others = scores.take(around[_DENSE_SLOTS:].take(row, axis=1) * n_shuffles + shuffle)
        is_peak = tops(value, others).all(axis=0)
        return Scores(direction * value[is_peak], voxels[row[is_peak]], shuffle[is_peak])

    def _tops(self, places: np.ndarray, scores: np.ndarray, n_shuffles: int) -> Scores:
        """Of the high scores, at their sorted places, the peaks. What tops one is high too."""
        voxels, shuffles = np.divmod(places, n_shuffles)
        left = np.arange(len(places))
        for slot in self.neighbors.nearest_first:
            wanted = self.neighbors.in_slot(slot, voxels[left]).astype(int) * n_shuffles
            wanted += shuffles[left]
            nearest = np.minimum(np.searchsorted(places, wanted), len(places) - 1)
            left = left[(places[nearest] != wanted) | (scores[nearest] <= scores[left])]
        return Scores(scores[left], voxels[left], shuffles[left])


def _large_among(scores: np.ndarray, voxels: slice, lowest: float) -> _Scan:
    extremes = np.array([scores.max(axis=0), -scores.min(axis=0)])
    # Most maps have no large score in so small a chunk.
    shuffles = np.flatnonzero(extremes.max(axis=0) > lowest)
    theirs = scores.take(shuffles, axis=1)
    large = np.flatnonzero(np.abs(theirs) > lowest)
    rows, columns = np.divmod(large, max(len(shuffles), 1))
    places = (voxels.start + rows) * scores.shape[1] + shuffles[columns]
    return _Scan(places, theirs.take(large), extremes)


def _joined(scans: Sequence[_Scan]) -> _Scan:
    places, values, extremes = zip(*scans, strict=True)
    return _Scan(np.concatenate(places), np.concatenate(values), np.max(extremes, axis=0))
