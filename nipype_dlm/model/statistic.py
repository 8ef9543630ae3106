"""The distribution of z, t and F at one voxel, accurate in the far tails."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..errors import InputError
from ..summary import StatisticKind

Df = float | Sequence[float] | None

TINY = float(np.finfo(float).tiny)
_KINDS: tuple[StatisticKind, ...] = ("z", "t", "F")
_UNDERFLOW = 1e-250


@dataclass(frozen=True)
class Statistic:
    """A z (no degrees of freedom), t (one) or F (two) statistic."""

    df: tuple[float, ...] = ()

    @classmethod
    def from_df(cls, df: Df) -> "Statistic":
        """From ``None``, ``nu`` or ``(p, nu)``."""
        try:
            values = np.ravel(np.asarray(() if df is None else df, float))
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if len(values) > 2 or not (np.isfinite(values) & (values >= 1)).all():
            raise InputError(
                f"The degrees of freedom {df!r} are not valid. Give one number for t or two for F, "
                "each at least 1, or none for z."
            )
        return cls(tuple(values.tolist()))

    @property
    def kind(self) -> StatisticKind:
        return _KINDS[len(self.df)]

    def logsf(self, u: ArrayLike) -> np.ndarray:
        """The log of P(statistic > u)."""
        u = np.asarray(u, float)
        if self.kind == "z":
            return special.log_ndtr(-u)
        nu = self.df[-1]
        with np.errstate(divide="ignore", over="ignore"):
            if self.kind == "F":
                return _log_beta_tail(nu / 2, self.df[0] / 2, self.df[0] * np.maximum(u, 0) / nu)
            beyond = _log_beta_tail(nu / 2, 0.5, u * u / nu) - np.log(2)
        return np.where(u >= 0, beyond, np.log1p(-np.exp(beyond)))

    def logpdf(self, u: ArrayLike) -> np.ndarray:
        """The log density."""
        from scipy import stats

        return {"z": stats.norm, "t": stats.t, "F": stats.f}[self.kind].logpdf(u, *self.df)

    def isf(self, p: ArrayLike) -> np.ndarray:
        """The height exceeded with probability p."""
        return invert_logsf(self.logsf, p)

    def to_z(self, u: ArrayLike) -> np.ndarray:
        """The z with the same tail probability."""
        u = np.asarray(u, float)
        if self.kind == "z":
            return u
        if self.kind == "t":
            return np.copysign(special.ndtri_exp(self.logsf(np.abs(u))), u)
        p, nu = self.df
        upper = self.logsf(u)
        # The floor keeps F = 0 finite.
        lower = np.maximum(special.fdtr(p, nu, np.maximum(u, 0)), TINY)
        return np.where(upper < np.log(0.5), -special.ndtri_exp(upper), special.ndtri(lower))

    def from_z(self, z: np.ndarray) -> np.ndarray:
        """Undo :meth:`to_z` for a whole map, by interpolation."""
        from scipy.interpolate import CubicSpline

        if self.kind == "z":
            return z
        knots = np.sinh(np.linspace(np.arcsinh(z.min()) - 0.1, np.arcsinh(z.max()) + 0.1, 600))
        heights = _bisect(lambda u: -self.to_z(u), -knots)
        forward, back = (np.arcsinh, np.sinh) if self.kind == "t" else (np.log, np.exp)
        floor = -np.inf if self.kind == "t" else TINY
        return back(CubicSpline(knots, forward(np.maximum(heights, floor)))(z))

    def height_of_z(self, z: float) -> float:
        """Undo :meth:`to_z` for one value."""
        return float(self.from_z(np.array([z], float))[0])


def gaussianize(values: ArrayLike, df: Df) -> Any:
    """Turn t (``df=nu``) or F (``df=(p, nu)``) values into z values of equal tail probability.

    The work is done in log space, so the result stays finite where the probability underflows.

    >>> gaussianize([-85, 0, 2, 85], df=1384).round(3).tolist()
    [-50.289, 0.0, 1.998, 50.289]
    """
    return Statistic.from_df(df).to_z(values)[()]


def probability(log_p: np.ndarray) -> np.ndarray:
    """From logs. What would underflow becomes the smallest normal float, never 0."""
    return np.clip(np.exp(log_p), TINY, 1)


def invert_logsf(logsf: Callable[[np.ndarray], np.ndarray], p: ArrayLike) -> np.ndarray:
    """The heights at which a log survival function reaches log(p); NaN outside 0 <= p <= 1."""
    p = np.asarray(p, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        heights = _bisect(logsf, np.log(p))
    return np.select([(p > 0) & (p < 1), p == 0, p == 1], [heights, np.inf, -np.inf], np.nan)


def _bisect(decreasing: Callable[[np.ndarray], np.ndarray], target: np.ndarray) -> np.ndarray:
    position, width = np.zeros(target.shape), 256.0
    for _ in range(56):
        width /= 2
        position = position + np.where(decreasing(np.sinh(position)) > target, width, -width)
    return np.sinh(position)


def _log_beta_tail(a: float, b: float, odds: np.ndarray) -> np.ndarray:
    """log I_x(a, b) at x = 1 / (1 + odds)."""
    flat = np.ravel(odds)
    tail = special.betainc(a, b, 1 / (1 + flat))
    # Near x = 1 the rounding of x would swamp a small statistic.
    near_one = flat < 1e-6
    tail[near_one] = special.betaincc(b, a, flat[near_one] / (1 + flat[near_one]))
    result = np.log(tail)
    far = (tail < _UNDERFLOW) & np.isfinite(flat)
    if far.any():
        log_x = -np.log1p(flat[far])
        leading = (a + b) * log_x + b * np.log(flat[far]) - np.log(a) - special.betaln(a, b)
        result[far] = leading - np.log(_beta_fraction(a, b, np.exp(log_x)))
    return result.reshape(np.shape(odds))


def _beta_fraction(a: float, b: float, x: np.ndarray) -> np.ndarray:
    """The continued fraction of the incomplete beta function (DLMF 8.17.22), from the inside."""
    value = np.ones_like(x)
    for m in range(40, 0, -1):
        value = 1 + m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)) / value
        value = 1 - (a + m - 1) * (a + b + m - 1) * x / ((a + 2 * m - 2) * (a + 2 * m - 1)) / value
    return value
