"""Steps that only hand their arguments on."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
import pandas as pd

from ..design.base import Design
from ..domains.domain import Domain
from ..errors import InputError
from ..inference.corrected_effects import add_corrected_effects
from ..inference.effects import add_robust_effects, tabulate_subjects
from ..inference.fdr import add_fdr
from ..inference.independence import check_independence
from ..inference.main_peaks import add_main_peaks
from ..inference.null_clusters import NullClusters, judge_clusters
from ..inference.peak_table import tabulate_peaks
from ..inference.rotation_check import check_calibration
from ..inputs.atlases import load_atlas
from ..inputs.types import AtlasLabels, ImagesSource
from ..model.contrast_model import ContrastModel
from ..model.pseudo_t import smooth_variance_of
from ..model.stat_map import StatMap
from ..model.study import MaskedImages, Residuals
from ..noise.choice import choose_noise, choose_smoothness
from ..noise.noise_model import NoiseModel
from ..noise.smoothness import Smoothness
from ..options import LawOptions, Method, Options, SearchOptions
from ..summary import Summary, merge
from ..utils.threads import serial_blas

Table = tuple[pd.DataFrame, Summary]


def independence(
    data: MaskedImages,
    design: Design,
    calibrated: bool | None,
    method: Method | None,
    n_procs: int | None,
) -> tuple[Design, Summary]:
    """Find images that are alike and, if null maps will follow, join them in blocks."""
    may_join = bool(calibrated) or method == "flips"
    # BLAS's own threads would go on spinning, and slow the next step's.
    with serial_blas():
        return check_independence(data, design, may_join, n_procs)


def covariance(
    domain: Domain,
    residuals: Residuals | None,
    fwhm: np.ndarray | None,
    options: Annotated[Options, "covariance", "n_procs"],
) -> tuple[NoiseModel, Summary]:
    """Estimate, assume or load the noise's covariance."""
    return choose_noise(domain, residuals, fwhm, options)


def smoothness(
    domain: Domain,
    residuals: Residuals | None,
    noise: NoiseModel | None,
    calibrated: bool | None,
    method: Method | None,
) -> Smoothness:
    """Measure the noise's smoothness as SPM does. Null maps can do without it."""
    try:
        return choose_smoothness(domain, residuals, noise)
    except InputError:
        if not calibrated and method != "flips":
            raise
        return Smoothness.unknown(domain.n_voxels)


def smooth_variance(
    stat_map: StatMap, residuals: Residuals, smooth_variance: float
) -> tuple[StatMap, Summary]:
    """Replace the map by the pseudo-t or pseudo-F."""
    if not smooth_variance:
        return stat_map, {}
    return smooth_variance_of(stat_map, residuals, smooth_variance)


def gaussianize(stat_map: StatMap) -> StatMap:
    """Convert the map to z."""
    return stat_map.gaussianized()


def find_peaks(stat_map: StatMap, options: SearchOptions) -> Table:
    """List the peaks to test."""
    return tabulate_peaks(stat_map, options)


def fdr(peaks: pd.DataFrame, alpha: float) -> Table:
    """Add q_fdr and the verdict."""
    return add_fdr(peaks, alpha)


def main_peaks(
    peaks: pd.DataFrame, domain: Domain, options: Annotated[Options, "min_distance", "alpha"]
) -> Table:
    """List each peak under a main peak, and give the main ones their own q."""
    return add_main_peaks(peaks, domain, options)


def flip_clusters(
    clusters: pd.DataFrame,
    stat_map: StatMap,
    null_clusters: NullClusters,
    options: Annotated[Options, "cluster_threshold", "alpha"],
) -> Table:
    """Judge each cluster's size and mass by the null maps."""
    return judge_clusters(clusters, stat_map, null_clusters, options)


def calibration(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    residuals: Residuals | None,
    noise: NoiseModel,
    options: Annotated[LawOptions, "method", "kappa", "check_calibration"],
) -> Table:
    """Count the small p-values of null maps that are made from the residuals."""
    return peaks, check_calibration(stat_map, residuals, noise, options)


def regions(
    peaks: pd.DataFrame,
    mesh_sizes: Mapping[str, int] | None,
    domain: Domain | None,
    in_mni: bool | None,
    atlas: ImagesSource,
    atlas_labels: AtlasLabels | None,
) -> Table:
    """Name each peak's region."""
    loaded = load_atlas(atlas, atlas_labels)
    peaks, described = loaded.add_regions(peaks, mesh_sizes or {}, domain)
    return peaks, merge(loaded.describe_fit(domain, in_mni), described)


def effects(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    effect: np.ndarray,
    data: MaskedImages,
    design: Design | None,
    model: ContrastModel,
) -> tuple[pd.DataFrame, pd.DataFrame, Summary]:
    """Add each peak's effect, and tabulate the subjects' values there."""
    peaks, of_effects = add_robust_effects(peaks, stat_map, effect, data, model)
    values, of_subjects = tabulate_subjects(data, design, model.images_used, peaks)
    return peaks, values, merge(of_effects, of_subjects)


def correct_effects(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    model: ContrastModel,
    effect: np.ndarray,
    residuals: Residuals,
    options: Annotated[Options, "connectivity", "boundary", "seed", "n_procs"],
) -> Table:
    """Take out of each peak's effect what its selection has added."""
    return add_corrected_effects(peaks, stat_map, model, effect, residuals, options)
