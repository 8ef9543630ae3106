"""Sign flips by brute force: every pattern, refitted with lstsq and searched with SciPy."""

import itertools

import nibabel as nib
import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits


def as_image(fields):
    return nib.Nifti1Image(np.moveaxis(fields, 0, -1), np.eye(4))


def residuals_of(matrix, values):
    return values - matrix @ np.linalg.lstsq(matrix, values, rcond=None)[0]


def statistic_of(values, tested, nuisance, smooth=None):
    """t for one tested column, and F for more. ``smooth`` is applied to the variance."""
    matrix = np.hstack([tested, nuisance])
    coefficients = np.linalg.lstsq(matrix, values, rcond=None)[0]
    error = np.square(values - matrix @ coefficients).sum(axis=0)
    variance = error / (len(matrix) - matrix.shape[1])
    variance = smooth(variance) if smooth else variance
    if tested.shape[1] == 1:
        return coefficients[0] / np.sqrt(variance * np.linalg.inv(matrix.T @ matrix)[0, 0])
    explained = np.square(residuals_of(nuisance, values)).sum(axis=0) - error
    return explained / tested.shape[1] / variance


def hat(matrix):
    return matrix @ np.linalg.pinv(matrix)


def restored_residuals(values, tested, nuisance):
    """The reduced model's residuals, over sqrt(1 - h_nuisance - h_tested / 3)."""
    if not nuisance.size:
        return values
    of_nuisance = np.diag(hat(nuisance))
    of_tested = np.diag(hat(np.hstack([tested, nuisance]))) - of_nuisance
    return residuals_of(nuisance, values) / np.sqrt(1 - of_nuisance - of_tested / 3)[:, None]


# Threads only slow so many small fits.
@threadpool_limits.wrap(1)
def all_maps(fields, tested=None, nuisance=None, smooth=None):
    """A map for each pattern. The observed data stand in where all signs are alike."""
    n = len(fields)
    tested = np.ones((n, 1)) if tested is None else tested
    nuisance = np.empty((n, 0)) if nuisance is None else nuisance
    values = fields.reshape(n, -1)
    restored = restored_residuals(values, tested, nuisance)
    maps = []
    for signs in itertools.product([1, -1], repeat=n):
        source = values if len(set(signs)) == 1 else restored
        maps.append(statistic_of(np.array(signs)[:, None] * source, tested, nuisance, smooth))
    return np.reshape(maps, (-1, *fields.shape[1:]))


@threadpool_limits.wrap(1)
def all_paired_maps(pre, post, smooth=None):
    """The same for a paired test, with a column for each participant and one sign for each."""
    n = len(pre)
    values = np.concatenate([pre, post]).reshape(2 * n, -1)
    is_post = np.repeat([0.0, 1.0], n)[:, None]
    people = np.vstack([np.eye(n), np.eye(n)])
    maps = [
        statistic_of(np.tile(signs, 2)[:, None] * values, is_post, people, smooth)
        for signs in itertools.product([1, -1], repeat=n)
    ]
    return np.reshape(maps, (-1, *pre.shape[1:]))


def is_peak(maps):
    return maps == ndimage.maximum_filter(maps, (1, 3, 3, 3), mode="constant", cval=-np.inf)


def within_mask(mask, sigma):
    """A Gaussian-weighted mean over a mask, of a flat map."""
    weight = ndimage.gaussian_filter(mask.astype(float), sigma, mode="constant")

    def smooth(values):
        total = ndimage.gaussian_filter(values.reshape(mask.shape) * mask, sigma, mode="constant")
        return np.where(mask, total / np.where(mask, weight, 1), 1).ravel()

    return smooth
