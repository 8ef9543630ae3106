"""The steps of an analysis, in order. The API runs them, and the workflows are wired from them.

A step's name is that of its node, and its parameters are the products that it needs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..classical.clusters import add_clusters, describe_worth, leave_empty, theory_applies
from ..classical.comparison import add_comparison
from ..design.base import Design
from ..design.blocks import count_sample, declared_dependence
from ..domains.domain import Domain
from ..domains.surface import SurfaceDomain
from ..doubts import with_accepted
from ..errors import InputError
from ..inference.calibrated import CalibratedNull
from ..inference.cluster_table import find_clusters, forming_height
from ..inference.corrected_effects import add_corrected_effects, add_empty_effects
from ..inference.effects import add_robust_effects, tabulate_subjects
from ..inference.empirical import EmpiricalNull
from ..inference.fdr import add_fdr
from ..inference.independence import check_independence
from ..inference.main_peaks import add_main_peaks
from ..inference.null_clusters import NullClusters, judge_clusters
from ..inference.null_tally import Tallies, plan_null_maps
from ..inference.peak_table import tabulate_peaks
from ..inference.pvalues import PeakNull, add_fwe, add_peak_pvalues
from ..inference.rotation_check import check_calibration
from ..inference.theory import TheoryNull
from ..inputs.atlases import load_atlas
from ..inputs.contents import check_contents
from ..inputs.designs import load_design
from ..inputs.masks import brain_instead
from ..inputs.original_maps import compare_with_original
from ..inputs.request import DesignRequest, ImagesRequest, MapRequest
from ..inputs.stat_maps import read_map
from ..inputs.subjects import read_subjects
from ..inputs.types import ImagesSource, Widths
from ..model.contrast_model import ContrastModel
from ..model.glm import fit_glm
from ..model.pseudo_t import smooth_variance_of
from ..model.stat_map import StatMap
from ..model.study import MaskedImages, Residuals, Study
from ..noise.choice import choose_noise, choose_smoothness
from ..noise.noise_model import NoiseModel
from ..noise.smoothness import Smoothness
from ..options import Options
from ..outputs.result import EFFECT_MAP, Z_MAP, ContrastResult, complete_summary
from ..spelling import TypedPaths, respelled
from ..summary import Summary, merge
from ..utils.files import PathLike
from ..utils.threads import serial_blas
from .early_checks import check_inputs, refuse_flips
from .step import Products, Scope, Step, in_order, refuse_doubts_of, step

#: The options that say which peaks are listed.
PEAK_SEARCH = ("connectivity", "boundary", "two_sided", "height_threshold")
_LAW = (*PEAK_SEARCH, "seed", "rtol")
_NULL_MAPS = (*PEAK_SEARCH, "method", "seed", "flips", "cluster_threshold", "n_procs")


@step(Scope.STUDY, gives=["design"], uses=["method", "accept"], passes_doubts_on=True)
def design(
    images_request: ImagesRequest,
    design_request: DesignRequest,
    calibrated: bool | None,
    options: Options,
) -> Products:
    """Match the design's rows to the images, and check its contrasts."""
    uses_flips = bool(calibrated) or options.method == "flips"
    return Products(design=design_request.build(images_request, uses_flips, options.accept))


@step(
    Scope.STUDY,
    gives=["data", "domain", "mesh_sizes", "in_mni", "summary"],
    uses=["smooth", "n_procs"],
    passes_doubts_on=True,
)
def mask(
    images_request: ImagesRequest,
    mask: ImagesSource | None,
    design: Design | None,
    options: Options,
) -> Products:
    """Read the images, and keep the voxels or vertices where all of them have data."""
    images = images_request.opened.keep(design.images) if design else images_request.opened
    region = images_request.search_region(mask)
    data, summary = read_subjects(images, region, options.smooth, options.n_procs)
    if brain := brain_instead(images, summary):
        data, summary = read_subjects(images, brain, options.smooth, options.n_procs)
    if design is None:
        summary = merge(summary, *check_contents(images, load_design(images.names)))
    return Products(
        data=data,
        domain=data.domain,
        mesh_sizes=_mesh_sizes(data.domain),
        in_mni=summary.get("in_mni"),
        summary=summary,
    )


