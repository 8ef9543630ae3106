"""The look-up table for isotropic Gaussian fields (Lin et al., appendix D.4).

It holds P(peak | height) rather than the distribution function, so every law from it is monotone.
Across rho it is a least-squares Chebyshev series, so it is smooth.
"""

import json
from functools import cache, partial
from importlib.resources import files

import numpy as np
from numpy.polynomial import chebyshev

from ..domains.neighborhoods import Neighborhood, neighbor_offsets
from ..errors import InputError
from .law import PeakHeightLaw
from .profile import Profile, ProfileLaw

TABLE_NAME = "lookup_table.json"
LOWEST_RHO = 0.01
HIGHEST_RHO = 0.99
#: The heights, as z, at which P(peak | height) is tabulated.
HEIGHTS = 2 * np.sinh(np.linspace(-1.6, 5.2, 69))
# Keeps the log finite at heights where there are next to no peaks.
FLOOR = 0.01
# Smoothness is tabulated on the scale log(1 - rho).
ROUGH = np.log(1 - LOWEST_RHO)
SMOOTH = np.log(1 - HIGHEST_RHO)


def lookup(rho: float, ndim: int = 3, neighborhood: Neighborhood = "full") -> PeakHeightLaw:
    """The law of an interior peak of an isotropic Gaussian field, without drawing anything.

    Parameters
    ----------
    rho
        The correlation of adjacent voxels, from 0.01 to 0.99; its shape is taken to be Gaussian.
    ndim
        1, 2 or 3.
    neighborhood
        Full or partial connectivity.

    Returns
    -------
    PeakHeightLaw
        For heights on the scale of z.

    Raises
    ------
    InputError
        If the table does not cover this ``rho``, ``ndim`` or ``neighborhood``.

    Examples
    --------
    >>> round(float(lookup(0.9, ndim=2).isf(0.05)), 2)
    2.67
    """
    from scipy.interpolate import PchipInterpolator

    if np.ndim(rho):
        raise InputError("The look-up table takes one rho for all axes. For one each, use mcdlm.")
    name = _connectivity_name(neighborhood, ndim)
    if not LOWEST_RHO <= rho <= HIGHEST_RHO:
        raise InputError(
            f"The look-up table covers rho from {LOWEST_RHO} to {HIGHEST_RHO}, not {rho:.4g}. Use "
            "mcdlm."
        )
    # A Chebyshev series runs from -1, here the roughest field, to 1.
    position = 2 * (np.log(1 - rho) - ROUGH) / (SMOOTH - ROUGH) - 1
    coefficients = np.array(_table()[f"{ndim}D {name}"])
    log_rate, *log_profile = chebyshev.chebval(position, coefficients)
    # A higher voxel is never less likely to be a peak.
    spline = PchipInterpolator(HEIGHTS, np.maximum.accumulate(log_profile))
    return ProfileLaw(partial(_profile, spline), peak_rate=float(np.exp(log_rate)))


def _connectivity_name(neighborhood: Neighborhood, ndim: int) -> str:
    offsets = neighbor_offsets(neighborhood, ndim)
    for name in ("full", "partial"):
        if np.array_equal(offsets, neighbor_offsets(name, ndim)):
            return name
    raise InputError("The look-up table has full and partial connectivity only. Use mcdlm.")


def _profile(spline: Profile, u: np.ndarray) -> np.ndarray:
    within_table = np.clip(u, HEIGHTS[0], HEIGHTS[-1])
    return np.exp(spline(within_table)) - FLOOR


@cache
def _table() -> dict[str, object]:
    return json.loads(files(__package__).joinpath(TABLE_NAME).read_text())
