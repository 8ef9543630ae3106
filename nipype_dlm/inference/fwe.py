"""Family-wise error: the expected number of peaks above a height bounds P(max > height)."""

import numpy as np
import pandas as pd

from ..facts import Facts
from ..fields.covariance import NeighborhoodCovariance
from ..fields.neighborhoods import neighbor_patterns
from ..fields.statistic import Statistic, invert_logsf
from ..heights.mcdlm import MARGIN, MonteCarloLaw, relative_error, sample_law
from ..options import Options
from .maps import StatMap
from .peak_table import heights_of, offsets_of, signs_of, with_columns
from .pvalues import probability


class PeakCount:
    """The expected number of null peaks above a height, in a mask.

    Each draw of the sampler is given the neighbours of a voxel picked at random, so the cost does
    not depend on how many distinct patterns there are, and the standard error covers the picking.
    """

    def __init__(
        self,
        covariance: NeighborhoodCovariance,
        statistic: Statistic,
        mask: np.ndarray,
        offsets: np.ndarray,
        options: Options,
    ) -> None:
        voxels = np.argwhere(mask)
        patterns = neighbor_patterns(mask, offsets, voxels)
        self._statistic, self._n_voxels = statistic, len(voxels)
        log_tails = np.log(np.array([1, 0.05, 1e-8]) / len(voxels))
        heights = statistic.isf(np.exp(log_tails))

        def precise(sums: np.ndarray) -> bool:
            return bool(relative_error(sums).max() <= MARGIN * options.rtol)

        self._parts: list[tuple[float, MonteCarloLaw]] = []
        for own, members in covariance._by_class(mask, voxels):
            law = sample_law(
                own, statistic, offsets, patterns[members], options.seed, log_tails, precise
            )
            self._parts.append((members.sum() * law.peak_rate, law))
        self.relative_se = max(float(law._joint_error(heights).max()) for _, law in self._parts)

    def log_above(self, u: np.ndarray) -> np.ndarray:
        """Never more than Bonferroni's count, which Monte Carlo error alone could pass."""
        total = np.logaddexp.reduce([np.log(count) + law.logsf(u) for count, law in self._parts])
        return np.minimum(total, np.log(self._n_voxels) + self._statistic.logsf(u))

    def density(self, u: np.ndarray) -> np.ndarray:
        """The expected number of null peaks per unit of height."""
        return np.sum([count * law.pdf(u) for count, law in self._parts], axis=0)


def add_fwe(
    table: pd.DataFrame, stat_map: StatMap, covariance: NeighborhoodCovariance, options: Options
) -> tuple[pd.DataFrame, Facts]:
    """Add p_fwe, and find the height at which it reaches alpha."""
    space, log_sides = stat_map.space, np.log(len(signs_of(stat_map, options)))
    count = PeakCount(
        covariance, stat_map.statistic, space.lattice.mask, offsets_of(space, options), options
    )
    p_fwe = probability(np.minimum(count.log_above(heights_of(table)) + log_sides, 0))
    height = invert_logsf(lambda u: count.log_above(u) + log_sides, options.alpha)
    facts: Facts = {
        "counts": {"n_significant_fwe": int((p_fwe <= options.alpha).sum())},
        "thresholds": {"fwe_height": float(height), "fwe_relative_se": count.relative_se},
    }
    if count.relative_se > options.rtol:
        facts["warnings"] = [
            f"The sampler reached its limit of draws with an error of {count.relative_se:.2%} on "
            "p_fwe."
        ]
    return with_columns(table, p_fwe=p_fwe), facts
