"""The p-values on a mesh, in Gaussian null studies that have a real cohort's covariance."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nipype_dlm.domains.stack import Stack
from nipype_dlm.domains.surface import SurfaceDomain
from nipype_dlm.inference.peak_table import heights_of, tabulate_peaks
from nipype_dlm.inference.rotation_check import pooled_share
from nipype_dlm.inference.theory import TheoryNull
from nipype_dlm.model.stat_map import StatMap
from nipype_dlm.model.statistic import Statistic
from nipype_dlm.model.study import MaskedImages
from nipype_dlm.noise.noise_model import NoiseModel
from nipype_dlm.noise.surface_noise import estimate_on_surface, surface_roughness
from nipype_dlm.options import Options

ALPHA = 0.05
#: Studies that share their residuals, and so the costly laws, and differ in their mean.
STUDIES_PER_ESTIMATE = 12
_RTOL = 0.03


@dataclass(frozen=True, eq=False)
class SurfaceCalibration:
    """Shares of peaks below 0.05, over 0.05: of all, then by thirds from smooth to rough."""

    ratios: np.ndarray
    errors: np.ndarray
    #: The share of the tests, one in each direction for each study, that found anything.
    family_wise: float


def calibrate(
    cohort: MaskedImages, n_subjects: int, n_estimates: int, seed: int
) -> SurfaceCalibration:
    """Random mixtures of the centred subjects are Gaussian, with the cohort's own covariance."""
    domain = cohort.domain
    assert isinstance(domain, SurfaceDomain)
    values = np.array(list(cohort.stack), float)
    values -= values.mean(axis=0)
    roughness = surface_roughness(Stack(values), domain)
    third_of_vertex = np.digitize(roughness, np.quantile(roughness, [1 / 3, 2 / 3]))
    rng = np.random.default_rng([seed, n_subjects])
    statistic = Statistic.from_df(n_subjects - 1)
    below = np.zeros((n_estimates, 4))
    totals = np.zeros((n_estimates, 4))
    family_wise = []
    for row in range(n_estimates):
        residuals = rng.standard_normal((n_subjects, len(values))) @ values
        residuals -= residuals.mean(axis=0)
        covariance, _ = estimate_on_surface(Stack(residuals), domain, n_subjects - 1)
        # A Gaussian sample's mean is independent of its residuals.
        means = rng.standard_normal((STUDIES_PER_ESTIMATE, len(values))) @ values
        maps = [StatMap(t, statistic, domain) for t in means / residuals.std(axis=0, ddof=1)]
        options = Options(two_sided=True, seed=row, rtol=_RTOL)
        peaks = pd.concat([tabulate_peaks(null_map, options)[0] for null_map in maps])
        null = TheoryNull(maps[0], NoiseModel(covariance, domain), options.changed(two_sided=False))
        # A peak's p-value is never below a vertex's, so low peaks need none.
        is_below = heights_of(peaks) > statistic.isf(ALPHA)
        is_below[is_below] = null.p_peak(peaks[is_below]).p <= ALPHA
        thirds = third_of_vertex[domain.voxels_of(peaks)]
        below[row] = [is_below.sum(), *np.bincount(thirds, is_below, 3)]
        totals[row] = [len(peaks), *np.bincount(thirds, minlength=3)]
        height = null.p_fwe(peaks[:0]).height
        family_wise += [
            (sign * null_map.values).max() >= height for null_map in maps for sign in (1, -1)
        ]
    shares = np.hstack([pooled_share(below[:, [part]], totals[:, part]) for part in range(4)])
    return SurfaceCalibration(shares[0] / ALPHA, shares[1] / ALPHA, float(np.mean(family_wise)))


def print_calibration(cohort: MaskedImages, sizes: list[int], n_estimates: int, seed: int) -> None:
    """Print a row of a table for each number of subjects."""
    print("| subjects | all peaks | smoothest third | middle | roughest | family-wise error |")
    print("| --- " * 6 + "|")
    for n_subjects in sizes:
        found = calibrate(cohort, n_subjects, n_estimates, seed)
        cells = [f"{r:.2f} ± {e:.2f}" for r, e in zip(found.ratios, found.errors, strict=True)]
        print(f"| {n_subjects} | {' | '.join(cells)} | {found.family_wise:.3f} |", flush=True)
