"""Each peak's p-value, by the chosen law of peak heights."""

import numpy as np
import pandas as pd

from ..facts import Facts
from ..fields.covariance import NeighborhoodCovariance
from ..fields.neighborhoods import full_pattern, neighbor_patterns
from ..fields.statistic import TINY, Statistic
from ..heights.by_pattern import tails_by_pattern
from ..options import Options
from .maps import StatMap
from .peak_table import heights_of, offsets_of, voxels_of, with_columns


def probability(log_p: np.ndarray) -> np.ndarray:
    """From logs. What would underflow becomes the smallest normal float, never 0."""
    return np.clip(np.exp(log_p), TINY, 1)


def add_peak_pvalues(
    table: pd.DataFrame, stat_map: StatMap, covariance: NeighborhoodCovariance, options: Options
) -> tuple[pd.DataFrame, Facts]:
    """Add zscore, p_voxel, p_peak and p_peak_se."""
    space, statistic, heights = stat_map.space, stat_map.statistic, heights_of(table)
    offsets = offsets_of(space, options)
    patterns = neighbor_patterns(space.lattice.mask, offsets, voxels_of(table, space))
    if options.boundary == "interior":
        patterns[:] = full_pattern(offsets)
    above = -np.inf if options.height_threshold is None else options.height_threshold
    law_statistic, law_heights = statistic, heights
    if options.method != "mcdlm":
        law_statistic, law_heights = Statistic(), statistic.to_z(heights)
        above = float(statistic.to_z(above))
    tails = tails_by_pattern(
        covariance,
        law_statistic,
        offsets,
        patterns,
        law_heights,
        above=above,
        seed=options.seed,
        rtol=options.rtol,
    )
    p_peak, warnings = probability(tails.log_p), []
    if n_short := int(np.sum(tails.relative_se > options.rtol)):
        warnings.append(
            f"The sampler reached its limit of draws before {n_short} p-values met "
            f"rtol={options.rtol:g}. The column p_peak_se gives their error."
        )
    table = with_columns(
        table,
        zscore=statistic.to_z(table["stat"].to_numpy(float)),
        p_voxel=probability(statistic.logsf(heights)),
        p_peak=p_peak,
        p_peak_se=p_peak * tails.relative_se,
    )
    return table, {"warnings": warnings}
