"""Importance sampling of the field's gradient.

A voxel of a smooth field is a peak only where the gradient is small, which plain sampling seldom
finds. The gradient is therefore drawn from a mixture of Gaussians, most of them narrow.
"""

import numpy as np

from ..fields.kernels import symmetric_root
from ..fields.neighborhoods import neighbor_offsets

# (height, share): each part has the gradients that leave a voxel of about twice that height a peak.
_NARROW_PARTS = ((1.5, 0.5), (3.0, 0.22), (7.0, 0.13))
# The untouched law bounds every weight, and serves the far tail.
_WIDE_SHARE = 0.15
# At the mask's edge the gradient may be large in one direction, out of the mask.
_NEEDLE_SHARE, _NEEDLE_HEIGHT = 0.7, 1.8


class GradientProposal:
    """A mixture for the whitened gradient, whose true law is standard normal.

    Parameters
    ----------
    whitening
        Takes the central differences along the axes to independent unit normals.
    drop
        Per axis, 1 - rho: how far a neighbour is expected to lie below a centre of height 1.
    edges
        Whether some of the voxels in question lack an axis neighbour.
    """

    def __init__(self, whitening: np.ndarray, drop: np.ndarray, edges: bool) -> None:
        ndim = len(drop)
        values, vectors = np.linalg.eigh(whitening @ np.diag(drop**2) @ whitening)

        def narrow(height: float) -> np.ndarray:
            return (vectors * np.minimum(height**2 * values, 1)) @ vectors.T

        parts = [(narrow(height), share) for height, share in _NARROW_PARTS]
        parts.append((np.eye(ndim), _WIDE_SHARE * (3 if edges else 1)))
        if edges:
            offsets = neighbor_offsets("full", ndim)[: 3**ndim // 2]
            shares = 1.0 / np.abs(offsets).sum(axis=1) ** 2
            base = narrow(_NEEDLE_HEIGHT)
            for offset, share in zip(offsets, shares / shares.sum(), strict=True):
                along = whitening @ offset / np.linalg.norm(whitening @ offset)
                needle = base + (1 - along @ base @ along) * np.outer(along, along)
                parts.append((needle, _NEEDLE_SHARE * share))
        covariances = np.array([covariance for covariance, _ in parts])
        shares = np.array([share for _, share in parts])
        shares /= shares.sum()
        self._boundaries = np.cumsum(shares)[:-1]
        self._roots = np.array([symmetric_root(c) for c in covariances], np.float32)
        self._scales = shares / np.sqrt(np.linalg.det(covariances))
        self._exponents = (np.eye(ndim) - np.linalg.inv(covariances)).reshape(len(parts), -1) / 2

    def transform(self, normals: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draws from the mixture, and their weights, from normals of shape (ndim, n)."""
        roots = self._roots[np.searchsorted(self._boundaries, uniforms)]
        gradients = np.einsum("nij,jn->in", roots, normals, order="C")
        squares = (gradients[:, None] * gradients).reshape(-1, len(uniforms))
        return gradients, 1 / (self._scales @ np.exp(np.maximum(self._exponents @ squares, -60)))
