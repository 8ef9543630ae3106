"""The threshold sampler: a voxel is a peak exactly when it exceeds max_j M_j.

Each neighbour's threshold M_j is independent of the voxel's own height; docs/sampler.md derives
this. Thresholds are binned as they are drawn, so that a law is a weighted histogram and the
statistic's survival function is needed at the bins' centres only.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from ..fields.covariance import NeighborhoodCovariance
from ..fields.kernels import symmetric_root
from ..fields.neighborhoods import block_index
from ..fields.statistic import Statistic
from .proposal import GradientProposal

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
    """One round of draws: the bin of each neighbour's threshold, and each draw's weight."""

    bins: np.ndarray
    weights: np.ndarray
    rng: np.random.Generator

    def histogram(self, pattern: int) -> np.ndarray:
        """Per batch, the weight in each bin, for a voxel with this pattern of neighbours."""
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
    """Draws the thresholds of the neighbours at ``offsets``, for voxels with ``patterns``."""

    def __init__(
        self,
        covariance: NeighborhoodCovariance,
        statistic: Statistic,
        offsets: np.ndarray,
        patterns: np.ndarray,
    ) -> None:
        sigma, axes = covariance.matrix, np.eye(covariance.ndim, dtype=int)
        r = sigma[len(sigma) // 2]
        given_centre = sigma - np.outer(r, r)
        root, used = symmetric_root(given_centre), block_index(offsets)
        differences = (root[block_index(axes)] - root[block_index(-axes)]) / 2
        whitening = symmetric_root(differences @ differences.T, -0.5, floor=1e-12)
        on_axis = np.flatnonzero(np.abs(offsets).sum(axis=1) == 1)
        axis_bits = np.uint32(sum(1 << int(bit) for bit in on_axis))
        edges = np.bitwise_count(patterns & axis_bits).min() < 2 * covariance.ndim
        self._proposal = GradientProposal(whitening, 1 - covariance.rho, bool(edges))
        self._to_gradient = (whitening @ differences).astype(np.float32)
        self._root = root[used].astype(np.float32)
        self._own_root = symmetric_root(given_centre[np.ix_(used, used)]).astype(np.float32)
        self._r = r[used]
        self._df = statistic.df

    def rounds(self, seed: int) -> Iterator[Draws]:
        """An endless sequence of rounds, fixed by the seed."""
        for index in count():
            rng = np.random.default_rng([seed, index])
            b, weights = self._numerators(rng)
            bins = np.empty((len(b), ROUND_SIZE), np.uint16)
            for row, thresholds in zip(bins, self._thresholds(b, rng), strict=True):
                row[:] = _to_bins(thresholds.ravel())
            yield Draws(bins, np.tile(weights, 2), rng)

    def _numerators(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        normals = rng.standard_normal((self._root.shape[1], ROUND_SIZE // 2), np.float32)
        # Stratified within each group, so that every group holds every part of the mixture.
        uniforms = (np.arange(_PAIRS_PER_GROUP)[:, None] + rng.random(_GROUPS)) / _PAIRS_PER_GROUP
        plain = self._to_gradient @ normals
        gradients, weights = self._proposal.transform(plain, uniforms.ravel())
        normals += self._to_gradient.T @ (gradients - plain)
        return (self._root @ normals).reshape(-1, _PAIRS_PER_GROUP, _GROUPS), weights

    def _thresholds(self, b: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Each neighbour's M_j at b and at -b. For F it is on the scale sqrt(p F)."""
        signs = np.array([1, -1], np.float32)[:, None, None]
        if not self._df:
            for b_j, r_j in zip(b, self._r.tolist(), strict=True):
                yield signs * (b_j / (1 - r_j))
            return
        nu, p = self._df[-1], self._df[0] if len(self._df) == 2 else 1.0
        length = np.sqrt(rng.chisquare(nu + p, _GROUPS))
        a = np.outer(self._r, length).astype(np.float32)
        a += self._own_root @ rng.standard_normal(a.shape, np.float32)
        c2 = self._wishart_diagonal(nu - 1, rng) + np.float32(1e-20)
        q2 = self._wishart_diagonal(p - 1, rng)
        for b_j, a_j, c2_j, q2_j in zip(b, a, c2, q2, strict=True):
            d = b_j * b_j + c2_j
            if len(self._df) == 1:
                yield signs * (b_j * (np.sqrt(a_j * a_j + d) + a_j) / d * nu**0.5)
            else:
                ab = a_j * b_j
                yield (signs * ab + np.sqrt(ab * ab + (b_j * b_j + q2_j) * d)) * (nu**0.5 / d)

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
    return np.clip(shifted, 1, N_BINS - 1, out=shifted)
