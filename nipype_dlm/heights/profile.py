"""Laws of Gaussian fields whose density is the normal density times a known profile."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import laguerre, legendre
from numpy.typing import ArrayLike
from scipy import special

from ..model.statistic import TINY
from .law import PeakHeightLaw

Profile = Callable[[np.ndarray], np.ndarray]

_EDGES = np.linspace(-9, 9, 181)
_PANEL_NODES, _PANEL_WEIGHTS = legendre.leggauss(6)
_ROOT_2PI = np.sqrt(2 * np.pi)


def tail_nodes(u: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Heights (along a new last axis) and weights that average over a normal tail above u > 0."""
    depths, weights = laguerre.laggauss(n)
    return -special.ndtri_exp(special.log_ndtr(-u)[..., None] - depths), weights


class ProfileLaw(PeakHeightLaw):
    """A density proportional to ``phi(u) profile(u)``, integrated by quadrature.

    If the profile is P(peak | height u), its integral is the peak rate.
    """

    def __init__(self, profile: Profile, peak_rate: float | None = None) -> None:
        self._given_profile = profile
        panels = np.append(
            self._between(_EDGES[:-1], _EDGES[1:]), np.exp(self._log_far(_EDGES[-1:]))
        )
        self._above = np.cumsum(panels[::-1])[::-1]
        self.peak_rate = float(self._above[0]) if peak_rate is None else peak_rate

    def logsf(self, u: ArrayLike) -> Any:
        u = np.asarray(u, float)
        result = np.select([u <= _EDGES[0], u == np.inf], [np.log(self._above[0]), -np.inf], np.nan)
        near, far = (u > _EDGES[0]) & (u < _EDGES[-1]), (u >= _EDGES[-1]) & (u < np.inf)
        edge = np.searchsorted(_EDGES, u[near])
        result[near] = np.log(self._between(u[near], _EDGES[edge]) + self._above[edge])
        result[far] = self._log_far(u[far])
        return np.minimum(result - np.log(self._above[0]), 0)[()]

    def pdf(self, u: ArrayLike) -> Any:
        return (self._density(np.clip(np.asarray(u, float), -50, 50)) / self._above[0])[()]

    def _profile(self, u: np.ndarray) -> np.ndarray:
        return np.maximum(self._given_profile(u), TINY)

    def _density(self, u: np.ndarray) -> np.ndarray:
        return np.exp(-u * u / 2) / _ROOT_2PI * self._profile(u)

    def _between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        half = (high - low) / 2
        return half * (
            self._density(low[:, None] + half[:, None] * (1 + _PANEL_NODES)) @ _PANEL_WEIGHTS
        )

    def _log_far(self, u: np.ndarray) -> np.ndarray:
        heights, weights = tail_nodes(np.minimum(u, 1e6), 12)
        return special.log_ndtr(-u) + np.log(self._profile(heights) @ weights)