@step(
    Scope.STUDY,
    gives=["design", "summary"],
    uses=["method", "n_procs"],
    when=lambda options: not options.no_assumption_check,
    passes_doubts_on=True,
)
def independence(
    data: MaskedImages, design: Design | None, calibrated: bool | None, options: Options
) -> Products:
    """Find images that are alike and, if null maps will follow, join them in blocks."""
    design = design or load_design(data.names)
    may_join = bool(calibrated) or options.method == "flips"
    # BLAS's own threads would go on spinning, and slow the next step's.
    with serial_blas():
        design, summary = check_independence(data, design, may_join, options.n_procs)
    return Products(design=design, summary=summary)


@step(
    Scope.STUDY,
    gives=["stat_map", "effect", "residuals", "model", "domain", "summary"],
    uses=["null_value", "n_procs"],
    passes_doubts_on=True,
)
def fit(
    data: MaskedImages, design: Design | None, calibrated: bool | None, options: Options
) -> list[Products]:
    """Fit the model, by default a mean, and test each contrast."""
    design = design or load_design(data.names)
    fits = fit_glm(Study(data, design), options.null_value, options.n_procs, bool(calibrated))
    data_changed = data.is_smoothed or bool(options.null_value)
    by_contrast = []
    for contrast, described, fitted in zip(design.contrasts, design.summaries, fits, strict=True):
        summary = merge(described, {"sample": count_sample(design, contrast)}, fitted.summary)
        if len(fits) > 1:
            summary = merge(summary, {"contrast": {"n_in_run": len(fits)}})
        if contrast.original_map and not data_changed:
            compared = compare_with_original(
                fitted.stat_map, fitted.residuals, contrast.original_map
            )
            summary = merge(summary, compared)
        products = Products(
            stat_map=fitted.stat_map,
            effect=fitted.effect,
            residuals=fitted.residuals,
            model=fitted.tested,
            domain=fitted.stat_map.domain,
            summary=summary,
        )
        by_contrast.append(products)
    return by_contrast


@step(
    Scope.STUDY,
    gives=["stat_map", "residuals", "domain", "mesh_sizes", "in_mni", "summary"],
    uses=["n_procs"],
    passes_doubts_on=True,
)
def load_map(map_request: MapRequest, mask: ImagesSource | None, options: Options) -> Products:
    """Read a map that was fitted elsewhere, and its residuals."""
    region = map_request.search_region(mask)
    stat_map, residuals, summary = read_map(map_request.opened, region, options.n_procs)
    if brain := brain_instead(map_request.opened.source, summary):
        stat_map, residuals, summary = read_map(map_request.opened, brain, options.n_procs)
    return Products(
        stat_map=stat_map,
        residuals=residuals,
        domain=stat_map.domain,
        mesh_sizes=_mesh_sizes(stat_map.domain),
        in_mni=summary.get("in_mni"),
        summary=summary,
    )


@step(Scope.MODEL, gives=["noise", "summary"], uses=["covariance", "n_procs"])
def covariance(
    domain: Domain, residuals: Residuals | None, fwhm: Widths | None, options: Options
) -> Products:
    """Estimate, assume or load the noise's covariance."""
    noise, summary = choose_noise(domain, residuals, fwhm, options)
    return Products(noise=noise, summary=summary)


@step(
    Scope.MODEL,
    gives=["smoothness"],
    uses=["method"],
    when=lambda options: (
        options.compare or (options.cluster_threshold is not None and not options.smooth_variance)
    ),
)
def smoothness(
    domain: Domain,
    residuals: Residuals | None,
    noise: NoiseModel | None,
    calibrated: bool | None,
    options: Options,
) -> Products:
    """Measure the noise's smoothness as SPM does. Null maps can do without it."""
    try:
        return Products(smoothness=choose_smoothness(domain, residuals, noise))
    except InputError:
        if not calibrated and options.method != "flips":
            raise
        return Products(smoothness=Smoothness.unknown(domain.n_voxels))


@step(
    Scope.CONTRAST,
    gives=["stat_map", "summary"],
    uses=["smooth_variance"],
    when=lambda options: bool(options.smooth_variance),
)
def smooth_variance(stat_map: StatMap, residuals: Residuals, options: Options) -> Products:
    """Replace the map by the pseudo-t or pseudo-F."""
    if not options.smooth_variance:
        return Products(stat_map=stat_map)
    pseudo, summary = smooth_variance_of(stat_map, residuals, options.smooth_variance)
    return Products(stat_map=pseudo, summary=summary)


@step(Scope.CONTRAST, gives=["z_map"], when=lambda options: not options.smooth_variance)
def gaussianize(stat_map: StatMap) -> Products:
    """Convert the map to z."""
    return Products(z_map=stat_map.gaussianized())


