"""How the errors of an effect and of its SD go together when subjects are skewed.

Where a few subjects respond far more than the rest, a sample with a low SD has missed them, and
has a low mean too. A peak of t then overstates its effect less than it would under symmetry.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

# Activated and deactivated regions are skewed opposite ways, so voxels are classed by height.
_N_CLASSES = 10
_LEAST_OWN_SHARE = 0.5


class Skew(NamedTuple):
    """At each voxel, the effect's error is slope (S - df) + own_sd e.

    S is the residual sum of squares in units of the variance, and e is independent of it.
    """

    slope: np.ndarray
    own_sd: np.ndarray


def estimate_skew(
    residuals: np.ndarray,
    weights: np.ndarray,
    blocks: np.ndarray,
    sampled_heights: np.ndarray,
    heights: np.ndarray,
) -> Skew:
    """Regress the effect's error on the residual sum of squares, among voxels of like height.

    Parameters
    ----------
    residuals : ndarray of shape (n_rows, n_sampled)
        At a sample of voxels, in units of each one's SD.
    weights : ndarray of shape (n_rows,)
        They combine the residuals into the effect's error, in standard errors.
    blocks : ndarray of int, shape (n_rows,)
        Each row's exchangeability block.
    sampled_heights : ndarray of shape (n_sampled,)
        t at the sampled voxels.
    heights : ndarray of shape (n_voxels,)
        t at all the voxels.

    Returns
    -------
    Skew
        Arrays of shape (n_voxels,).
    """
    ones = np.ones(len(blocks), residuals.dtype)
    summing = sparse.csr_array((ones, (blocks, np.arange(len(blocks)))))
    errors = summing @ (weights.astype(residuals.dtype)[:, None] * residuals)
    squares = summing @ np.square(residuals)
    squares -= squares.mean(axis=0)
    classes = np.array_split(np.argsort(sampled_heights, kind="stable"), _N_CLASSES)
    spread = np.maximum(np.square(squares).sum(axis=0), np.finfo(squares.dtype).eps)
    # Each person's or block's part of each class's slope.
    products = errors * squares
    parts = np.array([products[:, own].sum(axis=1) / spread[own].sum() for own in classes])
    slopes = parts.sum(axis=1)
    # One extreme person is no skew, so a slope is shrunk by its own sampling variance.
    variances = parts.shape[1] * parts.var(axis=1, ddof=1)
    is_clear = slopes**2 > variances
    slopes *= 1 - np.divide(variances, slopes**2, out=np.ones_like(slopes), where=is_clear)
    slope = np.interp(heights, [sampled_heights[own].mean() for own in classes], slopes)
    own_sd = np.sqrt(np.maximum(1 - slope**2 * spread.mean(), _LEAST_OWN_SHARE))
    return Skew(slope.astype(np.float32), own_sd.astype(np.float32))
