"""The steps that add what random field theory says, wherever it applies."""

from typing import Annotated

import pandas as pd

from ..design.base import Design
from ..design.blocks import declared_dependence
from ..errors import InputError
from ..inference.cluster_table import find_clusters, forming_height
from ..inference.null_clusters import NullClusters
from ..model.contrast_model import ContrastModel
from ..model.stat_map import StatMap
from ..noise.noise_model import NoiseModel
from ..noise.smoothness import Smoothness
from ..options import LawOptions, Method, SearchOptions
from ..summary import Summary, merge
from .clusters import add_clusters, describe_worth, leave_empty, theory_applies
from .comparison import add_comparison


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
    return add_comparison(peaks, stat_map, noise, smoothness, _dependence(design, model), options)


def tabulate_clusters(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    smoothness: Smoothness | None,
    design: Design | None,
    model: ContrastModel | None,
    null_clusters: NullClusters | None,
    method: Method | None,
    options: Annotated[SearchOptions, "cluster_threshold", "extent", "alpha"],
) -> tuple[pd.DataFrame, pd.DataFrame, Summary]:
    """Make SPM's results table, and give each peak its cluster's number.

    Given the null maps' clusters or ``method="flips"``, a later step is to judge them. Where random
    field theory does not apply, as on a mesh or to a pseudo-t, this one then only lists them.
    """
    height = forming_height(stat_map.statistic, options)
    assert height is not None
    if null_clusters and not model:
        raise InputError("With a null_clusters_file, give the contrast's model_file too.")
    has_null_maps = method == "flips" or bool(null_clusters and null_clusters.largest)
    has_theory = theory_applies(stat_map.statistic, smoothness, height)
    dependence = _dependence(design, model)
    if (has_null_maps and not has_theory) or (has_theory and dependence):
        found = find_clusters(stat_map, height, options)
        peaks, table, summary = found.listed(peaks, options.extent)
        if has_theory:
            peaks, table, why_empty = leave_empty(peaks, table, dependence)
            summary = merge(summary, why_empty)
    elif smoothness is None or not smoothness.fwhm.size:
        raise InputError(
            "Without null maps, clusters need a volume and the smoothness_file of "
            "EstimateSmoothness. Give that, or the null_clusters_file of CalibratedPValues."
        )
    else:
        peaks, table, summary = add_clusters(peaks, stat_map, smoothness, height, options)
        summary = merge(summary, describe_worth(summary["clusters"], has_null_maps))
    if table.empty and height >= 1 and height.is_integer():
        warning = (
            f"No cluster reaches the height {height:g}. If you meant a number of voxels, as by "
            "nilearn's cluster_threshold, give that as --extent."
        )
        summary = merge(summary, {"warnings": [warning]})
    return peaks, table, summary


def _dependence(design: Design | None, model: ContrastModel | None) -> str:
    """Say what ties images together that Gaussian theory ignores, as far as that is known."""
    if model:
        return model.signs.dependence
    return declared_dependence(design) if design else ""