@step(Scope.CONTRAST, gives=["peaks", "summary"], uses=PEAK_SEARCH)
def find_peaks(stat_map: StatMap, options: Options) -> Products:
    """List the peaks to test."""
    peaks, summary = tabulate_peaks(stat_map, options)
    return Products(peaks=peaks, summary=summary)


@step(
    Scope.BATCH,
    gives=["flip_tally"],
    uses=[*_NULL_MAPS, "flip_jobs"],
    when=lambda options: options.flip_jobs > 1,
)
def flip_batches(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    model: ContrastModel,
    effect: np.ndarray,
    residuals: Residuals,
    batch: int | None,
    options: Options,
) -> Products:
    """Do one job's share of the null maps."""
    plans, _ = plan_null_maps(model, effect, residuals, stat_map, peaks, options)
    share = (0, 1) if batch is None else (batch, options.flip_jobs)
    return Products(flip_tally=Tallies(options.method, [plan.tally(*share) for plan in plans]))


@step(
    Scope.CONTRAST,
    gives=["peaks", "null_clusters", "summary"],
    uses=[*_NULL_MAPS, "covariance", "rtol", "alpha"],
    when=lambda options: options.is_calibrated,
)
def calibrated_pvalues(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    noise: NoiseModel,
    model: ContrastModel,
    effect: np.ndarray,
    residuals: Residuals,
    flip_tally: Tallies | None,
    options: Options,
) -> Products:
    """Add p_peak from MCDLM as the null maps calibrate it, and p_fwe from their maxima."""
    plans, chosen = plan_null_maps(model, effect, residuals, stat_map, peaks, options)
    empirical = EmpiricalNull.of(plans, flip_tally, options)
    null: PeakNull
    if not plans:
        null = TheoryNull(stat_map, noise, options)
    elif stat_map.statistic.is_pseudo:
        null = empirical
    else:
        null = CalibratedNull.of(stat_map, noise, empirical, options)
    peaks, summary = _add_pvalues(peaks, stat_map, null, options.alpha)
    null_clusters = empirical.clusters(forming_height(stat_map.statistic, options))
    return Products(peaks=peaks, null_clusters=null_clusters, summary=merge(chosen, summary))


@step(
    Scope.CONTRAST,
    gives=["peaks", "null_clusters", "summary"],
    uses=[*_NULL_MAPS, "alpha"],
    when=lambda options: options.method == "flips",
)
def flip_pvalues(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    model: ContrastModel,
    effect: np.ndarray,
    residuals: Residuals,
    flip_tally: Tallies | None,
    options: Options,
) -> Products:
    """Add p_peak and p_fwe from sign flips alone."""
    plans, chosen = plan_null_maps(model, effect, residuals, stat_map, peaks, options)
    null = EmpiricalNull.of(plans, flip_tally, options)
    peaks, summary = _add_pvalues(peaks, stat_map, null, options.alpha)
    null_clusters = null.clusters(forming_height(stat_map.statistic, options))
    return Products(peaks=peaks, null_clusters=null_clusters, summary=merge(chosen, summary))


@step(
    Scope.CONTRAST,
    gives=["peaks", "summary"],
    uses=[*_LAW, "method", "kappa"],
    when=lambda options: not options.has_null_maps,
)
def peak_pvalues(
    peaks: pd.DataFrame, stat_map: StatMap, noise: NoiseModel, options: Options
) -> Products:
    """Add p_peak from Gaussian theory."""
    refuse_flips(options)
    null = TheoryNull(stat_map, noise, options)
    peaks, summary = add_peak_pvalues(peaks, stat_map.statistic, null)
    return Products(peaks=peaks, summary=summary)


@step(Scope.CONTRAST, gives=["peaks", "summary"], uses=["alpha"])
def fdr(peaks: pd.DataFrame, options: Options) -> Products:
    """Add q_fdr and the verdict."""
    peaks, summary = add_fdr(peaks, options.alpha)
    return Products(peaks=peaks, summary=summary)


@step(Scope.CONTRAST, gives=["peaks", "summary"], uses=["min_distance", "alpha"])
def main_peaks(peaks: pd.DataFrame, domain: Domain, options: Options) -> Products:
    """List each peak under a main peak, and give the main ones their own q."""
    peaks, summary = add_main_peaks(peaks, domain, options)
    return Products(peaks=peaks, summary=summary)


