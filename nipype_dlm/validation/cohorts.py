"""The whole pipeline on simulated cohorts in a grey-matter mask."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..api import peak_inference
from ..demo import MNI_3MM
from ..domains.lattice import make_image
from ..domains.neighborhoods import cropped
from ..errors import AnalysisWarning
from ..inference.calibration import LEVELS, pooled_share
from ..inference.fdr import benjamini_hochberg
from ..inference.pvalues import add_peak_pvalues
from ..inference.theory import TheoryNull
from ..io.masks import load_mask
from ..model.stat_map import StatMap
from ..model.statistic import Statistic
from ..noise.simulation import GaussianNoise
from ..noise.site_classes import NoiseModel
from ..results import PeakResult

_FWHM_VOXELS, _ALPHA = 3.0, 0.05
_N_EFFECTS, _EFFECT_RADIUS = 20, 3.0
# At its centre, an effect's expected t has the tail probability of this z.
_EFFECT_Z = 3.5
_OPTIONS: dict[str, Any] = {"rtol": 0.03, "n_procs": 1}
_VARIANTS: dict[str, dict[str, Any]] = {
    "interior": {"boundary": "interior"},
    "rft": {"method": "rft"},
}
Record = dict[str, Any]


class _Cohorts:
    def __init__(self, n_subjects: int, seed: int) -> None:
        self.mask = cropped(load_mask("gm", MNI_3MM).inside)
        self.n_subjects, self.rng = n_subjects, np.random.default_rng(seed)
        self._noise = GaussianNoise(self.mask.shape, fwhm=_FWHM_VOXELS)

    def draw(self, effect: np.ndarray | float = 0.0) -> list[Any]:
        fields = self._noise.draw(self.n_subjects, self.rng) + np.float32(effect)
        return [make_image(field, MNI_3MM.affine) for field in fields]

    def analyse(self, images: list[Any], **options: Any) -> PeakResult:
        mask, seed = make_image(self.mask, MNI_3MM.affine), int(self.rng.integers(2**31))
        with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
            return peak_inference(images, mask, seed=seed, **_OPTIONS, **options)

    def p_values(self, result: PeakResult) -> dict[str, np.ndarray]:
        """The same peaks' p-values with exact edges, the interior law and continuous RFT."""
        statistic = Statistic.from_df(self.n_subjects - 1)
        domain = result.domain
        stat_map = StatMap(domain.values_of(result.stat_img), statistic, domain)
        noise = NoiseModel(result.covariance, domain)
        tables = {"exact": result.peaks}
        for name, changes in _VARIANTS.items():
            null = TheoryNull(stat_map, noise, replace(result.settings, **changes))
            tables[name] = add_peak_pvalues(result.peaks, statistic, null)[0]
        return {name: table["p_peak"].to_numpy() for name, table in tables.items()}


def null_peaks(n_subjects: int, n_studies: int, seed: int) -> Record:
    """The share of null peaks below each level."""
    cohorts, counts, totals = _Cohorts(n_subjects, seed), [], []
    for _ in range(n_studies):
        images = cohorts.draw()
        p = cohorts.p_values(cohorts.analyse(images))
        p["local"] = cohorts.analyse(images, covariance="local").peaks["p_peak"].to_numpy()
        counts.append([(values[:, None] <= LEVELS).sum(axis=0) for values in p.values()])
        totals.append(len(p["exact"]))
    shares = [pooled_share(each, np.array(totals)) for each in np.swapaxes(counts, 0, 1)]
    methods = {
        name: {"share": s.tolist(), "se": se.tolist()}
        for name, (s, se) in zip(p, shares, strict=True)
    }
    return {"n_peaks": sum(totals), "methods": methods}


def family_wise(n_subjects: int, n_studies: int, seed: int) -> Record:
    """The share of null studies with any p_fwe at or below alpha."""
    cohorts, errors = _Cohorts(n_subjects, seed), []
    # A threshold spares the p-values of low peaks, and does not change p_fwe.
    high = float(Statistic.from_df(n_subjects - 1).isf(1e-5))
    for _ in range(n_studies):
        peaks = cohorts.analyse(cohorts.draw(), height_threshold=high).peaks
        errors.append(bool((peaks["p_fwe"] <= _ALPHA).any()))
    return _mean(errors)


def planted_effects(n_subjects: int, n_studies: int, seed: int) -> Record:
    """The false discovery rate, and the share of effects found.

    A significant peak is false if no effect reaches its own voxel.
    """
    cohorts, outcomes = _Cohorts(n_subjects, seed), []
    t = Statistic.from_df(n_subjects - 1).from_z(np.array([_EFFECT_Z]))[0]
    inside = np.argwhere(cohorts.mask)
    for _ in range(n_studies):
        centres = cohorts.rng.choice(inside, _N_EFFECTS, replace=False)
        distance = np.linalg.norm(inside[:, None] - centres, axis=2).min(axis=1)
        effect = np.zeros(cohorts.mask.shape)
        effect[cohorts.mask] = (
            t / np.sqrt(n_subjects) * np.maximum(1 - (distance / _EFFECT_RADIUS) ** 2, 0)
        )
        result = cohorts.analyse(cohorts.draw(effect))
        voxels = result.peaks[["i", "j", "k"]].to_numpy()
        hits = np.linalg.norm(voxels[:, None] - centres, axis=2) < _EFFECT_RADIUS
        found = {
            name: hits[benjamini_hochberg(p) <= _ALPHA]
            for name, p in cohorts.p_values(result).items()
        }
        outcomes.append(
            [
                ((~h.any(axis=1)).sum() / max(len(h), 1), h.any(axis=0).mean())
                for h in found.values()
            ]
        )
    by_method = zip(found, np.transpose(outcomes, (1, 2, 0)), strict=True)
    return {
        "methods": {
            name: {"fdr": _mean(fdr), "power": _mean(power)} for name, (fdr, power) in by_method
        }
    }


def _mean(values: Any) -> Record:
    return {
        "mean": float(np.mean(values)),
        "se": float(np.std(values, ddof=1) / np.sqrt(len(values))),
    }
