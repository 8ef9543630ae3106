"""The steps of an analysis, in order. The API runs them, and the workflows are wired from them.

A step's name is that of its node, and its parameters are the products that it needs.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .classical.clusters import add_clusters
from .classical.comparison import add_comparison
from .design.base import Design
from .domains.domain import Domain
from .domains.surface import SurfaceDomain
from .errors import InputError
from .inference.assumptions import check_assumptions
from .inference.calibration import check_calibration
from .inference.effects import subject_values, with_effects
from .inference.fdr import add_fdr
from .inference.flipped_model import FlippedModel
from .inference.flips import FlipNull, FlipPlan, FlipTally
from .inference.peak_table import tabulate_peaks
from .inference.pvalues import add_fwe, add_peak_pvalues
from .inference.theory import TheoryNull
from .inputs.atlases import check_atlas, label_peaks
from .inputs.designs import load_design
from .inputs.hemispheres import SurfaceSet
from .inputs.masks import load_mask
from .inputs.refit import compare_with_own_map, design_from, mask_of
from .inputs.request import GroupRequest, MapRequest
from .inputs.stat_maps import ExternalSurfaceMap, read_map, read_surface_map
from .inputs.subjects import read_subjects, read_surface_subjects, refuse_lattice_options
from .inputs.types import Widths
from .model.glm import fit_glm
from .model.stat_map import StatMap
from .model.study import MaskedImages, Residuals, Study
from .model.tested import TestedModel
from .noise.choice import check_noise_source, choose_noise, choose_smoothness
from .noise.site_classes import NoiseModel
from .noise.smoothness import Smoothness
from .options import Options
from .outputs.result import Outcome, complete_summary
from .spelling import Spellings, respelled
from .steps import Products, Scope, Step, step
from .summary import Summary, merge


@step(Scope.STUDY, gives=["design"])
def design(group: GroupRequest, options: Options) -> Products:
    uses_flips = options.method == "flips"
    if group.finished:
        names = group.opened.names
        return Products(design=design_from(group.finished, names, group.contrast, uses_flips))
    checked = load_design(
        group.opened.names,
        group.design,
        group.formula,
        group.contrast,
        group.allow_extra_rows,
        group.drop_incomplete,
        uses_flips,
    )
    return Products(design=checked)


@step(Scope.STUDY, gives=["data", "domain"])
def mask(group: GroupRequest, design: Design | None, options: Options) -> Products:
    images = group.opened if design is None else group.opened.keeping(design.images)
    if isinstance(images, SurfaceSet):
        data, facts = read_surface_subjects(images, group.mask, options)
    else:
        if group.finished:
            requested = mask_of(group.finished, group.mask, images.grid)
        else:
            requested = load_mask(group.mask, images.grid)
        data, facts = read_subjects(images, requested, options.smooth, options.n_procs)
    return Products(data=data, domain=data.domain, summary=facts)


@step(Scope.STUDY, gives=["stat_map", "effect", "residuals", "tested", "domain"])
def fit(
    data: MaskedImages, design: Design | None, summary: Summary, options: Options
) -> list[Products]:
    study = Study(data, design or load_design(data.names))
    fits = fit_glm(study, options.null_value, options.n_procs)
    is_altered = options.null_value or summary.get("options", {}).get("smooth")

    def agreement(stat_map: StatMap, facts: Summary) -> Summary:
        own_map = facts.get("inputs", {}).get("own_map")
        # A test on one value for each participant is meant to differ.
        if not own_map or is_altered or "participants" in facts["model"]:
            return {}
        return compare_with_own_map(stat_map, own_map)

    return [
        Products(
            stat_map=one.stat_map,
            effect=one.effect,
            residuals=one.residuals,
            tested=one.tested,
            domain=one.stat_map.domain,
            summary=merge(design_facts, one.facts, agreement(one.stat_map, design_facts)),
        )
        for one, design_facts in zip(fits, study.design.facts, strict=True)
    ]


@step(Scope.STUDY, gives=["stat_map", "residuals", "domain"])
def load_map(fitted_map: MapRequest, options: Options) -> list[Products]:
    source = fitted_map.opened
    if isinstance(source, ExternalSurfaceMap):
        stat_map, residuals, facts = read_surface_map(source, fitted_map.mask, options)
    else:
        stat_map, residuals, facts = read_map(source, fitted_map.mask, options.n_procs)
    return [Products(stat_map=stat_map, residuals=residuals, domain=stat_map.domain, summary=facts)]


@step(Scope.MODEL, gives=["noise"])
def covariance(
    domain: Domain, residuals: Residuals | None, fwhm: Widths | None, options: Options
) -> Products:
    noise, facts = choose_noise(domain, residuals, fwhm, options)
    return Products(noise=noise, summary=facts)


@step(
    Scope.MODEL,
    gives=["smoothness"],
    when=lambda options: options.compare or options.cluster_threshold is not None,
)
def smoothness(
    domain: Domain, residuals: Residuals | None, noise: NoiseModel | None, options: Options
) -> Products:
    return Products(smoothness=choose_smoothness(domain, residuals, noise))


@step(Scope.CONTRAST, gives=["z_map"])
def gaussianize(stat_map: StatMap, options: Options) -> Products:
    return Products(z_map=stat_map.gaussianized())


@step(Scope.CONTRAST, gives=["peaks"])
def find_peaks(stat_map: StatMap, options: Options) -> Products:
    peaks, facts = tabulate_peaks(stat_map, options)
    return Products(peaks=peaks, summary=facts)


@step(Scope.BATCH, gives=["flip_tally"], when=lambda options: options.flip_jobs > 1)
def flip_batches(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    tested: TestedModel,
    effect: np.ndarray,
    residuals: Residuals,
    batch: int | None,
    options: Options,
) -> Products:
    model = FlippedModel(tested, effect, residuals, stat_map.statistic)
    plan = FlipPlan(model, stat_map, peaks, options)
    tally = plan.tally() if batch is None else plan.tally(batch, options.flip_jobs)
    return Products(flip_tally=tally)


@step(Scope.CONTRAST, gives=["peaks"], when=lambda options: options.method == "flips")
def flip_pvalues(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    tested: TestedModel,
    effect: np.ndarray,
    residuals: Residuals,
    flip_tally: FlipTally | None,
    options: Options,
) -> Products:
    model = FlippedModel(tested, effect, residuals, stat_map.statistic)
    plan = FlipPlan(model, stat_map, peaks, options)
    null = FlipNull(plan, flip_tally or plan.tally(), options.alpha)
    peaks, peak_facts = add_peak_pvalues(peaks, stat_map.statistic, null)
    peaks, fwe_facts = add_fwe(peaks, null, options.alpha)
    return Products(peaks=peaks, summary=merge(peak_facts, fwe_facts))


@step(Scope.CONTRAST, gives=["peaks"], when=lambda options: options.method != "flips")
def peak_pvalues(
    peaks: pd.DataFrame, stat_map: StatMap, noise: NoiseModel, options: Options
) -> Products:
    refuse_flips(options)
    null = TheoryNull(stat_map, noise, options)
    peaks, facts = add_peak_pvalues(peaks, stat_map.statistic, null)
    return Products(peaks=peaks, summary=facts)


@step(Scope.CONTRAST, gives=["peaks"])
def fdr(peaks: pd.DataFrame, options: Options) -> Products:
    peaks, facts = add_fdr(peaks, options.alpha)
    return Products(peaks=peaks, summary=facts)


@step(Scope.CONTRAST, gives=["peaks"], when=lambda options: options.method != "flips")
def fwe(peaks: pd.DataFrame, stat_map: StatMap, noise: NoiseModel, options: Options) -> Products:
    peaks, facts = add_fwe(peaks, TheoryNull(stat_map, noise, options), options.alpha)
    return Products(peaks=peaks, summary=facts)


@step(
    Scope.CONTRAST,
    gives=[],
    when=lambda options: options.method != "flips" and not options.no_assumption_check,
)
def assumptions(
    stat_map: StatMap,
    noise: NoiseModel,
    tested: TestedModel,
    effect: np.ndarray,
    residuals: Residuals,
    summary: Summary,
    options: Options,
) -> Products:
    if tested.is_plain_mean:
        return Products()
    if tested.no_flips:
        note = f"The check of the assumptions was skipped. {tested.no_flips}"
        return Products(summary={"notes": [note]})
    model = FlippedModel(tested, effect, residuals, stat_map.statistic, cautious=False)
    theory = TheoryNull(stat_map, noise, options)
    return Products(summary=check_assumptions(model, tested, theory, summary))


@step(Scope.CONTRAST, gives=["peaks"], when=lambda options: options.compare)
def compare(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    noise: NoiseModel,
    smoothness: Smoothness,
    options: Options,
) -> Products:
    peaks, facts = add_comparison(peaks, stat_map, noise, smoothness, options)
    return Products(peaks=peaks, summary=facts)


@step(
    Scope.CONTRAST,
    gives=["peaks", "clusters"],
    when=lambda options: options.cluster_threshold is not None,
)
def clusters(
    peaks: pd.DataFrame, stat_map: StatMap, smoothness: Smoothness, options: Options
) -> Products:
    peaks, table, facts = add_clusters(peaks, stat_map, smoothness, options)
    return Products(peaks=peaks, clusters=table, summary=facts)


@step(Scope.CONTRAST, gives=["peaks"], when=lambda options: options.check_calibration is not None)
def calibration(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    residuals: Residuals | None,
    noise: NoiseModel,
    tested: TestedModel | None,
    effect: np.ndarray | None,
    options: Options,
) -> Products:
    model = None
    if tested and not tested.no_flips and effect is not None and residuals is not None:
        # Null maps that err on the high side would make right p-values look too small.
        model = FlippedModel(tested, effect, residuals, stat_map.statistic, cautious=False)
    facts = check_calibration(stat_map, residuals, noise, model, options)
    return Products(peaks=peaks, summary=facts)


@step(Scope.CONTRAST, gives=["peaks"], when=lambda options: options.atlas is not None)
def regions(peaks: pd.DataFrame, summary: Summary, options: Options) -> Products:
    peaks, facts = label_peaks(peaks, options.atlas, options.atlas_labels, summary)
    return Products(peaks=peaks, summary=facts)


@step(Scope.GATHER, gives=["outcome"])
def write_results(
    peaks: pd.DataFrame,
    clusters: pd.DataFrame | None,
    stat_map: StatMap,
    z_map: StatMap | None,
    effect: np.ndarray | None,
    residuals: Residuals | None,
    noise: NoiseModel,
    design: Design | None,
    data: MaskedImages | None,
    summary: Summary,
    spellings: Spellings,
    options: Options,
) -> Products:
    domain = stat_map.domain
    if effect is not None and len(effect) == 1:
        effect = effect[0]
        if stat_map.statistic.kind == "t":
            peaks = with_effects(peaks, stat_map, effect)
    values = None
    if data is not None:
        number = summary.get("contrast", {}).get("number", 1)
        contrast = design.contrasts[number - 1] if design else None
        values, facts = subject_values(data, design, contrast, peaks)
        summary = merge(summary, facts)
    outcome = Outcome(
        peaks=peaks,
        summary=respelled(complete_summary(summary, stat_map, len(peaks), noise), spellings),
        stat_img=stat_map.to_image(),
        z_img=(z_map or stat_map.gaussianized()).to_image(),
        effect_img=None if effect is None else domain.to_image(effect),
        mask_img=domain.to_image(np.ones(domain.n_sites, bool)),
        covariance=noise.covariance,
        design=None if design is None else design.table,
        clusters=clusters,
        subject_values=values,
        kept_residuals=residuals if options.save_residuals else None,
        has_report=not options.no_report,
        surface=domain if isinstance(domain, SurfaceDomain) else None,
    )
    return Products(outcome=outcome)


_FROM_MAPS_ON = (
    covariance,
    smoothness,
    gaussianize,
    find_peaks,
    flip_batches,
    flip_pvalues,
    peak_pvalues,
    fdr,
    fwe,
    assumptions,
    compare,
    clusters,
    calibration,
    regions,
    write_results,
)
GROUP_STEPS = (design, mask, fit, *_FROM_MAPS_ON)
_NEED_THE_DESIGN = (flip_batches, flip_pvalues, assumptions)
MAP_STEPS = (load_map, *(one for one in _FROM_MAPS_ON if one not in _NEED_THE_DESIGN))


def refuse_flips(options: Options) -> None:
    """For what has only a map to go on."""
    if options.method == "flips":
        raise InputError(
            "Sign flips need the subjects' images and the design, and a fitted map has neither. "
            "Give those to nipype-dlm run (or, between interfaces, use SignFlipPValues)."
        )


def check_early(start: Products, options: Options) -> None:
    """Refuse at once what a late step would refuse only after the work before it."""
    if start.fitted_map is not None:
        refuse_flips(options)
    has_residuals = start.fitted_map is None or start.fitted_map.residuals is not None
    check_noise_source(has_residuals, start.fwhm, options)
    request = start.group or start.fitted_map
    opened = request.opened if request else None
    if isinstance(opened, ExternalSurfaceMap):
        opened = opened.source
    if isinstance(opened, SurfaceSet):
        refuse_lattice_options(options, opened.layout)
    if options.atlas is not None:
        check_atlas(options.atlas, options.atlas_labels)


def run_steps(steps: Sequence[Step], start: Products, options: Options) -> list[Products]:
    """Run the steps that the options call for, in this process."""
    states = [start]
    for one in steps:
        if one.when(options):
            states = one.run(states, options)
    return states
