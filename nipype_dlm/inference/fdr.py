"""The false discovery rate over all the peaks, and over a table thinned to its main peaks."""

import numpy as np
import pandas as pd

from ..domains.distances import Proximity
from ..domains.domain import Domain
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


def find_main(domain: Domain, voxels: np.ndarray, kinds: np.ndarray, distance: float) -> np.ndarray:
    """Find the main peak under which each of some peaks is listed.

    That is the nearest of the higher main ones of its kind within ``distance``, or else itself.

    Parameters
    ----------
    domain
        Gives the distances: straight in a volume, and along a mesh.
    voxels : ndarray of int, shape (n_peaks,)
        The peaks, from the highest down.
    kinds : ndarray of shape (n_peaks,)
        Such as their signs, or their clusters.
    distance
        In mm. With 0, every peak is a main one.

    Returns
    -------
    ndarray of int, shape (n_peaks,)
        Indices into ``voxels``.
    """
    main = np.arange(len(voxels))
    if not distance:
        return main
    proximity = Proximity(domain, voxels, distance)
    nearest = np.full(len(voxels), np.inf)
    for index in range(len(voxels)):
        if main[index] == index:
            lower, distances = proximity.after(index)
            is_taken = (kinds[lower] == kinds[index]) & (distances < nearest[lower])
            main[lower[is_taken]] = index
            nearest[lower[is_taken]] = distances[is_taken]
    return main


def add_main_peaks(
    peaks: pd.DataFrame, domain: Domain, min_distance: float, alpha: float
) -> tuple[pd.DataFrame, Summary]:
    """Thin the table to its main peaks, and give those a false discovery rate of their own.

    True peaks crowd together and false ones stand alone, so thinning raises the share of false
    ones. Focused BH (Katsevich, Sabatti and Bogomolov 2023) allows for that: every other peak
    still counts as a test, with p = 1.

    Parameters
    ----------
    peaks : DataFrame of n_peaks rows
        With ``p_peak``.
    domain
        Where they lie.
    min_distance
        In mm. A peak this near to a higher main peak is listed under it.
    alpha
        The false discovery rate to control.

    Returns
    -------
    peaks : DataFrame
        A copy with main_peak, and q_fdr_main, which is NaN but for main peaks.
    summary : Summary
        The counts of main peaks.
    """
    numbers = peaks["peak"].to_numpy(int)
    signs = np.asarray(peaks.get("sign", np.ones(len(peaks))))
    order = np.argsort(-heights_of(peaks), kind="stable")
    main = find_main(domain, domain.voxels_of(peaks)[order], signs[order], min_distance)
    main_peak = np.empty_like(numbers)
    main_peak[order] = numbers[order][main]
    is_main = main_peak == numbers
    q = benjamini_hochberg(np.where(is_main, peaks["p_peak"].to_numpy(float), 1))
    summary: Summary = {
        "counts": {"n_main": int(is_main.sum()), "n_significant_main": int((q <= alpha).sum())}
    }
    q_main = np.where(is_main, q, np.nan)
    return with_columns(peaks, main_peak=main_peak, q_fdr_main=q_main), summary
