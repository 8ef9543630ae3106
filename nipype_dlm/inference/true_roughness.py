"""Put a fitted map's heights in an order that is about as smooth as the truth.

Noise gives a broad effect many small peaks. Were they kept in the stand-in for the truth, the
redrawn studies would find them again, and pass them as real.
"""

from collections.abc import Callable, Iterable

import numpy as np

from ..domains.domain import ABSENT, Domain, Neighbors
from ..domains.local_means import LocalMeans

_SAMPLED_SITES = 4096
_NEAREST_SLOTS = 6
# Of neighbours' errors. Outside this range, the kernel would be a point or a whole region.
_CORRELATIONS = (0.5, 0.999)


def noise_fwhm(
    domain: Domain, neighbors: Neighbors, errors: Iterable[np.ndarray], sd: float
) -> float:
    """Return the FWHM in mm of some maps of errors with a known SD, or 0 if no sites touch."""
    sampled = np.arange(0, domain.n_sites, 1 + domain.n_sites // _SAMPLED_SITES)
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
    smooth: LocalMeans,
    noise_around: Callable[[np.ndarray], Iterable[np.ndarray]],
) -> np.ndarray:
    """Keep only that share of a map's fine detail which noise does not explain (a Wiener filter).

    ``noise_around`` returns some maps of the noise that a true map would be seen with.
    """
    (broad,) = smooth(heights[None])
    detail = heights - broad
    # What counts is the detail where the effects are.
    weights = np.square(broad, dtype=float)
    seen = weights @ np.square(detail)
    expected = np.mean(
        [weights @ np.square(noise - smooth(noise[None])[0]) for noise in noise_around(broad)]
    )
    true_share = 1 - expected / seen if seen > expected else 0
    return broad + np.float32(true_share) * detail
