"""How well effects at peaks replicate: in random splits of a cohort, and under a known truth."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from tqdm import tqdm

from nipype_dlm.design.base import Design
from nipype_dlm.design.linear_model import LinearModel
from nipype_dlm.domains.domain import Domain
from nipype_dlm.errors import InputError
from nipype_dlm.inference.corrected_effects import HighestPeaks
from nipype_dlm.inputs.designs import load_design
from nipype_dlm.options import Options
from nipype_dlm.pipeline import steps as pipeline
from nipype_dlm.pipeline.step import Products
from nipype_dlm.utils.threads import serial_blas
from nipype_dlm.validation.markdown import markdown_table

from .contest import as_images
from .null_designs import mixed

N_PEAKS = 40
_FEWEST_LEFT_OUT = 8
_N_BOOTSTRAPS = 100
_N_KNOWN = 24
_N_BLOBS = 10
# A blob's SD, as a share of the mask's length: about 8 mm in a brain.
_BLOB_WIDTH = 0.05
_STEPS = pipeline.steps_named("fit", "find_peaks", "effects", "correct_effects")


@dataclass(frozen=True, eq=False)
class RealCohort:
    """A row of values for each subject."""

    values: np.ndarray
    domain: Domain


def check_sizes(n_subjects: int, n_chosen: int) -> None:
    """Refuse a cohort that is too small to split, or to draw the studies of known truth from."""
    needed = max(n_chosen + _FEWEST_LEFT_OUT, _N_KNOWN)
    if n_subjects < needed or n_chosen < _FEWEST_LEFT_OUT:
        raise InputError(
            f"Splits of {n_chosen} need a cohort of {needed}, with {_FEWEST_LEFT_OUT} or more on "
            f"either side, and there are {n_subjects} images. Give more, or another --subjects."
        )


def effect_tables(cohort: RealCohort, n_chosen: int, n_studies: int, options: Options) -> str:
    """Run both kinds of study, and return their tables in Markdown."""
    rng = np.random.default_rng(options.seed)
    with serial_blas():
        errors = pd.concat(_split(cohort, n_chosen, rng, options) for _ in _progress(n_studies))
        known = pd.concat(
            _known_truth(cohort, design, truth, rng, options).assign(design=design, truth=truth)
            for _ in _progress(n_studies)
            for design in DESIGNS
            for truth in _TRUTHS
        )
    parts = [
        f"{n_studies} splits: {n_chosen} subjects choose the {N_PEAKS} highest peaks, and the "
        f"other {len(cohort.values) - n_chosen} measure them. Effects are in SDs.",
        markdown_table(*_split_rows(errors)),
        f"{n_studies} studies of {_N_KNOWN} real subjects with a known truth. Over the "
        f"{N_PEAKS} highest peaks: the coverage of our interval (and of the effect ± 2 SE), its "
        "median width, and the bias left (and before), in SEs.",
        markdown_table(*_coverage_rows(known)),
    ]
    return "\n\n".join(parts) + "\n"


def _progress(n_studies: int) -> Iterator[int]:
    return iter(tqdm(range(n_studies), "Studies", leave=False, disable=None))


def _analysed(
    rows: np.ndarray, domain: Domain, design: Design | None, options: Options
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the highest peaks, by the pipeline's own steps, and their voxels."""
    data = as_images(rows, domain)
    start = Products(data=data, design=design or load_design(data.names))
    (done,) = pipeline.run_steps(_STEPS, start, options)
    if reason := done.summary["effects"].get("why_not_corrected"):
        raise InputError(f"The effects of this cohort cannot be corrected. {reason}")
    assert done.peaks is not None
    peaks = done.peaks.head(N_PEAKS)
    return peaks, domain.voxels_of(peaks)


