"""The last step: from what the others gave to one contrast's result."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..design.base import Design
from ..domains.domain import Domain
from ..domains.surface import SurfaceDomain
from ..inference.corrected_effects import add_empty_effects
from ..model.stat_map import StatMap, to_z_map
from ..model.study import Residuals
from ..noise.noise_model import NoiseModel
from ..summary import Summary, merge
from .result import EFFECT_MAP, Z_MAP, ContrastResult, complete_summary


def gather_result(
    peaks: pd.DataFrame,
    clusters: pd.DataFrame | None,
    subject_values: pd.DataFrame | None,
    domain: Domain,
    stat_map: StatMap,
    z_map: StatMap | None,
    effect: np.ndarray | None,
    maps: Mapping[str, np.ndarray] | None,
    residuals: Residuals | None,
    noise: NoiseModel,
    design: Design | None,
    summary: Summary,
    save_residuals: bool,
    no_effect_correction: bool,
) -> ContrastResult:
    """Gather each contrast's tables, maps and summary, for their files."""
    if effect is None and not no_effect_correction:
        peaks, why_empty = add_empty_effects(peaks, stat_map)
        summary = merge(summary, why_empty)
    images = {ending: domain.to_image(values) for ending, values in (maps or {}).items()}
    if not stat_map.statistic.is_pseudo:
        images[Z_MAP] = (z_map or to_z_map(stat_map)).to_image()
    if effect is not None:
        images[EFFECT_MAP] = domain.to_image(effect[0] if len(effect) == 1 else effect)
    return ContrastResult(
        peaks=peaks,
        summary=complete_summary(summary, stat_map, len(peaks), noise),
        stat_img=stat_map.to_image(),
        maps=images,
        mask_img=domain.to_image(np.ones(domain.n_voxels, bool)),
        covariance=noise.covariance,
        design=None if design is None else design.table,
        clusters=clusters,
        subject_values=subject_values,
        kept_residuals=residuals if save_residuals else None,
        surface=domain if isinstance(domain, SurfaceDomain) else None,
    )
