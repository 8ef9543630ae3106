"""Random field theory as SPM applies it (Worsley et al. 1996; Friston et al. 1996)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..model.statistic import TINY, Statistic

_ROUGHNESS = 4 * np.log(2) / (2 * np.pi)


def ec_factors(statistic: Statistic, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Euler characteristic densities of 1, 2 and 3 dimensions, as ``exp(log) * factors``."""
    if statistic.kind == "z":
        log, shapes = -u * u / 2 - np.log(2 * np.pi) / 2, [np.ones_like(u), u, u * u - 1]
    elif statistic.kind == "t":
        (nu,) = statistic.df
        log = (1 - nu) / 2 * np.log1p(u * u / nu) - np.log(2 * np.pi) / 2
        shapes = [
            np.ones_like(u),
            u * special.poch(nu / 2, 0.5) / np.sqrt(nu / 2),
            (nu - 1) / nu * u * u - 1,
        ]
    else:
        p, nu = statistic.df
        x, half = np.maximum(p * u / nu, 1e-12), (nu + p) / 2
        log = p / 2 * np.log(x) + (1 - half) * np.log1p(x) - special.betaln(nu / 2, p / 2)
        cubic = (nu - 1) * (nu - 2) * x * x - (2 * nu * p - nu - p - 1) * x + (p - 1) * (p - 2)
        shapes = [
            special.poch(half, -0.5) * np.sqrt(2 / x),
            special.poch(half, -1) * ((nu - 1) * x - (p - 1)) / x,
            special.poch(half, -1.5) * cubic / np.sqrt(2 * x**3),
        ]
    return log, np.array([_ROUGHNESS ** (d / 2) * shape for d, shape in enumerate(shapes, 1)])


def ec_densities(statistic: Statistic, u: ArrayLike) -> np.ndarray:
    """The densities of 0 to 3 dimensions, along the first axis. As in SPM, none is negative."""
    u = np.asarray(u, float)
    log, factors = ec_factors(statistic, u)
    return np.maximum([np.exp(statistic.logsf(u)), *(np.exp(log) * factors)], TINY)


@dataclass(frozen=True, eq=False)
class RandomField:
    """A smooth field in a region of these resel counts. ``sides`` is 2 if minima count too."""

    statistic: Statistic
    resels: np.ndarray
    sides: int = 1

    @property
    def ndim(self) -> int:
        return int(np.flatnonzero(self.resels)[-1])

    def expected_clusters(self, u: ArrayLike) -> np.ndarray:
        """The expected Euler characteristic above u."""
        return self.sides * (self.resels @ ec_densities(self.statistic, u)[: len(self.resels)])

    def falling_clusters(self, u: np.ndarray) -> np.ndarray:
        """The same, made monotone: at low heights it turns down and no longer counts clusters."""
        heights = np.concatenate([u, self.statistic.isf(special.ndtr(-np.linspace(0, 5, 101)))])
        order, counts = np.argsort(-heights), np.empty(len(heights))
        counts[order] = np.maximum.accumulate(self.expected_clusters(heights[order]))
        return np.maximum(counts[: len(u)], TINY)

    def p_fwe_peak(self, u: np.ndarray) -> np.ndarray:
        return -np.expm1(-self.falling_clusters(u))

    def expected_extent(self, u: float) -> float:
        """Resels per cluster, from the top-dimensional term alone."""
        densities = ec_densities(self.statistic, u)
        return float(densities[0] / densities[self.ndim])

    def p_cluster(self, u: float, extent: ArrayLike) -> np.ndarray:
        """The probability that one cluster has at least this many resels."""
        scaled = special.gamma(self.ndim / 2 + 1) * np.asarray(extent) / self.expected_extent(u)
        return np.maximum(np.exp(-(scaled ** (2 / self.ndim))), TINY)

    def p_set(self, u: float, extent: ArrayLike, n_clusters: int = 1) -> np.ndarray:
        """The probability of so many clusters that large; for one, the cluster's FWE p-value."""
        rate = self.falling_clusters(np.array([u]))[0] * self.p_cluster(u, extent)
        return (
            np.maximum(special.gammainc(n_clusters, rate), TINY)
            if n_clusters
            else np.ones_like(rate)
        )
