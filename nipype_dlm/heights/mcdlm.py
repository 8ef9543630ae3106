"""MCDLM: the Monte Carlo distribution of the heights of discrete local maxima (Lin et al. 2025).

The p-value of a peak of height u is P(height > u | peak). Algorithm 1 of the paper draws a voxel
with its neighbours, and keeps the few draws that are peaks. This gives the same distribution, and
discards no draw:

1. A voxel is a peak exactly when it exceeds a random threshold M, which its neighbours set and
   which is independent of its own height. ``sampler.py`` draws M.
2. :func:`sample_law` adds the draws to a weighted histogram (``histograms.py``), round by round,
   until the spread of independent batches shows that the error is small enough.
3. With S the statistic's ordinary survival function, :class:`MonteCarloLaw` computes

       P(height > u | peak) = E[S(max(u, M))] / E[S(M)]

   where the means are over that histogram. S is known exactly, so the relative error stays
   bounded however far into the tail u lies.

:func:`mcdlm` gives the law for one neighbourhood. In a map, each peak has its own neighbours:
:func:`tails_by_pattern` computes the same ratio for all of them, from shared draws.
"""

import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from ..domains.neighborhoods import Neighborhood, neighbor_offsets
from ..errors import AnalysisWarning, InputError
from ..model.statistic import Df, FloatArray, ManyValues, OneValue, Statistic
from ..noise.covariance import NeighborhoodCovariance
from ..noise.noise_model import Vicinity, vicinity_of
from ..utils.memory import CHUNK_VALUES, split
from ..utils.threads import serial_blas
from .histograms import N_BATCHES, N_BINS, ThresholdBins, bin_thresholds, relative_error
from .law import PeakHeightLaw
from .sampler import ROUND_SIZE, Draws, ThresholdSampler

MAX_DRAWS = 2**25
# The standard error is itself an estimate, so stop only when it is clearly under rtol.
MARGIN = 0.8
# The voxel-level tail probabilities at which a whole law's precision is checked.
_CHECKED_LOG_TAILS = np.log([0.3, 0.03, 1e-3, 1e-5, 1e-8, 1e-12, 1e-40])
# A peak's kernel has 64 bits for each bin, and is made by way of a copy.
_PEAKS_AT_ONCE = CHUNK_VALUES // (4 * N_BINS)


