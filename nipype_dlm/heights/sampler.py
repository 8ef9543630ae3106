"""The threshold sampler: a voxel is a peak exactly when it exceeds M = max_j M_j.

Take a Gaussian field. Given a centre of height z, neighbour j is r_j z + b_j, where b does not
depend on z. The neighbour is lower when z > M_j = b_j / (1 - r_j). So one draw of b says, for every
height at once, whether the centre would be a peak. In a t or F field the height is an angle, which
is independent of all else, and solving for it gives the other two formulas in
:meth:`ThresholdSampler._draw_formula`. A round of draws goes as follows:

1. Draw b. A peak of a smooth field needs a small gradient, so that and the curvature are drawn by
   importance sampling (:class:`Proposal`), and each draw gets a weight.
2. For t or F, draw a, c2 and q2.
3. Turn them into each neighbour's threshold M_j.
4. :meth:`Draws.histogram` takes the maximum over the neighbours that a voxel has, and bins it.

``mcdlm.py`` turns the histograms into p-values. docs/computation.md derives the formulas, with the
same symbols::

    r       each neighbour's correlation with the centre
    C       the neighbours' covariance given the centre, Sigma - r r'
    p, nu   the degrees of freedom of the effect (1 for t) and of the residuals
    a       a neighbour's data along the centre's: r R + N(0, C), where R ~ chi(nu + p)
    b       its data at a right angle to that, towards the effect: N(0, C)
    c2      its other residual coordinates' sum of squares: the diagonal of Wishart(nu - 1, C)
    q2      its other effect coordinates' sum of squares: the diagonal of Wishart(p - 1, C)
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from ..model.statistic import Statistic
from ..noise.kernels import symmetric_root
from ..noise.noise_model import Vicinity
from .histograms import N_BATCHES, N_BINS, to_bins

# A group of draws shares one costly draw of a, c2 and q2, and always lies in one batch.
_GROUPS = 1024
# A pair is a draw and its mirror image.
_PAIRS_PER_GROUP = 16
ROUND_SIZE = 2 * _PAIRS_PER_GROUP * _GROUPS
_BATCH_OF_GROUP = np.arange(_GROUPS) * N_BATCHES // _GROUPS
# For each draw, where its batch starts in a flattened histogram.
_BATCH_STARTS = np.tile(_BATCH_OF_GROUP, 2 * _PAIRS_PER_GROUP) * N_BINS

#: Given j and the draws of b_j, turns them into M_j in place.
_Formula = Callable[[int, np.ndarray], None]


class _Recipe(NamedTuple):
    """A narrow part of the mixture, before it is scaled to a field's smoothness."""

    #: The part has the gradients that leave a voxel of about twice this height a peak.
    width: float
    #: The mean of the curvature, in standard deviations.
    shift: float
    share: float


class _Part(NamedTuple):
    """One Gaussian of the mixture."""

    gradient_covariance: np.ndarray
    shift: float
    share: float


_NARROW_PARTS = (
    _Recipe(width=1.5, shift=-1.2, share=0.3),
    _Recipe(width=2.5, shift=-0.4, share=0.3),
    _Recipe(width=6.0, shift=0.0, share=0.25),
)
# The untouched law bounds every weight, and serves the far tail.
_WIDE_SHARE = 0.15
# At the mask's edge the gradient may be large in one direction, out of the mask.
_NEEDLES = _Recipe(width=1.8, shift=-0.5, share=0.7)
_EDGE_WIDE_SHARE = 0.45
# Keeps exp clear of float32's subnormal numbers, which are slow.
_LEAST_EXPONENT = -60


