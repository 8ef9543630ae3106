"""Importance sampling of the field's gradient and curvature.

A voxel of a smooth field is a peak only where the gradient is small and, unless it is very high,
where the field curves down. Plain sampling seldom finds that. These few coordinates are therefore
drawn from a mixture of Gaussians, most of them narrow and shifted.
"""

from typing import NamedTuple

import numpy as np

from ..noise.kernels import symmetric_root
from ..noise.vicinity import Vicinity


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


class Proposed(NamedTuple):
    """Draws from the mixture. Each serves twice: as shift + centred, and as shift - centred."""

    #: The gradient and, last, the curvature; one column a draw.
    centred: np.ndarray
    #: What to add to each draw's curvature.
    shift: np.ndarray
    #: The true density over the mixture's: for all the sums, then for all the differences.
    weights: np.ndarray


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

    def transform(self, normals: np.ndarray, uniforms: np.ndarray) -> Proposed:
        """Turn standard normals into draws from the mixture.

        Parameters
        ----------
        normals : ndarray of shape (ndim + 1, n_draws)
            A row for each axis of the gradient and, last, one for the curvature.
        uniforms : ndarray of shape (n_draws,)
            From 0 to 1. They pick each draw's part of the mixture.

        Returns
        -------
        Proposed
            With ``2 * n_draws`` weights.
        """
        part = np.searchsorted(self._boundaries, uniforms)
        gradients = (self._roots.take(part, axis=2) * normals[:-1]).sum(axis=1)
        curvature = normals[-1]
        shift = self._shifts[part]
        # A gradient and its mirror image have the same quadratic form.
        products = (gradients[:, None] * gradients).reshape(-1, len(part))
        quadratic = self._forms @ products
        ratios = [
            self._density_ratio(quadratic, shift + curvature),
            self._density_ratio(quadratic, shift - curvature),
        ]
        weights = 1 / np.concatenate(ratios, dtype=float)
        return Proposed(np.vstack([gradients, curvature]), shift, weights)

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