def _split(
    cohort: RealCohort, n_chosen: int, rng: np.random.Generator, options: Options
) -> pd.DataFrame:
    """Return each estimate's excess over what the subjects who were left out show."""
    order = rng.permutation(len(cohort.values))
    chosen = cohort.values[order[:n_chosen]]
    peaks, voxels = _analysed(chosen, cohort.domain, None, _reseeded(options, rng))
    others = cohort.values[order[n_chosen:]][:, voxels].astype(float)
    sd = cohort.values[:, voxels].std(axis=0, ddof=1)
    bias_of_effect, bias_of_d = published_biases(chosen, cohort.domain, len(voxels), rng)
    estimates = {
        "plain": (peaks["effect"], peaks["cohens_d"]),
        "Davenport and Nichols": (
            peaks["effect"] - bias_of_effect,
            unbiased_d(chosen[:, voxels]) - bias_of_d,
        ),
        "ours": (peaks["effect_corrected"], peaks["cohens_d_corrected"]),
    }
    return pd.concat(
        pd.DataFrame(
            {
                "estimate": name,
                "effect": (effect - others.mean(axis=0)) / sd,
                "d": d - unbiased_d(others),
            }
        )
        for name, (effect, d) in estimates.items()
    )


def unbiased_d(rows: np.ndarray) -> np.ndarray:
    """Return each column's Cohen's d, with Hedges' correction for a small sample."""
    sd = rows.std(axis=0, ddof=1)
    d = np.divide(rows.mean(axis=0), sd, out=np.zeros_like(sd), where=sd > 0)
    return d * (1 - 3 / (4 * (len(rows) - 1) - 1))


