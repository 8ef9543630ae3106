"""The steps of an analysis, in order. The API runs them, and the workflows are wired from them."""

from collections.abc import Sequence
from dataclasses import replace

from ..classical.clusters import tabulate_clusters
from ..classical.comparison import compare_methods
from ..doubts import with_accepted
from ..inference.across_contrasts import join_contrasts
from ..inference.cluster_table import judge_clusters
from ..inference.corrected_effects import add_corrected_effects
from ..inference.effects import add_effects
from ..inference.fdr import add_fdr
from ..inference.independence import check_independence
from ..inference.main_peaks import add_main_peaks
from ..inference.methods import (
    add_calibrated_pvalues,
    add_flip_pvalues,
    add_theory_fwe,
    add_theory_pvalues,
    tally_null_maps,
)
from ..inference.p_maps import map_clusters
from ..inference.peak_table import tabulate_peaks
from ..inference.rotation_check import check_calibration
from ..inputs.reading import (
    ReadImages,
    ReadMap,
    add_cluster_regions,
    add_regions,
    build_design,
    read_images,
    read_maps,
)
from ..inputs.small_volume import Searched, limit_search
from ..model.glm import smooth_variance_of
from ..model.stat_map import to_z_map
from ..noise.choice import choose_noise, choose_smoothness
from ..options import LAWS, Options
from ..outputs.result import ContrastResult, gather_result
from ..summary import merge
from ..utils.files import PathLike
from .early_checks import check_inputs
from .fitting import FittedContrast, fit_model
from .step import Products, Scope, Step, refuse_doubts_of


def _needs_smoothness(options: Options) -> bool:
    has_clusters = options.cluster_threshold is not None
    return options.compare or (has_clusters and not options.smooth_variance)


