"""The steps of an analysis, in order. The API runs them, and the workflows are wired from them.

A step's name is that of its node, and its parameters are the products that it needs.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .classical.clusters import add_clusters
from .classical.comparison import add_comparison
from .design.specification import Design
from .domains.domain import Domain
from .inference.calibration import check_calibration
from .inference.fdr import add_fdr
from .inference.peak_table import tabulate_peaks
from .inference.pvalues import add_fwe, add_peak_pvalues
from .inference.theory import TheoryNull
from .io.accepted import Widths
from .io.atlas import load_atlas
from .io.design_files import load_design
from .io.fitted_maps import read_map
from .io.masks import load_mask
from .io.outcome import Outcome, complete_summary
from .io.requests import GroupRequest, MapRequest
from .io.subjects import read_subjects
from .model.glm import fit_glm
from .model.stat_map import StatMap
from .model.study import MaskedImages, Residuals, Study
from .noise.choice import check_noise_source, choose_noise, choose_smoothness
from .noise.site_classes import NoiseModel
from .noise.smoothness import Smoothness
from .options import Options
from .spelling import Spellings, respelled
from .steps import Products, Scope, Step, step
from .summary import Summary, merge


@step(Scope.STUDY, gives=["design"])
def design(group: GroupRequest, options: Options) -> Products:
    checked = load_design(
        group.opened.names,
        group.design,
        group.formula,
        group.contrast,
        group.allow_extra_rows,
        group.drop_incomplete,
    )
    return Products(design=checked)


@step(Scope.STUDY, gives=["data", "domain"])
def mask(group: GroupRequest, design: Design | None, options: Options) -> Products:
    images = group.opened if design is None else group.opened.keeping(design.images)
    requested = load_mask(group.mask, images.grid)
    data, facts = read_subjects(images, requested, options.smooth, options.n_procs)
    return Products(data=data, domain=data.domain, summary=facts)


@step(Scope.STUDY, gives=["stat_map", "effect", "residuals", "domain"])
def fit(data: MaskedImages, design: Design | None, options: Options) -> list[Products]:
    study = Study(data, design or load_design(data.names))
    fits = fit_glm(study, options.null_value, options.n_procs)
    return [
        Products(
            stat_map=one.stat_map,
            effect=one.effect,
            residuals=one.residuals,
            domain=one.stat_map.domain,
            summary=merge(design_facts, one.facts),
        )
        for one, design_facts in zip(fits, study.design.facts, strict=True)
    ]


@step(Scope.STUDY, gives=["stat_map", "residuals", "domain"])
def load_map(fitted_map: MapRequest, options: Options) -> list[Products]:
    stat_map, residuals, facts = read_map(fitted_map.opened, fitted_map.mask, options.n_procs)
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


@step(Scope.CONTRAST, gives=["peaks"])
def peak_pvalues(
    peaks: pd.DataFrame, stat_map: StatMap, noise: NoiseModel, options: Options
) -> Products:
    null = TheoryNull(stat_map, noise, options)
    peaks, facts = add_peak_pvalues(peaks, stat_map.statistic, null)
    return Products(peaks=peaks, summary=facts)


@step(Scope.CONTRAST, gives=["peaks"])
def fdr(peaks: pd.DataFrame, options: Options) -> Products:
    peaks, facts = add_fdr(peaks, options.alpha)
    return Products(peaks=peaks, summary=facts)


@step(Scope.CONTRAST, gives=["peaks"])
def fwe(peaks: pd.DataFrame, stat_map: StatMap, noise: NoiseModel, options: Options) -> Products:
    peaks, facts = add_fwe(peaks, TheoryNull(stat_map, noise, options), options.alpha)
    return Products(peaks=peaks, summary=facts)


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
    options: Options,
) -> Products:
    return Products(peaks=peaks, summary=check_calibration(stat_map, residuals, noise, options))


@step(Scope.CONTRAST, gives=["peaks"], when=lambda options: options.atlas is not None)
def regions(peaks: pd.DataFrame, options: Options) -> Products:
    peaks, facts = load_atlas(options.atlas, options.atlas_labels).add_regions(peaks)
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
    summary: Summary,
    spellings: Spellings,
    options: Options,
) -> Products:
    domain = stat_map.domain
    if effect is not None and len(effect) == 1:
        effect = effect[0]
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
        kept_residuals=residuals if options.save_residuals else None,
        has_report=not options.no_report,
    )
    return Products(outcome=outcome)


_FROM_MAPS_ON = (
    covariance,
    smoothness,
    gaussianize,
    find_peaks,
    peak_pvalues,
    fdr,
    fwe,
    compare,
    clusters,
    calibration,
    regions,
    write_results,
)
GROUP_STEPS = (design, mask, fit, *_FROM_MAPS_ON)
MAP_STEPS = (load_map, *_FROM_MAPS_ON)


def check_early(start: Products, options: Options) -> None:
    """Refuse at once what a late step would refuse only after the work before it."""
    has_residuals = start.fitted_map is None or start.fitted_map.residuals is not None
    check_noise_source(has_residuals, start.fwhm, options)
    if options.atlas is not None:
        load_atlas(options.atlas, options.atlas_labels)


def run_steps(steps: Sequence[Step], start: Products, options: Options) -> list[Products]:
    """Run the steps that the options call for, in this process."""
    states = [start]
    for one in steps:
        if one.when(options):
            states = one.run(states, options)
    return states
