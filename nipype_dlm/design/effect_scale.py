"""Which standardised effect a contrast has, and what it is relative to."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from .base import Contrast, Design
from .linear_model import LinearModel
from .people import count_levels, fits_repeats

Measure = Literal["cohens_d", "partial_r", "partial_r2"]
_ROUNDING = 1e-6


@dataclass(frozen=True)
class EffectScale:
    """``d_per_t`` turns t into Cohen's d. ``relative_to`` names the variation that is the unit."""

    measure: Measure
    relative_to: str
    d_per_t: float = 0.0

    @classmethod
    def of(cls, design: Design, contrast: Contrast) -> "EffectScale":
        """Take a contrast for a covariate's if it gives weight to no column of groups."""
        level = contrast.transformed
        is_between = level is not None and level.is_between_subjects
        # Whitening hides which columns mark groups, but means of images have columns of their own.
        coded = level if level and (is_between or level.is_of_condition_means) else None
        unit = "the residual SD"
        if is_between:
            unit += " of one value for each participant"
        if contrast.kind == "F":
            return cls("partial_r2", unit)
        matrix = design.values if coded is None else coded.matrix.round(9)
        weights = (coded or contrast).weights
        marks_groups = _marks_groups(matrix)
        if not np.any(np.abs(weights[0, marks_groups]) > _ROUNDING * np.abs(weights).max()):
            return cls("partial_r", unit)

        groups = LinearModel(matrix[:, marks_groups])
        (on_rows,) = groups.estimators(weights[:, marks_groups])
        size = _size_of_weights(on_rows, matrix[:, marks_groups])
        divided = f", with the contrast's weights divided by {size:.3g}"
        rescaled = "" if np.isclose(size, 1) else divided
        people = np.array(coded.subject_of_row) if coded else design.subject_of_image
        if not is_between and fits_repeats(people, groups):
            if np.abs(np.bincount(people, on_rows)).max() > _ROUNDING * size:
                # The residuals lie within people, and are no unit for an effect between them.
                return cls("cohens_d", "an SD between participants that this model lacks", np.nan)
            size *= _sd_of_own_differences(on_rows, people)
            unit = "the SD of the participants' own differences"
            if np.bincount(people).max() > 2:
                unit += ", pooled over all the conditions"
        estimator = design.model_of(contrast).estimators(contrast.model_weights)
        return cls("cohens_d", unit + rescaled, float(np.linalg.norm(estimator) / size))

    def standardised(self, heights: np.ndarray, df: float) -> np.ndarray:
        """Convert t or, for an F-test of p rows, the root of p F."""
        if self.measure == "cohens_d":
            return self.d_per_t * heights
        correlation = heights / np.sqrt(heights**2 + df)
        return correlation if self.measure == "partial_r" else correlation**2


def _marks_groups(matrix: np.ndarray) -> np.ndarray:
    """Tell indicators, constants and factors in sum coding from covariates."""
    n_levels = count_levels(matrix)
    marks = n_levels <= 2
    is_symmetric = (n_levels == 3) & (matrix.min(axis=0) == -matrix.max(axis=0))
    # One column of -1, 0 and 1 is a covariate. A factor's columns share their reference level.
    for sign in (1, -1):
        references = pd.DataFrame(sign * matrix[:, is_symmetric].T > 0)
        marks[is_symmetric] |= references.duplicated(keep=False).to_numpy(bool)
    return marks


def _size_of_weights(on_rows: np.ndarray, groups: np.ndarray) -> float:
    """Return what the weights add up to: all of them for a mean, one side for a difference."""
    total = abs(on_rows.sum())
    size = (np.abs(on_rows).sum() + total) / 2
    if np.isclose(size, 1):
        return float(size)
    from scipy.optimize import linprog

    # Beside other factors, least squares may add weights that cancel, so the smallest are sought.
    cells = np.unique(groups, axis=0).T
    signed = np.hstack([cells, -cells])
    plainest = linprog(np.ones(signed.shape[1]), A_eq=signed, b_eq=on_rows @ groups)
    return float((plainest.fun + total) / 2 if plainest.success else size)


def _sd_of_own_differences(on_rows: np.ndarray, people: np.ndarray) -> float:
    """Return the SD of the usual person's difference of means, in units of the residual SD."""
    gains = np.bincount(people, np.maximum(on_rows, 0))
    lengths = np.sqrt(np.bincount(people, on_rows**2))
    takes_part = gains > _ROUNDING * gains.max()
    return float(np.median(lengths[takes_part] / gains[takes_part]))
