"""Checking and repairing the correlation matrix of a cube of 3**D voxels."""

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError

NDIM_OF_SIZE = {3: 1, 9: 2, 27: 3}
_HIGHEST_CORRELATION = 1 - 1e-5


def correlation_matrix(sigma: ArrayLike) -> np.ndarray:
    """Check a covariance matrix, scale it to a unit diagonal, and make it exactly symmetric.

    Parameters
    ----------
    sigma : array_like of shape (3**ndim, 3**ndim)
        As a user gives it.

    Returns
    -------
    ndarray of shape (3**ndim, 3**ndim)
    """
    try:
        matrix = np.array(sigma, float)
    except (TypeError, ValueError):
        raise InputError("The covariance must be a square matrix of numbers.") from None
    if matrix.shape not in [(size, size) for size in NDIM_OF_SIZE]:
        raise InputError(f"The covariance must be 3x3, 9x9 or 27x27, not of shape {matrix.shape}.")
    variances = np.diag(matrix)
    if not np.isfinite(matrix).all() or (variances <= 0).any():
        raise InputError("The covariance must be finite, with a positive diagonal.")
    matrix /= np.sqrt(np.outer(variances, variances))
    if not np.allclose(matrix, matrix.T, atol=1e-6):
        raise InputError("The covariance must be symmetric.")
    return (matrix + matrix.T) / 2


def nearest_valid(matrix: np.ndarray) -> np.ndarray:
    """Raise a correlation matrix's negative eigenvalues to 0, and restore its unit diagonal.

    Parameters
    ----------
    matrix : ndarray of shape (n, n)
        With the centre in the middle.

    Returns
    -------
    ndarray of shape (n, n)
        The same array, if it was valid.

    Raises
    ------
    InputError
        If a neighbour is perfectly correlated with the centre.
    """
    centre = len(matrix) // 2
    with_centre = np.delete(matrix[centre], centre)
    if np.abs(with_centre).max() > _HIGHEST_CORRELATION:
        raise InputError(
            "Neighbouring voxels or vertices are perfectly correlated, so peaks are not defined. "
            "Use less smoothing, or the images on their original, coarser grid."
        )
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-12:
        clipped = (vectors * np.maximum(values, 0)) @ vectors.T
        clipped /= np.sqrt(np.outer(np.diag(clipped), np.diag(clipped)))
        return (clipped + clipped.T) / 2
    return matrix
