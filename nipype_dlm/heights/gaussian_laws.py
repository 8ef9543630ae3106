"""The laws of Gaussian fields that need no sampling, and with which MCDLM is compared.

In each, the density is the normal density times a known *profile* (:class:`ProfileLaw`):

- :func:`adlm` is the analytical law of discrete local maxima (Worsley 2005; Lin et al., eqs. 5
  and 6).
- :func:`continuous_rft` is that of a smooth isotropic field (Cheng and Schwartzman).
- :func:`lookup` reads the table for isotropic fields (Lin et al., appendix D.4). That holds
  P(peak | height) rather than the distribution function, so every law from it is monotone. Across
  rho it is a least-squares Chebyshev series, so it is smooth.
"""

import json
from collections.abc import Callable
from functools import cache, partial
from importlib.resources import files

import numpy as np
from numpy.polynomial import chebyshev, laguerre, legendre
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr, ndtri_exp, owens_t

from ..domains.neighborhoods import Neighborhood, neighbor_offsets
from ..errors import InputError
from ..model.statistic import TINY, FloatArray
from ..noise.kernels import per_axis
from .law import PeakHeightLaw

Profile = Callable[[np.ndarray], np.ndarray]

# Between these edges, each panel is integrated by Gauss-Legendre quadrature.
_EDGES = np.linspace(-9, 9, 181)
_PANEL_NODES, _PANEL_WEIGHTS = legendre.leggauss(6)
_ROOT_2PI = np.sqrt(2 * np.pi)
_N_TAIL_NODES = 12
# The normal density has underflowed to 0 by this height.
_DENSITY_LIMIT = 50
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


