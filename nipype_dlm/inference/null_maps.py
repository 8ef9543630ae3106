"""The scores of many null maps, a block of voxels or vertices at a time."""

import math
from collections.abc import Iterator

import numpy as np

from ..domains.local_means import LocalMeans
from ..domains.stack import Stack
from ..threads import ordered_map, with_progress
from .flipped_model import FlippedModel, sum_of_squares

_SITES_PER_READ = 8192
#: Maps that are held whole come in batches of so many values.
VALUES_PER_BATCH = 2**23
# With more signs, their pairs cost more than smoothing each null map's variance does.
_MOST_SIGNS_FOR_PAIRS = 32
_MAPS_SMOOTHED_AT_ONCE = 16

#: The first site of each block, and its scores: a row for each site and a column for each pattern.
ScoredBlocks = Iterator[tuple[int, np.ndarray]]


def null_maps(
    model: FlippedModel, n_patterns: int, dtype: type[np.floating], n_threads: int | None
) -> "NullMaps":
    """Prepare a model's null maps, in the way that suits its statistic."""
    if not model.statistic.is_pseudo:
        return NullMaps(model, dtype, n_threads)
    if 0 < n_pair_terms(model.n_signs) <= n_patterns:
        return _SmoothedByPairs(model, dtype, n_threads)
    return _SmoothedByMap(model, dtype, n_threads)


def n_pair_terms(n_signs: int) -> int:
    """Count the maps that a pseudo-t stores for its pairs of signs; 0 if those are too many."""
    return 1 + math.comb(n_signs, 2) if n_signs <= _MOST_SIGNS_FOR_PAIRS else 0


class NullMaps:
    """Those of t or F. It holds the residuals read by read, on disk if they are large."""

    def __init__(
        self, model: FlippedModel, dtype: type[np.floating], n_threads: int | None = 1
    ) -> None:
        self.model = model
        self.dtype = dtype
        self.most_patterns = model.most_patterns
        self._reads = model.site_ranges(_SITES_PER_READ)
        # A row of the stack holds one read, and the last is filled up.
        length = self._reads[0].stop * model.n_rows
        self._stored = Stack.empty((len(self._reads), length), dtype)
        prepared = ordered_map(self._to_store, self._reads, n_threads)
        for index, rows in enumerate(with_progress(prepared, "Preparing flips", len(self._reads))):
            self._stored.set_row(index, np.resize(rows, length))

    def scored_blocks(self, signs: np.ndarray, size: int = _SITES_PER_READ) -> ScoredBlocks:
        """Score each pattern of signs, at up to ``size`` sites at a time."""
        projectors = self.model.projectors(signs, self.dtype)
        for sites, residuals in self._residuals():
            for start in range(0, len(residuals), size):
                block = residuals[start : start + size]
                yield sites.start + start, self.model.scores(block, projectors)

    def _to_store(self, sites: slice) -> np.ndarray:
        return self.model.unit_residuals(sites, self.dtype)

    def _residuals(self) -> Iterator[tuple[slice, np.ndarray]]:
        for index, sites in enumerate(self._reads):
            stored = self._stored.row(index).reshape(-1, self.model.n_rows)
            yield sites, stored[: sites.stop - sites.start]


class _Smoothed(NullMaps):
    """Those of a pseudo-t or pseudo-F, for which the sites must keep their relative sizes."""

    def __init__(
        self, model: FlippedModel, dtype: type[np.floating], n_threads: int | None = 1
    ) -> None:
        super().__init__(model, dtype, n_threads)
        self._smooth = LocalMeans(model.domain, model.statistic.variance_fwhm)

    def _to_store(self, sites: slice) -> np.ndarray:
        return (self.model.residuals(sites, self.dtype) / self.dtype(self.model.unit)).T

    def _scores(
        self, residuals: np.ndarray, projectors: np.ndarray, squares: np.ndarray
    ) -> np.ndarray:
        """Divide by the root of the smoothed residual sums of squares, which are overwritten."""
        scores = self.model.tested_part(residuals, projectors)
        np.maximum(squares, np.finfo(self.dtype).tiny, out=squares)
        scores /= np.sqrt(squares, out=squares)
        return scores


class _SmoothedByPairs(_Smoothed):
    """No null map is smoothed, since its sum of squares is linear in the products of its signs.

    With a_b what the rows of sign b give on the design's basis, and y all the rows, that sum is

        |y|^2 - sum_b |a_b|^2 - 2 sum_(b < c) s_b s_c a_b'a_c

    So the constant and each pair's term are smoothed, once.
    """

    def __init__(
        self, model: FlippedModel, dtype: type[np.floating], n_threads: int | None
    ) -> None:
        super().__init__(model, dtype, n_threads)
        self._pairs = first, second = np.triu_indices(model.n_signs, 1)
        self._terms = Stack.empty((1 + len(first), model.n_sites), dtype)
        has_sign = model.sign_of_row == np.arange(model.n_signs)[:, None]
        by_sign = (model.basis.T[:, None] * has_sign).astype(dtype)
        for sites, residuals in self._residuals():
            terms = np.zeros((len(self._terms), len(residuals)), dtype)
            terms[0] = np.square(residuals).sum(axis=1)
            for of_column in by_sign:
                parts = of_column @ residuals.T
                terms[0] -= np.square(parts).sum(axis=0)
                terms[1:] -= 2 * parts[first] * parts[second]
            self._terms.set_block(sites, terms)
        starts = range(0, len(self._terms), _MAPS_SMOOTHED_AT_ONCE)
        done = ordered_map(self._smooth_terms, starts, n_threads)
        list(with_progress(done, "Smoothing variances", len(starts)))

    def _smooth_terms(self, start: int) -> None:
        rows = range(len(self._terms))[start : start + _MAPS_SMOOTHED_AT_ONCE]
        smoothed = self._smooth(np.array(list(map(self._terms.row, rows))))
        for row, values in zip(rows, smoothed, strict=True):
            self._terms.set_row(row, values)

    def scored_blocks(self, signs: np.ndarray, size: int = _SITES_PER_READ) -> ScoredBlocks:
        projectors = self.model.projectors(signs, self.dtype)
        first, second = self._pairs
        products = np.vstack([np.ones(len(signs)), signs.T[first] * signs.T[second]])
        products = products.astype(self.dtype)
        for sites, residuals in self._residuals():
            terms = self._terms.block(sites).T
            for start in range(0, len(residuals), size):
                block = slice(start, start + size)
                squares = terms[block] @ products
                yield sites.start + start, self._scores(residuals[block], projectors, squares)


class _SmoothedByMap(_Smoothed):
    """Each null map's own sums of squares are smoothed."""

    def __init__(
        self, model: FlippedModel, dtype: type[np.floating], n_threads: int | None = 1
    ) -> None:
        super().__init__(model, dtype, n_threads)
        self.most_patterns = min(self.most_patterns, max(1, VALUES_PER_BATCH // model.n_sites))

    def scored_blocks(self, signs: np.ndarray, size: int = _SITES_PER_READ) -> ScoredBlocks:
        projectors = self.model.projectors(signs, self.dtype)
        squares = np.empty((len(signs), self.model.n_sites), self.dtype)
        for sites, residuals in self._residuals():
            total = np.einsum("vi,vi->v", residuals, residuals)
            squares[:, sites] = total - sum_of_squares(residuals, projectors).T
        squares = self._smooth(squares)
        for sites, residuals in self._residuals():
            own = squares[:, sites].T
            for start in range(0, len(residuals), size):
                block = slice(start, start + size)
                scores = self._scores(residuals[block], projectors, own[block].copy())
                yield sites.start + start, scores
