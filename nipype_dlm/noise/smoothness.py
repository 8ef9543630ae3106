"""Smoothness as SPM and FMRISTAT measure it, and a mask's resel counts."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..domains.lattice import LatticeNeighbors
from ..domains.stack import Stack
from ..errors import InputError

_FOUR_LN_2 = 4 * np.log(2)


@dataclass(frozen=True, eq=False)
class Smoothness:
    """Per axis: SPM's FWHM in voxels, and each in-mask voxel's correlation with its neighbours.

    ``rho`` is NaN where a voxel has no neighbour along that axis.
    """

    fwhm: np.ndarray
    rho: np.ndarray

    @classmethod
    def unknown(cls, n_voxels: int) -> "Smoothness":
        """That of a mesh, or of residuals that cannot give one: it has no axes."""
        return cls(np.zeros(0), np.zeros((0, n_voxels)))

    @classmethod
    def uniform(cls, rho: np.ndarray, mask: np.ndarray) -> "Smoothness":
        """What the estimate tends to in a stationary field (Worsley 2005, eq. 15)."""
        everywhere = np.where(axis_neighbor_counts(mask) > 0, rho[:, None], np.nan)
        # 2 - 2 rho is the variance of the difference of adjacent voxels.
        fwhm = np.sqrt(_FOUR_LN_2 / (2 - 2 * rho))
        return cls(fwhm, everywhere)


def axis_neighbors(mask: np.ndarray, direction: int) -> np.ndarray:
    """Per axis, the number of each in-mask voxel's next (1) or previous (-1) voxel, or -1."""
    neighbors = LatticeNeighbors.in_box(mask, direction * np.eye(mask.ndim, dtype=int))
    voxels = np.arange(np.count_nonzero(mask))
    return np.array([neighbors.in_slot(axis, voxels) for axis in range(mask.ndim)], np.intp)


def axis_neighbor_counts(mask: np.ndarray) -> np.ndarray:
    """Per axis, how many neighbours (0, 1 or 2) each in-mask voxel has."""
    has_next = axis_neighbors(mask, 1) >= 0
    has_previous = axis_neighbors(mask, -1) >= 0
    return has_next.astype(int) + has_previous


def estimate_smoothness(residuals: Stack, mask: np.ndarray) -> Smoothness:
    """From the forward differences of the unit-length residuals."""
    following = axis_neighbors(mask, 1)
    complete = (following >= 0).all(axis=0)
    if not complete.any():
        raise InputError("The mask is too thin to estimate smoothness in. Use a larger one.")
    products = _difference_products(residuals, following)
    squares = np.einsum("ddv->dv", products).copy()
    # With L a voxel's matrix of products, it holds sqrt(det L / (4 ln 2)^D) resels.
    determinants = np.maximum(np.linalg.det(products[..., complete].T), 0)
    resels_per_voxel = np.sqrt(determinants / _FOUR_LN_2**mask.ndim).mean()
    # SPM shares their mean among the axes d in proportion to the mean of sqrt(L_dd).
    shares = np.sqrt(squares[:, complete]).mean(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        fwhm = (shares.prod() / resels_per_voxel) ** (1 / mask.ndim) / shares
        # Two unit vectors whose squared distance is s have the correlation 1 - s / 2.
        forward = np.where(following >= 0, 1 - squares / 2, 0)
        previous = axis_neighbors(mask, -1)
        backward = np.where(previous >= 0, np.take_along_axis(forward, previous, axis=1), 0)
        rho = (forward + backward) / axis_neighbor_counts(mask)
    return Smoothness(fwhm, rho)


def _difference_products(residuals: Stack, following: np.ndarray) -> np.ndarray:
    """For each two axes and each voxel, the sum over images of the differences' product."""
    ndim = len(following)
    products = np.zeros((ndim, ndim, residuals.shape[1]))
    for unit in residuals.unit_rows():
        differences = unit[following] - unit
        for axis in range(ndim):
            products[axis, axis:] += differences[axis] * differences[axis:]
    for first, second in combinations(range(ndim), 2):
        products[second, first] = products[first, second]
    return products


def resel_counts(mask: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """R0 to RD, from the mask's points, edges, faces and cubes (Worsley et al. 1996).

    >>> resel_counts(np.ones((11, 5), bool), np.array([2.0, 2.0])).tolist()
    [1.0, 7.0, 10.0]
    """
    counts = np.zeros(mask.ndim + 1)
    for size in range(mask.ndim + 1):
        for axes in combinations(range(mask.ndim), size):
            # The cells that span these axes and have all their corners in the mask.
            cells = mask
            for axis in axes:
                cells = np.delete(cells, 0, axis) & np.delete(cells, -1, axis)
            # A cell adds its extent, in FWHMs, along every `order` of its axes. The signs
            # alternate so that what cells share is counted once.
            for order in range(size + 1):
                measure = sum(np.prod(1 / fwhm[list(part)]) for part in combinations(axes, order))
                counts[order] += (-1) ** (size - order) * cells.sum() * measure
    return counts
