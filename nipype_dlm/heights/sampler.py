"""The threshold sampler: a voxel is a peak exactly when it exceeds max_j M_j.

Each neighbour's threshold M_j is independent of the voxel's own height; docs/sampler.md derives
this. Thresholds are binned as they are drawn, so that a law is a weighted histogram and the
statistic's survival function is needed at the bins' centres only.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from ..model.statistic import Statistic
from ..noise.kernels import symmetric_root
from ..noise.vicinity import Vicinity
from .proposal import Proposal

N_BINS = 1024
#: Independent batches, whose spread gives the standard error.
N_BATCHES = 32
# A group of draws shares one costly draw of the denominators, and always lies in one batch.
_GROUPS, _PAIRS_PER_GROUP = 1024, 16
ROUND_SIZE = 2 * _PAIRS_PER_GROUP * _GROUPS
# Bins cover the whole line, and are finest around the heights of ordinary peaks.
_BIN_CENTRE, _BIN_SCALE = 2.0, 6.0
_BATCH_STARTS = np.tile(np.arange(_GROUPS) * N_BATCHES // _GROUPS, 2 * _PAIRS_PER_GROUP) * N_BINS


def bin_thresholds(statistic: Statistic, position: float = 0.5) -> np.ndarray:
    """The threshold at each bin's centre. The first bin is kept for a voxel with no neighbour."""
    x = np.minimum((np.arange(1, N_BINS) + position) * 2 / N_BINS - 1, 1 - 1e-9)
    values = _BIN_CENTRE + _BIN_SCALE * x / (1 - np.abs(x))
    if statistic.kind == "F":
        values = np.maximum(values, 0) ** 2 / statistic.df[0]
    return np.concatenate([[-np.inf], values])


@dataclass(frozen=True)
class Draws:
    """One round of draws: each neighbour's thresholds, and each draw's weight."""

    thresholds: np.ndarray
    weights: np.ndarray
    rng: np.random.Generator

    @cached_property
    def bins(self) -> list[np.ndarray]:
        return [_to_bins(row) for row in self.thresholds]

    def histogram(self, pattern: int) -> np.ndarray:
        """Per batch, the weight in each bin, for a voxel with this pattern of neighbours."""
        if pattern and pattern.bit_count() == len(self.thresholds):
            return self._count(_to_bins(self.thresholds.max(axis=0)))
        highest = np.zeros(ROUND_SIZE, np.uint16)
        for bit, bins in enumerate(self.bins):
            if pattern >> bit & 1:
                np.maximum(highest, bins, out=highest)
        return self._count(highest)

    def mixed_histogram(self, patterns: np.ndarray) -> np.ndarray:
        """The same for a voxel picked at random, anew for each draw, from ``patterns``."""
        picked = patterns[self.rng.integers(len(patterns), size=ROUND_SIZE)]
        highest = np.zeros(ROUND_SIZE, np.uint16)
        for bit, bins in enumerate(self.bins):
            np.maximum(highest, bins * (picked >> bit & 1).astype(np.uint16), out=highest)
        return self._count(highest)

    def _count(self, bins: np.ndarray) -> np.ndarray:
        totals = np.bincount(_BATCH_STARTS + bins, self.weights, N_BATCHES * N_BINS)
        return totals.reshape(N_BATCHES, N_BINS)


