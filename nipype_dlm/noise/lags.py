"""The correlation of residuals at each lag (Lin et al., eq. 13)."""

from itertools import product

import numpy as np
from scipy import special

from ..domains.neighborhoods import flat_steps
from ..domains.stack import Stack
from ..threads import ordered_map, serial_blas


def half_lags(ndim: int) -> np.ndarray:
    """One of each opposite pair of the lags between two voxels of a block."""
    lags = np.array(list(product(range(-2, 3), repeat=ndim)))
    return lags[len(lags) // 2 + 1 :]


def lag_sums(
    residuals: Stack, mask: np.ndarray, n_threads: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For each of :func:`half_lags`, the sum of in-mask pairs' correlations, and their number."""
    # Two empty planes end each axis, so no lag wraps round in the flattened array.
    padded = np.pad(mask, (0, 2))
    inside, scale = np.flatnonzero(padded), 1 / residuals.lengths
    steps = flat_steps(half_lags(mask.ndim), padded.shape).tolist()

    def products(values: np.ndarray) -> np.ndarray:
        flat = np.zeros(padded.size, np.float32)
        flat[inside] = values * scale
        return np.array([np.dot(flat[step:], flat[:-step]) for step in steps], float)

    with serial_blas():
        sums = np.sum(list(ordered_map(products, residuals, n_threads)), axis=0)
    flat_mask = padded.ravel()
    return sums, np.array([np.count_nonzero(flat_mask[s:] & flat_mask[:-s]) for s in steps])


def expected_correlation(rho: np.ndarray, df: float) -> np.ndarray:
    """The mean of the sample correlation of residuals with ``df`` degrees of freedom."""
    if df > 100:  # SciPy's hyp2f1 overflows here, where the series converges at once.
        n = np.arange(30)[:, None]
        series = 1 + np.cumprod((n + 0.5) ** 2 / ((n + df / 2 + 1) * (n + 1)) * rho**2, 0).sum(0)
    else:
        series = special.hyp2f1(0.5, 0.5, df / 2 + 1, rho**2)
    return rho * 2 / df * special.poch(df / 2, 0.5) ** 2 * series


def unbias(correlation: np.ndarray, df: float) -> np.ndarray:
    """The true correlations whose sample correlations have these means.

    >>> unbias(np.array([0.0, 0.5, 0.9]), df=9).round(4).tolist()
    [0.0, 0.5217, 0.9104]
    """
    rho = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 4001))
    return np.interp(correlation, expected_correlation(rho, df), rho)


def residual_basis(residuals: Stack) -> np.ndarray:
    """Orthonormal columns that span the voxels' vectors of residuals, the strongest first."""
    every = max(1, residuals.shape[1] // max(4096, 8 * len(residuals)))
    sample = np.array([row[::every] / residuals.lengths[::every] for row in residuals])
    values, vectors = np.linalg.eigh(sample @ sample.T)
    return vectors[:, values > 1e-7 * values[-1]][:, ::-1]
