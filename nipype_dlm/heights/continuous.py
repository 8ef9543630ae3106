"""The height of a local maximum of a smooth isotropic Gaussian field (Cheng and Schwartzman).

Each profile is the expected absolute determinant of the Hessian, where that is negative definite,
given the height x, up to a constant. Here y = kappa x, and v1, v2, v3 and v5 are 1 - kappa^2,
2 - kappa^2, 3 - kappa^2 and 5 - 3 kappa^2. ``ndtr`` is the normal distribution function.
"""

from functools import partial

import numpy as np
from scipy.special import ndtr, owens_t

from ..errors import InputError
from .law import PeakHeightLaw
from .profile import ProfileLaw


def continuous_rft(ndim: int, kappa: float = 1.0) -> PeakHeightLaw:
    """The law of peak heights in a continuous field. It has no lattice, so ``peak_rate`` is NaN.

    Parameters
    ----------
    ndim
        1, 2 or 3.
    kappa
        The shape of the correlation near 0: 1 if it is Gaussian, and always between 0 and
        ``sqrt((ndim + 2) / ndim)``.

    Returns
    -------
    PeakHeightLaw
        For heights on the scale of z.

    Raises
    ------
    InputError
        If ``ndim`` or ``kappa`` is out of range.

    Examples
    --------
    >>> continuous_rft(2).sf([2, 4]).round(4).tolist()
    [0.2013, 0.0009]
    """
    profiles = {1: _line, 2: _plane, 3: _volume}
    if ndim not in profiles:
        raise InputError(f"The continuous law is known in 1, 2 and 3 dimensions, not in {ndim}.")
    limit = np.sqrt((ndim + 2) / ndim)
    if not 0 <= kappa < limit:
        raise InputError(f"In {ndim}D, kappa must be from 0 to below {limit:.4f}, not {kappa:g}.")
    return ProfileLaw(partial(profiles[ndim], kappa=kappa), peak_rate=np.nan)


def _bell(x: np.ndarray, variance: float) -> np.ndarray:
    return np.exp(-x * x / (2 * variance))


def _line(x: np.ndarray, kappa: float) -> np.ndarray:
    y = kappa * x
    v3 = 3 - kappa * kappa
    return np.sqrt(v3 / (2 * np.pi)) * _bell(y, v3) + y * ndtr(y / np.sqrt(v3))


def _plane(x: np.ndarray, kappa: float) -> np.ndarray:
    y = kappa * x
    kappa2 = kappa * kappa
    v2 = 2 - kappa2
    v3 = 3 - kappa2
    return (
        (y * y - kappa2) * ndtr(y / np.sqrt(v2))
        + y * np.sqrt(v2 / (2 * np.pi)) * _bell(y, v2)
        + 2 / np.sqrt(v3) * _bell(y, v3) * ndtr(y / np.sqrt(v2 * v3))
    )


def _volume(x: np.ndarray, kappa: float) -> np.ndarray:
    y = kappa * x
    kappa2 = kappa * kappa
    v1 = 1 - kappa2
    v2 = 2 - kappa2
    v3 = 3 - kappa2
    v5 = 5 - 3 * kappa2
    # The polynomials that lead the first three terms.
    first = (v1**3 + 6 * v1**2 + 12 * v1 + 24) / (4 * v3**2) * y * y
    first += (2 * v1**3 + 3 * v1**2 + 6 * v1) / (4 * v3) + 1.5
    second = v2 / 4 * y * y - kappa2 * v1 / 2 - 1
    third = 7 - kappa2 + v1 * (3 * v1**2 + 12 * v1 + 28) / (2 * v3)
    # The last term is all that is left at great heights: the Euler characteristic's cubic.
    orthant3 = _orthant(y / np.sqrt(v3), -2 / np.sqrt(v5))
    orthant2 = _orthant(y / np.sqrt(v2), -1 / np.sqrt(v5))
    return (
        first * _bell(y, v3) / np.sqrt(2 * v3) * ndtr(2 * y / np.sqrt(v3 * v5))
        + second * _bell(y, v2) / np.sqrt(2 * v2) * ndtr(y / np.sqrt(v2 * v5))
        + third * y * _bell(y, v5 / 3) / (4 * v3 * np.sqrt(np.pi * v5))
        + np.sqrt(np.pi) / 4 * y * (y * y - 3 * kappa2) * (orthant3 + orthant2)
    )


def _orthant(limit: np.ndarray, slope: float) -> np.ndarray:
    """P(X < 0, Y < limit) for standard normals of correlation slope / sqrt(1 + slope^2)."""
    return ndtr(limit) / 2 + owens_t(limit, slope)
