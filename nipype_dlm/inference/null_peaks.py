"""The peaks of many null maps, found quickly.

Each shuffle gives an array of scores. For t its negative may be a second map, or a second side.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..domains.domain import ABSENT, Neighbors
from ..domains.maxima import MapValues, find_peaks_in_batch
from ..utils.memory import CACHE_VALUES, split
from ..utils.threads import map_with_progress, ordered_map
from .null_maps import NullMaps, Scorer

# Once the neighbours in this many slots are compared everywhere, few voxels are left to ask about.
_DENSE_SLOTS = 6


class Batch(NamedTuple):
    """Shuffles that are scored together. Of maps that are held whole, every peak is found."""

    numbers: range
    drawn: np.ndarray
    is_whole: bool


@dataclass(frozen=True, eq=False)
class Searched:
    """What a search found in a batch's maps."""

    #: Minima are mirrored.
    peaks: MapValues
    #: Those that are large enough in either direction to lie in a cluster, with their signs.
    in_clusters: MapValues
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
        """Score some batches, in one pass over the residuals.

        Only each map's extremes and its large scores are kept, unless its batch is held whole.

        Parameters
        ----------
        batches
            As many as fit in memory together.
        n_threads
            They share out the voxels.

        Returns
        -------
        iterator of Scanned
            One for each batch, for :meth:`searched`.
        """
        maps = self.maps
        scorers = list(ordered_map(maps.scorer, [batch.drawn for batch in batches], n_threads))
        wholes = [
            np.empty((maps.model.n_voxels, len(batch.drawn)), maps.dtype)
            if batch.is_whole
            else None
            for batch in batches
        ]
        scan_read = partial(self._scan_read, scorers, wholes)
        by_read = map_with_progress(scan_read, maps.reads, n_threads, "Null maps")
        return map(Scanned, batches, zip(*by_read, strict=True), wholes)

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
        """Find the peaks of a batch's maps.

        Parameters
        ----------
        scanned
            From :meth:`scan`.

        Returns
        -------
        Searched
            Its maps are numbered from the batch's first. ``extremes`` has shape (2, n_shuffles).
        """
        n_shuffles = len(scanned.batch.drawn)
        places, values, extremes = _joined(scanned.scans)
        large = MapValues(values, *np.divmod(places, n_shuffles))
        found = []
        for direction in self.directions:
            if scanned.whole is None:
                found.append(self._high_peaks(large, direction, n_shuffles))
            else:
                for chunk in split(len(scanned.whole), 2 * CACHE_VALUES // n_shuffles):
                    found.append(self._all_peaks(scanned.whole, chunk, direction))
        peaks = MapValues(*map(np.concatenate, zip(*found, strict=True)))
        return Searched(peaks, large.take(np.flatnonzero(np.abs(values) > self.forming)), extremes)

    def _all_peaks(self, scores: np.ndarray, chunk: slice, direction: int) -> MapValues:
        """Search a chunk of the voxels of whole maps, which are the columns of ``scores``."""
        n_shuffles = scores.shape[1]
        tops = np.greater_equal if direction > 0 else np.less_equal
        voxels = np.arange(chunk.start, chunk.stop)
        is_candidate = np.ones((len(voxels), n_shuffles), bool)
        for slot in self.neighbors.nearest_first[:_DENSE_SLOTS]:
            beside = self.neighbors.in_slot(slot, voxels)
            # An absent neighbour is replaced by the voxel itself, which it cannot fail to top.
            beside = np.where(beside == ABSENT, voxels, beside)
            is_candidate &= tops(scores[chunk], scores.take(beside, axis=0))

        def score_at(voxels: np.ndarray, shuffles: np.ndarray) -> np.ndarray:
            return direction * scores.take(voxels * n_shuffles + shuffles)

        rows, shuffles = np.divmod(np.flatnonzero(is_candidate), n_shuffles)
        candidates = MapValues(score_at(voxels[rows], shuffles), voxels[rows], shuffles)
        return find_peaks_in_batch(candidates, score_at, self.neighbors, _DENSE_SLOTS)

    def _high_peaks(self, large: MapValues, direction: int, n_shuffles: int) -> MapValues:
        """Search maps of which only the large scores are kept. What tops a high one is high too."""
        signed = large._replace(values=direction * large.values)
        high = signed.take(np.flatnonzero(signed.values > self.high))
        places = high.voxels * n_shuffles + high.maps

        def score_at(voxels: np.ndarray, shuffles: np.ndarray) -> np.ndarray:
            wanted = voxels.astype(int) * n_shuffles + shuffles
            nearest = np.minimum(np.searchsorted(places, wanted), len(places) - 1)
            return np.where(places[nearest] == wanted, high.values[nearest], -np.inf)

        return find_peaks_in_batch(high, score_at, self.neighbors)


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
