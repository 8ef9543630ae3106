"""The distribution of peak heights in pools of voxels whose neighbours and noise differ."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..domains.domain import patterns_of
from ..model.statistic import Statistic
from ..noise.noise_model import NoiseModel
from ..options import Options
from ..utils.threads import ordered_map, serial_blas
from .histograms import N_BATCHES, N_BINS, ThresholdBins, bin_thresholds, relative_error
from .mcdlm import MARGIN, MAX_DRAWS, MonteCarloLaw, PeakTails, tails_by_pattern
from .sampler import ROUND_SIZE, Draws, ThresholdSampler

# The error changes slowly with the height, so it is taken at every so many bins.
_BINS_PER_ERROR = 16


@dataclass(frozen=True, eq=False)
class _VoxelClass:
    """Voxels with the same noise: each one's pattern of neighbours, and its pool."""

    sampler: ThresholdSampler
    seed: int
    patterns: np.ndarray
    pools: np.ndarray

    @cached_property
    def _first_round(self) -> Draws:
        return next(self.sampler.rounds(self.seed))

    def rounds(self) -> Iterator[Draws]:
        """Yield the same draws each time. The first round often suffices, so it is kept."""
        yield self._first_round
        yield from self.sampler.rounds(self.seed, first=1)

    def pooled_histograms(self, waiting: set[int]) -> Iterator[dict[int, np.ndarray]]:
        """Yield, round by round, its part of the histogram of each pool that still waits."""
        members = {pool: self.patterns[self.pools == pool] for pool in np.unique(self.pools)}
        for draws in self.rounds():
            yield {
                pool: len(patterns) * draws.mixed_histogram(patterns)
                for pool, patterns in members.items()
                if pool in waiting
            }


class Quantiles(NamedTuple):
    """Heights, and the relative standard error of the share of peaks above each."""

    heights: np.ndarray
    relative_se: np.ndarray


class VoxelLaws:
    """MCDLM's distribution of peak heights at every voxel of a domain, and in pools of voxels.

    Parameters
    ----------
    noise
        The covariance of each class of voxels.
    statistic
        The map's kind and degrees of freedom.
    pools : ndarray of shape (n_voxels,)
        The number of each voxel's pool.
    options
        Those read are ``connectivity``, ``seed`` and ``n_procs``.
    """

    def __init__(
        self, noise: NoiseModel, statistic: Statistic, pools: np.ndarray, options: Options
    ) -> None:
        self._statistic = statistic
        self._n_threads = options.n_procs
        voxels = np.arange(noise.domain.n_voxels)
        patterns = patterns_of(noise.domain.neighbors(options.connectivity), voxels).present
        self._classes: list[_VoxelClass] = []
        self._class_of_voxel = np.zeros(len(voxels), int)
        for number, noise_class in enumerate(noise.classes_among(voxels, options.connectivity)):
            own = noise_class.members
            sampler = ThresholdSampler(noise_class.vicinity, statistic, patterns[own])
            # Each class has draws of its own, so that their errors average out.
            seed = options.seed + number
            self._classes.append(_VoxelClass(sampler, seed, patterns[own], pools[own]))
            self._class_of_voxel[own] = number

    def pool_quantiles(self, pools: np.ndarray, shares: np.ndarray, rtol: np.ndarray) -> Quantiles:
        """Find the heights that given shares of a pool's null peaks exceed: the pool's ``isf``.

        A pool's distribution is the mixture of its voxels' own, weighted by their peak rates.
        Adding up the voxels' histograms of thresholds gives just that.

        Parameters
        ----------
        pools, shares, rtol : ndarray of shape (n,)
            For each height that is wanted: the pool, the tail probability, and the relative
            standard error to reach for that probability.

        Returns
        -------
        Quantiles
            Two arrays of shape (n,).
        """
        bins = ThresholdBins(self._statistic)
        grid = bin_thresholds(self._statistic)[1:]
        coarse = grid[::_BINS_PER_ERROR]
        # A log tail of 0 takes in every height, so the first sum is the peak rate.
        kernels = bins.kernels(np.append(0, bins.log_tails[1::_BINS_PER_ERROR]))
        waiting = set(pools.tolist())
        samplers = [of_class.pooled_histograms(waiting) for of_class in self._classes]
        totals = {pool: np.zeros((N_BATCHES, N_BINS)) for pool in waiting}
        found = Quantiles(np.zeros(len(shares)), np.zeros(len(shares)))
        n_draws = 0
        with serial_blas():
            while waiting and n_draws < MAX_DRAWS:
                n_draws += ROUND_SIZE * len(self._classes)
                for histograms in ordered_map(next, samplers, self._n_threads):
                    for pool, histogram in histograms.items():
                        totals[pool] += histogram
                for pool in sorted(waiting):
                    asked = pools == pool
                    law = MonteCarloLaw(bins, totals[pool], n_draws, converged=False)
                    # The depth in the tail, -log sf, rises with the height, and so can be inverted.
                    depths = np.maximum.accumulate(-law.logsf(grid))
                    found.heights[asked] = np.interp(-np.log(shares[asked]), depths, grid)
                    sums = totals[pool] @ kernels
                    errors = relative_error(sums[:, 1:], sums[:, :1])
                    found.relative_se[asked] = np.interp(found.heights[asked], coarse, errors)
                    if (found.relative_se[asked] <= MARGIN * rtol[asked]).all():
                        waiting.remove(pool)
        return found

    def own_tails(
        self, voxels: np.ndarray, patterns: np.ndarray, heights: np.ndarray, rtol: np.ndarray
    ) -> PeakTails:
        """Compute P(height > u | peak) at some voxels, by each one's own noise and neighbours.

        Parameters
        ----------
        voxels, patterns, heights, rtol : ndarray of shape (n,)
            For each p-value: the voxel, the bits of the neighbours that count, the height u, and
            the relative standard error to reach.

        Returns
        -------
        PeakTails
            Two arrays of shape (n,).
        """
        class_of_peak = self._class_of_voxel[voxels]

        def of_class(number: int) -> PeakTails:
            own = class_of_peak == number
            rounds = self._classes[number].rounds()
            return tails_by_pattern(
                rounds, self._statistic, patterns[own], heights[own], rtol=rtol[own]
            )

        found = PeakTails(np.zeros(len(heights)), np.zeros(len(heights)))
        with serial_blas():
            by_class = ordered_map(of_class, range(len(self._classes)), self._n_threads)
            for number, tails in enumerate(by_class):
                found.log_p[class_of_peak == number] = tails.log_p
                found.relative_se[class_of_peak == number] = tails.relative_se
        return found
