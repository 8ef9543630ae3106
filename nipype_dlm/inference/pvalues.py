"""The columns of p-values, and what every null distribution of peaks must offer for them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from ..model.statistic import Statistic, probability
from ..summary import Summary, merge
from .peak_table import heights_of, with_columns


@dataclass(frozen=True, eq=False)
class PeakPValues:
    """For each peak, the probability that a null peak is as high, and its Monte Carlo error."""

    p: np.ndarray
    standard_error: np.ndarray
    summary: Summary


@dataclass(frozen=True, eq=False)
class FamilyWise:
    """For each peak, the probability that a null map has any peak as high."""

    p: np.ndarray
    #: The height at which that reaches alpha; None if it never does.
    height: float | None
    relative_error: float
    summary: Summary


class PeakNull(Protocol):
    """How high the peaks of a map would be without any effect."""

    def p_peak(self, peaks: pd.DataFrame) -> PeakPValues:
        """Compute P(height > u | peak) at the height u of each row of a table of peaks."""

    def p_fwe(self, peaks: pd.DataFrame) -> FamilyWise:
        """Compute the probability that a null map has any peak as high as each."""


def add_peak_pvalues(
    peaks: pd.DataFrame, statistic: Statistic, null: PeakNull
) -> tuple[pd.DataFrame, Summary]:
    """Add zscore, p_voxel, p_peak and p_peak_se.

    Parameters
    ----------
    peaks : DataFrame of n_peaks rows
        As :func:`~.peak_table.tabulate_peaks` gives it.
    statistic
        The map's kind and degrees of freedom, for zscore and p_voxel.
    null
        The distribution that gives p_peak.

    Returns
    -------
    peaks : DataFrame
        A copy with those columns.
    summary : Summary
        What the distribution has to report.
    """
    found = null.p_peak(peaks)
    # A table that was tested before holds main peaks whose q came from other p-values.
    peaks = peaks.drop(columns=["main_peak", "q_fdr_main"], errors="ignore")
    peaks = with_columns(
        peaks, **voxel_level(peaks, statistic), p_peak=found.p, p_peak_se=found.standard_error
    )
    return peaks, found.summary


def voxel_level(table: pd.DataFrame, statistic: Statistic) -> dict[str, np.ndarray]:
    """Return the columns zscore and p_voxel, which a pseudo-t leaves empty.

    Parameters
    ----------
    table : DataFrame of n rows
        With ``stat`` and, if it has minima, ``sign``.
    statistic
        The map's kind and degrees of freedom.

    Returns
    -------
    dict of str to ndarray of shape (n,)
    """
    if statistic.is_pseudo:
        return {name: np.full(len(table), np.nan) for name in ("zscore", "p_voxel")}
    return {
        "zscore": statistic.to_z(table["stat"].to_numpy(float)),
        "p_voxel": probability(statistic.logsf(heights_of(table))),
    }


def add_fwe(peaks: pd.DataFrame, found: FamilyWise, alpha: float) -> tuple[pd.DataFrame, Summary]:
    """Add p_fwe, and count the peaks that it finds.

    Parameters
    ----------
    peaks : DataFrame of n_peaks rows
        The table of peaks.
    found
        What :meth:`PeakNull.p_fwe` gave for it.
    alpha
        The significance level.

    Returns
    -------
    peaks : DataFrame
        A copy with that column.
    summary : Summary
        The count, and the height at which p_fwe reaches alpha.
    """
    summary: Summary = {
        "counts": {"n_significant_fwe": int((found.p <= alpha).sum())},
        "thresholds": {"fwe_height": found.height, "fwe_relative_se": found.relative_error},
    }
    return with_columns(peaks, p_fwe=found.p), merge(summary, found.summary)
