"""Gaussian theory, by the whole pipeline, on simulated cohorts in a grey-matter mask."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
from nibabel.nifti1 import Nifti1Image

from ..api import peak_inference
from ..domains.lattice import make_image
from ..domains.neighborhoods import cropped
from ..domains.template import MNI_3MM
from ..errors import AnalysisWarning
from ..inference.fdr import benjamini_hochberg
from ..inference.peak_table import add_peak_pvalues
from ..inference.rotation_check import LEVELS, pooled_share
from ..inference.theory import TheoryNull
from ..inputs.masks import load_mask
from ..model.stat_map import StatMap
from ..model.statistic import Statistic
from ..noise.noise_model import NoiseModel
from ..noise.simulation import GaussianNoise
from ..results import PeakResult
from .measurements import Curve, Detection, Detections, Estimate, FamilyWise, NullShares

_FWHM_VOXELS = 3.0
_ALPHA = 0.05
_N_EFFECTS = 20
_EFFECT_RADIUS = 3.0
# At its centre, an effect's expected t has the tail probability of this z.
_EFFECT_Z = 3.5


class _Cohorts:
    """Draws cohorts of one size and analyses them, all from one stream of random numbers."""

    def __init__(self, n_subjects: int, seed: int) -> None:
        self.mask = cropped(load_mask("gm", MNI_3MM).inside)
        self.n_subjects = n_subjects
        self.statistic = Statistic.from_df(n_subjects - 1)
        self.rng = np.random.default_rng(seed)
        self._noise = GaussianNoise(self.mask.shape, fwhm=_FWHM_VOXELS)
        mask_image = make_image(self.mask, MNI_3MM.affine)
        self._by_theory = partial(peak_inference, mask=mask_image, flips=0, rtol=0.03, n_procs=1)

    def draw(self, effect: np.ndarray | float = 0.0) -> list[Nifti1Image]:
        fields = self._noise.draw(self.n_subjects, self.rng) + np.float32(effect)
        return [make_image(field, MNI_3MM.affine) for field in fields]

    def analyse(
        self, images: list[Nifti1Image], covariance: str = "stationary", above: float | None = None
    ) -> PeakResult:
        """``above`` is a height threshold."""
        seed = int(self.rng.integers(2**31))
        with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
            return self._by_theory(images, covariance=covariance, height_threshold=above, seed=seed)

    def p_values(self, result: PeakResult) -> dict[str, np.ndarray]:
        """The same peaks' p-values with exact edges, the interior law and continuous RFT."""
        domain = result.domain
        stat_map = StatMap(domain.values_of(result.stat_img), self.statistic, domain)
        noise = NoiseModel(result.covariance, domain)
        interior = result.settings.changed(boundary="interior")
        rft = result.settings.changed(method="rft")
        tables = {"exact": result.peaks}
        for name, options in [("interior", interior), ("rft", rft)]:
            null = TheoryNull(stat_map, noise, options)
            tables[name] = add_peak_pvalues(result.peaks, self.statistic, null)[0]
        return {name: table["p_peak"].to_numpy() for name, table in tables.items()}


def null_peaks(n_subjects: int, n_studies: int, seed: int) -> NullShares:
    """The share of null peaks below each level."""
    cohorts = _Cohorts(n_subjects, seed)
    # For each method, a row per study and a column per level.
    counts: dict[str, list[np.ndarray]] = defaultdict(list)
    totals = []
    for _ in range(n_studies):
        images = cohorts.draw()
        p_values = cohorts.p_values(cohorts.analyse(images))
        local = cohorts.analyse(images, covariance="local")
        p_values["local"] = local.peaks["p_peak"].to_numpy()
        for name, p in p_values.items():
            counts[name].append((p[:, None] <= LEVELS).sum(axis=0))
        totals.append(len(p_values["exact"]))
    methods = {}
    for name, rows in counts.items():
        share, se = pooled_share(np.array(rows), np.array(totals))
        methods[name] = Curve(share=share.tolist(), se=se.tolist())
    return NullShares(n_peaks=sum(totals), methods=methods)


def family_wise(n_subjects: int, n_studies: int, seed: int) -> FamilyWise:
    """The share of null studies with any p_fwe at or below alpha."""
    cohorts = _Cohorts(n_subjects, seed)
    # A threshold spares the p-values of low peaks, and does not change p_fwe.
    high = float(cohorts.statistic.isf(1e-5))
    errors = []
    for _ in range(n_studies):
        peaks = cohorts.analyse(cohorts.draw(), above=high).peaks
        errors.append(bool((peaks["p_fwe"] <= _ALPHA).any()))
    return FamilyWise(**_mean(errors))


def planted_effects(n_subjects: int, n_studies: int, seed: int) -> Detections:
    """The false discovery rate, and the share of effects found.

    A significant peak is false if no effect reaches its own voxel.
    """
    cohorts = _Cohorts(n_subjects, seed)
    # With noise of unit variance, an effect of size d has an expected t of about d sqrt(n).
    t = cohorts.statistic.from_z(np.array([_EFFECT_Z]))[0]
    size = t / np.sqrt(n_subjects)
    inside = np.argwhere(cohorts.mask)
    false_shares: dict[str, list[float]] = defaultdict(list)
    found_shares: dict[str, list[float]] = defaultdict(list)
    for _ in range(n_studies):
        centres = cohorts.rng.choice(inside, _N_EFFECTS, replace=False)
        # Each effect is a paraboloid that falls to 0 at its radius.
        nearest = _distances(inside, centres).min(axis=1)
        effect = np.zeros(cohorts.mask.shape)
        effect[cohorts.mask] = size * np.maximum(1 - (nearest / _EFFECT_RADIUS) ** 2, 0)

        result = cohorts.analyse(cohorts.draw(effect))
        voxels = result.peaks[["i", "j", "k"]].to_numpy()
        in_reach = _distances(voxels, centres) < _EFFECT_RADIUS
        for name, p in cohorts.p_values(result).items():
            hits = in_reach[benjamini_hochberg(p) <= _ALPHA]
            n_false = (~hits.any(axis=1)).sum()
            false_shares[name].append(n_false / max(len(hits), 1))
            found_shares[name].append(hits.any(axis=0).mean())
    methods = {
        name: Detection(fdr=_mean(false_shares[name]), power=_mean(found_shares[name]))
        for name in false_shares
    }
    return Detections(methods=methods)


def _distances(voxels: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """A row per voxel, and a column per centre."""
    return np.linalg.norm(voxels[:, None] - centres, axis=2)


def _mean(values: Sequence[float]) -> Estimate:
    se = np.std(values, ddof=1) / np.sqrt(len(values))
    return Estimate(mean=float(np.mean(values)), se=float(se))