class MonteCarloLaw(PeakHeightLaw):
    """A law of peak heights that knows its own Monte Carlo error. :func:`mcdlm` makes one.

    Parameters
    ----------
    bins, histograms
        The bins of the threshold M, and each independent batch's weights in them, of shape
        (n_batches, n_bins).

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
        self.n_draws = n_draws
        self.converged = converged
        self._bins = bins
        self._statistic = bins.statistic
        self._histograms = histograms
        self._rates = histograms @ bins.kernels(np.zeros(1))
        # With M the threshold and S the statistic's survival function,
        #     P(height > u and peak) = E[S(max(u, M))] = S(u) P(M < u) + E[S(M); M >= u].
        # Both parts are running sums over the bins.
        weights = histograms.sum(axis=0) / n_draws
        self._weight_below = np.concatenate([[0], np.cumsum(weights)])
        with np.errstate(divide="ignore"):
            log_terms = np.append(np.log(weights) + bins.log_tails, -np.inf)
        self._log_above = np.logaddexp.accumulate(log_terms[::-1])[::-1]
        # P(peak) = E[S(M)].
        self._log_rate = self._log_above[0]
        self.peak_rate = float(np.exp(self._log_rate))
        self.peak_rate_se = self.peak_rate * float(relative_error(self._rates)[0])

    def _logsf(self, u: FloatArray) -> FloatArray:
        log_tail = self._statistic.logsf(u)
        n_bins_below = np.searchsorted(-self._bins.log_tails, -log_tail, "left")
        with np.errstate(divide="ignore", invalid="ignore"):
            log_below = np.log(self._weight_below[n_bins_below]) + log_tail
            log_joint = np.logaddexp(log_below, self._log_above[n_bins_below])
        return np.minimum(log_joint - self._log_rate, 0)

    def _pdf(self, u: FloatArray) -> FloatArray:
        # Bayes' rule: a voxel's density at u, times P(peak | height u), over P(peak).
        voxel_density = np.exp(self._statistic.logpdf(u))
        return voxel_density * self.peak_probability(u) / self.peak_rate

    def peak_probability(self, u: ArrayLike) -> np.ndarray:
        """The probability that a voxel of height u is a peak: P(M < u)."""
        # Interpolation needs the first bin's edge to be finite.
        upper_edges = np.maximum(bin_thresholds(self._statistic, position=1), -1e9)
        return np.interp(np.asarray(u, float), upper_edges, self._weight_below[1:])

    @overload
    def sf_se(self, u: OneValue) -> float: ...
    @overload
    def sf_se(self, u: ManyValues) -> FloatArray: ...
    def sf_se(self, u: OneValue | ManyValues) -> float | FloatArray:
        """The Monte Carlo standard error of :meth:`sf`.

        Returns
        -------
        float or numpy.ndarray
            In the shape of ``u``, and in the units of a p-value.
        """
        relative = relative_error(self._joint(u), self._rates).reshape(np.shape(u))
        return (self.sf(u) * relative)[()]

    def joint_error(self, u: ArrayLike) -> np.ndarray:
        """Return the relative standard error of P(height > u and peak), of shape (u.size,)."""
        return relative_error(self._joint(u))

    def _joint(self, u: ArrayLike) -> np.ndarray:
        """Per batch, sums proportional to P(height > u and peak)."""
        log_tails = np.ravel(self._statistic.logsf(u))
        return self._histograms @ self._bins.kernels(log_tails)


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

    Returns
    -------
    MonteCarloLaw
        For heights on the statistic's own scale.

    Raises
    ------
    InputError
        If ``cov`` is no :class:`NeighborhoodCovariance`, or another argument is out of range.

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
    # One voxel, which has all its neighbours.
    patterns = np.array([2 ** len(offsets) - 1], np.uint32)

    def precise(sums: np.ndarray) -> bool:
        rates = sums[:, :1]
        errors = [*relative_error(rates), *relative_error(sums, rates)]
        return bool(max(errors) <= MARGIN * rtol)

    # A log tail of 0 takes in every height, so the first sum is the peak rate.
    log_tails = np.concatenate([[0], _CHECKED_LOG_TAILS])
    vicinity = vicinity_of(cov, offsets)
    statistic = Statistic.from_df(df)
    law = sample_law(vicinity, statistic, patterns, seed, log_tails, precise, max_draws)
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
    """Draw the law of the peaks of some voxels that share a covariance, until it is precise.

    Parameters
    ----------
    vicinity
        The correlations of a voxel and its surroundings.
    statistic
        The field's kind and degrees of freedom.
    patterns : ndarray of int, shape (n_voxels,)
        For each voxel, bit j says that it has neighbour j. Each draw takes one of them at random,
        so the law is the mixture of the voxels' own, weighted by their peak rates.
    seed
        Fixes the draws.
    log_tails : ndarray of shape (n_checked,)
        log S(u) at the heights u where the precision is checked.
    precise
        Says whether to stop. It is given sums proportional to P(peak | height > u), of shape
        (N_BATCHES, n_checked).
    max_draws
        Stop here in any case.

    Returns
    -------
    MonteCarloLaw
    """
    bins = ThresholdBins(statistic)
    histograms = np.zeros((N_BATCHES, N_BINS))
    if not patterns.any():
        # A voxel with no neighbour is always a peak, so there is nothing to draw.
        histograms[:, 0] = 1
        return MonteCarloLaw(bins, histograms, N_BATCHES, converged=True)
    kernels = bins.kernels(log_tails)
    n_draws = 0
    with serial_blas():
        for draws in ThresholdSampler(vicinity, statistic, patterns).rounds(seed):
            if len(patterns) == 1:
                histograms += draws.histogram(int(patterns[0]))
            else:
                histograms += draws.mixed_histogram(patterns)
            n_draws += ROUND_SIZE
            converged = precise(histograms @ kernels)
            if converged or n_draws >= max_draws:
                break
    return MonteCarloLaw(bins, histograms, n_draws, converged)


class PeakTails(NamedTuple):
    """Log p-values and their relative standard errors, each of shape (n_peaks,)."""

    log_p: np.ndarray
    relative_se: np.ndarray


def tails_by_pattern(
    rounds: Iterator[Draws],
    statistic: Statistic,
    patterns: np.ndarray,
    heights: np.ndarray,
    *,
    above: float = -np.inf,
    rtol: float | np.ndarray = 0.01,
) -> PeakTails:
    """Compute P(height > u | a peak higher than ``above``), for each peak's height u and pattern.

    That is E[S(max(u, M))] / E[S(max(above, M))], where M is the highest threshold among the
    peak's own neighbours. All patterns share the draws. Each leaves as soon as all its peaks meet
    ``rtol``.

    Parameters
    ----------
    rounds
        The draws of a :class:`~.sampler.ThresholdSampler` for these peaks' covariance.
    statistic
        The map's kind and degrees of freedom, which give S.
    patterns : ndarray of int, shape (n_peaks,)
        Bit j says that the peak has neighbour j.
    heights : ndarray of shape (n_peaks,)
        On the statistic's own scale.
    above
        The height threshold, if only peaks above one are tested.
    rtol : float or ndarray of shape (n_peaks,)
        The relative standard error to reach.

    Returns
    -------
    PeakTails
    """
    if len(heights) == 0:
        return PeakTails(np.empty(0), np.empty(0))
    bins = ThresholdBins(statistic)
    log_tails = statistic.logsf(heights)
    log_base = statistic.logsf([above])
    base_kernel = bins.kernels(log_base)[:, 0]
    distinct, group, sizes = np.unique(patterns, return_inverse=True, return_counts=True)
    # For each distinct pattern, the positions of its peaks.
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(sizes)[:-1])
    # Per batch, sums proportional to P(peak | height > u): at each peak's height, and at `above`.
    numerators = np.zeros((N_BATCHES, len(heights)))
    denominators = np.zeros((N_BATCHES, len(distinct)))
    errors = np.zeros(len(heights))
    waiting = np.arange(len(distinct))
    with serial_blas():
        for draws in islice(rounds, MAX_DRAWS // ROUND_SIZE):
            for index in waiting:
                histogram = draws.histogram(int(distinct[index]))
                peaks = members[index]
                denominators[:, index] += histogram @ base_kernel
                for chunk in split(len(peaks), _PEAKS_AT_ONCE):
                    some = peaks[chunk]
                    numerators[:, some] += histogram @ bins.kernels(log_tails[some])
            active = np.isin(group, waiting)
            errors[active] = relative_error(numerators[:, active], denominators[:, group[active]])
            waiting = np.unique(group[errors > MARGIN * rtol])
            if len(waiting) == 0:
                break
    ratio = numerators.sum(axis=0) / denominators.sum(axis=0)[group]
    # p = ratio * S(u) / S(above), where the statistic's survival function S is known exactly.
    log_p = np.log(ratio) + log_tails - log_base
    return PeakTails(np.minimum(log_p, 0), errors)
