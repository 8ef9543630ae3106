"""Random field theory as SPM applies it (Worsley et al. 1996; Friston et al. 1996)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..model.statistic import TINY, Statistic

# The density of d dimensions, per resel, has this to the power d / 2.
_ROUGHNESS = 4 * np.log(2) / (2 * np.pi)


class EcFactors(NamedTuple):
    """The Euler characteristic (EC) densities, as ``exp(log_common) * by_dimension``."""

    #: The part that underflows at great heights.
    log_common: np.ndarray
    #: A row each for 1, 2 and 3 dimensions.
    by_dimension: np.ndarray


def ec_factors(statistic: Statistic, u: np.ndarray) -> EcFactors:
    """The EC densities at the heights u (Worsley et al. 1996)."""
    # nu and p are the degrees of freedom of the residuals and of the effect.
    # poch(a, m) is the ratio of gamma functions G(a + m) / G(a).
    if statistic.kind == "z":
        log_common = -u * u / 2 - np.log(2 * np.pi) / 2
        shapes = [np.ones_like(u), u, u * u - 1]
    elif statistic.kind == "t":
        (nu,) = statistic.df
        log_common = (1 - nu) / 2 * np.log1p(u * u / nu) - np.log(2 * np.pi) / 2
        shapes = [
            np.ones_like(u),
            u * special.poch(nu / 2, 0.5) / np.sqrt(nu / 2),
            (nu - 1) / nu * u * u - 1,
        ]
    else:
        p, nu = statistic.df
        x = np.maximum(p * u / nu, 1e-12)
        half = (nu + p) / 2
        log_common = p / 2 * np.log(x) + (1 - half) * np.log1p(x) - special.betaln(nu / 2, p / 2)
        quadratic = (nu - 1) * (nu - 2) * x * x - (2 * nu * p - nu - p - 1) * x + (p - 1) * (p - 2)
        shapes = [
            special.poch(half, -0.5) * np.sqrt(2 / x),
            special.poch(half, -1) * ((nu - 1) * x - (p - 1)) / x,
            special.poch(half, -1.5) * quadratic / np.sqrt(2 * x**3),
        ]
    per_resel = [_ROUGHNESS ** (d / 2) * shape for d, shape in enumerate(shapes, start=1)]
    return EcFactors(log_common, np.array(per_resel))


def ec_densities(statistic: Statistic, u: ArrayLike) -> np.ndarray:
    """The densities of 0 to 3 dimensions, along the first axis. As in SPM, none is negative."""
    u = np.asarray(u, float)
    factors = ec_factors(statistic, u)
    of_a_point = np.exp(statistic.logsf(u))
    higher = np.exp(factors.log_common) * factors.by_dimension
    return np.maximum([of_a_point, *higher], TINY)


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
        # The sum over the dimensions d of the resel count R_d times the EC density rho_d(u).
        densities = ec_densities(self.statistic, u)[: len(self.resels)]
        return self.sides * (self.resels @ densities)

    def falling_clusters(self, u: np.ndarray) -> np.ndarray:
        """The same, made monotone: at low heights it turns down and no longer counts clusters."""
        # The heights of z from 0 to 5 take in the turning point, wherever u lies.
        grid = self.statistic.isf(special.ndtr(-np.linspace(0, 5, 101)))
        heights = np.concatenate([u, grid])
        descending = np.argsort(-heights)
        counts = np.empty(len(heights))
        counts[descending] = np.maximum.accumulate(self.expected_clusters(heights[descending]))
        return np.maximum(counts[: len(u)], TINY)

    def p_fwe_peak(self, u: np.ndarray) -> np.ndarray:
        """The probability of any cluster above u, if their number is Poisson."""
        return -np.expm1(-self.falling_clusters(u))

    def expected_extent(self, u: float) -> float:
        """Resels per cluster, from the top-dimensional term alone."""
        densities = ec_densities(self.statistic, u)
        return float(densities[0] / densities[self.ndim])

    def p_cluster(self, u: float, extent: ArrayLike) -> np.ndarray:
        """The probability that one cluster has at least this many resels."""
        # In D dimensions, P(size >= k) = exp(-(G(D / 2 + 1) k / E[size])^(2 / D)).
        scaled = special.gamma(self.ndim / 2 + 1) * np.asarray(extent) / self.expected_extent(u)
        return np.maximum(np.exp(-(scaled ** (2 / self.ndim))), TINY)

    def p_set(self, u: float, extent: ArrayLike, n_clusters: int = 1) -> np.ndarray:
        """The probability of so many clusters that large; for one, the cluster's FWE p-value."""
        rate = self.falling_clusters(np.array([u]))[0] * self.p_cluster(u, extent)
        if n_clusters == 0:
            return np.ones_like(rate)
        # gammainc(n, rate) is the probability that a Poisson count is at least n.
        return np.maximum(special.gammainc(n_clusters, rate), TINY)
