"""The false discovery rate over peaks."""

import numpy as np
import pandas as pd

from ..summary import Summary
from .peak_table import heights_of, with_columns


def benjamini_hochberg(p: np.ndarray) -> np.ndarray:
    """Adjust p-values for the false discovery rate, by the step-up procedure.

    SciPy's would cost every run the slow import of ``scipy.stats``.

    Parameters
    ----------
    p : ndarray of shape (n_tests,)
        In any order.

    Returns
    -------
    ndarray of shape (n_tests,)
        The lowest rate at which each is rejected.

    References
    ----------
    Benjamini and Hochberg (1995), J R Stat Soc B 57:289.

    Examples
    --------
    >>> benjamini_hochberg(np.array([0.04, 0.01, 0.5])).round(2).tolist()
    [0.06, 0.03, 0.5]
    """
    descending = np.argsort(-p)
    ranks = np.arange(len(p), 0, -1)
    # Of m p-values, each gets the least p m / rank among itself and the larger ones.
    scaled = p[descending] * len(p) / ranks
    q = np.empty(len(p))
    q[descending] = np.minimum.accumulate(scaled)
    return np.minimum(q, 1)


def add_fdr(peaks: pd.DataFrame, alpha: float) -> tuple[pd.DataFrame, Summary]:
    """Add q_fdr and significant, and count the verdicts that two standard errors could turn.

    Parameters
    ----------
    peaks : DataFrame of n_peaks rows
        With ``p_peak`` and, if it has a Monte Carlo error, ``p_peak_se``.
    alpha
        The false discovery rate to control.

    Returns
    -------
    peaks : DataFrame
        A copy with those columns.
    summary : Summary
        The counts, and the largest p and lowest height that pass.
    """
    p = peaks["p_peak"].to_numpy(float)
    error = 2 * np.asarray(peaks.get("p_peak_se", 0.0), float)
    q = benjamini_hochberg(p)
    significant = q <= alpha
    could_pass = benjamini_hochberg(p - error) <= alpha
    could_fail = benjamini_hochberg(p + error) > alpha
    uncertain = could_pass & could_fail
    largest_p = max(p[significant].tolist(), default=None)
    lowest_height = min(heights_of(peaks)[significant].tolist(), default=None)
    summary: Summary = {
        "counts": {
            "n_significant": int(significant.sum()),
            "n_within_monte_carlo_error": int(uncertain.sum()),
        },
        "thresholds": {"fdr_p": largest_p, "fdr_height": lowest_height},
    }
    if uncertain.any():
        summary["notes"] = [
            f"The verdict on {uncertain.sum()} of the peaks lies within Monte Carlo error. "
            "More draws narrow that: more --flips where there are null maps, or a smaller --rtol."
        ]
    return with_columns(peaks, q_fdr=q, significant=significant), summary
