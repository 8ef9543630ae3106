"""Worsley's (2005) family-wise p-value from discrete local maxima, as in FMRISTAT."""

from typing import NamedTuple

import numpy as np

from ..heights.gaussian_laws import axis_factor, tail_nodes
from ..model.statistic import Statistic
from ..noise.smoothness import axis_neighbor_counts
from .random_field import ec_factors

# With more distinct heights than this, the bound is interpolated.
_MOST_HEIGHTS = 24
_N_TAIL_NODES = 8
# Along one axis, a voxel has 0, 1 or 2 neighbours.
_NEIGHBOR_COUNTS = np.arange(3)
# Voxels whose sqrt(1 - rho) agrees to this are computed once.
_STEP = 0.002
# Below this z the EC densities, and with them the smoothness adjustment, stop making sense.
_LOWEST_Z = 2.0


class _Axis(NamedTuple):
    """The distinct correlations along one axis, and which of them each voxel has."""

    rho: np.ndarray
    #: Each voxel's row in a table with a row for each rho and number of neighbours.
    row_of_voxel: np.ndarray


def log_expected_peaks(
    statistic: Statistic, heights: np.ndarray, mask: np.ndarray, rho: np.ndarray, averaged: bool
) -> np.ndarray:
    """The log of eq. 10, with the boundary correction and the adjustment of section 2.2.

    ``rho`` has a row per axis and a column per in-mask voxel; ``averaged`` is section 2.3.
    """
    axes = _tabulate_axes(mask, rho, averaged)
    log_bonferroni = statistic.logsf(heights) + np.log(rho.shape[1])
    knots = np.unique(heights)
    if len(knots) == 0:
        return log_bonferroni
    if len(knots) > _MOST_HEIGHTS:
        # Where Bonferroni's bound is in the thousands, this one is above 1 too.
        lowest = heights[log_bonferroni < np.log(1e4)].min(initial=knots[-1])
        knots = np.sinh(np.linspace(np.arcsinh(lowest), np.arcsinh(knots[-1]), _MOST_HEIGHTS))
    log_ratios = [_log_share_of_peaks(statistic, u, axes) for u in knots]
    return log_bonferroni + np.interp(heights, knots, log_ratios, left=0)


def _tabulate_axes(mask: np.ndarray, rho: np.ndarray, averaged: bool) -> list[_Axis]:
    roughness = np.sqrt(1 - np.minimum(rho, 1))
    if averaged:
        roughness = np.broadcast_to(np.nanmean(roughness, axis=1, keepdims=True), rho.shape)
    else:
        roughness = np.round(np.nan_to_num(roughness, nan=1) / _STEP) * _STEP
    # Keeps rho strictly between -1 and 1.
    roughness = np.clip(roughness, _STEP, np.sqrt(2) - _STEP)
    axes = []
    for values, counts in zip(roughness, axis_neighbor_counts(mask), strict=True):
        levels, level_of_voxel = np.unique(values, return_inverse=True)
        rows = len(_NEIGHBOR_COUNTS) * level_of_voxel + counts
        axes.append(_Axis(rho=1 - levels**2, row_of_voxel=rows))
    return axes


def _log_share_of_peaks(statistic: Statistic, u: float, axes: list[_Axis]) -> float:
    """The log of P(peak | height > u), averaged over the voxels: the bound over Bonferroni's."""
    nodes, weights = tail_nodes(np.maximum(statistic.to_z(u), 0), _N_TAIL_NODES)
    power = smoothness_adjustment(statistic, u, len(axes))
    # For each voxel and height z, the product over the axes of Worsley's Q(rho, z).
    product = np.ones((1, 1), np.float32)
    for axis in axes:
        adjusted = np.sign(axis.rho) * np.abs(axis.rho) ** power
        factors = axis_factor(adjusted[:, None, None], nodes, _NEIGHBOR_COUNTS[:, None])
        table = factors.reshape(-1, len(nodes)).astype(np.float32)
        product = product * table[axis.row_of_voxel]
    return float(np.log(product.mean(axis=0, dtype=float) @ weights))


def smoothness_adjustment(statistic: Statistic, u: float, ndim: int) -> float:
    """The power of rho that gives a Gaussian field the EC density of this one."""
    if statistic.kind == "z":
        return 1.0
    z = statistic.to_z(u)
    if z < _LOWEST_Z:
        z = np.array(_LOWEST_Z)
        u = float(statistic.isf(np.exp(Statistic().logsf(z))))
    factors_here = ec_factors(statistic, np.array(u))
    gaussian = ec_factors(Statistic(), z)
    common_ratio = np.exp(factors_here.log_common - gaussian.log_common)
    ratio = common_ratio * factors_here.by_dimension[ndim - 1] / gaussian.by_dimension[ndim - 1]
    # The density of D dimensions grows as (-log rho)^(D / 2).
    return float(ratio ** (2 / ndim)) if ratio > 1 else 1.0
