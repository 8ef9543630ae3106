"""The correlations that smoothing by a Gaussian kernel gives, and their matrices."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..domains.smoothing import FWHM_PER_SIGMA
from ..errors import InputError

#: From a smoothness and some lags, the correlation at those lags.
AxisCorrelation = Callable[[float, np.ndarray], np.ndarray]


def lag_matrix(size: int) -> np.ndarray:
    """Return the distances between ``size`` voxels in a row, of shape (size, size)."""
    return np.abs(np.subtract.outer(range(size), range(size)))


def per_axis(values: ArrayLike, ndim: int | None, name: str) -> np.ndarray:
    """Give each axis a value.

    Parameters
    ----------
    values
        One for each axis, or one for all.
    ndim
        The number of axes. If None, that of the values, or 3 for a single number.
    name
        What they are, for a refusal.

    Returns
    -------
    ndarray of shape (ndim,)
    """
    array = np.asarray(values, float)
    if array.ndim == 0 or (array.size == 1 and ndim):
        array = np.full(ndim or 3, array.item())
    allowed_lengths = [ndim] if ndim else [1, 2, 3]
    if array.ndim != 1 or len(array) not in allowed_lengths or len(array) > 3:
        raise InputError(f"Give {name} as one number, or one for each of {ndim or '1 to 3'} axes.")
    return array


def rho_correlation(rho: float, lags: np.ndarray) -> np.ndarray:
    """Compute the Gaussian-shaped correlation rho^(lag^2), in the shape of ``lags``."""
    if not 0 <= rho < 1:
        raise InputError(f"rho must be at least 0 and below 1, not {rho:g}.")
    return rho ** (lags**2)


def kernel_correlation(fwhm: float, lags: np.ndarray) -> np.ndarray:
    """Compute the correlation of white noise, smoothed by a Gaussian kernel on the lattice.

    Parameters
    ----------
    fwhm
        The kernel's, in voxels.
    lags : ndarray of int
        Distances in voxels, of at least 0.

    Returns
    -------
    ndarray
        In the shape of ``lags``.

    References
    ----------
    Lin et al. (2025), eq. 9.
    """
    if not 0 <= fwhm < 1000:
        raise InputError(f"The FWHM must be from 0 to 1,000 voxels, not {fwhm:g}.")
    sigma = max(fwhm / FWHM_PER_SIGMA, 1e-3)
    reach = int(8 * sigma) + 2
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    # Lin et al., eq. 9: the kernel's overlap with its shifted self, over its sum of squares.
    overlaps = np.correlate(kernel, kernel, "full")[len(kernel) - 1 :]
    # Kernels that are further apart do not overlap at all.
    at_lags = np.append(overlaps, 0)[np.minimum(lags, len(overlaps))]
    return at_lags / overlaps[0]


def kernel_fwhm(rho: float) -> float:
    """The FWHM, in voxels, of the sampled kernel that gives adjacent voxels this correlation.

    >>> round(kernel_fwhm(0.5), 1), round(kernel_fwhm(0.99), 1)
    (1.5, 11.7)
    """
    from scipy.optimize import brentq

    return brentq(lambda fwhm: kernel_correlation(fwhm, np.array(1)) - rho, 0, 200)


def symmetric_root(matrix: np.ndarray, power: float = 0.5, floor: float = 0.0) -> np.ndarray:
    """Raise a covariance matrix to a power.

    Unlike a factor made of eigenvectors it is continuous in the matrix, so a rounding error in a
    covariance cannot reshuffle the random draws made with it.

    Parameters
    ----------
    matrix : ndarray of shape (n, n)
        Symmetric.
    power
        0.5 for the square root, or -0.5 to whiten.
    floor
        Eigenvalues are first raised to this.

    Returns
    -------
    ndarray of shape (n, n)
    """
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, floor) ** power) @ vectors.T
