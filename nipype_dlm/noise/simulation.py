"""Stationary null fields, without edge effects."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.statistic import Df, Statistic
from .kernels import (
    AxisCorrelation,
    kernel_correlation,
    lag_matrix,
    per_axis,
    rho_correlation,
    symmetric_root,
)


class GaussianNoise:
    """A source of stationary, unit-variance Gaussian fields. See :func:`simulate_fields`.

    Each axis is multiplied by the root of its correlation matrix, so there is no edge effect.
    """

    def __init__(
        self,
        shape: Sequence[int],
        rho: ArrayLike | None = None,
        fwhm: ArrayLike | None = None,
        periodic: bool = False,
    ) -> None:
        if (rho is None) == (fwhm is None):
            raise InputError("Give the smoothness as either rho or fwhm.")
        correlation: AxisCorrelation = rho_correlation if fwhm is None else kernel_correlation
        name = "rho" if fwhm is None else "fwhm"
        smoothness = np.asarray(rho if fwhm is None else fwhm, float)
        self.shape = tuple(shape)
        # For each field of the mixture, a root per axis.
        self._components = []
        for row in np.atleast_2d(smoothness):
            axes = zip(per_axis(row, len(shape), name), shape, strict=True)
            roots = [_axis_root(correlation, width, size, periodic) for width, size in axes]
            self._components.append(roots)

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Draw ``n`` Gaussian fields, as an array of shape ``(n, *shape)``."""
        total = np.zeros((n, *self.shape), np.float32)
        for roots in self._components:
            # Each product moves the leading axis to the end, which leaves the fields first.
            noise = rng.standard_normal((*self.shape, n), np.float32)
            for root in roots:
                noise = noise.reshape(len(root), -1).T @ root
            total += noise.reshape(total.shape)
        return total / np.float32(np.sqrt(len(self._components)))

    def statistic(self, n: int, df: Df, rng: np.random.Generator) -> np.ndarray:
        """Draw z, t or F fields, in which each voxel has its own denominator.

        Parameters
        ----------
        n
            How many.
        df
            ``None`` for z, ``nu`` for t, ``(p, nu)`` for F; whole numbers.
        rng
            The source of random numbers.

        Returns
        -------
        ndarray of shape (n, *shape)
        """
        degrees = Statistic.from_df(df).df
        if any(value % 1 for value in degrees):
            raise InputError(f"Simulation needs whole degrees of freedom, not {df}.")
        # For each of the degrees of freedom d, a chi-square field over d.
        squares = [sum(self.draw(n, rng) ** 2 for _ in range(int(d))) / d for d in degrees]
        if len(squares) == 2:
            return np.asarray(squares[0] / squares[1])
        if len(squares) == 1:
            return self.draw(n, rng) / np.sqrt(squares[0])
        return self.draw(n, rng)


def _axis_root(correlation: AxisCorrelation, width: float, size: int, periodic: bool) -> np.ndarray:
    """The root of the correlation matrix of ``size`` voxels in a row, or on a circle."""
    lags = lag_matrix(size)
    # On a circle, a voxel meets another again after each whole turn.
    turns = range(-3, 4) if periodic else [0]
    matrix = np.sum([correlation(width, abs(lags + turn * size)) for turn in turns], axis=0)
    return symmetric_root(matrix / matrix[0, 0]).astype(np.float32)


def simulate_fields(
    shape: Sequence[int],
    n: int = 1,
    *,
    rho: ArrayLike | None = None,
    fwhm: ArrayLike | None = None,
    df: Df = None,
    periodic: bool = False,
    seed: int = 0,
) -> np.ndarray:
    """Simulate stationary null fields with no edge effects (Lin et al., section 3).

    Parameters
    ----------
    shape, n
        The result has the shape ``(n, *shape)``, with 1 to 3 spatial axes.
    rho, fwhm
        The smoothness, as :meth:`NeighborhoodCovariance.from_rho` or ``from_fwhm`` (in voxels)
        take it: one number for an isotropic field, or one per axis for an elliptical one. Several
        rows give an equal mixture of such fields, which is not separable.
    df
        ``None`` for Gaussian fields of unit variance, ``nu`` for t, ``(p, nu)`` for F.
    periodic
        Make opposite edges adjacent.

    Returns
    -------
    numpy.ndarray
        The fields, along the first axis.

    Raises
    ------
    InputError
        Unless exactly one of ``rho`` and ``fwhm`` is given, the degrees of freedom are whole, and
        the sizes are positive.

    Examples
    --------
    >>> simulate_fields((50, 50), n=3, rho=[[0.5, 0.99], [0.99, 0.5]], df=20).shape
    (3, 50, 50)
    """
    shape = np.atleast_1d(shape).tolist()
    if not 1 <= len(shape) <= 3 or min(n, *shape) < 1:
        raise InputError("Give a shape of 1 to 3 positive sizes, and an n of at least 1.")
    noise = GaussianNoise(shape, rho, fwhm, periodic)
    return noise.statistic(n, df, np.random.default_rng(seed))