_BY_NULL_MAPS = ("peaks", "null_clusters", "null_maxima", "maps", "summary")
STEPS = [
    # From the user's input to a map and its residuals.
    Step("design", build_design, "BuildDesign", ("design",), Scope.STUDY, only="group"),
    Step("mask", read_images, "ComputeMask", ReadImages._fields, Scope.STUDY, only="group"),
    Step(
        "independence",
        check_independence,
        "CheckIndependence",
        ("design", "summary"),
        Scope.STUDY,
        only="group",
        when=lambda options: not options.no_assumption_check,
    ),
    Step("fit", fit_model, "FitModel", FittedContrast._fields, Scope.SPLIT, only="group"),
    Step("load_map", read_maps, "LoadStatMap", ReadMap._fields, Scope.SPLIT, only="map"),
    # The noise.
    Step("covariance", choose_noise, "EstimateCovariance", ("noise", "summary"), Scope.MODEL),
    Step(
        "smoothness",
        choose_smoothness,
        "EstimateSmoothness",
        ("smoothness",),
        Scope.MODEL,
        when=_needs_smoothness,
    ),
    # The peaks.
    Step(
        "small_volume",
        limit_search,
        "LimitSearch",
        Searched._fields,
        Scope.MODEL,
        asked_by="region",
    ),
    Step(
        "smooth_variance",
        smooth_variance_of,
        "SmoothVariance",
        ("stat_map", "summary"),
        only="group",
        asked_by="smooth_variance",
    ),
    Step(
        "gaussianize",
        to_z_map,
        "Gaussianize",
        ("z_map",),
        when=lambda options: not options.smooth_variance,
    ),
    Step("find_peaks", tabulate_peaks, "FindPeaks"),
    # Their p-values. The default is calibrated_pvalues.
    Step(
        "flip_batches",
        tally_null_maps,
        "SignFlipBatch",
        ("flip_tally",),
        Scope.BATCH,
        only="group",
        when=lambda options: options.flip_jobs > 1,
        methods=("flips", "mcdlm"),
    ),
    Step(
        "calibrated_pvalues",
        add_calibrated_pvalues,
        "CalibratedPValues",
        _BY_NULL_MAPS,
        only="group",
        when=lambda options: options.is_calibrated,
    ),
    Step(
        "flip_pvalues",
        add_flip_pvalues,
        "SignFlipPValues",
        _BY_NULL_MAPS,
        only="group",
        when=lambda options: options.method == "flips",
        methods=("flips",),
    ),
    Step(
        "peak_pvalues",
        add_theory_pvalues,
        "MCDLMPValues",
        when=lambda options: not options.has_null_maps,
    ),
    Step("fdr", add_fdr, "FDRCorrect"),
    Step("main_peaks", add_main_peaks, "FindMainPeaks"),
    Step(
        "fwe",
        add_theory_fwe,
        "FWECorrect",
        ("peaks", "null_maxima", "maps", "summary"),
        when=lambda options: not options.has_null_maps,
    ),
    Step("join_contrasts", join_contrasts, "JoinContrasts", ("run_null",), Scope.RUN),
    # What else the tables hold.
    Step("compare", compare_methods, "CompareMethods", asked_by="compare"),
    Step(
        "clusters",
        tabulate_clusters,
        "ClusterTable",
        ("peaks", "clusters", "summary"),
        asked_by="cluster_threshold",
    ),
    Step(
        "flip_clusters",
        judge_clusters,
        "SignFlipClusters",
        ("clusters", "summary"),
        only="group",
        asked_by="cluster_threshold",
        when=lambda options: options.has_null_maps,
    ),
    Step("cluster_maps", map_clusters, "ClusterMaps", ("maps",), asked_by="cluster_threshold"),
    Step(
        "calibration",
        check_calibration,
        "CheckCalibration",
        only="map",
        asked_by="check_calibration",
        methods=LAWS,
    ),
    Step("regions", add_regions, "LabelPeaks", asked_by="atlas"),
    Step(
        "cluster_regions",
        add_cluster_regions,
        "LabelClusters",
        ("clusters",),
        asked_by="atlas",
        when=lambda options: options.cluster_threshold is not None,
    ),
    Step(
        "effects", add_effects, "PeakEffects", ("peaks", "subject_values", "summary"), only="group"
    ),
    Step(
        "correct_effects",
        add_corrected_effects,
        "CorrectEffects",
        only="group",
        when=lambda options: not options.no_effect_correction,
    ),
    Step("write_results", gather_result, "WriteResults", ("result",), Scope.GATHER),
]


def steps_for(start: Products) -> list[Step]:
    """List the steps for the subjects' images, or those for a fitted map."""
    kind = "map" if start.map_request else "group"
    return [step for step in STEPS if step.only in (None, kind)]


def steps_named(*names: str) -> list[Step]:
    """Pick some steps, for whoever runs only a part of an analysis."""
    by_name = {step.name: step for step in STEPS}
    return [by_name[name] for name in names]


def run_steps(steps: Sequence[Step], start: Products, options: Options) -> list[Products]:
    """Run the steps that the options call for, in this process."""
    states = [start]
    for step in steps:
        if step.is_wanted(options):
            states = step.run(states, options)
            if not step.passes_doubts_on:
                refuse_doubts_of(states)
    return states


def results_of(states: Sequence[Products], options: Options) -> list[ContrastResult]:
    """Take the results that the last step gave, and tell them which report to write."""
    return [
        replace(state.result, has_report=not options.no_report, report_ids=options.report_ids)
        for state in states
        if state.result
    ]


def check_first(start: Products, options: Options, work_dir: PathLike | None = None) -> None:
    """Refuse all that can be refused before the work. ``work_dir`` is that of a workflow."""
    found = with_accepted(check_inputs(start, options, work_dir), options.accept)
    if "doubts" in found:
        # The images may raise more, and the user should hear of all at once.
        reading = [step for step in steps_for(start) if step.passes_doubts_on]
        doubted = replace(start, summary=merge(start.summary, {"doubts": found["doubts"]}))
        run_steps([*reading, *steps_named("covariance")], doubted, options)