class ThresholdSampler:
    """Draws the thresholds of a vicinity's neighbours, for sites with ``patterns``."""

    def __init__(self, vicinity: Vicinity, statistic: Statistic, patterns: np.ndarray) -> None:
        # r: each site's correlation with the centre. Given the centre, they covary by Sigma - r r'.
        r = vicinity.matrix[vicinity.centre]
        given_centre = vicinity.matrix - np.outer(r, r)
        root = symmetric_root(given_centre)
        slopes = vicinity.slopes @ root
        whitening = symmetric_root(slopes @ slopes.T, -0.5, floor=1e-12)
        self._proposal = Proposal(whitening, vicinity, vicinity.leaves_slope_free(patterns))
        gradient = whitening @ slopes
        # The curvature is the direction that raises all the thresholds together.
        is_around = np.arange(len(r)) != vicinity.centre
        curvature = root @ np.divide(1, 1 - r, out=np.zeros_like(r), where=is_around)
        curvature -= gradient.T @ (gradient @ curvature)
        curvature /= max(np.linalg.norm(curvature), 1e-12)
        used = vicinity.neighbors
        self._proposed = np.vstack([gradient, curvature]).astype(np.float32)
        self._root = root[used].astype(np.float32)
        self._own_root = symmetric_root(given_centre[np.ix_(used, used)]).astype(np.float32)
        self._r = r[used]
        self._df = statistic.df

    def rounds(self, seed: int) -> Iterator[Draws]:
        """An endless sequence of rounds, fixed by the seed."""
        for index in count():
            rng = np.random.default_rng([seed, index])
            b, tilt, weights = self._numerators(rng)
            yield Draws(self._thresholds(b, tilt, rng), weights, rng)

    def _numerators(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        normals = rng.standard_normal((self._root.shape[1], ROUND_SIZE // 2), np.float32)
        # Stratified within each group, so that every group holds every part of the mixture.
        uniforms = (np.arange(_PAIRS_PER_GROUP)[:, None] + rng.random(_GROUPS)) / _PAIRS_PER_GROUP
        plain = self._proposed @ normals
        proposed, shift, weights = self._proposal.transform(plain, uniforms.ravel())
        normals += self._proposed.T @ (proposed - plain)
        shape = (_PAIRS_PER_GROUP, _GROUPS)
        return (self._root @ normals).reshape(-1, *shape), shift.reshape(shape), weights

    def _thresholds(self, b: np.ndarray, shift: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each neighbour's M_j, for the draws and then their mirror images. For F, sqrt(p M_j)."""
        thresholds = np.empty((len(b), 2, *shift.shape), np.float32)
        formula = self._formula(rng)
        for j, slope in enumerate(self._root @ self._proposed[-1]):
            both, mean = thresholds[j], slope * shift
            np.add(mean, b[j], out=both[0])
            np.subtract(mean, b[j], out=both[1])
            formula(j, both)
        return thresholds.reshape(len(b), ROUND_SIZE)

    def _formula(self, rng: np.random.Generator) -> Callable[[int, np.ndarray], object]:
        """Draw what the groups share, and return what turns b_j into M_j, in place."""
        if not self._df:
            return lambda j, b: np.multiply(b, np.float32(1 / (1 - self._r[j])), out=b)
        nu, p = self._df[-1], self._df[0] if len(self._df) == 2 else 1.0
        a = np.outer(self._r, np.sqrt(rng.chisquare(nu + p, _GROUPS))).astype(np.float32)
        a += self._own_root @ rng.standard_normal(a.shape, np.float32)
        c2 = self._wishart_diagonal(nu - 1, rng) + np.float32(1e-20)
        q2 = self._wishart_diagonal(p - 1, rng)

        def t_formula(j: int, b: np.ndarray) -> None:
            d = b * b
            d += c2[j]
            b /= d
            d += a[j] ** 2
            np.sqrt(d, out=d)
            d += a[j]
            b *= d
            b *= nu**0.5

        def f_formula(j: int, b: np.ndarray) -> None:
            d, ab = b * b + c2[j], a[j] * b
            b[:] = (ab + np.sqrt(ab * ab + (b * b + q2[j]) * d)) * (nu**0.5 / d)

        return t_formula if len(self._df) == 1 else f_formula

    def _wishart_diagonal(self, df: float, rng: np.random.Generator) -> np.ndarray:
        """By Bartlett's decomposition, whose cost does not grow with ``df``."""
        k = len(self._own_root)
        diagonal = np.zeros((k, _GROUPS), np.float32)
        # A Wishart law of fractional df exists only above k - 1.
        whole = df if df > k - 1 else float(int(df))
        for index in range(min(int(np.ceil(whole)), k)):
            column = rng.standard_normal((k - index, _GROUPS), np.float32)
            column[0] = np.sqrt(rng.chisquare(whole - index, _GROUPS))
            diagonal += (self._own_root[:, index:] @ column) ** 2
        if fraction := df - whole:
            # Beta times chi2(1) is chi2(fraction), so each neighbour's own law stays exact.
            share = rng.beta(fraction / 2, (1 - fraction) / 2, _GROUPS)
            diagonal += share * (self._own_root @ rng.standard_normal((k, _GROUPS))) ** 2
        return diagonal


def _to_bins(thresholds: np.ndarray) -> np.ndarray:
    shifted = thresholds - _BIN_CENTRE
    shifted /= np.abs(shifted) + _BIN_SCALE
    shifted *= N_BINS / 2
    shifted += N_BINS / 2
    return np.clip(shifted, 1, N_BINS - 1, out=shifted).astype(np.uint16)
