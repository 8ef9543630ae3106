"""The pseudo-t (Nichols and Holmes 2002): an effect over the root of a smoothed variance."""

import numpy as np

from ..domains.smoothing import LocalMeans
from ..errors import InputError
from ..summary import Summary
from ..utils.threads import serial_blas
from .stat_map import StatMap
from .statistic import Statistic
from .study import Residuals


def smooth_variance_of(
    stat_map: StatMap, residuals: Residuals, smooth_variance: float
) -> tuple[StatMap, Summary]:
    """Turn a t map into a pseudo-t map, or an F map into a pseudo-F map.

    Parameters
    ----------
    stat_map
        The t or F map.
    residuals
        Its model's, which give each voxel's variance.
    smooth_variance
        The FWHM, in mm, of the Gaussian kernel that smooths the variance within the mask.

    Returns
    -------
    stat_map : StatMap
        It keeps the ordinary map as ``ordinary``.
    summary : Summary
        A note on what the statistic is.

    References
    ----------
    Nichols and Holmes (2002), Hum Brain Mapp 15:1.
    """
    if not smooth_variance:
        return stat_map, {}
    ordinary = stat_map.ordinary
    if not ordinary.statistic.df or not ordinary.domain.has_same_voxels(residuals.domain):
        raise InputError("A pseudo-t needs a t or F map and its own residuals, from FitModel.")
    squares = residuals.stack.lengths**2
    with serial_blas():
        (smoothed,) = LocalMeans(ordinary.domain, smooth_variance)(squares[None])
    statistic = Statistic(ordinary.statistic.df, smooth_variance)
    ratio = squares / smoothed
    values = ordinary.values * (np.sqrt(ratio) if statistic.kind == "t" else ratio)
    note = (
        f"The statistic is a {statistic.name}: its variance was smoothed by {smooth_variance:g} "
        f"mm. It does not follow the {statistic.kind} distribution, so there is no z map, and "
        "zscore and p_voxel are empty."
    )
    pseudo = StatMap(values, statistic, ordinary.domain, ordinary_values=ordinary.values)
    return pseudo, {"notes": [note]}