class Proposal:
    """A mixture for the whitened gradient and, last, the curvature. Their true law is N(0, I).

    A voxel of a smooth field is a peak only where the gradient is small and, unless it is very
    high, where the field curves down. Plain sampling seldom finds that. These few coordinates are
    therefore drawn from a mixture of Gaussians, most of them narrow and shifted.

    Parameters
    ----------
    whitening
        Takes the central differences along the axes to independent unit normals.
    vicinity
        Its ``drop`` is how far a neighbour is expected to lie below a centre of height 1.
    edges
        Whether some of the voxels in question lack an axis neighbour.
    """

    def __init__(self, whitening: np.ndarray, vicinity: Vicinity, edges: bool) -> None:
        parts = _parts(whitening, vicinity, edges)
        covariances = np.array([part.gradient_covariance for part in parts])
        shifts = np.array([part.shift for part in parts])
        shares = np.array([part.share for part in parts])
        shares /= shares.sum()
        self._boundaries = np.cumsum(shares)[:-1]
        roots = [symmetric_root(covariance) for covariance in covariances]
        self._roots = np.stack(roots, axis=-1).astype(np.float32)
        self._shifts = shifts.astype(np.float32)
        # At the gradient g and curvature c, a part of covariance V and shift s has, over the true
        # density, scale * exp(g' form g + s c), where form = (I - V^-1) / 2.
        scales = shares * np.exp(-(shifts**2) / 2) / np.sqrt(np.linalg.det(covariances))
        forms = (np.eye(len(whitening)) - np.linalg.inv(covariances)) / 2
        self._scales = scales.astype(np.float32)
        self._forms = forms.reshape(len(parts), -1).astype(np.float32)

    def transform(self, normals: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, ...]:
        """Turn standard normals into draws from the mixture.

        Parameters
        ----------
        normals : ndarray of shape (ndim + 1, n_draws)
            A row for each axis of the gradient and, last, one for the curvature.
        uniforms : ndarray of shape (n_draws,)
            From 0 to 1. They pick each draw's part of the mixture.

        Returns
        -------
        centred : ndarray of shape (ndim + 1, n_draws)
            The gradient and, last, the curvature. Each draw serves twice: as shift + centred, and
            as shift - centred.
        shift : ndarray of shape (n_draws,)
            What to add to each draw's curvature.
        weights : ndarray of shape (2 * n_draws,)
            The true density over the mixture's: for all the sums, then for all the differences.
        """
        part = np.searchsorted(self._boundaries, uniforms)
        gradients = (self._roots.take(part, axis=2) * normals[:-1]).sum(axis=1)
        curvature = normals[-1]
        shift = self._shifts[part]
        # A gradient and its mirror image have the same quadratic form.
        products = (gradients[:, None] * gradients).reshape(-1, len(part))
        quadratic = self._forms @ products
        of_sums = self._density_ratio(quadratic, shift + curvature)
        of_differences = self._density_ratio(quadratic, shift - curvature)
        weights = 1 / np.concatenate([of_sums, of_differences], dtype=float)
        return np.vstack([gradients, curvature]), shift, weights

    def _density_ratio(self, quadratic: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """The mixture's density over the true one."""
        exponents = quadratic + np.outer(self._shifts, curvature)
        np.maximum(exponents, _LEAST_EXPONENT, out=exponents)
        return self._scales @ np.exp(exponents, out=exponents)


def _parts(whitening: np.ndarray, vicinity: Vicinity, edges: bool) -> list[_Part]:
    """The narrow parts, the true law and, at edges, a needle for each way out of the mask."""
    # A voxel of height z stays a peak while its slope along each axis is under about z * drop.
    drop = vicinity.drop
    values, vectors = np.linalg.eigh(whitening @ np.diag(drop**2) @ whitening)

    def narrow(width: float) -> np.ndarray:
        # Never wider than the true law.
        variances = np.minimum(width**2 * values, 1)
        return (vectors * variances) @ vectors.T

    parts = [_Part(narrow(recipe.width), recipe.shift, recipe.share) for recipe in _NARROW_PARTS]
    wide_share = _EDGE_WIDE_SHARE if edges else _WIDE_SHARE
    parts.append(_Part(np.eye(len(drop)), shift=0.0, share=wide_share))
    if not edges:
        return parts
    base = narrow(_NEEDLES.width)
    shares = vicinity.exit_weights / vicinity.exit_weights.sum()
    for offset, share in zip(vicinity.exits, shares, strict=True):
        along = whitening @ offset / np.linalg.norm(whitening @ offset)
        # Along the way out, the needle has the true law's variance of 1.
        missing_variance = 1 - along @ base @ along
        needle = base + missing_variance * np.outer(along, along)
        parts.append(_Part(needle, _NEEDLES.shift, _NEEDLES.share * share))
    return parts


@dataclass(frozen=True)
class Draws:
    """One round of the sampler's draws.

    Attributes
    ----------
    thresholds : ndarray of shape (n_slots, ROUND_SIZE)
        Each neighbour's M_j or, for F, sqrt(p M_j).
    weights : ndarray of shape (ROUND_SIZE,)
        The importance weights, whose expectation is 1.
    rng
        The round's random stream, for picking voxels.
    """

    thresholds: np.ndarray
    weights: np.ndarray
    rng: np.random.Generator

    @cached_property
    def bins(self) -> list[np.ndarray]:
        """The number of each threshold's bin, as an array for each neighbour."""
        return [to_bins(row) for row in self.thresholds]

    def histogram(self, pattern: int) -> np.ndarray:
        """Bin M = max_j M_j, over the neighbours that one voxel has.

        Parameters
        ----------
        pattern
            Bit j says that it has neighbour j.

        Returns
        -------
        ndarray of shape (N_BATCHES, N_BINS)
            The weight of each batch's draws in each bin.
        """
        if pattern and pattern.bit_count() == len(self.thresholds):
            # With every neighbour present, only the maximum needs binning.
            return self._count(to_bins(self.thresholds.max(axis=0)))
        highest = np.zeros(ROUND_SIZE, np.uint16)
        for slot, bins in enumerate(self.bins):
            if (pattern >> slot) & 1:
                np.maximum(highest, bins, out=highest)
        return self._count(highest)

    def mixed_histogram(self, patterns: np.ndarray) -> np.ndarray:
        """Bin M for a voxel that is picked at random, anew for each draw.

        Parameters
        ----------
        patterns : ndarray of int, shape (n_voxels,)
            The neighbours of the voxels to pick from.

        Returns
        -------
        ndarray of shape (N_BATCHES, N_BINS)
        """
        picked = patterns[self.rng.integers(len(patterns), size=ROUND_SIZE)]
        highest = np.zeros(ROUND_SIZE, np.uint16)
        for slot, bins in enumerate(self.bins):
            is_present = ((picked >> slot) & 1).astype(np.uint16)
            # An absent neighbour falls in bin 0. The product is quicker than np.where.
            np.maximum(highest, bins * is_present, out=highest)
        return self._count(highest)

    def _count(self, bins: np.ndarray) -> np.ndarray:
        totals = np.bincount(_BATCH_STARTS + bins, self.weights, N_BATCHES * N_BINS)
        return totals.reshape(N_BATCHES, N_BINS)


class ThresholdSampler:
    """Draws the height M_j above which a voxel tops each of its neighbours.

    Parameters
    ----------
    vicinity
        The correlations of a voxel and its surroundings.
    statistic
        The field's kind and degrees of freedom.
    patterns : ndarray of int, shape (n_voxels,)
        The neighbours of the voxels that the draws will serve. They only tune the importance
        sampling.
    """

    def __init__(self, vicinity: Vicinity, statistic: Statistic, patterns: np.ndarray) -> None:
        r = vicinity.matrix[vicinity.centre]
        given_centre = vicinity.matrix - np.outer(r, r)
        # b is this root of C times independent normals.
        root = symmetric_root(given_centre)

        # The directions, among those normals, that the proposal draws. They are orthonormal.
        slopes = vicinity.slopes @ root
        whitening = symmetric_root(slopes @ slopes.T, -0.5, floor=1e-12)
        gradient = whitening @ slopes
        curvature = _curvature(root, r, vicinity.centre, gradient)
        self._directions = np.vstack([gradient, curvature]).astype(np.float32)
        self._proposal = Proposal(whitening, vicinity, vicinity.leaves_slope_free(patterns))

        used = vicinity.neighbors
        self._root = root[used].astype(np.float32)
        # a, c2 and q2 have no proposal, so they need the neighbours' own part of C only.
        self._own_root = symmetric_root(given_centre[np.ix_(used, used)]).astype(np.float32)
        self._r = r[used]
        self._statistic = statistic

    def rounds(self, seed: int, first: int = 0) -> Iterator[Draws]:
        """Draw round after round, without end.

        Parameters
        ----------
        seed
            With a round's number, it fixes that round.
        first
            The number of the first round.

        Yields
        ------
        Draws
        """
        for index in count(first):
            yield self._draw_round(np.random.default_rng([seed, index]))

    def _draw_round(self, rng: np.random.Generator) -> Draws:
        normals = rng.standard_normal((self._root.shape[1], ROUND_SIZE // 2), np.float32)
        # Stratified within each group, so that every group holds every part of the mixture.
        strata = np.arange(_PAIRS_PER_GROUP)[:, None]
        uniforms = (strata + rng.random(_GROUPS)) / _PAIRS_PER_GROUP
        # Swap the normals' own gradient and curvature for the proposal's.
        plain = self._directions @ normals
        centred, shift, weights = self._proposal.transform(plain, uniforms.ravel())
        normals += self._directions.T @ (centred - plain)
        b = (self._root @ normals).reshape(-1, _PAIRS_PER_GROUP, _GROUPS)
        shift = shift.reshape(_PAIRS_PER_GROUP, _GROUPS)

        # Each neighbour's M_j, for the draws and then their mirror images. For F, sqrt(p M_j).
        thresholds = np.empty((len(b), 2, *shift.shape), np.float32)
        formula = self._draw_formula(rng)
        b_per_curvature = self._root @ self._directions[-1]
        # A neighbour at a time and in place, so that the arrays stay in the processor's cache.
        for j, pair in enumerate(thresholds):
            mean = b_per_curvature[j] * shift
            np.add(mean, b[j], out=pair[0])
            np.subtract(mean, b[j], out=pair[1])
            formula(j, pair)
        return Draws(thresholds.reshape(len(b), ROUND_SIZE), weights, rng)

    def _draw_formula(self, rng: np.random.Generator) -> _Formula:
        """Draw what each group shares, and return the statistic's formula for M_j."""
        kind = self._statistic.kind
        if kind == "z":
            return self._z_formula
        nu = self._statistic.df[-1]
        p = self._statistic.df[0] if kind == "F" else 1.0
        centre_length = np.sqrt(rng.chisquare(nu + p, _GROUPS))
        a = np.outer(self._r, centre_length).astype(np.float32)
        a += self._own_root @ rng.standard_normal(a.shape, np.float32)
        # The addend keeps the divisor b^2 + c2 above 0 when nu is 1.
        c2 = self._wishart_diagonal(nu - 1, rng) + np.float32(1e-20)
        q2 = self._wishart_diagonal(p - 1, rng)

        def t_formula(j: int, b: np.ndarray) -> None:
            # M = sqrt(nu) b (sqrt(a^2 + d) + a) / d, where d = b^2 + c2.
            d = b * b
            d += c2[j]
            b /= d
            bracket = np.add(d, a[j] ** 2, out=d)
            np.sqrt(bracket, out=bracket)
            bracket += a[j]
            b *= bracket
            b *= nu**0.5

        def f_formula(j: int, b: np.ndarray) -> None:
            # sqrt(p M) = sqrt(nu) (a b + sqrt((a b)^2 + (b^2 + q2) d)) / d, where d = b^2 + c2.
            d = b * b + c2[j]
            ab = a[j] * b
            b[:] = (ab + np.sqrt(ab * ab + (b * b + q2[j]) * d)) * (nu**0.5 / d)

        return t_formula if kind == "t" else f_formula

    def _z_formula(self, j: int, b: np.ndarray) -> None:
        # M = b / (1 - r).
        b *= np.float32(1 / (1 - self._r[j]))

    def _wishart_diagonal(self, df: float, rng: np.random.Generator) -> np.ndarray:
        """By Bartlett's decomposition, whose cost does not grow with ``df``."""
        n_neighbors = len(self._own_root)
        diagonal = np.zeros((n_neighbors, _GROUPS), np.float32)
        # A Wishart law of fractional df exists only above the matrix's size less 1.
        wishart_df = df if df > n_neighbors - 1 else float(int(df))
        n_columns = min(int(np.ceil(wishart_df)), n_neighbors)
        for index in range(n_columns):
            # A column of the triangular factor: chi on the diagonal, and normals below it.
            column = rng.standard_normal((n_neighbors - index, _GROUPS), np.float32)
            column[0] = np.sqrt(rng.chisquare(wishart_df - index, _GROUPS))
            diagonal += (self._own_root[:, index:] @ column) ** 2
        fraction = df - wishart_df
        if fraction:
            # Beta times chi2(1) is chi2(fraction), so each neighbour's own law stays exact.
            share = rng.beta(fraction / 2, (1 - fraction) / 2, _GROUPS)
            extra = self._own_root @ rng.standard_normal((n_neighbors, _GROUPS))
            diagonal += share * extra**2
        return diagonal


def _curvature(root: np.ndarray, r: np.ndarray, centre: int, gradient: np.ndarray) -> np.ndarray:
    """The unit direction that raises all the thresholds together and leaves the gradient alone."""
    is_around = np.arange(len(r)) != centre
    threshold_per_b = np.divide(1, 1 - r, out=np.zeros_like(r), where=is_around)
    direction = root @ threshold_per_b
    direction -= gradient.T @ (gradient @ direction)
    return direction / max(np.linalg.norm(direction), 1e-12)
