"""Gaussian smoothing along a mesh, or within a structure of voxels."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from .mesh import Mesh, finite_elements
from .surface import Part, SurfaceDomain

_STEPS = 8
# The first steps are taken in implicit halves, which damp what Crank-Nicolson would let ring.
_DAMPED_STEPS = 2


class SurfaceSmoother:
    """A weighted mean of the voxels that have data, so that the medial wall does not leak in."""

    def __init__(self, domain: SurfaceDomain, sigma_mm: float) -> None:
        self._parts = domain.parts
        self._has_data = np.empty(0, bool)
        voxel_size = np.linalg.norm(domain.layout.affine[:3, :3], axis=0)
        self._filters: list[Callable[[np.ndarray], np.ndarray]] = [
            _Diffusion(domain.meshes[part.structure.name], part.places, sigma_mm)
            if part.structure.n_vertices
            else partial(_within_voxels, part, sigma_mm / voxel_size)
            for part in self._parts
        ]

    def smooth(self, values: np.ndarray, has_data: np.ndarray) -> np.ndarray:
        # Most subjects have data in the same places.
        if not np.array_equal(has_data, self._has_data):
            self._has_data = has_data
            self._weights = self._filtered(has_data)
        total = self._filtered(np.where(has_data, values, 0))
        return np.divide(total, self._weights, out=values.astype(float), where=has_data)

    def _filtered(self, values: np.ndarray) -> np.ndarray:
        filters = zip(self._parts, self._filters, strict=True)
        return np.concatenate([apply(values[part.indices]) for part, apply in filters])


class _Diffusion:
    """Heat that spreads for the time sigma^2 / 2 is a Gaussian kernel of SD sigma.

    With A each vertex's area and L the cotangent Laplacian, A du/dt = -L u.
    """

    def __init__(self, mesh: Mesh, vertices: np.ndarray, sigma: float) -> None:
        self._vertices = vertices
        self._areas, conductances = finite_elements(mesh)
        laplacian = sparse.diags(conductances.sum(axis=1)) - conductances
        half_step = sigma**2 / 2 / _STEPS / 2
        matrix = sparse.csc_matrix(sparse.diags(self._areas) + half_step * laplacian)
        self._solve = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve

    def __call__(self, values: np.ndarray) -> np.ndarray:
        heat = np.zeros(len(self._areas))
        heat[self._vertices] = values
        for _ in range(2 * _DAMPED_STEPS):
            heat = self._solve(self._areas * heat)
        for _ in range(_STEPS - _DAMPED_STEPS):
            heat = 2 * self._solve(self._areas * heat) - heat
        return heat[self._vertices]


def _within_voxels(part: Part, sigma: np.ndarray, values: np.ndarray) -> np.ndarray:
    box = part.box
    volume = np.zeros(box.shape)
    volume[box] = values
    return ndimage.gaussian_filter(volume, sigma, mode="constant")[box]