@step(
    Scope.CONTRAST,
    gives=["peaks", "summary"],
    uses=[*_LAW, "alpha"],
    when=lambda options: not options.has_null_maps,
)
def fwe(peaks: pd.DataFrame, stat_map: StatMap, noise: NoiseModel, options: Options) -> Products:
    """Add p_fwe from the expected number of null peaks."""
    family_wise = TheoryNull(stat_map, noise, options).p_fwe(peaks)
    peaks, summary = add_fwe(peaks, family_wise, options.alpha)
    return Products(peaks=peaks, summary=summary)


@step(
    Scope.CONTRAST,
    gives=["peaks", "summary"],
    uses=[*_LAW, "kappa", "alpha"],
    when=lambda options: options.compare,
)
def compare(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    noise: NoiseModel,
    smoothness: Smoothness,
    design: Design | None,
    model: ContrastModel | None,
    options: Options,
) -> Products:
    """Add the other methods' p-values."""
    if not smoothness.fwhm.size:
        raise InputError("--compare needs SPM's smoothness, which these data lack. Leave it out.")
    dependence = _dependence(design, model)
    peaks, summary = add_comparison(peaks, stat_map, noise, smoothness, dependence, options)
    return Products(peaks=peaks, summary=summary)


@step(
    Scope.CONTRAST,
    gives=["peaks", "clusters", "summary"],
    uses=[*PEAK_SEARCH, "method", "cluster_threshold", "extent", "alpha"],
    when=lambda options: options.cluster_threshold is not None,
)
def clusters(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    smoothness: Smoothness | None,
    design: Design | None,
    model: ContrastModel | None,
    null_clusters: NullClusters | None,
    options: Options,
) -> Products:
    """List the clusters. Wherever random field theory applies, that is SPM's table."""
    height = forming_height(stat_map.statistic, options)
    if height is None:
        raise InputError("A table of clusters needs a cluster_threshold.")
    has_null_maps = options.method == "flips" or bool(null_clusters and null_clusters.largest)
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
    return Products(peaks=peaks, clusters=table, summary=summary)


@step(
    Scope.CONTRAST,
    gives=["clusters", "summary"],
    uses=["cluster_threshold", "alpha"],
    when=lambda options: options.cluster_threshold is not None and options.has_null_maps,
)
def flip_clusters(
    clusters: pd.DataFrame, stat_map: StatMap, null_clusters: NullClusters, options: Options
) -> Products:
    """Judge each cluster's size and mass by the null maps."""
    table, summary = judge_clusters(clusters, stat_map, null_clusters, options)
    return Products(clusters=table, summary=summary)


@step(
    Scope.CONTRAST,
    gives=["peaks", "summary"],
    uses=[*_LAW, "method", "kappa", "check_calibration"],
    when=lambda options: options.check_calibration is not None,
)
def calibration(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    residuals: Residuals | None,
    noise: NoiseModel,
    options: Options,
) -> Products:
    """Count the small p-values of null maps that are made from the residuals."""
    summary = check_calibration(stat_map, residuals, noise, options)
    return Products(peaks=peaks, summary=summary)


@step(
    Scope.CONTRAST,
    gives=["peaks", "summary"],
    uses=["atlas", "atlas_labels"],
    when=lambda options: options.atlas is not None,
)
def regions(
    peaks: pd.DataFrame,
    mesh_sizes: Mapping[str, int] | None,
    domain: Domain | None,
    in_mni: bool | None,
    options: Options,
) -> Products:
    """Name each peak's region."""
    atlas = load_atlas(options.atlas, options.atlas_labels)
    peaks, described = atlas.add_regions(peaks, mesh_sizes or {}, domain)
    return Products(peaks=peaks, summary=merge(atlas.describe_fit(domain, in_mni), described))


@step(Scope.CONTRAST, gives=["peaks", "subject_values", "summary"])
def effects(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    effect: np.ndarray,
    data: MaskedImages,
    design: Design | None,
    model: ContrastModel,
) -> Products:
    """Add each peak's effect, and tabulate the subjects' values there."""
    peaks, of_effects = add_robust_effects(peaks, stat_map, effect, data, model)
    values, of_subjects = tabulate_subjects(data, design, model.images_used, peaks)
    return Products(peaks=peaks, subject_values=values, summary=merge(of_effects, of_subjects))


