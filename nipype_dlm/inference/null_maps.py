"""Fit the full model to many shuffles of the residuals, a chunk of voxels at a time.

The fit is one matrix product for each column of the design. It gives *scores*, which rise with t or
F: ``reduced_model.py`` defines them.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..domains.smoothing import LocalMeans
from ..domains.stack import Stack
from ..utils.memory import CACHE_VALUES, CHUNK_VALUES, DISK_VALUES, split
from ..utils.threads import map_with_progress
from .reduced_model import ReducedModel
from .shuffles import SHUFFLES_PER_STREAM, Precision, Shuffles, SignFlips

# Voxels in one matrix product. Their scores stay in the processor's cache.
_CHUNK_VOXELS = CACHE_VALUES // SHUFFLES_PER_STREAM
# Threads share out the reads.
_FEWEST_READS = 4
# With more signs, their pairs cost more than smoothing each null map's variance does.
_MOST_SIGNS_FOR_PAIRS = 32
# A thread is given so many maps to smooth.
_MAPS_PER_TASK = 16

#: Given some voxels and their arranged residuals, returns a row of scores for each voxel.
Scorer = Callable[[slice, np.ndarray], np.ndarray]


def null_maps(
    model: ReducedModel, shuffles: Shuffles, dtype: Precision, n_threads: int | None
) -> "NullMaps":
    """Prepare a model's null maps, in the way that suits its statistic.

    Parameters
    ----------
    model
        The residuals to shuffle, and the design.
    shuffles
        The sign flips or permutations.
    dtype
        The precision of the scores.
    n_threads
        For smoothing a pseudo-t's variances.

    Returns
    -------
    NullMaps
    """
    if not model.statistic.is_pseudo:
        return NullMaps(model, shuffles, dtype)
    if isinstance(shuffles, SignFlips) and 0 < n_pair_terms(model.n_signs) <= shuffles.n_shuffles:
        return _SmoothedByPairs(model, shuffles, dtype, n_threads)
    return _SmoothedByMap(model, shuffles, dtype)


def n_pair_terms(n_signs: int) -> int:
    """Count the maps that a pseudo-t stores for its pairs of signs; 0 if those are too many."""
    return 1 + math.comb(n_signs, 2) if n_signs <= _MOST_SIGNS_FOR_PAIRS else 0


class NullMaps:
    """The null maps of t or F. :func:`null_maps` makes them, and explains the parameters."""

    def __init__(self, model: ReducedModel, shuffles: Shuffles, dtype: Precision) -> None:
        self.model = model
        self.shuffles = shuffles
        self.dtype = dtype
        n_columns = model.tested.shape[1] + model.nuisance.shape[1]
        #: The values that a scorer holds, or makes at once, for each shuffle.
        self.values_per_shuffle = n_columns * max(shuffles.projector_size, _CHUNK_VOXELS)
        widest = max(_CHUNK_VOXELS, model.n_voxels // _FEWEST_READS)
        #: The ranges of voxels whose residuals are read together.
        self.reads = split(model.n_voxels, min(widest, DISK_VALUES, CHUNK_VALUES // model.n_rows))

    def chunks(self, read: slice) -> Iterator[tuple[slice, np.ndarray]]:
        """Read the residuals of some voxels, and hand them out in chunks that fit in the cache.

        Parameters
        ----------
        read
            One of ``reads``.

        Yields
        ------
        voxels : slice
            The chunk's.
        residuals : ndarray
            Theirs, as :meth:`.Shuffles.arranged` lays them out.
        """
        of_full_model = self.model.read(read)
        for within in split(read.stop - read.start, _CHUNK_VOXELS):
            voxels = slice(read.start + within.start, read.start + within.stop)
            residuals = self.model.residuals(voxels, of_full_model[:, within], self.dtype)
            yield voxels, self.shuffles.arranged(residuals)

    def scorer(self, drawn: np.ndarray) -> Scorer:
        """Make the function that scores some shuffles.

        Parameters
        ----------
        drawn : ndarray of shape (n_shuffles, ...)
            From :meth:`.Shuffles.draw`.

        Returns
        -------
        callable
            It takes what :meth:`chunks` yields to scores of shape (n_chunk_voxels, n_shuffles).
        """
        tested_part = self._tested_part(drawn)
        if not self.model.nuisance.size:
            return lambda voxels, residuals: tested_part(residuals)
        on_nuisance = self.shuffles.projector(drawn, self.model.nuisance, self.dtype)

        def score(voxels: slice, residuals: np.ndarray) -> np.ndarray:
            left = _sum_of_squares(on_nuisance(residuals))
            np.subtract(1, left, out=left)
            return _over_root(tested_part(residuals), left, least=1e-12)

        return score

    def _tested_part(self, drawn: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Make the function that gives the scores' numerator."""
        on_tested = self.shuffles.projector(drawn, self.model.tested, self.dtype)
        if self.model.statistic.kind == "t":
            return lambda residuals: on_tested(residuals)[:, 0]
        return lambda residuals: np.sqrt(_sum_of_squares(on_tested(residuals)))


