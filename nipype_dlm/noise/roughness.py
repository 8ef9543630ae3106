"""Uneven smoothness: classes of voxels by local roughness, each with a covariance of its own."""

from dataclasses import replace

import numpy as np

from ..domains.neighborhoods import block_offsets, flat_steps, unmask
from ..domains.stack import Stack
from ..threads import ordered_map, serial_blas
from .covariance import NeighborhoodCovariance, repaired
from .lags import unbias
from .smoothness import axis_neighbors

_MOST_CLASSES, _LEAST_VOXELS = 6, 2000
# Narrower windows would follow the estimate's own noise, wider ones would blur real differences.
_WINDOW_PER_FWHM, _LEAST_WINDOW = 0.35, 1.5


def local_roughness(residuals: Stack, mask: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """For each in-mask voxel, the nearby mean of 1 - correlation, relative to the whole mask's."""
    from scipy.ndimage import gaussian_filter

    following = axis_neighbors(mask, 1)
    paired, squares = following >= 0, np.zeros(following.shape)
    for row in residuals:
        unit = (row / residuals.lengths).astype(np.float32)
        squares += np.square(unit[following] - unit)
    squares /= np.mean(squares, axis=1, where=paired, keepdims=True)
    totals, counts = np.zeros((2, residuals.shape[1]))
    for axis, has_next in enumerate(paired):
        for end in (has_next, following[axis, has_next]):
            totals[end] += squares[axis, has_next]
            counts[end] += 1
    window = np.maximum(_WINDOW_PER_FWHM * fwhm, _LEAST_WINDOW)
    total, count = (
        gaussian_filter(unmask(v, mask), window, mode="constant")[mask] for v in (totals, counts)
    )
    return np.divide(total, count, out=np.ones_like(total), where=count > 0)


def with_classes(
    pooled: NeighborhoodCovariance, residuals: Stack, mask: np.ndarray, n_threads: int | None = None
) -> NeighborhoodCovariance:
    """The pooled estimate with one for each class; unchanged if the mask is too small for two."""
    n_classes = min(_MOST_CLASSES, residuals.shape[1] // _LEAST_VOXELS)
    if n_classes < 2:
        return pooled
    ranks = np.argsort(np.argsort(local_roughness(residuals, mask, pooled.fwhm), kind="stable"))
    labels = (ranks * n_classes // len(ranks)).astype(np.uint8)
    padded = np.pad(mask, 1)
    inside, steps = np.flatnonzero(padded), flat_steps(block_offsets(mask.ndim), padded.shape)
    members = [inside[labels == label] for label in range(n_classes)]

    def block_products(values: np.ndarray) -> np.ndarray:
        """Per class, the products within the blocks around its voxels."""
        flat = np.zeros(padded.size, np.float32)
        flat[inside] = values
        products = np.zeros((n_classes, len(steps), len(steps)))
        for label, centres in enumerate(members):
            # Short float32 sums keep the digits that a smooth field's law depends on.
            for start in range(0, len(centres), 4096):
                blocks = flat[steps[:, None] + centres[start : start + 4096]]
                products[label] += blocks @ blocks.T
        return products

    with serial_blas():
        pairs = block_products(np.ones(len(inside)))
        sums = sum(
            ordered_map(lambda row: block_products(row / residuals.lengths), residuals, n_threads)
        )
    # A block and its mirror image are pooled, as they are alike in a locally stationary field.
    sums, pairs = (np.asarray(v) + np.flip(v, (1, 2)) for v in (sums, pairs))
    correlations = unbias((sums / np.maximum(pairs, 1)).ravel(), pooled.info["df"]).reshape(
        sums.shape
    )
    correlations = np.where(pairs > 0, correlations, pooled.matrix)
    correlations[:, range(len(steps)), range(len(steps))] = 1
    classes = tuple(repaired(matrix, {"source": "residuals"}) for matrix in correlations)
    return replace(pooled, classes=classes, labels=unmask(labels + 1, mask))