@step(
    Scope.CONTRAST,
    gives=["peaks", "summary"],
    uses=["connectivity", "boundary", "seed", "n_procs"],
    when=lambda options: not options.no_effect_correction,
)
def correct_effects(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    model: ContrastModel,
    effect: np.ndarray,
    residuals: Residuals,
    options: Options,
) -> Products:
    """Take out of each peak's effect what its selection has added."""
    peaks, summary = add_corrected_effects(peaks, stat_map, model, effect, residuals, options)
    return Products(peaks=peaks, summary=summary)


@step(Scope.GATHER, gives=["result"], uses=["save_residuals", "no_effect_correction"])
def write_results(
    peaks: pd.DataFrame,
    clusters: pd.DataFrame | None,
    subject_values: pd.DataFrame | None,
    domain: Domain,
    stat_map: StatMap,
    z_map: StatMap | None,
    effect: np.ndarray | None,
    residuals: Residuals | None,
    noise: NoiseModel,
    design: Design | None,
    summary: Summary,
    typed_paths: TypedPaths | None,
    options: Options,
) -> Products:
    """Gather one contrast's tables, maps and summary."""
    if effect is None and not options.no_effect_correction:
        peaks, why_empty = add_empty_effects(peaks, stat_map)
        summary = merge(summary, why_empty)
    summary = respelled(complete_summary(summary, stat_map, len(peaks), noise), typed_paths or {})
    maps = {}
    if not stat_map.statistic.is_pseudo:
        maps[Z_MAP] = (z_map or stat_map.gaussianized()).to_image()
    if effect is not None:
        maps[EFFECT_MAP] = domain.to_image(effect[0] if len(effect) == 1 else effect)
    result = ContrastResult(
        peaks=peaks,
        summary=summary,
        stat_img=stat_map.to_image(),
        maps=maps,
        mask_img=domain.to_image(np.ones(domain.n_voxels, bool)),
        covariance=noise.covariance,
        design=None if design is None else design.table,
        clusters=clusters,
        subject_values=subject_values,
        kept_residuals=residuals if options.save_residuals else None,
        surface=domain if isinstance(domain, SurfaceDomain) else None,
    )
    return Products(result=result)


GROUP_STEPS = in_order(
    *(design, mask, independence, fit, covariance, smoothness, smooth_variance, gaussianize),
    *(find_peaks, flip_batches, calibrated_pvalues, flip_pvalues, peak_pvalues),
    *(fdr, main_peaks, fwe, compare, clusters, flip_clusters, regions),
    *(effects, correct_effects, write_results),
)
MAP_STEPS = (
    *(load_map, covariance, smoothness, gaussianize, find_peaks),
    *(peak_pvalues, fdr, main_peaks, fwe, compare, clusters, calibration, regions, write_results),
)


def run_steps(steps: Sequence[Step], start: Products, options: Options) -> list[Products]:
    """Run the steps that the options call for, in this process."""
    states = [start]
    for next_step in steps:
        if next_step.when(options):
            states = next_step.run(states, options)
            if not next_step.passes_doubts_on:
                refuse_doubts_of(states)
    return states


def check_first(start: Products, options: Options, work_dir: PathLike | None = None) -> None:
    """Refuse all that can be refused before the work. ``work_dir`` is that of a workflow."""
    found = with_accepted(check_inputs(start, options, work_dir), options.accept)
    if "doubts" in found:
        # The images may raise more, and the user should hear of all at once.
        steps = MAP_STEPS if start.map_request else GROUP_STEPS
        doubted = replace(start, summary=merge(start.summary, {"doubts": found["doubts"]}))
        run_steps(steps[: steps.index(covariance) + 1], doubted, options)


def _add_pvalues(
    peaks: pd.DataFrame, stat_map: StatMap, null: PeakNull, alpha: float
) -> tuple[pd.DataFrame, Summary]:
    peaks, of_peaks = add_peak_pvalues(peaks, stat_map.statistic, null)
    peaks, of_family = add_fwe(peaks, null.p_fwe(peaks), alpha)
    return peaks, merge(of_peaks, of_family)


def _dependence(design: Design | None, model: ContrastModel | None) -> str:
    """Say what ties images together that Gaussian theory ignores, as far as that is known."""
    if model:
        return model.signs.dependence
    return declared_dependence(design) if design else ""


def _mesh_sizes(domain: Domain) -> dict[str, int]:
    return domain.layout.mesh_sizes if isinstance(domain, SurfaceDomain) else {}
