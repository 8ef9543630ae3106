"""The correlation of residuals at each lag (Lin et al., eq. 13)."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from ..domains.neighborhoods import cube_offsets, flat_steps
from ..domains.stack import Stack
from ..errors import InputError
from ..utils.memory import split
from ..utils.threads import map_with_progress, serial_blas

# Half of the 5**D - 1 lags within a cube.
_NDIM_OF_N_LAGS = {2: 1, 12: 2, 62: 3}
# SciPy's hyp2f1 overflows above this, where its series converges at once.
_MANY_DF = 100
_N_SERIES_TERMS = 30
# A sample of this many voxels, and of so many per image, shows the residuals' rank.
_LEAST_SAMPLE = 4096
_SAMPLE_PER_IMAGE = 8
# Of more images than the second, as many as fill the first share a 32-bit sum, and its rounding.
_VALUES_PER_SUM = 200_000
_MANY_IMAGES = 1000


class LagSums(NamedTuple):
    """For each of :func:`half_lags`, the sum of in-mask pairs' correlations, and their number."""

    sums: np.ndarray
    pairs: np.ndarray

    @property
    def lags(self) -> np.ndarray:
        return half_lags(_NDIM_OF_N_LAGS[len(self.sums)])

    @property
    def adjacent(self) -> np.ndarray:
        """Per axis, the position of the lag of one step along it."""
        return np.flatnonzero(np.abs(self.lags).sum(axis=1) == 1)[::-1]

    @property
    def n_adjacent_pairs(self) -> int:
        """Along the axis that has the fewest."""
        return int(self.pairs[self.adjacent].min())


