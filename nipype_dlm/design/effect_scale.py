"""Which standardised effect a contrast has, and what it is relative to."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .base import Contrast, Design, LinearModel
from .people import shared_sets_are_fitted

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
        unit = "the residual SD" + " of one value for each participant" * is_between
        if contrast.kind == "F":
            return cls("partial_r2", unit)
        # Whitening hides which columns mark groups, and the values of participants have their own.
        coded = level if level and is_between else None
        matrix = design.values if coded is None else coded.matrix.round(9)
        weights = (coded or contrast).weights
        names = design.matrix.columns if coded is None else [""] * matrix.shape[1]
        marks_groups = np.array(list(map(_marks_groups, matrix.T, names)))
        if not np.any(np.abs(weights[0, marks_groups]) > _ROUNDING * np.abs(weights).max()):
            return cls("partial_r", unit)

        groups = LinearModel(matrix[:, marks_groups])
        (on_rows,) = groups.estimators(weights[:, marks_groups])
        # A mean's weights add up to 1, and so do those on either side of a difference.
        size = max(on_rows[on_rows > 0].sum(), -on_rows[on_rows < 0].sum())
        people = design.subject_of_image
        if coded is None and _is_paired(people, groups):
            size *= _sd_of_own_differences(on_rows, people)
            unit = "the SD of the participants' own differences"
        fitted = LinearModel(design.values if level is None else level.matrix)
        standard_error = np.linalg.norm(fitted.estimators((level or contrast).weights))
        return cls("cohens_d", unit, float(standard_error / size))

    def standardised(self, heights: np.ndarray, df: float) -> np.ndarray:
        """Convert t or, for an F-test of p rows, the root of p F."""
        if self.measure == "cohens_d":
            return self.d_per_t * heights
        correlation = heights / np.sqrt(heights**2 + df)
        return correlation if self.measure == "partial_r" else correlation**2


def _marks_groups(column: np.ndarray, name: str) -> bool:
    """Tell an indicator, a constant, or a factor in sum coding from a covariate."""
    levels = np.unique(column)
    is_sum_coded = len(levels) == 3 and levels[1] == 0 and levels[0] == -levels[2]
    return len(levels) <= 2 or (is_sum_coded and (not name or "[" in name or name.startswith("EV")))


def _is_paired(people: np.ndarray, groups: LinearModel) -> bool:
    return bool(people.max() + 1 < len(people)) and shared_sets_are_fitted(people, groups)


def _sd_of_own_differences(on_rows: np.ndarray, people: np.ndarray) -> float:
    """Return the SD of the usual person's difference of means, in units of the residual SD."""
    gains = np.bincount(people, np.maximum(on_rows, 0))
    lengths = np.sqrt(np.bincount(people, on_rows**2))
    takes_part = gains > _ROUNDING * gains.max()
    return float(np.median(lengths[takes_part] / gains[takes_part]))
