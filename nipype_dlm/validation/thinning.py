"""The false discovery rate of a table that is thinned to its main peaks.

python -m nipype_dlm.validation.thinning IMAGE... [--mask MASK] [--mesh FILE] [--every N]

Each study is a null study of a real cohort, with large effects planted in it. A finding is false
if the planted effect is 0 at its voxel or vertex.
"""

from argparse import ArgumentParser
from dataclasses import replace

import numpy as np
import pandas as pd

from ..domains.domain import Domain
from ..inputs.designs import load_design
from ..options import Options
from ..pipeline import steps as pipeline
from ..pipeline.arguments import start_group
from ..pipeline.step import Products
from ..utils.threads import serial_blas
from .contest import as_images
from .null_designs import KINDS, NullStudy
from .real_cohort import distances_to_effects, read_values

_KINDS = ("signed-24", "groups", "covariate")
_N_EFFECTS = 3
_EFFECT_Z = 6.0
_FLIPS = 500
_RTOL = 0.05
_FIT = [pipeline.fit, pipeline.covariance, pipeline.find_peaks]
_TESTS = [pipeline.flip_pvalues, pipeline.peak_pvalues, pipeline.fdr, pipeline.main_peaks]


def false_shares(
    study: NullStudy, domain: Domain, has_effect: np.ndarray, options: Options
) -> dict[tuple[str, str], float]:
    """Return the share of false findings, by method and by the kind of list."""
    data = as_images(study.values, domain)
    start = Products(data=data, design=load_design(data.names, study.matrix, contrast="EV1"))
    (found,) = pipeline.run_steps(_FIT, start, options)
    shares: dict[tuple[str, str], float] = {}
    for own in (replace(options, flips=0), replace(options, method="flips", flips=_FLIPS)):
        (tested,) = pipeline.run_steps(_TESTS, found, own)
        peaks = tested.peaks
        assert peaks is not None
        is_false = ~has_effect[domain.sites_of(peaks)]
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
        own = replace(options, seed=int(rng.integers(2**31)), rtol=_RTOL, n_procs=1)
        rows.append(false_shares(study, domain, profile > 0, own))
    return pd.DataFrame(rows)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="+")
    parser.add_argument("--mask")
    parser.add_argument("--mesh", action="append")
    parser.add_argument("--every", type=int, default=1, help="take every Nth voxel")
    parser.add_argument("--studies", type=int, default=300, help="of each kind")
    parser.add_argument("--radius", type=float, default=30.0, help="of the effects, in mm")
    parser.add_argument("--min-distance", type=float, default=Options.min_distance)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    given, options = start_group(vars(arguments))
    values, domain = read_values(given, arguments.every, options)
    cohort = values - values.mean(axis=0)
    with serial_blas():
        for kind in (kind for kind in _KINDS if KINDS[kind].fewest_subjects <= len(cohort)):
            shares = run_studies(cohort, domain, kind, arguments.studies, arguments.radius, options)
            print(KINDS[kind].description)
            for (method, listed), of_studies in shares.items():
                print(f"  {method}, {listed}: {of_studies.mean():.3f} +/- {of_studies.sem():.3f}")


if __name__ == "__main__":
    main()
