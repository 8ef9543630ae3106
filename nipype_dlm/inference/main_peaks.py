"""Thin the table to its main peaks, which get a false discovery rate of their own."""

import numpy as np
import pandas as pd

from ..domains.distances import Proximity
from ..domains.domain import Domain
from ..summary import Summary
from .fdr import benjamini_hochberg
from .peak_table import heights_of, with_columns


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
