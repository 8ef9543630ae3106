"""The false discovery rate of a table that is thinned to its main peaks.

Each study is a null study of a real cohort, with large effects planted in it. A finding is false
if the planted effect is 0 at its voxel or vertex.
"""

import numpy as np
import pandas as pd

from nipype_dlm.domains.domain import Domain
from nipype_dlm.inputs.designs import load_design
from nipype_dlm.options import Options
from nipype_dlm.pipeline import steps as pipeline
from nipype_dlm.pipeline.step import Products

from .contest import as_images
from .null_designs import KINDS, NullStudy
from .real_cohort import distances_to_effects

_KINDS = ("signed-24", "groups", "covariate")
_N_EFFECTS = 3
_EFFECT_Z = 6.0
_FLIPS = 500
_RTOL = 0.05
_FIT = pipeline.steps_named("fit", "covariance", "find_peaks")
_TESTS = pipeline.steps_named("flip_pvalues", "peak_pvalues", "fdr", "main_peaks")


def false_shares(
    study: NullStudy, domain: Domain, has_effect: np.ndarray, options: Options
) -> dict[tuple[str, str], float]:
    """Return the share of false findings, by method and by the kind of list."""
    data = as_images(study.values, domain)
    start = Products(data=data, design=load_design(data.names, study.matrix, contrast="EV1"))
    (found,) = pipeline.run_steps(_FIT, start, options)
    shares: dict[tuple[str, str], float] = {}
    for own in (options.changed(flips=0), options.changed(method="flips", flips=_FLIPS)):
        (tested,) = pipeline.run_steps(_TESTS, found, own)
        peaks = tested.peaks
        assert peaks is not None
        is_false = ~has_effect[domain.voxels_of(peaks)]
        lists = {
            "all peaks": peaks["significant"],
            "thinned by hand": peaks["significant"] & (peaks["main_peak"] == peaks["peak"]),
            "main peaks": peaks["q_fdr_main"] <= own.alpha,
        }
        for name, is_listed in lists.items():
            shares[own.method, name] = is_false[is_listed].sum() / max(is_listed.sum(), 1)
    return shares


def run_studies(
    cohort: np.ndarray, domain: Domain, kind: str, n_studies: int, radius: float, options: Options
) -> pd.DataFrame:
    """Return a row of :func:`false_shares` for each study."""
    rows = []
    for number in range(n_studies):
        rng = np.random.default_rng([options.seed, _KINDS.index(kind), number])
        distances = distances_to_effects(domain, _N_EFFECTS, rng).min(axis=1) / radius
        # A flat top has many true peaks, close together.
        profile = np.maximum(1 - distances**6, 0)
        study = KINDS[kind].make(cohort, rng).with_effect(profile, _EFFECT_Z)
        own = options.changed(seed=int(rng.integers(2**31)), rtol=_RTOL, n_procs=1)
        rows.append(false_shares(study, domain, profile > 0, own))
    return pd.DataFrame(rows)


def print_false_shares(
    values: np.ndarray, domain: Domain, n_studies: int, radius: float, options: Options
) -> None:
    """Print each list's false discovery rate, in each kind of study that the cohort allows."""
    cohort = values - values.mean(axis=0)
    for kind in _KINDS:
        if len(cohort) < KINDS[kind].fewest_subjects:
            continue
        shares = run_studies(cohort, domain, kind, n_studies, radius, options)
        print(KINDS[kind].description)
        for (method, listed), of_studies in shares.items():
            print(f"  {method}, {listed}: {of_studies.mean():.3f} +/- {of_studies.sem():.3f}")
