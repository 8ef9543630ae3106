"""The step that fits the model. It lies here as it also opens a finished analysis's own maps."""

from typing import NamedTuple

import numpy as np

from ..design.base import Design
from ..design.blocks import count_sample
from ..domains.domain import Domain
from ..inputs.refit import compare_with_original
from ..model.glm import fit_glm
from ..model.stat_map import StatMap
from ..model.study import ContrastModel, MaskedImages, Residuals
from ..summary import Summary, merge


class FittedContrast(NamedTuple):
    """One contrast's map, and what its null maps are made from."""

    stat_map: StatMap
    effect: np.ndarray
    residuals: Residuals
    model: ContrastModel
    domain: Domain
    summary: Summary


def fit_model(
    data: MaskedImages,
    design: Design,
    calibrated: bool | None,
    null_value: float | None,
    n_procs: int | None,
) -> list[FittedContrast]:
    """Fit the group model by least squares at each voxel, and test each contrast."""
    fits = fit_glm(data, design, null_value, n_procs, bool(calibrated))
    is_data_changed = data.is_smoothed or bool(null_value)
    by_contrast = []
    for contrast, described, fitted in zip(design.contrasts, design.summaries, fits, strict=True):
        fit, of_fit = fitted
        summary = merge(described, {"sample": count_sample(design, contrast)}, of_fit)
        if len(fits) > 1:
            summary = merge(summary, {"contrast": {"n_in_run": len(fits)}})
        if contrast.original_map and not is_data_changed:
            compared = compare_with_original(fit.stat_map, fit.residuals, contrast.original_map)
            summary = merge(summary, compared)
        by_contrast.append(FittedContrast(*fit, fit.stat_map.domain, summary))
    return by_contrast