def published_biases(
    rows: np.ndarray, domain: Domain, n_peaks: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the bias of the mean and of d at each rank, by Davenport and Nichols' bootstrap."""
    search = HighestPeaks(domain.neighbors(26), domain.n_voxels, skip_edge=False)
    mean = rows.mean(axis=0)
    d = unbiased_d(rows)
    lowest = np.quantile(d, 0.9)
    biases = np.zeros((2, n_peaks))
    for _ in range(_N_BOOTSTRAPS):
        redrawn = rng.choice(rows, len(rows))
        redrawn_d = unbiased_d(redrawn)
        (voxels,) = search.highest(redrawn_d[None], n_peaks, lowest)
        biases += [redrawn[:, voxels].mean(axis=0) - mean[voxels], redrawn_d[voxels] - d[voxels]]
    return biases[0] / _N_BOOTSTRAPS, biases[1] / _N_BOOTSTRAPS


@dataclass(frozen=True, eq=False)
class _Plan:
    """A table whose column x carries the effect, and the noise of its images."""

    table: pd.DataFrame
    noise: np.ndarray
    formula: str = "x"
    subject: str | None = None
    blocks: str | None = None


_ROW = np.arange(_N_KNOWN)
_IS_FEW = 1.0 * (_ROW < _N_KNOWN // 3)


def _with_baselines(noise: np.ndarray, rng: np.random.Generator) -> _Plan:
    """Let each subject's noise be one person's difference, around another subject's."""
    table = pd.DataFrame({"x": np.tile([0, 1], _N_KNOWN), "who": _ROW.repeat(2)})
    halves = (table[["x"]].to_numpy() - 0.5) * np.sqrt(2) * noise.repeat(2, axis=0)
    return _Plan(table, rng.permutation(noise).repeat(2, axis=0) + halves, "who + x", "who")


#: From real subjects' noise.
DESIGNS: dict[str, Callable[[np.ndarray, np.random.Generator], _Plan]] = {
    "one sample": lambda noise, rng: _Plan(pd.DataFrame({"x": 1.0 + 0 * _ROW}), noise, "0 + x"),
    "two groups": lambda noise, rng: _Plan(pd.DataFrame({"x": _ROW % 2}), noise),
    "8 with 1.5 times the SD, and 16": lambda noise, rng: _Plan(
        pd.DataFrame({"x": _IS_FEW}), noise * (1 + _IS_FEW[:, None] / 2)
    ),
    "a covariate": lambda noise, rng: _Plan(pd.DataFrame({"x": rng.normal(size=_N_KNOWN)}), noise),
    "24 pairs": _with_baselines,
    "12 pairs": lambda noise, rng: _Plan(
        pd.DataFrame({"x": _ROW % 2, "who": _ROW // 2}),
        mixed(noise, _ROW // 2, 0.6),
        "who + x",
        subject="who",
    ),
    "one sample of 12 families": lambda noise, rng: _Plan(
        pd.DataFrame({"x": 1.0 + 0 * _ROW, "family": _ROW // 2}),
        mixed(noise, _ROW // 2, 0.4),
        "0 + x",
        blocks="family",
    ),
}
#: Each truth's size in standard errors: the blobs' height, or the SD of a real map's pattern.
_TRUTHS = {"no effect": 0.0, "weak blobs": 2.5, "strong blobs": 6.0, "a real map": 1.5}


def _known_truth(
    cohort: RealCohort, design_name: str, truth: str, rng: np.random.Generator, options: Options
) -> pd.DataFrame:
    """Add an effect to real subjects with random signs, and measure the errors in SEs."""
    mean = cohort.values.mean(axis=0)
    sd = cohort.values.std(axis=0)
    drawn = rng.choice(cohort.values, _N_KNOWN, replace=False) - mean
    plan = DESIGNS[design_name](drawn * rng.choice([-1, 1], (_N_KNOWN, 1)), rng)
    names = as_images(plan.noise, cohort.domain).names
    design = load_design(
        names,
        plan.table,
        plan.formula,
        "x",
        uses_flips=True,
        subject=plan.subject,
        blocks=plan.blocks,
    )
    if truth == "a real map":
        pattern = (mean - mean.mean()) / sd
        pattern /= pattern.std()
    else:
        pattern = _blobs(cohort.domain, rng)
    estimator = LinearModel(design.values).estimators(design.contrasts[0].weights)
    effect = _TRUTHS[truth] * pattern * sd * np.linalg.norm(estimator)
    rows = plan.noise + np.outer(plan.table["x"], effect)
    peaks, voxels = _analysed(rows, cohort.domain, design, _reseeded(options, rng))
    estimates = peaks[["effect", "effect_corrected", "effect_low", "effect_high"]]
    return estimates.sub(effect[voxels], axis=0).div(peaks["effect_se"], axis=0)


def _blobs(domain: Domain, rng: np.random.Generator) -> np.ndarray:
    places = domain.positions(np.arange(domain.n_voxels))
    width = _BLOB_WIDTH * np.ptp(places, axis=0).max()
    distances = np.min(
        [np.square(places - centre).sum(axis=1) for centre in rng.choice(places, _N_BLOBS)], axis=0
    )
    return np.exp(-distances / (2 * width**2))


def _reseeded(options: Options, rng: np.random.Generator) -> Options:
    return options.changed(seed=int(rng.integers(2**31)))


def _split_rows(errors: pd.DataFrame) -> Iterator[list[str]]:
    yield ["estimate", "effect: bias", "effect: RMS error", "d: bias", "d: RMS error"]
    for name, own in errors.groupby("estimate", sort=False):
        cells = [
            cell
            for error in (own["effect"], own["d"])
            for cell in (f"{error.mean():.2f}", f"{np.sqrt(np.mean(error**2)):.2f}")
        ]
        yield [str(name), *cells]


def _coverage_rows(known: pd.DataFrame) -> Iterator[list[str]]:
    yield ["design", *_TRUTHS, "the highest peak, over all four"]
    for design, of_design in known.groupby("design", sort=False):
        cells = []
        for _, own in of_design.groupby("truth", sort=False):
            width = (own["effect_high"] - own["effect_low"]).median()
            cells.append(
                f"{_coverage(own):.0%} ({np.mean(own['effect'].abs() <= 2):.0%}), {width:.1f}, "
                f"{own['effect_corrected'].mean():.1f} ({own['effect'].mean():.1f})"
            )
        highest = of_design.loc[[0]]
        yield [
            str(design),
            *cells,
            f"{_coverage(highest):.0%}, {highest['effect_corrected'].mean():.1f}",
        ]


def _coverage(errors: pd.DataFrame) -> float:
    return float(np.mean((errors["effect_low"] <= 0) & (errors["effect_high"] >= 0)))
