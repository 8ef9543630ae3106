"""A paper's results sentence, on the highest peak that is significant by FDR or by FWE."""

import re

import numpy as np
import pandas as pd

from ..inference.null_choice import meaning_for_small_group
from ..inference.peak_table import COORDINATES
from ..outputs.result import ContrastResult
from ..summary import Summary
from .html_table import effect_format
from .paragraph import elements_in_words
from .places import with_places_in_words
from .prose import prose

_NEGATED_NAME = re.compile(r"-\s*[^\W\d][\w.]*")


def finding_sentence(result: ContrastResult) -> str:
    """Say where the peak lies, and give its statistic and its corrected effect; empty if none."""
    peaks = result.grouped_peaks
    main = peaks[peaks["q_fdr_main"].notna()]
    alpha = result.settings.alpha
    columns = [name for name in ("q_fdr_main", "p_fwe") if name in peaks]
    tops = {peak for name in columns for peak in main["peak"][main[name] <= alpha][:1]}
    if (peaks["q_fdr"] <= alpha).any() and not (main["q_fdr_main"] <= alpha).any():
        # Thinning left none of the peaks that are significant by FDR, so all are reported.
        findings = [_finding(result, peaks, "peaks", ["q_fdr"])]
        findings += [_finding(result, main, "main peaks", [name]) for name in columns[1:]]
    elif len(tops) > 1:
        # Whichever correction the user keeps, its highest peak must be in its table.
        findings = [_finding(result, main, "main peaks", [name]) for name in columns]
    else:
        findings = [_finding(result, main, "main peaks", columns)]
    if not any(findings):
        return ""
    return " ".join(filter(None, [*findings, sign_sentence(result), small_group_sentence(result)]))


def small_group_sentence(result: ContrastResult) -> str:
    """Say what a finding means, if a few people were permuted among the rest."""
    size = result.summary.get("flips", {}).get("small_group")
    return meaning_for_small_group(size) if size else ""


def sign_sentence(result: ContrastResult) -> str:
    """Say so if the contrast turns a slope or a mean round, since r and d then turn with it."""
    description = result.summary["contrast"].get("description", "")
    is_turned = result.summary["contrast"].get("negated") or _weights_negate(result.summary)
    if result.statistic.kind != "t" or not is_turned:
        return ""
    return (
        f"Signs follow the contrast ({description}), and so are opposite to those of "
        "the fitted mean, slope or difference."
    )


def _weights_negate(summary: Summary) -> bool:
    """For weights that were given as numbers. A name in a file counts only if they bear it out."""
    weights = np.ravel(summary["contrast"].get("weights", []))
    tested = np.flatnonzero(weights)
    if not tested.size or weights.max() > 0:
        return False
    if _NEGATED_NAME.fullmatch(summary["contrast"].get("description", "")):
        return True
    if len(tested) > 1:
        return False
    columns = summary.get("model", {}).get("columns", [])
    is_mean = len(weights) == 1 or (tested[0] == 0 and columns[:1] == ["Intercept"])
    # Between groups, a negative weight only comes of which level is the reference.
    return is_mean or summary.get("effects", {}).get("measure") == "partial_r"


def _finding(result: ContrastResult, listed: pd.DataFrame, kind: str, columns: list[str]) -> str:
    """Count the peaks that are significant by each of some columns, and describe the highest."""
    verdicts = listed[columns] <= result.settings.alpha
    significant = listed[verdicts.any(axis=1)]
    if significant.empty:
        return ""
    peak = with_places_in_words(significant.head(1), result.summary).iloc[0].to_dict()
    measure = result.summary.get("effects", {}).get("measure")
    return prose(
        "finding.txt",
        options=result.settings,
        statistic=result.statistic,
        elements=elements_in_words(result),
        kind=kind,
        n_listed=len(listed),
        counts=verdicts.sum().to_dict(),
        peak=peak,
        place=[peak[axis] for axis in COORDINATES],
        measure=measure if pd.notna(peak.get(f"{measure}_corrected")) else None,
        effect=effect_format(result.peaks),
    )