class _Smoothed(NullMaps):
    """The null maps of a pseudo-t or pseudo-F."""

    def __init__(self, model: ReducedModel, shuffles: Shuffles, dtype: Precision) -> None:
        super().__init__(model, shuffles, dtype)
        self._smooth = LocalMeans(model.domain, model.statistic.variance_fwhm)
        self._basis = np.hstack([model.tested, model.nuisance])
        self._least_squares = float(np.finfo(dtype).tiny)


class _SmoothedByPairs(_Smoothed):
    """No null map is smoothed, since its sum of squares is linear in the products of its signs.

    With a_b what the rows of sign b give on the design's basis, and y all the rows, that sum is

        |y|^2 - sum_b |a_b|^2 - 2 sum_(b < c) s_b s_c a_b'a_c

    So the constant and each pair's term are smoothed, once.
    """

    def __init__(
        self, model: ReducedModel, shuffles: Shuffles, dtype: Precision, n_threads: int | None
    ) -> None:
        super().__init__(model, shuffles, dtype)
        self._pairs = first, second = np.triu_indices(model.n_signs, 1)
        self._terms = Stack.empty((1 + len(first), model.n_voxels), dtype)
        has_sign = model.sign_of_row == np.arange(model.n_signs)[:, None]
        by_sign = (self._basis.T[:, None] * has_sign).astype(dtype)
        for voxels in self.reads:
            residuals = model.residuals(voxels, model.read(voxels), dtype)
            terms = np.zeros((len(self._terms), residuals.shape[1]), dtype)
            terms[0] = np.square(residuals).sum(axis=0)
            for of_column in by_sign:
                parts = of_column @ residuals
                terms[0] -= np.square(parts).sum(axis=0)
                terms[1:] -= 2 * parts[first] * parts[second]
            self._terms.set_chunk(voxels, terms)
        tasks = split(len(self._terms), _MAPS_PER_TASK)
        list(map_with_progress(self._smooth_terms, tasks, n_threads, "Smoothing variances"))

    def _smooth_terms(self, task: slice) -> None:
        rows = range(task.start, task.stop)
        smoothed = self._smooth(np.array([self._terms.row(row) for row in rows]))
        for row, values in zip(rows, smoothed, strict=True):
            self._terms.set_row(row, values)

    def chunks(self, read: slice) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each voxel's smoothed terms after its residuals."""
        terms = self._terms.chunk(read).T
        for voxels, residuals in super().chunks(read):
            own = terms[voxels.start - read.start : voxels.stop - read.start]
            yield voxels, np.hstack([residuals, own])

    def scorer(self, drawn: np.ndarray) -> Scorer:
        tested_part = self._tested_part(drawn)
        first, second = self._pairs
        products = np.vstack([np.ones(len(drawn)), drawn.T[first] * drawn.T[second]])
        products = products.astype(self.dtype)

        def score(voxels: slice, chunk: np.ndarray) -> np.ndarray:
            residuals, terms = np.hsplit(chunk, [self.model.n_rows])
            return _over_root(tested_part(residuals), terms @ products, self._least_squares)

        return score


class _SmoothedByMap(_Smoothed):
    """Each null map's own sums of squares are smoothed."""

    def __init__(self, model: ReducedModel, shuffles: Shuffles, dtype: Precision) -> None:
        super().__init__(model, shuffles, dtype)
        self.values_per_shuffle = max(self.values_per_shuffle, model.n_voxels)

    def scorer(self, drawn: np.ndarray) -> Scorer:
        tested_part = self._tested_part(drawn)
        on_basis = self.shuffles.projector(drawn, self._basis, self.dtype)
        squares = np.empty((len(drawn), self.model.n_voxels), self.dtype)
        for read in self.reads:
            for voxels, residuals in self.chunks(read):
                total = np.einsum("vi,vi->v", residuals, residuals)
                squares[:, voxels] = total - _sum_of_squares(on_basis(residuals)).T
        squares = self._smooth(squares)

        def score(voxels: slice, residuals: np.ndarray) -> np.ndarray:
            own = squares[:, voxels].T.copy()
            return _over_root(tested_part(residuals), own, self._least_squares)

        return score


def _sum_of_squares(parts: np.ndarray) -> np.ndarray:
    """Sum over the columns of a projector's result."""
    return np.einsum("vcm,vcm->vm", parts, parts)


def _over_root(numerators: np.ndarray, squares: np.ndarray, least: float) -> np.ndarray:
    """Divide by the root of some sums of squares, which are overwritten."""
    np.maximum(squares, least, out=squares)
    np.sqrt(squares, out=squares)
    return np.divide(numerators, squares, out=squares)
