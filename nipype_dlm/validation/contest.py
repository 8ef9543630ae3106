"""One study, analysed by each of the methods."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .. import pipeline
from ..classical.random_field import RandomField
from ..design.base import Design
from ..domains.domain import Domain
from ..domains.lattice import Lattice
from ..domains.stack import Stack
from ..inference.peak_table import heights_of
from ..inputs.designs import load_design
from ..model.study import MaskedImages
from ..noise.smoothness import estimate_smoothness, resel_counts
from ..options import Options
from ..steps import Products
from .null_designs import NullStudy

ALPHA = 0.05
# With the observed order these make 100, so that a test at 0.05 is exact.
_PERMUTATIONS = 99
_RTOL = 0.05
_FIT = [pipeline.fit, pipeline.covariance, pipeline.find_peaks]
_THEORY = [pipeline.peak_pvalues, pipeline.fdr]
_CLUSTER_TESTS = {"size by RFT": "p_fwe_cluster", "size": "p_fwe_size", "mass": "p_fwe_mass"}
_FLIPS = [pipeline.flip_pvalues, pipeline.fdr]


@dataclass(frozen=True, eq=False)
class Findings:
    """The peaks' sites and, by method, which of them are significant."""

    sites: np.ndarray
    by_fwe: dict[str, np.ndarray]
    by_fdr: dict[str, np.ndarray]
    #: Whether a check failed under the default method.
    was_warned: bool


def analyse(study: NullStudy, lattice: Lattice, n_flips: int, seed: int) -> Findings:
    """By the pipeline's own steps, and by nilearn's permutation test."""
    data = as_images(study.values, lattice)
    start = Products(data=data, design=load_design(data.names, study.matrix, contrast="EV1"))
    options = Options(seed=seed, rtol=_RTOL, n_procs=1)
    (found,) = pipeline.run_steps(_FIT, start, options)
    (mcdlm,) = pipeline.run_steps([*_THEORY, pipeline.fwe, pipeline.assumptions], found, options)
    (rft,) = pipeline.run_steps(_THEORY, found, replace(options, method="rft"))
    (flips,) = pipeline.run_steps(_FLIPS, found, replace(options, method="flips", flips=n_flips))
    sites = lattice.sites_of(_peaks(found))
    p_fwe = {
        "MCDLM": _peaks(mcdlm)["p_fwe"].to_numpy(),
        "RFT": _rft_fwe(found, lattice),
        "flips": _peaks(flips)["p_fwe"].to_numpy(),
        "permutation": _permutation_fwe(study, seed)[sites],
    }
    with_fdr = {"MCDLM": mcdlm, "RFT": rft, "flips": flips}
    check = mcdlm.summary.get("assumption_check")
    return Findings(
        sites=sites,
        by_fwe={method: p <= ALPHA + 1e-12 for method, p in p_fwe.items()},
        by_fdr={
            method: _peaks(state)["significant"].to_numpy() for method, state in with_fdr.items()
        },
        was_warned=check is not None and not check["passed"],
    )


def _with_blocks(study: NullStudy, names: list[str]) -> Design:
    """Build the design of a user who declares any dependent rows as blocks."""
    if study.together is None:
        return load_design(names, study.matrix, contrast="EV1")
    return load_design(names, _as_table(study), None, "x0", uses_flips=True, blocks="together")


def _as_table(study: NullStudy) -> pd.DataFrame:
    return pd.DataFrame(study.matrix[:, :-1]).add_prefix("x").assign(together=study.together)


