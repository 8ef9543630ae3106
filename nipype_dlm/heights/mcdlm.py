"""The Monte Carlo law of discrete local maxima (Lin et al. 2025), from the threshold sampler."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..domains.neighborhoods import Neighborhood, full_pattern, neighbor_offsets
from ..errors import AnalysisWarning, InputError
from ..model.statistic import Df, Statistic
from ..noise.covariance import NeighborhoodCovariance, vicinity_of
from ..noise.vicinity import Vicinity
from ..threads import serial_blas
from .law import PeakHeightLaw
from .sampler import N_BATCHES, N_BINS, ROUND_SIZE, ThresholdSampler, bin_thresholds

MAX_DRAWS = 2**25
# The standard error is itself an estimate, so stop only when it is clearly under rtol.
MARGIN = 0.8
# The voxel-level tail probabilities at which a whole law's precision is checked.
_CHECKED_LOG_TAILS = np.log([0.3, 0.03, 1e-3, 1e-5, 1e-8, 1e-12, 1e-40])


class ThresholdBins:
    """Turns histograms of thresholds into probabilities."""

    def __init__(self, statistic: Statistic) -> None:
        self.statistic = statistic
        self.log_tails = statistic.logsf(bin_thresholds(statistic))

    def kernels(self, log_tails: np.ndarray) -> np.ndarray:
        """Columns that take a histogram to P(peak | height > u), for each u's log S(u)."""
        return np.exp(np.clip(self.log_tails[:, None] - log_tails, -600, 0))


def relative_error(numerators: np.ndarray, denominators: np.ndarray | None = None) -> np.ndarray:
    """The relative standard error of a sum, or a ratio of sums, over the batches in the rows."""
    with np.errstate(invalid="ignore"):
        shares = numerators / numerators.sum(axis=0)
        if denominators is not None:
            shares = shares - denominators / denominators.sum(axis=0)
    return np.nan_to_num(shares.std(axis=0, ddof=1) * np.sqrt(N_BATCHES), nan=np.inf)


class MonteCarloLaw(PeakHeightLaw):
    """A law of peak heights that knows its own Monte Carlo error. :func:`mcdlm` makes one.

    Attributes
    ----------
    peak_rate, peak_rate_se
        The probability that a voxel is a peak, and its standard error.
    n_draws
        How many thresholds were drawn.
    converged
        Whether the precision asked for was reached.
    """

    def __init__(
        self, bins: ThresholdBins, histograms: np.ndarray, n_draws: int, converged: bool
    ) -> None:
        self._bins, self._histograms = bins, histograms
        self.n_draws, self.converged = n_draws, converged
        self._rates = histograms @ bins.kernels(np.zeros(1))
        weights = histograms.sum(axis=0) / n_draws
        self._weight_below = np.concatenate([[0], np.cumsum(weights)])
        with np.errstate(divide="ignore"):
            log_terms = np.append(np.log(weights) + bins.log_tails, -np.inf)
        self._log_above = np.logaddexp.accumulate(log_terms[::-1])[::-1]
        self.peak_rate = float(np.exp(self._log_above[0]))
        self.peak_rate_se = self.peak_rate * float(relative_error(self._rates)[0])

    def logsf(self, u: ArrayLike) -> Any:
        log_tail = self._bins.statistic.logsf(u)
        passed = np.searchsorted(-self._bins.log_tails, -log_tail, "left")
        with np.errstate(divide="ignore", invalid="ignore"):
            below = np.log(self._weight_below[passed]) + log_tail
            joint = np.logaddexp(below, self._log_above[passed])
        return np.minimum(joint - self._log_above[0], 0)[()]

    def pdf(self, u: ArrayLike) -> Any:
        return np.exp(self._bins.statistic.logpdf(u)) * self.peak_probability(u) / self.peak_rate

    def peak_probability(self, u: ArrayLike) -> Any:
        """The probability that a voxel of height u is a peak."""
        upper_edges = np.maximum(bin_thresholds(self._bins.statistic, position=1), -1e9)
        return np.interp(np.asarray(u, float), upper_edges, self._weight_below[1:])

    def sf_se(self, u: ArrayLike) -> Any:
        """The Monte Carlo standard error of :meth:`sf`."""
        return (self.sf(u) * relative_error(self._joint(u), self._rates).reshape(np.shape(u)))[()]

    def joint_error(self, u: ArrayLike) -> np.ndarray:
        """The relative standard error of P(height > u and peak)."""
        return relative_error(self._joint(u))

    def _joint(self, u: ArrayLike) -> np.ndarray:
        return self._histograms @ self._bins.kernels(np.ravel(self._bins.statistic.logsf(u)))


