"""The false discovery rate over peaks."""

import numpy as np
import pandas as pd

from ..summary import Summary
from .peak_table import heights_of, with_columns


def benjamini_hochberg(p: np.ndarray) -> np.ndarray:
    """Adjusted p-values. SciPy's would cost every run the slow import of ``scipy.stats``.

    >>> benjamini_hochberg(np.array([0.04, 0.01, 0.5])).round(2).tolist()
    [0.06, 0.03, 0.5]
    """
    descending, q = np.argsort(-p), np.empty(len(p))
    q[descending] = np.minimum.accumulate(p[descending] * len(p) / np.arange(len(p), 0, -1))
    return np.minimum(q, 1)


def add_fdr(table: pd.DataFrame, alpha: float) -> tuple[pd.DataFrame, Summary]:
    """Add q_fdr and significant, and count the verdicts that two standard errors could turn."""
    p = table["p_peak"].to_numpy(float)
    error = 2 * np.asarray(table.get("p_peak_se", 0.0), float)
    q = benjamini_hochberg(p)
    significant = q <= alpha
    uncertain = (benjamini_hochberg(p - error) <= alpha) & (benjamini_hochberg(p + error) > alpha)
    facts: Summary = {
        "counts": {
            "n_significant": int(significant.sum()),
            "n_within_monte_carlo_error": int(uncertain.sum()),
        },
        "thresholds": {
            "fdr_p": float(p[significant].max()) if significant.any() else None,
            "fdr_height": float(heights_of(table)[significant].min())
            if significant.any()
            else None,
        },
    }
    if uncertain.any():
        facts["notes"] = [
            f"The verdict on {uncertain.sum()} of the peaks lies within Monte Carlo error. "
            "A smaller rtol narrows that."
        ]
    return with_columns(table, q_fdr=q, significant=significant), facts
