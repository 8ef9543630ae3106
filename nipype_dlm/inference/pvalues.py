"""Each peak's p-value, by the chosen law of peak heights."""

import numpy as np
import pandas as pd

from ..facts import Facts
from ..fields.covariance import NeighborhoodCovariance
from ..fields.neighborhoods import full_pattern, neighbor_patterns
from ..fields.statistic import TINY
from ..options import Options
from .maps import StatMap
from .methods import Peaks, caveats, peak_tails
from .peak_table import heights_of, offsets_of, voxels_of, with_columns


def probability(log_p: np.ndarray) -> np.ndarray:
    """From logs. What would underflow becomes the smallest normal float, never 0."""
    return np.clip(np.exp(log_p), TINY, 1)


def peaks_of(
    table: pd.DataFrame, stat_map: StatMap, covariance: NeighborhoodCovariance, options: Options
) -> Peaks:
    """A table's peaks, with the neighbours by which the boundary rule judges them."""
    space, offsets = stat_map.space, offsets_of(stat_map.space, options)
    mask, voxels = space.lattice.mask, voxels_of(table, space)
    patterns = neighbor_patterns(mask, offsets, voxels)
    if options.boundary == "interior":
        patterns[:] = full_pattern(offsets)
    classes = covariance._by_class(mask, voxels)
    return Peaks(heights_of(table), patterns, offsets, stat_map.statistic, covariance, classes)


def add_peak_pvalues(
    table: pd.DataFrame, stat_map: StatMap, covariance: NeighborhoodCovariance, options: Options
) -> tuple[pd.DataFrame, Facts]:
    """Add zscore, p_voxel, p_peak and p_peak_se."""
    peaks, statistic = peaks_of(table, stat_map, covariance, options), stat_map.statistic
    tails = peak_tails(options.method, peaks, options)
    p_peak, warnings = probability(tails.log_p), caveats(options.method, peaks)
    if n_short := int(np.sum(tails.relative_se > options.rtol)):
        warnings.append(
            f"The sampler reached its limit of draws before {n_short} p-values met "
            f"rtol={options.rtol:g}. The column p_peak_se gives their error."
        )
    table = with_columns(
        table,
        zscore=statistic.to_z(table["stat"].to_numpy(float)),
        p_voxel=probability(statistic.logsf(peaks.heights)),
        p_peak=p_peak,
        p_peak_se=p_peak * tails.relative_se,
    )
    return table, {"warnings": warnings}