def analyse_related(study: NullStudy, lattice: Lattice, n_flips: int, seed: int) -> Findings:
    """Analyse dependent rows as a user would who declares that, and as one who does not.

    Each method's findings count as one peak, since the two analyses have different maps.
    """
    data = as_images(study.values, lattice)
    default = Options(seed=seed, rtol=_RTOL, n_procs=1)
    flips = replace(default, method="flips", flips=n_flips)
    if study.are_visits:
        table = _as_table(study)
        formula = " + ".join(table.columns[:-1])
        design = load_design(data.names, table, formula, "x0", subject="together")
        steps = [*_FIT, *_THEORY, pipeline.fwe]
    else:
        design = _with_blocks(study, data.names)
        steps = [pipeline.fit, pipeline.find_peaks, *_FLIPS]
    start = Products(data=data, design=design)
    (declared,) = pipeline.run_steps(steps, start, default if study.are_visits else flips)

    start = Products(data=data, design=load_design(data.names, study.matrix, contrast="EV1"))
    steps = [pipeline.independence, *_FIT, *_THEORY, pipeline.fwe]
    (undeclared,) = pipeline.run_steps(steps, start, default)
    tables = {"declared": _peaks(declared), "MCDLM": _peaks(undeclared)}
    return Findings(
        sites=np.zeros(1, int),
        by_fwe={
            name: np.array([(peaks["p_fwe"] <= ALPHA + 1e-12).any()])
            for name, peaks in tables.items()
        },
        by_fdr={name: np.array([peaks["significant"].any()]) for name, peaks in tables.items()},
        was_warned=not undeclared.summary.get("independence_check", {}).get("passed", True),
    )


def analyse_by_flips(study: NullStudy, lattice: Lattice, options: Options) -> Findings:
    """Test the peaks and the clusters of t and of the pseudo-t. Each verdict covers all the sites.

    Dependent rows are declared as blocks, which random field theory ignores.
    """
    data = as_images(study.values, lattice)
    design = _with_blocks(study, data.names)
    (fitted,) = pipeline.run_steps([pipeline.fit], Products(data=data, design=design), options)
    steps = [pipeline.smoothness, pipeline.smooth_variance, pipeline.find_peaks, *_FLIPS]
    steps += [pipeline.clusters, pipeline.flip_clusters]

    def marked(*tables: pd.DataFrame) -> np.ndarray:
        return np.isin(np.arange(lattice.n_sites), np.hstack(list(map(lattice.sites_of, tables))))

    by_fwe = {}
    by_fdr = {}
    for name, width in (("t", None), ("pseudo-t", options.smooth_variance)):
        (done,) = pipeline.run_steps(steps, fitted, replace(options, smooth_variance=width))
        peaks, clusters = _peaks(done), done.clusters
        assert clusters is not None
        by_fwe[f"{name}: peaks"] = marked(peaks[peaks["p_fwe"] <= ALPHA + 1e-12])
        by_fdr[f"{name}: peaks"] = marked(peaks[peaks["significant"]])
        for test, column in _CLUSTER_TESTS.items():
            if column in clusters:
                found = clusters[clusters[column] <= ALPHA + 1e-12]
                within = peaks[peaks["cluster"].isin(found["cluster"])]
                by_fwe[f"{name}: {test}"] = marked(found, within)
    return Findings(np.arange(lattice.n_sites), by_fwe, by_fdr, was_warned=False)


def as_images(rows: np.ndarray, domain: Domain) -> MaskedImages:
    """Give rows of values names that say nothing of whose they are."""
    names = [f"subject {n + 1}" for n in range(len(rows))]
    return MaskedImages(Stack(rows), domain, names)


def _peaks(state: Products) -> pd.DataFrame:
    assert state.peaks is not None
    return state.peaks


def _rft_fwe(state: Products, lattice: Lattice) -> np.ndarray:
    """As in SPM: the lesser of random field theory's p-value and Bonferroni's."""
    assert state.residuals is not None
    assert state.stat_map is not None
    statistic = state.stat_map.statistic
    heights = heights_of(_peaks(state))
    fwhm = estimate_smoothness(state.residuals.stack, lattice.box).fwhm
    by_theory = RandomField(statistic, resel_counts(lattice.box, fwhm)).p_fwe_peak(heights)
    return np.minimum(by_theory, lattice.n_sites * np.exp(statistic.logsf(heights)))


def _permutation_fwe(study: NullStudy, seed: int) -> np.ndarray:
    """At each site, by the function behind nilearn's non_parametric_inference."""
    from nilearn.mass_univariate import permuted_ols

    nuisance = study.matrix[:, 1:-1]
    with warnings.catch_warnings(action="ignore"):
        found = permuted_ols(
            study.matrix[:, :1],
            study.values,
            nuisance if nuisance.size else None,
            n_perm=_PERMUTATIONS,
            two_sided_test=False,
            random_state=seed,
            output_type="dict",
        )
    return 10 ** -found["logp_max_t"][0]
