"""Thin the table to its main peaks, which get a false discovery rate of their own."""

import numpy as np
import pandas as pd

from ..domains.distances import Proximity
from ..domains.domain import Domain
from ..options import Options
from ..summary import Summary
from .fdr import benjamini_hochberg
from .peak_table import heights_of, with_columns


def find_main(domain: Domain, voxels: np.ndarray, kinds: np.ndarray, distance: float) -> np.ndarray:
    """For voxels from the highest down, return the index of the main one that each lies under.

    That is the nearest of the higher main ones of its kind within ``distance``, or else itself.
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
    peaks: pd.DataFrame, domain: Domain, options: Options
) -> tuple[pd.DataFrame, Summary]:
    """Add main_peak and q_fdr_main.

    True peaks crowd together and false ones stand alone, so thinning raises the share of false
    ones. Focused BH (Katsevich, Sabatti and Bogomolov 2023) allows for that: every other peak
    still counts as a test, with p = 1.
    """
    numbers = peaks["peak"].to_numpy(int)
    signs = np.asarray(peaks.get("sign", np.ones(len(peaks))))
    order = np.argsort(-heights_of(peaks), kind="stable")
    main = find_main(domain, domain.voxels_of(peaks)[order], signs[order], options.min_distance)
    main_peak = np.empty_like(numbers)
    main_peak[order] = numbers[order][main]
    is_main = main_peak == numbers
    q = benjamini_hochberg(np.where(is_main, peaks["p_peak"].to_numpy(float), 1))
    summary: Summary = {
        "counts": {
            "n_main": int(is_main.sum()),
            "n_significant_main": int((q <= options.alpha).sum()),
        }
    }
    q_main = np.where(is_main, q, np.nan)
    return with_columns(peaks, main_peak=main_peak, q_fdr_main=q_main), summary
