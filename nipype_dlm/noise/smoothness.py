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
    """The noise's smoothness, as the classical methods need it.

    Attributes
    ----------
    fwhm : ndarray of shape (ndim,)
        SPM's FWHM along each axis, in voxels.
    rho : ndarray of shape (ndim, n_voxels)
        Each voxel's correlation with its neighbours along each axis; NaN if it has none.
    """

    fwhm: np.ndarray
    rho: np.ndarray

    @classmethod
    def unknown(cls, n_voxels: int) -> "Smoothness":
        """That of a mesh, or of residuals that cannot give one: it has no axes."""
        return cls(np.zeros(0), np.zeros((0, n_voxels)))

    @classmethod
    def uniform(cls, rho: np.ndarray, mask: np.ndarray) -> "Smoothness":
        """Return what the estimate tends to in a stationary field.

        Parameters
        ----------
        rho : ndarray of shape (ndim,)
            The correlation of adjacent voxels along each axis.
        mask : ndarray of bool
            With ndim axes.

        Returns
        -------
        Smoothness

        References
        ----------
        Worsley (2005), NeuroImage 28:1056, eq. 15.
        """
        everywhere = np.where(axis_neighbor_counts(mask) > 0, rho[:, None], np.nan)
        # 2 - 2 rho is the variance of the difference of adjacent voxels.
        fwhm = np.sqrt(_FOUR_LN_2 / (2 - 2 * rho))
        return cls(fwhm, everywhere)


def axis_neighbors(mask: np.ndarray, direction: int) -> np.ndarray:
    """Find each in-mask voxel's neighbour along each axis.

    Parameters
    ----------
    mask : ndarray of bool
        With ndim axes.
    direction
        1 for the next voxel, or -1 for the previous one.

    Returns
    -------
    ndarray of int, shape (ndim, n_voxels)
        The neighbour's number, or -1 if it is not in the mask.
    """
    return LatticeNeighbors(mask, direction * np.eye(mask.ndim, dtype=int)).table().astype(np.intp)


def axis_neighbor_counts(mask: np.ndarray) -> np.ndarray:
    """Count each in-mask voxel's neighbours (0, 1 or 2) by axis, in shape (ndim, n_voxels)."""
    has_next = axis_neighbors(mask, 1) >= 0
    has_previous = axis_neighbors(mask, -1) >= 0
    return has_next.astype(int) + has_previous


def estimate_smoothness(residuals: Stack, mask: np.ndarray) -> Smoothness:
    """Estimate smoothness as spm_est_smoothness does, from the residuals' forward differences.

    Parameters
    ----------
    residuals : Stack of shape (n_images, n_voxels)
        At the mask's voxels, in C order.
    mask : ndarray of bool
        With 1 to 3 axes.

    Returns
    -------
    Smoothness
    """
    following = axis_neighbors(mask, 1)
    complete = (following >= 0).all(axis=0)
    if not complete.any():
        raise InputError("The mask is too thin to estimate smoothness in. Use a larger one.")
    # For each two axes and each voxel, the sum over images of the differences' product.
    products = np.zeros((mask.ndim, mask.ndim, residuals.shape[1]))
    for unit in residuals.unit_rows():
        differences = unit[following] - unit
        for axis in range(mask.ndim):
            products[axis, axis:] += differences[axis] * differences[axis:]
    for first, second in combinations(range(mask.ndim), 2):
        products[second, first] = products[first, second]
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


def resel_counts(mask: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """Count a mask's resels, from its points, edges, faces and cubes (Worsley et al. 1996).

    Parameters
    ----------
    mask : ndarray of bool
        With ndim axes.
    fwhm : ndarray of shape (ndim,)
        In voxels.

    Returns
    -------
    ndarray of shape (ndim + 1,)
        R0, the Euler characteristic, to RD, the volume.

    Examples
    --------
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
