"""The distribution of z, t and F at one voxel, accurate in the far tails."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from ..errors import InputError
from ..summary import StatisticKind, StatisticRecord


class ArrayOfValues(Protocol):
    """A NumPy array or a pandas column. A NumPy scalar is none, as it has no length."""

    def __len__(self) -> int: ...

    def __array__(self) -> NDArray[np.generic]: ...


Df: TypeAlias = float | Sequence[float] | None
FloatArray: TypeAlias = NDArray[np.float64]
#: The public functions give a float for one value, and an array for many.
OneValue: TypeAlias = float | np.floating | np.integer
ManyValues: TypeAlias = ArrayOfValues | Sequence[float] | Sequence[Sequence[float]]

TINY = float(np.finfo(float).tiny)
_KINDS: tuple[StatisticKind, ...] = ("z", "t", "F")
# Below this, a tail probability is worked out in logs.
_UNDERFLOW = 1e-250
_N_KNOTS = 600
_COUNTLESS_DF = 1e8
_FRACTION_DEPTH = 40
_MOST_DF = 1e9


@dataclass(frozen=True)
class Statistic:
    """A z (no degrees of freedom), t (one) or F (two) statistic.

    With a smoothed variance it is a pseudo-t or pseudo-F, and has no known distribution.
    """

    df: tuple[float, ...] = ()
    #: The width by which the variance was smoothed, in mm.
    variance_fwhm: float = 0.0

    @classmethod
    def from_record(cls, record: StatisticRecord) -> "Statistic":
        """Undo :meth:`to_record`."""
        return cls(cls.from_df(record["df"]).df, record.get("variance_fwhm_mm", 0.0))

    def to_record(self) -> StatisticRecord:
        """Describe it for the summary."""
        record: StatisticRecord = {"kind": self.name, "df": list(self.df)}
        if self.is_pseudo:
            record["variance_fwhm_mm"] = self.variance_fwhm
        return record

    @classmethod
    def from_df(cls, df: Df) -> "Statistic":
        """Make z from ``None``, t from ``nu``, or F from ``(p, nu)``. Anything else is refused."""
        try:
            values = np.ravel(np.asarray(() if df is None else df, float))
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if len(values) > 2 or not ((values >= 1) & (values <= _MOST_DF)).all():
            raise InputError(
                f"The degrees of freedom {df!r} are not valid. Give one number for t or two for F, "
                f"each from 1 to {_MOST_DF:g}, or none for z."
            )
        return cls(tuple(values.tolist()))

    @property
    def kind(self) -> StatisticKind:
        """One of "z", "t" and "F", also for a pseudo-t or pseudo-F."""
        return _KINDS[len(self.df)]

    @property
    def is_pseudo(self) -> bool:
        """Whether its variance was smoothed."""
        return self.variance_fwhm > 0

    @property
    def name(self) -> str:
        """What a reader is told that it is."""
        return f"pseudo-{self.kind}" if self.is_pseudo else self.kind

    @property
    def file_ending(self) -> str:
        """The end of the name of its map's file, without the suffix."""
        return f"stat-{self.name.replace('-', '')}_statmap"

    def nominal_height(self, p: float) -> float:
        """The height exceeded with probability p; for a pseudo-t, were its variance known."""
        law = Statistic((*self.df[:-1], _COUNTLESS_DF)) if self.is_pseudo else self
        return float(law.isf(p))

    def check_has_law(self) -> None:
        """Refuse to treat a pseudo-t as a t."""
        if self.is_pseudo:
            raise InputError(
                f"A {self.name} has no known distribution, so only null maps can judge it. "
                "Between interfaces, use CalibratedPValues and SignFlipClusters."
            )

    def logsf(self, u: ArrayLike) -> np.ndarray:
        """Compute log P(statistic > u) at a voxel that was chosen beforehand.

        Parameters
        ----------
        u : array_like
            Heights.

        Returns
        -------
        ndarray
            In the shape of ``u``; finite where the probability underflows.

        References
        ----------
        DLMF (dlmf.nist.gov), 8.17.22, for the far tails of t and F.
        """
        self.check_has_law()
        u = np.asarray(u, float)
        if self.kind == "z":
            return special.log_ndtr(-u)
        # With (p, nu) degrees of freedom, P(F > u) = I_x(nu / 2, p / 2) at x = 1 / (1 + p u / nu),
        # where I is the regularized incomplete beta function.
        nu = self.df[-1]
        with np.errstate(divide="ignore", over="ignore"):
            if self.kind == "F":
                p = self.df[0]
                return _log_beta_tail(nu / 2, p / 2, p * np.maximum(u, 0) / nu)
            # The square of t is F with p = 1, and each side holds half of that tail.
            beyond = _log_beta_tail(nu / 2, 0.5, u * u / nu) - np.log(2)
        return np.where(u >= 0, beyond, np.log1p(-np.exp(beyond)))

    def logpdf(self, u: ArrayLike) -> np.ndarray:
        """Compute the log density at the heights ``u``, in an array of their shape."""
        from scipy import stats

        distributions = {"z": stats.norm, "t": stats.t, "F": stats.f}
        return distributions[self.kind].logpdf(np.asarray(u), *self.df)

    def isf(self, p: ArrayLike) -> np.ndarray:
        """Find the heights that are exceeded with the probabilities ``p``, in their shape."""
        if isinstance(p, float):
            return np.array(_one_height(self, p))
        return invert_logsf(self.logsf, p)

    def to_z(self, u: ArrayLike) -> np.ndarray:
        """Gaussianize: find the z with the same tail probability.

        Parameters
        ----------
        u : array_like
            Heights, on this statistic's scale.

        Returns
        -------
        ndarray
            In the shape of ``u``.
        """
        u = np.asarray(u, float)
        if self.kind == "z":
            return u
        if self.kind == "t":
            return np.copysign(special.ndtri_exp(self.logsf(np.abs(u))), u)
        p, nu = self.df
        upper = self.logsf(u)
        # The floor keeps F = 0 finite.
        lower = np.maximum(special.fdtr(p, nu, np.maximum(u, 0)), TINY)
        # The smaller tail is the one that keeps its digits.
        return np.where(upper < np.log(0.5), -special.ndtri_exp(upper), special.ndtri(lower))

    def from_z(self, z: np.ndarray) -> np.ndarray:
        """Undo :meth:`to_z` for a whole map, by interpolation.

        Parameters
        ----------
        z : ndarray of shape (n_voxels,)
            Finite values.

        Returns
        -------
        ndarray of shape (n_voxels,)
            On this statistic's scale.
        """
        from scipy.interpolate import CubicSpline

        if self.kind == "z":
            return z
        first = np.arcsinh(z.min()) - 0.1
        last = np.arcsinh(z.max()) + 0.1
        knots = np.sinh(np.linspace(first, last, _N_KNOTS))
        heights = _bisect(lambda u: -self.to_z(u), -knots)
        # The heights span many orders of magnitude, so the spline follows their logs.
        if self.kind == "t":
            spline = CubicSpline(knots, np.arcsinh(heights))
            return np.sinh(spline(z))
        spline = CubicSpline(knots, np.log(np.maximum(heights, TINY)))
        return np.exp(spline(z))

    def height_of_z(self, z: float) -> float:
        """Undo :meth:`to_z` for one value."""
        return float(self.from_z(np.array([z], float))[0])


