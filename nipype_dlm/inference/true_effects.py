"""Keep evident true effects out of the null maps that check the assumptions.

Sign flips start from the model without the tested effect, so their maps keep some of it. When few
subjects carry the contrast, many maps keep nearly all, and a sound study would fail its check.
"""

import numpy as np

from ..design.base import LinearModel, freedom_of
from ..domains.domain import ABSENT
from ..model.contrast_model import ContrastModel
from ..model.stat_map import StatMap
from ..model.study import Residuals

_FAMILY_WISE_P = 0.05
# Unless groups are tested, some p-value must be this many times smaller than the threshold's.
_MARGIN_FOR_COVARIATES = 100
_NO_FREEDOM = 1e-6


def without_evident_effects(
    effect: np.ndarray,
    stat_map: StatMap,
    tested: ContrastModel,
    residuals: Residuals,
    height: float | None = None,
) -> np.ndarray:
    """Take the effect out around each voxel that passes a height, by default Bonferroni's.

    What the most influential subject adds to it stays, since that is what the checks look for.
    """
    statistic = stat_map.statistic
    if height is None:
        height = float(statistic.isf(_FAMILY_WISE_P / stat_map.domain.n_sites))
    # A skewed covariate's false findings mostly just pass, and are evidence that the check needs.
    margin = 1 if len(tested.splits) else _MARGIN_FOR_COVARIATES
    highest = np.abs(stat_map.values).max()
    if statistic.logsf(highest) > statistic.logsf(height) - np.log(margin):
        return effect
    reached = _around_findings(stat_map, height)
    freedom = freedom_of(LinearModel(tested.matrix).basis)
    # Leaving a row out lowers the estimate by its weight times its residual, over 1 - leverage.
    influences = tested.estimators / np.maximum(freedom, _NO_FREEDOM)
    direction = np.sign(effect[:, reached])
    largest = np.zeros_like(direction)
    for influence, row in zip(influences.T, residuals.stack, strict=True):
        np.maximum(largest, direction * np.outer(influence, row[reached]), out=largest)
    kept = effect.copy()
    kept[:, reached] = direction * np.minimum(largest, np.abs(effect[:, reached]))
    return kept


def _around_findings(stat_map: StatMap, height: float) -> np.ndarray:
    domain = stat_map.domain
    # A flip turns a negative effect into a positive one.
    found = np.flatnonzero(np.abs(stat_map.values) >= height)
    neighbors = domain.neighbors(connectivity=26)
    is_reached = np.zeros(domain.n_sites, bool)
    is_reached[found] = True
    for slot in range(neighbors.n_slots):
        around = neighbors.in_slot(slot, found)
        is_reached[around[around != ABSENT]] = True
    return np.flatnonzero(is_reached)
