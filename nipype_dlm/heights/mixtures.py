"""The distribution of peak heights in pools of voxels whose neighbours and noise differ."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..model.statistic import Statistic
from ..noise.vicinity import Vicinity
from ..utils.threads import ordered_map, serial_blas
from .by_pattern import PeakTails, tails_by_pattern
from .histograms import N_BATCHES, N_BINS, ThresholdBins, bin_thresholds, relative_error
from .mcdlm import MARGIN, MAX_DRAWS, MonteCarloLaw
from .sampler import ROUND_SIZE, Draws, ThresholdSampler

# The error changes slowly with the height, so it is taken at every so many bins.
_BINS_PER_ERROR = 16


class VoxelClass:
    """Voxels with the same noise: each one's pattern of neighbours, and its pool."""

    def __init__(
        self,
        vicinity: Vicinity,
        statistic: Statistic,
        patterns: np.ndarray,
        pools: np.ndarray,
        seed: int,
    ) -> None:
        self.patterns = patterns
        self.pools = pools
        self._sampler = ThresholdSampler(vicinity, statistic, patterns)
        self._seed = seed

    @cached_property
    def _first_round(self) -> Draws:
        return next(self._sampler.rounds(self._seed))

    def rounds(self) -> Iterator[Draws]:
        """Yield the same draws each time. The first round often suffices, so it is kept."""
        yield self._first_round
        yield from self._sampler.rounds(self._seed, first=1)


class Quantiles(NamedTuple):
    """Heights, and the relative standard error of the share of peaks above each."""

    heights: np.ndarray
    relative_se: np.ndarray


def heights_with_shares(
    classes: Sequence[VoxelClass],
    statistic: Statistic,
    pools: np.ndarray,
    shares: np.ndarray,
    rtol: np.ndarray,
    n_threads: int | None,
) -> Quantiles:
    """Find the height that each of some shares of a pool's peaks exceed, for Gaussian subjects.

    A pool's distribution is the mixture of its voxels' own, weighted by their peak rates. Adding
    up the voxels' histograms of thresholds gives just that.
    """
    bins = ThresholdBins(statistic)
    grid = bin_thresholds(statistic)[1:]
    coarse = grid[::_BINS_PER_ERROR]
    # A log tail of 0 takes in every height, so the first sum is the peak rate.
    kernels = bins.kernels(np.append(0, bins.log_tails[1::_BINS_PER_ERROR]))
    waiting = set(pools.tolist())
    samplers = [_pooled_histograms(of_class, waiting) for of_class in classes]
    totals = {pool: np.zeros((N_BATCHES, N_BINS)) for pool in waiting}
    found = Quantiles(np.zeros(len(shares)), np.zeros(len(shares)))
    n_draws = 0
    with serial_blas():
        while waiting and n_draws < MAX_DRAWS:
            n_draws += ROUND_SIZE * len(classes)
            for histograms in ordered_map(next, samplers, n_threads):
                for pool, histogram in histograms.items():
                    totals[pool] += histogram
            for pool in sorted(waiting):
                asked = pools == pool
                law = MonteCarloLaw(bins, totals[pool], n_draws, converged=False)
                depths = np.maximum.accumulate(-law.logsf(grid))
                found.heights[asked] = np.interp(-np.log(shares[asked]), depths, grid)
                sums = totals[pool] @ kernels
                errors = relative_error(sums[:, 1:], sums[:, :1])
                found.relative_se[asked] = np.interp(found.heights[asked], coarse, errors)
                if (found.relative_se[asked] <= MARGIN * rtol[asked]).all():
                    waiting.remove(pool)
    return found


def own_tails(
    classes: Sequence[VoxelClass],
    statistic: Statistic,
    class_of_peak: np.ndarray,
    patterns: np.ndarray,
    heights: np.ndarray,
    rtol: np.ndarray,
    n_threads: int | None,
) -> PeakTails:
    """Find the share of peaks above each height, among those of its own class and neighbours."""

    def of_class(number: int) -> PeakTails:
        own = class_of_peak == number
        rounds = classes[number].rounds()
        return tails_by_pattern(rounds, statistic, patterns[own], heights[own], rtol=rtol[own])

    found = PeakTails(np.zeros(len(heights)), np.zeros(len(heights)))
    with serial_blas():
        for number, tails in enumerate(ordered_map(of_class, range(len(classes)), n_threads)):
            found.log_p[class_of_peak == number] = tails.log_p
            found.relative_se[class_of_peak == number] = tails.relative_se
    return found


def _pooled_histograms(voxels: VoxelClass, waiting: set[int]) -> Iterator[dict[int, np.ndarray]]:
    """Yield, round by round, the class's part of the histogram of each pool that still waits."""
    members = {pool: voxels.patterns[voxels.pools == pool] for pool in np.unique(voxels.pools)}
    for draws in voxels.rounds():
        yield {
            pool: len(patterns) * draws.mixed_histogram(patterns)
            for pool, patterns in members.items()
            if pool in waiting
        }
