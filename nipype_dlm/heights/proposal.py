"""Importance sampling of the field's gradient and curvature.

A voxel of a smooth field is a peak only where the gradient is small and, unless it is very high,
where the field curves down. Plain sampling seldom finds that. These few coordinates are therefore
drawn from a mixture of Gaussians, most of them narrow and shifted.
"""

import numpy as np

from ..noise.kernels import symmetric_root
from ..noise.vicinity import Vicinity

# (width, shift, share). A part of that width has the gradients that leave a voxel of about twice
# that height a peak; the curvature's shift is in standard deviations.
_NARROW_PARTS = ((1.5, -1.2, 0.3), (2.5, -0.4, 0.3), (6.0, 0.0, 0.25))
# The untouched law bounds every weight, and serves the far tail.
_WIDE_SHARE = 0.15
# At the mask's edge the gradient may be large in one direction, out of the mask.
_EDGE_WIDE_SHARE, _NEEDLES = 0.45, (1.8, -0.5, 0.7)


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
        covariances, shifts, shares = map(
            np.array, zip(*_parts(whitening, vicinity, edges), strict=True)
        )
        shares /= shares.sum()
        self._boundaries = np.cumsum(shares)[:-1]
        self._roots = np.stack([symmetric_root(c) for c in covariances], -1).astype(np.float32)
        self._shifts = shifts.astype(np.float32)
        # A part's density over the true one is scale * exp(a quadratic form + shift * curvature).
        scales = shares * np.exp(-(shifts**2) / 2) / np.sqrt(np.linalg.det(covariances))
        forms = (np.eye(len(whitening)) - np.linalg.inv(covariances)).reshape(len(shares), -1) / 2
        self._scales, self._forms = scales.astype(np.float32), forms.astype(np.float32)

    def transform(
        self, normals: np.ndarray, uniforms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Turn normals, one column a draw, into draws from the mixture.

        Returns the draws before their shift, the curvature's shift, and the weights: first of
        shift + draw, then of shift - draw.
        """
        part = np.searchsorted(self._boundaries, uniforms)
        gradients = (self._roots.take(part, axis=2) * normals[:-1]).sum(axis=1)
        shift, squares = self._shifts[part], (gradients[:, None] * gradients).reshape(-1, len(part))
        common = self._forms @ squares
        densities = [
            self._scales
            @ np.exp(np.maximum(common + np.outer(self._shifts, shift + sign * normals[-1]), -60))
            for sign in (1, -1)
        ]
        return (
            np.vstack([gradients, normals[-1]]),
            shift,
            1 / np.concatenate(densities, dtype=float),
        )


def _parts(
    whitening: np.ndarray, vicinity: Vicinity, edges: bool
) -> list[tuple[np.ndarray, float, float]]:
    """Each part's gradient covariance, curvature shift and share."""
    drop = vicinity.drop
    ndim = len(drop)
    values, vectors = np.linalg.eigh(whitening @ np.diag(drop**2) @ whitening)

    def narrow(width: float) -> np.ndarray:
        return (vectors * np.minimum(width**2 * values, 1)) @ vectors.T

    parts = [(narrow(width), shift, share) for width, shift, share in _NARROW_PARTS]
    parts.append((np.eye(ndim), 0.0, _EDGE_WIDE_SHARE if edges else _WIDE_SHARE))
    if edges:
        width, shift, total = _NEEDLES
        base = narrow(width)
        shares = vicinity.exit_weights / vicinity.exit_weights.sum()
        for offset, share in zip(vicinity.exits, shares, strict=True):
            along = whitening @ offset / np.linalg.norm(whitening @ offset)
            parts.append(
                (base + (1 - along @ base @ along) * np.outer(along, along), shift, total * share)
            )
    return parts
