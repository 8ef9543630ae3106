"""Keep evident true effects out of the null maps that check the assumptions.

Sign flips start from the model without the tested effect, so their maps keep some of it. When few
subjects carry the contrast, many maps keep nearly all, and a sound study would fail its check.
"""

import numpy as np

from ..domains.domain import ABSENT
from ..model.stat_map import StatMap

# An effect reaches as far as its voxels stay below this voxel-level p-value, and one step further.
_SHOULDER_P = 0.01
_FAMILY_WISE_P = 0.05


def without_evident_effects(
    effect: np.ndarray, stat_map: StatMap, height: float | None = None
) -> np.ndarray:
    """Set the effect to 0 around each voxel that passes a height, by default Bonferroni's."""
    statistic = stat_map.statistic
    domain = stat_map.domain
    if height is None:
        height = float(statistic.isf(_FAMILY_WISE_P / domain.n_sites))
    # A flip turns a negative effect into a positive one.
    sizes = np.abs(stat_map.values)
    is_shoulder = sizes >= statistic.isf(_SHOULDER_P)
    is_reached = sizes >= height
    neighbors = domain.neighbors(connectivity=26)
    front = np.flatnonzero(is_reached)
    while len(front):
        is_next = np.zeros(domain.n_sites, bool)
        for slot in range(neighbors.n_slots):
            around = neighbors.in_slot(slot, front)
            is_next[around[around != ABSENT]] = True
        front = np.flatnonzero(is_next & ~is_reached & is_shoulder)
        is_reached |= is_next
    return np.where(is_reached, 0, effect)
