"""Estimate the true map by empirical-Bayes deconvolution: take out the spread that noise adds.

A voxel's *height* is its t or, for an F-test of p rows, the root of p F. Given the voxel's true
height d, that is (d + e) / s or |d + e| / s, with e the error of its effect and s that of its SD.

The true heights are dealt to the voxels in an order that is about as smooth as the truth. Noise
gives a broad effect many small peaks. Were they kept, the redrawn studies would find them again,
and pass them as real.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy import special

from ..domains.domain import ABSENT, Domain, Neighbors
from ..domains.smoothing import LocalMeans
from ..model.statistic import Statistic

_N_QUANTILES = 61
_N_EVEN_STEPS = 30
_N_SD_ERRORS = 21
_EM_STEPS = 100
# In SDs of an error: beyond this, a chance is as good as 0 or 1.
_REACH = 5
_SAMPLED_VOXELS = 4096
_NEAREST_SLOTS = 6
# Of neighbours' errors. Outside this range, the kernel would be a point or a whole region.
_CORRELATIONS = (0.5, 0.999)
# In the noise's FWHMs. The finest detail is mostly noise where the next is already mostly true.
_SCALES = (0.6, 1.5)


def deconvolved_maps(
    heights: np.ndarray, order: np.ndarray, statistic: Statistic, noise_sds: Sequence[float]
) -> np.ndarray:
    """Estimate the true heights, for each SD that the error e may have had.

    The prior of d is a mixture on a grid, fitted to the histogram of heights by
    expectation-maximisation. Each voxel gets that prior's quantile at its own rank. Unlike
    posterior means, those keep the spread of the truth.

    Parameters
    ----------
    heights : ndarray of shape (n_voxels,)
        The fitted map.
    order : ndarray of shape (n_voxels,)
        A map that ranks the voxels.
    statistic
        The fitted map's kind and degrees of freedom.
    noise_sds : sequence of n_levels floats
        The SDs of e.

    Returns
    -------
    ndarray of shape (n_levels, n_voxels)
    """
    ordered = np.sort(heights)
    # Evenly spaced as normal scores, which reach the single voxels of either tail.
    reach = -special.ndtri(0.5 / len(ordered))
    places = special.ndtr(np.linspace(-reach, reach, _N_QUANTILES)) * (len(ordered) - 1)
    knots = np.unique(ordered[places.round().astype(int)])
    below = np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, "right")
    ranks = below / (2 * len(ordered))
    knots = knots.astype(float)
    shares = np.diff([0, *ranks[1:-1], 1])

    lowest = 0.0 if statistic.kind == "F" else knots[0]
    truths = np.union1d(np.linspace(lowest, knots[-1], _N_EVEN_STEPS), knots[::2])
    cell_edges = np.concatenate([truths[:1], (truths[1:] + truths[:-1]) / 2, truths[-1:]])
    knots_of_order = np.sort(order)[(ranks * len(ordered)).astype(int)]
    position = np.interp(order, knots_of_order, np.arange(len(knots), dtype=float))
    knot = np.minimum(position.astype(np.intp), len(knots) - 2)
    fraction = (position - knot).astype(np.float32)
    rows = np.empty((len(noise_sds), len(heights)), np.float32)
    for row, noise_sd in zip(rows, noise_sds, strict=True):
        chances = _chances_of_bins(knots[1:-1] / noise_sd, truths / noise_sd, statistic)
        mixture = _fit_mixture(shares, chances)
        at_knots = np.interp(ranks, [0, *mixture.cumsum()], cell_edges).astype(np.float32)
        row[:] = at_knots.take(knot) + np.diff(at_knots).take(knot) * fraction
    return rows


def _chances_of_bins(edges: np.ndarray, truths: np.ndarray, statistic: Statistic) -> np.ndarray:
    """Return the chance of each bin of heights (row) under each true height (column)."""
    df = statistic.df[-1]
    # Evenly spaced as normal scores, since the highest peaks are those of the rare small SDs.
    scores = np.linspace(-_REACH, _REACH, _N_SD_ERRORS)
    sd_errors = np.sqrt(special.chdtri(df, special.ndtr(scores)) / df)
    limits = np.outer(edges, sd_errors)
    if statistic.kind == "t":
        below = special.ndtr(limits[:, None] - truths[:, None])
    else:
        below = np.stack([_length_below(limits, truth, statistic.df[0]) for truth in truths], 1)
    averaged = np.average(below, axis=-1, weights=np.exp(-(scores**2) / 2))
    cumulative = np.pad(averaged, ((1, 1), (0, 0)), constant_values=((0, 1), (0, 0)))
    return np.maximum(np.diff(cumulative, axis=0), 1e-200)


def _length_below(limits: np.ndarray, truth: float, n_rows: float) -> np.ndarray:
    """Return P(|d + e| < limit). The noncentral chi-square is slow, so it is interpolated."""
    usual = np.sqrt(truth**2 + n_rows - 1)
    lengths = np.linspace(max(usual - _REACH, 0), usual + _REACH, _N_QUANTILES)
    return np.interp(limits, lengths, special.chndtr(lengths**2, n_rows, truth**2))


def _fit_mixture(shares: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Weight the true heights by expectation-maximisation, from an even start."""
    mixture = np.full(chances.shape[1], 1 / chances.shape[1])
    for _ in range(_EM_STEPS):
        mixture *= (shares / (chances @ mixture)) @ chances
    return mixture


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
