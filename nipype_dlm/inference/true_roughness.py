"""Put a fitted map's heights in an order that is about as smooth as the truth.

Noise gives a broad effect many small peaks. Were they kept in the deconvolved map, the
redrawn studies would find them again, and pass them as real.
"""

from collections.abc import Callable, Iterable

import numpy as np

from ..domains.domain import ABSENT, Domain, Neighbors
from ..domains.smoothing import LocalMeans

_SAMPLED_VOXELS = 4096
_NEAREST_SLOTS = 6
# Of neighbours' errors. Outside this range, the kernel would be a point or a whole region.
_CORRELATIONS = (0.5, 0.999)
# In the noise's FWHMs. The finest detail is mostly noise where the next is already mostly true.
_SCALES = (0.6, 1.5)


def noise_fwhm(
    domain: Domain, neighbors: Neighbors, errors: Iterable[np.ndarray], sd: float
) -> float:
    """Estimate the smoothness of noise from the differences between neighbours.

    Parameters
    ----------
    domain, neighbors
        Where the voxels lie, and which are adjacent.
    errors : iterable of ndarray of shape (n_voxels,)
        Maps of the noise.
    sd
        Their SD.

    Returns
    -------
    float
        The FWHM in mm, or 0 if no voxels touch.
    """
    sampled = np.arange(0, domain.n_voxels, 1 + domain.n_voxels // _SAMPLED_VOXELS)
    slots = neighbors.nearest_first[:_NEAREST_SLOTS]
    beside = np.array([neighbors.in_slot(slot, sampled) for slot in slots])
    touches = beside != ABSENT
    first, second = np.broadcast_to(sampled, beside.shape)[touches], beside[touches]
    if not len(first):
        return 0
    squared_distance = np.square(domain.positions(first) - domain.positions(second)).sum(axis=1)
    steps = [values[first] - values[second] for values in errors]
    correlation = 1 - np.square(steps).mean() / (2 * sd**2)
    # In smoothed noise, the correlation at a distance d is 2^(-2 d^2 / FWHM^2).
    exponent = -np.log2(np.clip(correlation, *_CORRELATIONS))
    return float(np.sqrt(2 * squared_distance.mean() / exponent))


def without_rough_noise(
    heights: np.ndarray,
    domain: Domain,
    fwhm: float,
    noise_around: Callable[[np.ndarray], Iterable[np.ndarray]],
) -> np.ndarray:
    """Shrink a map's detail, at each of two scales, to the variance that noise does not explain.

    Parameters
    ----------
    heights : ndarray of shape (n_voxels,)
        The fitted map.
    domain
        Where its voxels lie.
    fwhm
        That of the noise, in mm.
    noise_around
        Given a true map, returns some maps of the noise with which it would be seen.

    Returns
    -------
    ndarray of shape (n_voxels,)
        A map by which to rank the voxels.
    """
    kernels = [LocalMeans(domain, scale * fwhm, may_narrow=True) for scale in _SCALES]

    def details_of(values: np.ndarray) -> np.ndarray:
        ever_smoother = np.array([values, *(smooth(values[None])[0] for smooth in kernels)])
        return ever_smoother[:-1] - ever_smoother[1:]

    details = details_of(heights)
    broad = heights - details.sum(axis=0)
    # What counts is the detail where the effects are.
    weights = np.square(broad, dtype=float)
    of_noise = (np.square(details_of(noise)) for noise in noise_around(broad))
    sizes = np.mean([(squares @ weights, squares.max(axis=1)) for squares in of_noise], axis=0)
    kept = [
        _kept(detail, weights, expected, most)
        for detail, expected, most in zip(details, *sizes, strict=True)
    ]
    return broad + np.sum(kept * details, axis=0, dtype=np.float32)


def _kept(detail: np.ndarray, weights: np.ndarray, expected: float, most: float) -> np.ndarray:
    """Return the share to keep at each voxel, given the noise's weighted and largest squares."""
    squares = np.square(detail)
    seen = weights @ squares
    usually = np.sqrt(1 - expected / seen) if seen > expected else 0
    # A narrow effect beside a broad one stands out even from the sharpest noise, and must stay.
    as_sharp = 1 - np.square(most / np.maximum(squares, most)) if most else 1
    return np.maximum(np.full_like(detail, usually), as_sharp)