@lru_cache(maxsize=256)
def _one_height(statistic: Statistic, p: float) -> float:
    """Remember a threshold: the same few are asked for again and again."""
    return float(invert_logsf(statistic.logsf, p))


@overload
def gaussianize(values: OneValue, df: Df) -> float: ...
@overload
def gaussianize(values: ManyValues, df: Df) -> FloatArray: ...
def gaussianize(values: OneValue | ManyValues, df: Df) -> float | FloatArray:
    """Turn t (``df=nu``) or F (``df=(p, nu)``) values into z values of equal tail probability.

    The work is done in log space, so the result stays finite where the probability underflows.

    Returns
    -------
    float or numpy.ndarray
        The z values, in the shape of ``values``.

    Raises
    ------
    InputError
        If ``df`` is not one or two finite numbers of at least 1, or ``None``.

    Examples
    --------
    >>> gaussianize([-85, 0, 2, 85], df=1384).round(3).tolist()
    [-50.289, 0.0, 1.998, 50.289]
    """
    return Statistic.from_df(df).to_z(values)[()]


def probability(log_p: np.ndarray) -> np.ndarray:
    """Turn logs into probabilities. What would underflow is the smallest normal float, never 0."""
    return np.clip(np.exp(log_p), TINY, 1)


def invert_logsf(logsf: Callable[[np.ndarray], np.ndarray], p: ArrayLike) -> np.ndarray:
    """Find the heights at which a survival function reaches some probabilities, by bisection.

    Parameters
    ----------
    logsf
        Its log, as a function of an array of heights.
    p : array_like
        The probabilities.

    Returns
    -------
    ndarray
        In the shape of ``p``; NaN where that is not from 0 to 1.
    """
    p = np.asarray(p, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        heights = _bisect(logsf, np.log(p))
    is_inside = (p > 0) & (p < 1)
    return np.select([is_inside, p == 0, p == 1], [heights, np.inf, -np.inf], np.nan)


def _bisect(decreasing: Callable[[np.ndarray], np.ndarray], target: np.ndarray) -> np.ndarray:
    """Where a decreasing function meets each target."""
    # On the scale of arcsinh, one search covers heights of any size to full precision.
    position = np.zeros(target.shape)
    width = 256.0
    for _ in range(56):
        width /= 2
        is_too_low = decreasing(np.sinh(position)) > target
        position = position + np.where(is_too_low, width, -width)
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
        # DLMF 8.17.22: I_x(a, b) = x^a (1 - x)^b / (a B(a, b)), over a continued fraction.
        log_x = -np.log1p(flat[far])
        leading = (a + b) * log_x + b * np.log(flat[far]) - np.log(a) - special.betaln(a, b)
        result[far] = leading - np.log(_beta_fraction(a, b, np.exp(log_x)))
    return result.reshape(np.shape(odds))


def _beta_fraction(a: float, b: float, x: np.ndarray) -> np.ndarray:
    """The continued fraction of the incomplete beta function (DLMF 8.17.22), from the inside."""
    value = np.ones_like(x)
    for m in range(_FRACTION_DEPTH, 0, -1):
        # DLMF 8.17.23: the terms d_2m and -d_(2m-1).
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = (a + m - 1) * (a + b + m - 1) * x / ((a + 2 * m - 2) * (a + 2 * m - 1))
        value = 1 + even / value
        value = 1 - odd / value
    return value
