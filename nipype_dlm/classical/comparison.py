"""The other methods' p-values, beside ours."""

from typing import Annotated

import numpy as np
import pandas as pd

from ..design.base import Design
from ..domains.lattice import as_lattice
from ..errors import InputError
from ..inference.fdr import benjamini_hochberg
from ..inference.law_choice import misfit, peak_tails
from ..inference.peak_table import method_column, signs_of, with_columns
from ..inference.theory import TheoryNull
from ..model.stat_map import StatMap
from ..model.statistic import probability
from ..model.study import ContrastModel, known_dependence
from ..noise.noise_model import NoiseModel
from ..noise.smoothness import Smoothness, resel_counts
from ..options import LAWS, LawOptions
from ..summary import ComparisonRecord, MethodCounts, Summary
from .random_field import RandomField
from .worsley import log_expected_peaks


def compare_methods(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    noise: NoiseModel,
    smoothness: Smoothness,
    design: Design | None,
    model: ContrastModel | None,
    options: Annotated[LawOptions, "kappa", "alpha"],
) -> tuple[pd.DataFrame, Summary]:
    """Add every applicable method's p and q, and Bonferroni's, RFT's and Worsley's FWE p-values.

    They stay empty if the design or the contrast's model has blocks, which those methods ignore.
    """
    if not smoothness.fwhm.size:
        raise InputError("--compare needs SPM's smoothness, which these data lack. Leave it out.")
    judged = TheoryNull(stat_map, noise, options).judged(peaks)

    def count(p: np.ndarray) -> int:
        return int((p <= options.alpha).sum())

    columns: dict[str, np.ndarray] = {}
    counts: dict[str, MethodCounts] = {}
    notes = []
    for method in LAWS:
        reason = misfit(method, judged)
        if reason:
            notes.append(f"Left out of the comparison: {reason}")
            continue
        p = probability(peak_tails(method, judged, options).log_p)
        q = benjamini_hochberg(p)
        columns[method_column("p", method)] = p
        columns[method_column("q", method)] = q
        counts[method] = {"n_uncorrected": count(p), "n_fdr": count(q)}
    sides = len(signs_of(stat_map, options))
    family_wise = _family_wise(judged.heights, stat_map, smoothness, sides)
    n_fwe = {name: count(p) for name, p in family_wise.items()}
    comparison: ComparisonRecord = {"methods": counts, "n_fwe": n_fwe}
    columns |= {f"p_fwe_{name}": p for name, p in family_wise.items()}
    dependence = known_dependence(design, model)
    if dependence:
        note = f"The methods of --compare ignore {dependence}, so their columns are empty."
        return with_columns(peaks, **dict.fromkeys(columns, np.nan)), {"notes": [note]}
    return with_columns(peaks, **columns), {"comparison": comparison, "notes": notes}


def _family_wise(
    heights: np.ndarray, stat_map: StatMap, smoothness: Smoothness, sides: int
) -> dict[str, np.ndarray]:
    mask = as_lattice(stat_map.domain, "--compare").box
    statistic = stat_map.statistic
    field = RandomField(statistic, resel_counts(mask, smoothness.fwhm), sides)

    def bound(log_count: np.ndarray) -> np.ndarray:
        # The expected number of events bounds the probability of any.
        return probability(np.minimum(log_count + np.log(sides), 0))

    def worsley(averaged: bool) -> np.ndarray:
        return bound(log_expected_peaks(statistic, heights, mask, smoothness.rho, averaged))

    return {
        "bonferroni": bound(statistic.logsf(heights) + np.log(mask.sum())),
        "rft": field.p_fwe_peak(heights),
        "worsley": worsley(averaged=True),
        "worsley_voxelwise": worsley(averaged=False),
    }