def half_lags(ndim: int) -> np.ndarray:
    """One of each opposite pair of the lags between two voxels of a cube."""
    lags = np.array(list(product(range(-2, 3), repeat=ndim)))
    return lags[len(lags) // 2 + 1 :]


def lag_sums(residuals: Stack, mask: np.ndarray, n_threads: int | None = None) -> LagSums:
    """Sum, over images and pairs of voxels, the products of the unit-length residuals.

    Parameters
    ----------
    residuals : Stack of shape (n_images, n_voxels)
        At the mask's voxels, in C order.
    mask : ndarray of bool
        With 1 to 3 axes.
    n_threads
        They change no result.

    Returns
    -------
    LagSums
        Arrays of shape (n_lags,): 2, 12 or 62.

    References
    ----------
    Lin et al. (2025), eq. 13.
    """
    # Two empty planes end each axis, so no lag wraps round in the flattened array.
    padded = np.pad(mask, (0, 2))
    inside = np.flatnonzero(padded)
    scale = 1 / residuals.lengths
    steps = flat_steps(half_lags(mask.ndim), padded.shape).tolist()

    # Thousands of small images are laid end to end, where the same planes keep them apart.
    n_at_once = 1 + _VALUES_PER_SUM // padded.size if len(residuals) > _MANY_IMAGES else 1
    batches = [range(some.start, some.stop) for some in split(len(residuals), n_at_once)]

    def products(rows: range) -> np.ndarray:
        images = np.zeros((len(rows), padded.size), np.float32)
        for image, row in zip(images, rows, strict=True):
            image[inside] = residuals.row(row) * scale
        flat = images.ravel()
        return np.array([np.dot(flat[step:], flat[:-step]) for step in steps], float)

    with serial_blas():
        per_batch = list(map_with_progress(products, batches, n_threads, "Noise covariance"))
    flat_mask = padded.ravel()
    pairs = [np.count_nonzero(flat_mask[step:] & flat_mask[:-step]) for step in steps]
    return LagSums(np.sum(per_batch, axis=0), np.array(pairs))


def check_df(df: float) -> None:
    """Refuse degrees of freedom with which no covariance can be estimated."""
    if df == np.inf:
        raise InputError("df must be finite: the number of images less the rank of the design.")
    if not df >= 2:
        raise InputError(
            f"The covariance cannot be estimated with {df:g} degrees of freedom. Add subjects."
        )


def cube_correlations(totals: LagSums, df: float, isotropic: bool) -> np.ndarray:
    """Estimate the correlation matrix of a voxel and all those around it.

    Parameters
    ----------
    totals
        From :func:`lag_sums`.
    df
        The residuals' degrees of freedom.
    isotropic
        Pool all lags of equal length.

    Returns
    -------
    ndarray of shape (3**ndim, 3**ndim)
        Corrected for bias. It may have negative eigenvalues.
    """
    check_df(df)
    if totals.n_adjacent_pairs == 0:
        raise InputError(
            "The mask has no adjacent voxels along one axis, so the noise correlation cannot be "
            "estimated. Use a larger mask, or give a saved covariance."
        )
    sums, pairs = totals
    lags = totals.lags
    if isotropic:
        squared_length = (lags**2).sum(axis=1)
        sums = np.bincount(squared_length, sums)[squared_length]
        pairs = np.bincount(squared_length, pairs)[squared_length]
    correlation = unbias(sums / np.maximum(pairs, 1), df)
    # No voxel's neighbourhood in this mask holds a lag without pairs: any consistent value serves.
    gaussian_shaped = np.prod(correlation[totals.adjacent] ** lags**2, axis=1)
    correlation = np.where(pairs > 0, correlation, gaussian_shaped)
    ndim = lags.shape[1]
    # Opposite lags have the same correlation. Lags from -2 to 2 are at the indices 0 to 4.
    by_lag = np.concatenate([correlation[::-1], [1.0], correlation]).reshape((5,) * ndim)
    offsets = cube_offsets(ndim)
    indices = offsets[:, None] - offsets + 2
    return by_lag[tuple(np.moveaxis(indices, -1, 0))]


def expected_correlation(rho: np.ndarray, df: float) -> np.ndarray:
    """The mean of the sample correlation of residuals with ``df`` degrees of freedom."""
    # For the true correlation rho, nu = df, the gamma function G and the hypergeometric 2F1:
    #     E[r] = rho (2 / nu) (G((nu + 1) / 2) / G(nu / 2))^2 2F1(1/2, 1/2; nu / 2 + 1; rho^2).
    if df > _MANY_DF:
        n = np.arange(_N_SERIES_TERMS)[:, None]
        term_ratios = (n + 0.5) ** 2 / ((n + df / 2 + 1) * (n + 1)) * rho**2
        hypergeometric = 1 + np.cumprod(term_ratios, axis=0).sum(axis=0)
    else:
        hypergeometric = special.hyp2f1(0.5, 0.5, df / 2 + 1, rho**2)
    gamma_ratio = special.poch(df / 2, 0.5)
    return rho * 2 / df * gamma_ratio**2 * hypergeometric


def unbias(correlation: np.ndarray, df: float) -> np.ndarray:
    """Find the true correlations whose sample correlations have these means.

    A sample correlation is biased towards 0. This inverts :func:`expected_correlation`.

    Parameters
    ----------
    correlation : ndarray of shape (n,)
        Each is a mean over many pairs of voxels.
    df
        The residuals' degrees of freedom.

    Returns
    -------
    ndarray of shape (n,)

    Examples
    --------
    >>> unbias(np.array([0.0, 0.5, 0.9]), df=9).round(4).tolist()
    [0.0, 0.5217, 0.9104]
    """
    # The grid is finest near 1, where a law of heights is most sensitive to rho.
    rho = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 4001))
    return np.interp(correlation, expected_correlation(rho, df), rho)


def residual_basis(residuals: Stack) -> np.ndarray:
    """Find the space in which the residuals lie, from a sample of voxels.

    Parameters
    ----------
    residuals : Stack of shape (n_images, n_voxels)
        A model's residuals.

    Returns
    -------
    ndarray of shape (n_images, rank)
        Orthonormal columns, the strongest first.
    """
    sample_size = max(_LEAST_SAMPLE, _SAMPLE_PER_IMAGE * len(residuals))
    every = max(1, residuals.shape[1] // sample_size)
    sample = np.array([row[::every] / residuals.lengths[::every] for row in residuals])
    values, vectors = np.linalg.eigh(sample @ sample.T)
    is_above_rounding = values > 1e-7 * values[-1]
    return vectors[:, is_above_rounding][:, ::-1]
