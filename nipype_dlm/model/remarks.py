"""What a fit shows of the data, which a reader of the results should know."""

import numpy as np

from ..design.algebra import LinearModel
from ..design.specification import Contrast
from ..errors import listing
from ..summary import Summary

_OUTLYING_SD_RATIO = 2.0
_EVERYWHERE_T = 3.0


def residual_facts(shares: np.ndarray, model: LinearModel, names: list[str]) -> Summary:
    """Each image's residual size. ``shares`` is its mean squared residual over the variance."""
    # A residual's variance is that of the error times 1 - leverage.
    freedom = 1 - np.square(model.basis).sum(axis=1)
    is_free = freedom > 1e-6
    spread = np.sqrt(shares / np.where(is_free, freedom, np.inf))
    spread /= np.median(spread[is_free])
    outlying = [names[index] for index in np.flatnonzero(spread > _OUTLYING_SD_RATIO)]
    facts: Summary = {
        "model": {
            "rank": model.rank,
            "df": model.df,
            "residual_spread": spread.round(4).tolist(),
            "outlying_images": outlying,
        }
    }
    if outlying:
        facts["warnings"] = [
            f"The residuals of {listing(outlying)} are over {_OUTLYING_SD_RATIO:g} times the usual "
            "size: check those images. Of the methods, only flips allows for unequal variances."
        ]
    return facts


def null_value_facts(
    contrast: Contrast,
    estimators: np.ndarray,
    effect: np.ndarray,
    statistic: np.ndarray,
    null_value: float | None,
) -> Summary:
    """What a null value did to a contrast, or that one seems to be missing."""
    text = contrast.description
    totals = np.abs(estimators.sum(axis=1))
    tests_a_mean = bool((totals > 1e-6 * np.abs(estimators).sum(axis=1)).any())
    if null_value:
        note = f"{null_value:g} was subtracted from every image"
        if tests_a_mean:
            return {"notes": [f"{note}, so the effect of {text!r} is its excess over that."]}
        return {"notes": [f"{note}, which does not change {text!r}: it tests no mean."]}
    like_accuracies = effect.min() > 0 and effect.max() <= 1 and statistic.min() > _EVERYWHERE_T
    if null_value is None and tests_a_mean and like_accuracies:
        warning = (
            f"The mean that {text!r} tests lies between 0 and 1, and far above 0, at every voxel. "
            "If these are accuracies, test them against chance, as in --null-value 0.5."
        )
        return {"warnings": [warning]}
    return {}
