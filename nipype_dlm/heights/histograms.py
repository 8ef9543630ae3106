"""Histograms of the sampler's thresholds, and the probabilities and errors that they give.

Thresholds are binned as they are drawn, so that a law is a weighted histogram and the statistic's
survival function is needed at the bins' centres only.
"""

import numpy as np

from ..model.statistic import Statistic

N_BINS = 1024
#: Independent batches, whose spread gives the standard error.
N_BATCHES = 32
# Bins cover the whole line, and are finest around the heights of ordinary peaks. They are equally
# wide in x = (M - centre) / (|M - centre| + scale), which takes a threshold M to between -1 and 1.
_BIN_CENTRE = 2.0
_BIN_SCALE = 6.0
# Keeps a ratio of tail probabilities from underflowing to 0.
_LEAST_LOG_RATIO = -600


def to_bins(thresholds: np.ndarray) -> np.ndarray:
    """Find each threshold's bin.

    Parameters
    ----------
    thresholds : ndarray of shape (n_draws,)
        M or, for F, sqrt(p M).

    Returns
    -------
    ndarray of int, shape (n_draws,)
        From 1 to ``N_BINS - 1``.
    """
    # In place, because every draw passes through here.
    x = thresholds - _BIN_CENTRE
    x /= np.abs(x) + _BIN_SCALE
    x *= N_BINS / 2
    x += N_BINS / 2
    return np.clip(x, 1, N_BINS - 1, out=x).astype(np.uint16)


def bin_thresholds(statistic: Statistic, position: float = 0.5) -> np.ndarray:
    """Return the threshold M for which each bin stands.

    Parameters
    ----------
    statistic
        Sets the scale of the result.
    position
        Where in a bin: 0.5 for its centre, 1 for its upper edge.

    Returns
    -------
    ndarray of shape (N_BINS,)
        Rising. The first is -inf, for a voxel with no neighbour.
    """
    x = (np.arange(1, N_BINS) + position) * 2 / N_BINS - 1
    x = np.minimum(x, 1 - 1e-9)
    values = _BIN_CENTRE + _BIN_SCALE * x / (1 - np.abs(x))
    if statistic.kind == "F":
        # With (p, nu) degrees of freedom the sampler bins sqrt(p M), which is on the scale of t.
        values = np.maximum(values, 0) ** 2 / statistic.df[0]
    return np.concatenate([[-np.inf], values])


class ThresholdBins:
    """Turns histograms of thresholds into probabilities, for one ``statistic``.

    Attributes
    ----------
    log_tails : ndarray of shape (N_BINS,)
        log S(M) at each bin's centre, where S is the statistic's survival function.
    """

    def __init__(self, statistic: Statistic) -> None:
        self.statistic = statistic
        self.log_tails = statistic.logsf(bin_thresholds(statistic))

    def kernels(self, log_tails: np.ndarray) -> np.ndarray:
        """Return the columns that take a histogram to P(peak | height > u).

        Parameters
        ----------
        log_tails : ndarray of shape (n_heights,)
            log S(u) for each height u.

        Returns
        -------
        ndarray of shape (N_BINS, n_heights)
        """
        # S(max(u, M)) / S(u), for each bin's threshold M and the statistic's survival function S.
        log_ratios = self.log_tails[:, None] - log_tails
        return np.exp(np.clip(log_ratios, _LEAST_LOG_RATIO, 0))


def relative_error(numerators: np.ndarray, denominators: np.ndarray | None = None) -> np.ndarray:
    """Estimate the relative standard error of a sum, or of a ratio of sums, by batch means.

    Parameters
    ----------
    numerators : ndarray of shape (N_BATCHES, n)
        Each independent batch's part of n sums.
    denominators : ndarray of shape (N_BATCHES, n) or (N_BATCHES, 1), optional
        The same for their divisors.

    Returns
    -------
    ndarray of shape (n,)
        inf for a sum that is still 0.
    """
    with np.errstate(invalid="ignore"):
        shares = numerators / numerators.sum(axis=0)
        if denominators is not None:
            # To first order, a ratio's relative error is the difference of its two parts'.
            shares = shares - denominators / denominators.sum(axis=0)
    error = shares.std(axis=0, ddof=1) * np.sqrt(N_BATCHES)
    # A sum that is still 0 is not known at all.
    return np.nan_to_num(error, nan=np.inf)