def mcdlm(
    cov: NeighborhoodCovariance,
    df: Df = None,
    neighborhood: Neighborhood = "full",
    seed: int = 0,
    rtol: float = 0.01,
    *,
    max_draws: int = MAX_DRAWS,
) -> MonteCarloLaw:
    """The law of a peak's height in a stationary Gaussian, t or F field on a lattice.

    Parameters
    ----------
    cov
        The correlations of the underlying Gaussian noise.
    df
        ``None`` for a Gaussian field, ``nu`` for t, ``(p, nu)`` for F.
    neighborhood
        ``"full"``, ``"partial"``, 4 or 8 in 2D, 6, 18 or 26 in 3D, or an array of offsets.
    seed
        The same seed gives the same law.
    rtol
        The relative standard error to reach, for the peak rate and for p-values of any size.
    max_draws
        Stop here, with a warning, if ``rtol`` is not yet met.

    Examples
    --------
    Among independent voxels, one in nine is higher than its eight neighbours:

    >>> law = mcdlm(NeighborhoodCovariance.from_rho([0, 0]), rtol=0.002)
    >>> round(1 / law.peak_rate, 1)
    9.0
    """
    if not isinstance(cov, NeighborhoodCovariance):
        raise InputError("cov must be a NeighborhoodCovariance: see its from_matrix and from_rho.")
    if not 0 < rtol < 1:
        raise InputError(f"rtol must lie between 0 and 1, not {rtol}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.")
    offsets = neighbor_offsets(neighborhood, cov.ndim)
    patterns = np.array([full_pattern(offsets)], np.uint32)

    def precise(sums: np.ndarray) -> bool:
        errors = [*relative_error(sums[:, :1]), *relative_error(sums, sums[:, :1])]
        return bool(max(errors) <= MARGIN * rtol)

    tails = np.concatenate([[0], _CHECKED_LOG_TAILS])
    vicinity = vicinity_of(cov, offsets)
    law = sample_law(vicinity, Statistic.from_df(df), patterns, seed, tails, precise, max_draws)
    if not law.converged:
        warnings.warn(
            f"The sampler stopped at {law.n_draws:,} draws, short of rtol={rtol:g}. "
            "sf_se gives the error reached; raise max_draws or rtol.",
            AnalysisWarning,
            stacklevel=2,
        )
    return law


def sample_law(
    vicinity: Vicinity,
    statistic: Statistic,
    patterns: np.ndarray,
    seed: int,
    log_tails: np.ndarray,
    precise: Callable[[np.ndarray], bool],
    max_draws: int = MAX_DRAWS,
) -> MonteCarloLaw:
    """The law of the peaks of voxels with these patterns, drawn until it is precise.

    ``precise`` is given, per batch, sums proportional to P(peak | height > u) at ``log_tails``.
    """
    bins, histograms = ThresholdBins(statistic), np.zeros((N_BATCHES, N_BINS))
    if not patterns.any():
        histograms[:, 0] = 1
        return MonteCarloLaw(bins, histograms, N_BATCHES, converged=True)
    kernels, n_draws = bins.kernels(log_tails), 0
    with serial_blas():
        for draws in ThresholdSampler(vicinity, statistic, patterns).rounds(seed):
            single = len(patterns) == 1
            histograms += (
                draws.histogram(int(patterns[0])) if single else draws.mixed_histogram(patterns)
            )
            n_draws += ROUND_SIZE
            converged = precise(histograms @ kernels)
            if converged or n_draws >= max_draws:
                break
    return MonteCarloLaw(bins, histograms, n_draws, converged)
