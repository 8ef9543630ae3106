"""The p-values of many peaks, each under the MCDLM law of its own neighbours."""

from dataclasses import dataclass

import numpy as np

from ..model.statistic import Statistic
from ..noise.vicinity import Vicinity
from ..threads import serial_blas
from .mcdlm import MARGIN, MAX_DRAWS, ThresholdBins, relative_error
from .sampler import N_BATCHES, ROUND_SIZE, ThresholdSampler


@dataclass(frozen=True)
class PeakTails:
    """Log p-values and their relative standard errors."""

    log_p: np.ndarray
    relative_se: np.ndarray


def tails_by_pattern(
    vicinity: Vicinity,
    statistic: Statistic,
    patterns: np.ndarray,
    heights: np.ndarray,
    *,
    above: float = -np.inf,
    seed: int = 0,
    rtol: float = 0.01,
    max_draws: int = MAX_DRAWS,
) -> PeakTails:
    """P(height > u | a peak higher than ``above``), for each peak's height u and pattern.

    All patterns share the draws. Each leaves as soon as all its peaks meet ``rtol``.
    """
    if len(heights) == 0:
        return PeakTails(np.empty(0), np.empty(0))
    bins = ThresholdBins(statistic)
    log_tails, log_base = statistic.logsf(heights), statistic.logsf([above])
    distinct, group = np.unique(patterns, return_inverse=True)
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    numerators = np.zeros((N_BATCHES, len(heights)))
    denominators = np.zeros((N_BATCHES, len(distinct)))
    base_kernel, errors = bins.kernels(log_base)[:, 0], np.zeros(len(heights))
    waiting = np.arange(len(distinct))
    with serial_blas():
        rounds = ThresholdSampler(vicinity, statistic, distinct).rounds(seed)
        for _ in range(max(1, max_draws // ROUND_SIZE)):
            draws = next(rounds)
            for index in waiting:
                histogram, peaks = draws.histogram(int(distinct[index])), members[index]
                denominators[:, index] += histogram @ base_kernel
                for start in range(0, len(peaks), 1024):
                    some = peaks[start : start + 1024]
                    numerators[:, some] += histogram @ bins.kernels(log_tails[some])
            active = np.isin(group, waiting)
            errors[active] = relative_error(numerators[:, active], denominators[:, group[active]])
            waiting = np.unique(group[errors > MARGIN * rtol])
            if len(waiting) == 0:
                break
    ratio = numerators.sum(axis=0) / denominators.sum(axis=0)[group]
    return PeakTails(np.minimum(np.log(ratio) + log_tails - log_base, 0), errors)
