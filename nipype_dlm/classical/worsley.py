"""Worsley's (2005) family-wise p-value from discrete local maxima, as in FMRISTAT."""

import numpy as np

from ..heights.adlm import axis_factor
from ..heights.profile import tail_nodes
from ..model.statistic import Statistic
from ..noise.smoothness import axis_neighbor_counts
from .random_field import ec_factors

_MOST_HEIGHTS = 24
# Voxels whose sqrt(1 - rho) agrees to this are computed once.
_STEP = 0.002
# Below this z the EC densities, and with them the smoothness adjustment, stop making sense.
_LOWEST_Z = 2.0


def log_expected_peaks(
    statistic: Statistic, heights: np.ndarray, mask: np.ndarray, rho: np.ndarray, averaged: bool
) -> np.ndarray:
    """The log of eq. 10, with the boundary correction and the adjustment of section 2.2.

    ``rho`` has a row per axis and a column per in-mask voxel; ``averaged`` is section 2.3.
    """
    roughness = np.sqrt(1 - np.minimum(rho, 1))
    if averaged:
        roughness = np.broadcast_to(np.nanmean(roughness, axis=1, keepdims=True), rho.shape)
    else:
        roughness = np.round(np.nan_to_num(roughness, nan=1) / _STEP) * _STEP
    roughness = np.clip(roughness, _STEP, np.sqrt(2) - _STEP)
    axes = []
    for values, counts in zip(roughness, axis_neighbor_counts(mask), strict=True):
        levels, level = np.unique(values, return_inverse=True)
        axes.append((1 - levels**2, 3 * level + counts))

    def log_ratio(u: float) -> float:
        """The bound, over Bonferroni's."""
        nodes, weights = tail_nodes(np.maximum(statistic.to_z(u), 0), 8)
        power, product = smoothness_adjustment(statistic, u, mask.ndim), np.ones((1, 1), np.float32)
        for levels, row in axes:
            adjusted = np.sign(levels) * np.abs(levels) ** power
            table = axis_factor(adjusted[:, None, None], nodes, np.arange(3)[:, None])
            product = product * table.reshape(-1, len(nodes)).astype(np.float32)[row]
        return float(np.log(product.mean(axis=0, dtype=float) @ weights))

    log_bonferroni = statistic.logsf(heights) + np.log(rho.shape[1])
    knots = np.unique(heights)
    if len(knots) > _MOST_HEIGHTS:
        # Where Bonferroni's bound is in the thousands, this one is above 1 too.
        lowest = heights[log_bonferroni < np.log(1e4)].min(initial=knots[-1])
        knots = np.sinh(np.linspace(np.arcsinh(lowest), np.arcsinh(knots[-1]), _MOST_HEIGHTS))
    if len(knots) == 0:
        return log_bonferroni
    return log_bonferroni + np.interp(heights, knots, [log_ratio(u) for u in knots], left=0)


def smoothness_adjustment(statistic: Statistic, u: float, ndim: int) -> float:
    """The power of rho that gives a Gaussian field the EC density of this one."""
    if statistic.kind == "z":
        return 1.0
    if (z := statistic.to_z(u)) < _LOWEST_Z:
        z = np.array(_LOWEST_Z)
        u = float(statistic.isf(np.exp(Statistic().logsf(z))))
    (log, own), (log_z, gaussian) = ec_factors(statistic, np.array(u)), ec_factors(Statistic(), z)
    ratio = np.exp(log - log_z) * own[ndim - 1] / gaussian[ndim - 1]
    return float(ratio ** (2 / ndim)) if ratio > 1 else 1.0
