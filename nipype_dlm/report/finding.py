"""A paper's results sentence, on the highest peak that is significant by FDR or by FWE."""

import numpy as np
import pandas as pd

from ..inference.peak_table import COORDINATES
from ..inputs.regions import UNLABELLED
from ..outputs.result import ContrastResult
from .html_table import effect_format, number, p_value
from .paragraph import sites_in_words
from .places import with_places_in_words

_MEASURES = {"cohens_d": "d", "partial_r": "partial r", "partial_r2": "partial R²"}


def finding_sentence(result: ContrastResult) -> str:
    """Say where the peak lies, and give its statistic and its corrected effect; empty if none."""
    peaks = result.grouped_peaks
    alpha = result.settings.alpha
    # If thinning leaves none of the peaks that are significant by FDR, all of them are reported.
    is_lost = (peaks["q_fdr"] <= alpha).any() and not (peaks["q_fdr_main"] <= alpha).any()
    q_column, kind = ("q_fdr", "peaks") if is_lost else ("q_fdr_main", "main peaks")
    listed = peaks[peaks[q_column].notna()]
    verdicts = listed.filter(items=[q_column, "p_fwe"]) <= alpha
    significant = listed[verdicts.any(axis=1)]
    if significant.empty:
        return ""
    peak = with_places_in_words(significant.head(1), result.summary).iloc[0]
    place = f"at {', '.join(number(peak[axis], 0) for axis in COORDINATES)} mm"
    if peak.get("region", UNLABELLED) != UNLABELLED:
        away = peak.get("region_distance_mm", 0)
        place += f", {f'{away:.1f} mm from' if away else 'in'} {peak['region']}"
    degrees = ", ".join(f"{value:g}" for value in result.statistic.df)
    has_law = degrees and not result.statistic.is_pseudo
    statistic = result.statistic.name + (f"({degrees})" if has_law else "")
    evidence = f"q {_equals(peak[q_column], alpha)}"
    by_fwe = ""
    if "p_fwe" in peaks:
        evidence += f", p FWE {_equals(peak['p_fwe'], alpha)}"
        by_fwe = f", and {_counted(verdicts['p_fwe'].sum())} at a family-wise error of {alpha:g}"
    highest = "lowest" if peak["stat"] < 0 else "highest"
    n_by_fdr = verdicts[q_column].sum()
    sentence = (
        f"Of {len(listed):,} {kind} in a search region of {sites_in_words(result).counted}, "
        f"{_counted(n_by_fdr)} {'were' if n_by_fdr > 1 else 'was'} significant at a false "
        f"discovery rate of {alpha:g}{by_fwe}. The {highest} lay {place} ({statistic} = "
        f"{number(peak['stat'])}, {evidence})."
    )
    parts = [sentence, _effect_sentence(result, peak), sign_sentence(result)]
    return " ".join(filter(None, parts))


def sign_sentence(result: ContrastResult) -> str:
    """Say so if the contrast turns a slope or a mean round, since r and d then turn with it."""
    weights = np.ravel(result.summary["contrast"].get("weights", []))
    if result.statistic.kind != "t" or not (weights < 0).any() or (weights > 0).any():
        return ""
    is_slope = result.summary.get("effects", {}).get("measure") == "partial_r"
    if not is_slope and len(weights) > 1:
        return ""
    return (
        "Signs follow the contrast, whose weight is negative: a positive value stands for a "
        f"negative {'slope' if is_slope else 'mean'}."
    )


def _effect_sentence(result: ContrastResult, peak: pd.Series) -> str:
    measure = result.summary.get("effects", {}).get("measure", "")
    if pd.isna(peak.get(f"{measure}_corrected")):
        return ""
    size = f"{_MEASURES[measure]} = {number(peak[f'{measure}_corrected'])}"
    if "effect_corrected" not in peak:
        return f"Corrected for selection, {size}."
    ends = peak[["effect_corrected", "effect_low", "effect_high"]]
    effect, low, high = map(effect_format(result.peaks), ends)
    null_value = result.settings.null_value
    taken = f", with {null_value:g} subtracted from each image" if null_value else ""
    return (
        f"Corrected for selection, its effect was {effect} (95% interval {low} to "
        f"{high}; corrected {size}){taken}."
    )


def _counted(count: int) -> str:
    return f"{count:,}" if count else "none"


def _equals(p: float, alpha: float) -> str:
    text = p_value(p, alpha)
    return text if text.startswith("<") else f"= {text}"