def tail_nodes(u: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a Gauss-Laguerre rule for E[f(Z) | Z > u], where Z is standard normal.

    Parameters
    ----------
    u : ndarray
        Heights of at least 0, of any shape.
    n
        The number of nodes.

    Returns
    -------
    heights : ndarray of shape (*u.shape, n)
        Where to evaluate f.
    weights : ndarray of shape (n,)
        They sum to 1.
    """
    # With S the normal tail, the depth log S(u) - log S(height) is exponentially distributed,
    # which is what Gauss-Laguerre quadrature averages over.
    depths, weights = laguerre.laggauss(n)
    log_tails = log_ndtr(-u)[..., None] - depths
    return -ndtri_exp(log_tails), weights


class ProfileLaw(PeakHeightLaw):
    """A density proportional to ``phi(u) profile(u)``, integrated by quadrature.

    Parameters
    ----------
    profile
        A function of an array of heights, as z. Laws are pickled, so it cannot be a lambda.
    peak_rate
        By default the integral, which is right if the profile is P(peak | height u).
    """

    def __init__(self, profile: Profile, peak_rate: float | None = None) -> None:
        self._given_profile = profile
        panels = self._between(_EDGES[:-1], _EDGES[1:])
        beyond = np.exp(self._log_far(_EDGES[-1:]))
        # The integral from each edge to infinity.
        self._above = np.cumsum(np.append(panels, beyond)[::-1])[::-1]
        self._total = self._above[0]
        self.peak_rate = float(self._total) if peak_rate is None else peak_rate

    def _logsf(self, u: FloatArray) -> FloatArray:
        log_total = np.log(self._total)
        is_low = u <= _EDGES[0]
        is_near = (u > _EDGES[0]) & (u < _EDGES[-1])
        is_far = (u >= _EDGES[-1]) & (u < np.inf)
        log_above = np.select([is_low, u == np.inf], [log_total, -np.inf], np.nan)
        next_edge = np.searchsorted(_EDGES, u[is_near])
        rest_of_panel = self._between(u[is_near], _EDGES[next_edge])
        log_above[is_near] = np.log(rest_of_panel + self._above[next_edge])
        log_above[is_far] = self._log_far(u[is_far])
        return np.minimum(log_above - log_total, 0)

    def _pdf(self, u: FloatArray) -> FloatArray:
        heights = np.clip(u, -_DENSITY_LIMIT, _DENSITY_LIMIT)
        return self._density(heights) / self._total

    def _profile(self, u: np.ndarray) -> np.ndarray:
        return np.maximum(self._given_profile(u), TINY)

    def _density(self, u: np.ndarray) -> np.ndarray:
        return np.exp(-u * u / 2) / _ROOT_2PI * self._profile(u)

    def _between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The integral over each interval, none wider than a panel."""
        half_width = (high - low) / 2
        nodes = low[:, None] + half_width[:, None] * (1 + _PANEL_NODES)
        return half_width * (self._density(nodes) @ _PANEL_WEIGHTS)

    def _log_far(self, u: np.ndarray) -> np.ndarray:
        """The log of the integral above u: the normal tail, times the profile's mean in it."""
        heights, weights = tail_nodes(np.minimum(u, 1e6), _N_TAIL_NODES)
        mean_profile = self._profile(heights) @ weights
        return log_ndtr(-u) + np.log(mean_profile)


def axis_factor(rho: ArrayLike, z: np.ndarray, n_neighbors: ArrayLike) -> np.ndarray:
    """Compute P(the 0, 1 or 2 neighbours on one axis are lower | the centre is z).

    With two, this is the papers' Q: a bivariate normal probability, whose correlation is -rho^2.

    Parameters
    ----------
    rho
        The correlation of adjacent voxels.
    z
        The centre's height.
    n_neighbors
        How many it has along the axis.

    Returns
    -------
    ndarray
        In the shape to which the three broadcast.

    References
    ----------
    Worsley (2005), NeuroImage 28:1056; Lin et al. (2025), eq. 6.
    """
    rho = np.asarray(rho)
    count = np.asarray(n_neighbors)
    # h z of eq. 6, where h = sqrt((1 - rho) / (1 + rho)) and rho is the adjacent correlation.
    scaled = np.sqrt((1 - rho) / (1 + rho)) * z
    one = ndtr(scaled)
    # Owen's T function gives the integral in eq. 6 in closed form.
    both = one - 2 * owens_t(scaled, np.sqrt((1 + rho**2) / (1 - rho**2)))
    at_most_one = np.where(count == 1, one, 1.0)
    return np.where(count == 2, np.maximum(both, 0), at_most_one)


def adlm(rho_per_axis: ArrayLike, neighbors: ArrayLike = 2) -> PeakHeightLaw:
    """The closed-form law of a Gaussian field's peaks, for partial connectivity only.

    It assumes a Gaussian-shaped correlation along each axis, so that lag 2 has rho^4.

    Parameters
    ----------
    rho_per_axis
        The correlation of adjacent voxels along each axis. A single number stands for three axes.
    neighbors
        How many neighbours (0, 1 or 2) the voxel has along each axis.

    Returns
    -------
    PeakHeightLaw
        For heights on the scale of z.

    Raises
    ------
    InputError
        If a correlation or a count is out of range, or their numbers do not match.

    Examples
    --------
    >>> round(1 / adlm([0, 0, 0]).peak_rate, 6)
    7.0
    """
    rho = per_axis(rho_per_axis, None, "rho")
    counts = per_axis(neighbors, len(rho), "neighbors")
    if not ((rho >= 0) & (rho < 1)).all() or not np.isin(counts, (0, 1, 2)).all():
        raise InputError("Each rho must be at least 0 and below 1, and each neighbors 0, 1 or 2.")
    return ProfileLaw(partial(_adlm_profile, rho, counts))


def _adlm_profile(rho: np.ndarray, counts: np.ndarray, z: np.ndarray) -> np.ndarray:
    # Eq. 5: given the centre, the axes are independent, so their factors multiply.
    return axis_factor(rho, z[..., None], counts).prod(axis=-1)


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


# A continuous profile is the expected absolute determinant of the Hessian, where that is negative
# definite, given the height x, up to a constant. Here y = kappa x, and v1, v2, v3 and v5 are
# 1 - kappa^2, 2 - kappa^2, 3 - kappa^2 and 5 - 3 kappa^2. ndtr is the normal distribution
# function.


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
    return ProfileLaw(partial(_tabulated_profile, spline), peak_rate=float(np.exp(log_rate)))


def _connectivity_name(neighborhood: Neighborhood, ndim: int) -> str:
    offsets = neighbor_offsets(neighborhood, ndim)
    for name in ("full", "partial"):
        if np.array_equal(offsets, neighbor_offsets(name, ndim)):
            return name
    raise InputError("The look-up table has full and partial connectivity only. Use mcdlm.")


def _tabulated_profile(spline: Profile, u: np.ndarray) -> np.ndarray:
    within_table = np.clip(u, HEIGHTS[0], HEIGHTS[-1])
    return np.exp(spline(within_table)) - FLOOR


@cache
def _table() -> dict[str, object]:
    return json.loads(files(__package__).joinpath(TABLE_NAME).read_text())
