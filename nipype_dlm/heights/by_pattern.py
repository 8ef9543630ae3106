"""The p-values of many peaks, each under the MCDLM law of its own neighbours."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..model.statistic import Statistic
from ..utils.memory import CHUNK_VALUES, split
from ..utils.threads import serial_blas
from .histograms import N_BATCHES, N_BINS, ThresholdBins, relative_error
from .mcdlm import MARGIN, MAX_DRAWS
from .sampler import ROUND_SIZE, Draws

# A peak's kernel has 64 bits for each bin, and is made by way of a copy.
_PEAKS_AT_ONCE = CHUNK_VALUES // (4 * N_BINS)


@dataclass(frozen=True)
class PeakTails:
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
    max_draws: int = MAX_DRAWS,
) -> PeakTails:
    """Compute P(height > u | a peak higher than ``above``), for each peak's height u and pattern.

    That is E[S(max(u, M))] / E[S(max(above, M))], as in ``mcdlm.py``, where M is the highest
    threshold among the peak's own neighbours. All patterns share the draws. Each leaves as soon as
    all its peaks meet ``rtol``.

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
    max_draws
        Stop here in any case.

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
    distinct, group = np.unique(patterns, return_inverse=True)
    members = _members_of(group)
    # Per batch, sums proportional to P(peak | height > u): at each peak's height, and at `above`.
    numerators = np.zeros((N_BATCHES, len(heights)))
    denominators = np.zeros((N_BATCHES, len(distinct)))
    errors = np.zeros(len(heights))
    most_rounds = max(1, max_draws // ROUND_SIZE)
    waiting = np.arange(len(distinct))
    with serial_blas():
        for _ in range(most_rounds):
            draws = next(rounds)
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


def _members_of(group: np.ndarray) -> list[np.ndarray]:
    """For each group, numbered from 0, the positions of its members."""
    by_group = np.argsort(group, kind="stable")
    ends = np.cumsum(np.bincount(group))
    return np.split(by_group, ends[:-1])
