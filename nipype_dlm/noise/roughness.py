"""Uneven smoothness: classes of voxels by local roughness, each with a covariance of its own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..domains.neighborhoods import cube_offsets, flat_steps, unmask
from ..domains.stack import Stack
from ..utils.memory import split
from ..utils.threads import ordered_map, serial_blas
from .covariance import NeighborhoodCovariance, repaired
from .lags import unbias
from .smoothness import axis_neighbors

_MOST_CLASSES = 6
# Short float32 sums keep the digits that a smooth field's law depends on.
_VOXELS_PER_SUM = 4096
# Narrower windows would follow the estimate's own noise, wider ones would blur real differences.
_WINDOW_PER_FWHM = 0.35
_LEAST_WINDOW = 1.5


class ClassSizes(NamedTuple):
    """The fewest voxels in a class, and the most around which its covariance is measured."""

    fewest: int
    most_measured: int


#: Gaussian theory by itself needs precise covariances. Null maps make up for rougher ones.
FOR_THEORY = ClassSizes(fewest=2000, most_measured=2**62)
FOR_CALIBRATION = ClassSizes(fewest=1000, most_measured=4096)


def local_roughness(residuals: Stack, mask: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """Average, near each voxel, 1 - the correlation of adjacent voxels.

    Parameters
    ----------
    residuals : Stack of shape (n_images, n_voxels)
        At the mask's voxels, in C order.
    mask : ndarray of bool
        With ndim axes.
    fwhm : ndarray of shape (ndim,)
        The noise's, in voxels. It sets the width of the average.

    Returns
    -------
    ndarray of shape (n_voxels,)
        Relative to the whole mask's.
    """
    from scipy.ndimage import gaussian_filter

    following = axis_neighbors(mask, 1)
    paired = following >= 0
    # Between unit-length residuals, the squared distance is 2 (1 - correlation).
    squares = np.zeros(following.shape)
    for unit in residuals.unit_rows():
        squares += np.square(unit.take(following) - unit)
    squares /= np.mean(squares, axis=1, where=paired, keepdims=True)

    # Each pair counts for both its voxels.
    totals = np.zeros(residuals.shape[1])
    counts = np.zeros(residuals.shape[1])
    for axis, has_next in enumerate(paired):
        for end in (has_next, following[axis, has_next]):
            totals[end] += squares[axis, has_next]
            counts[end] += 1

    window = np.maximum(_WINDOW_PER_FWHM * fwhm, _LEAST_WINDOW)
    total = gaussian_filter(unmask(totals, mask), window, mode="constant")[mask]
    count = gaussian_filter(unmask(counts, mask), window, mode="constant")[mask]
    return np.divide(total, count, out=np.ones_like(total), where=count > 0)


def with_classes(
    pooled: NeighborhoodCovariance,
    residuals: Stack,
    df: float,
    mask: np.ndarray,
    sizes: ClassSizes,
    n_threads: int | None,
) -> NeighborhoodCovariance:
    """Class the voxels by their local roughness, and estimate a covariance in each class.

    Parameters
    ----------
    pooled
        The estimate for the whole mask.
    residuals : Stack of shape (n_images, n_voxels)
        At the mask's voxels, in C order.
    df
        Their degrees of freedom.
    mask : ndarray of bool
        With 1 to 3 axes.
    sizes
        ``FOR_THEORY`` or ``FOR_CALIBRATION``.
    n_threads
        They change no result.

    Returns
    -------
    NeighborhoodCovariance
        ``pooled``, with ``classes`` and ``labels`` unless the mask is too small for two.
    """
    n_classes = min(_MOST_CLASSES, residuals.shape[1] // sizes.fewest)
    if n_classes < 2:
        return pooled
    # Classes of equal size, the smoothest first.
    roughness = local_roughness(residuals, mask, pooled.fwhm)
    ranks = np.argsort(np.argsort(roughness, kind="stable"))
    labels = (ranks * n_classes // len(ranks)).astype(np.uint8)

    sums, pairs = _cube_sums(residuals, mask, labels, sizes.most_measured, n_threads)
    means = sums / np.maximum(pairs, 1)
    correlations = unbias(means.ravel(), df).reshape(means.shape)
    correlations = np.where(pairs > 0, correlations, pooled.matrix)
    for matrix in correlations:
        np.fill_diagonal(matrix, 1)
    classes = tuple(repaired(matrix, {"source": "residuals"}) for matrix in correlations)
    return replace(pooled, classes=classes, labels=unmask(labels + 1, mask))


def _cube_sums(
    residuals: Stack, mask: np.ndarray, labels: np.ndarray, most_centres: int, n_threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Per class and two places in a cube: the sum of in-mask correlations, and their number."""
    padded = np.pad(mask, 1)
    inside = np.flatnonzero(padded)
    steps = flat_steps(cube_offsets(mask.ndim), padded.shape)
    members = [inside[labels == label] for label in np.unique(labels)]
    members = [centres[:: 1 + len(centres) // most_centres] for centres in members]

    def cube_products(values: np.ndarray) -> np.ndarray:
        """Per class, the products within the cubes around its voxels."""
        flat = np.zeros(padded.size, np.float32)
        flat[inside] = values
        products = np.zeros((len(members), len(steps), len(steps)))
        for label, centres in enumerate(members):
            for some in split(len(centres), _VOXELS_PER_SUM):
                cubes = flat[steps[:, None] + centres[some]]
                products[label] += cubes @ cubes.T
        return products

    with serial_blas():
        pairs = cube_products(np.ones(len(inside)))
        by_image = ordered_map(cube_products, residuals.unit_rows(), n_threads)
        sums = sum(by_image, np.zeros_like(pairs))
    return _with_mirror_image(sums), _with_mirror_image(pairs)


def _with_mirror_image(products: np.ndarray) -> np.ndarray:
    """A cube and its mirror image are alike in a locally stationary field, so they are pooled."""
    return products + np.flip(products, axis=(1, 2))
