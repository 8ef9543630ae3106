"""Laws of Gaussian fields whose density is the normal density times a known profile."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import laguerre, legendre
from scipy import special

from ..model.statistic import TINY, FloatArray
from .law import PeakHeightLaw

Profile = Callable[[np.ndarray], np.ndarray]

# Between these edges, each panel is integrated by Gauss-Legendre quadrature.
_EDGES = np.linspace(-9, 9, 181)
_PANEL_NODES, _PANEL_WEIGHTS = legendre.leggauss(6)
_ROOT_2PI = np.sqrt(2 * np.pi)
_N_TAIL_NODES = 12
# The normal density has underflowed to 0 by this height.
_DENSITY_LIMIT = 50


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
    log_tails = special.log_ndtr(-u)[..., None] - depths
    return -special.ndtri_exp(log_tails), weights


class ProfileLaw(PeakHeightLaw):
    """A density proportional to ``phi(u) profile(u)``, integrated by quadrature.

    Parameters
    ----------
    profile
        A function of an array of heights, as z.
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
        return special.log_ndtr(-u) + np.log(mean_profile)
