"""Gaussian smoothing within a mask, in voxels or along a mesh.

:class:`LocalMeans` is fast enough for thousands of maps. None of its weights is negative, so a mean
of variances is a variance. :class:`SurfaceSmoother`, for the subjects' images, is closer to a
Gaussian, but cannot promise that.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..errors import InputError
from .domain import Domain
from .lattice import Lattice
from .mesh import Mesh, finite_elements
from .neighborhoods import unmask
from .surface import SurfaceDomain

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
# In SDs, as in SciPy's gaussian_filter.
_KERNEL_REACH = 4
_LONGEST_DENSE_AXIS = 512
# A vertex passes on at most this share of its value in a step. Steps are sized for all but the
# smallest few vertices, which would otherwise call for thousands.
_MOST_PASSED_ON = 0.75
_SMALLEST_VERTICES = 0.02
_FEWEST_STEPS = 8
_MOST_QUICK_STEPS = 100
_MOST_STEPS = 4000
# Of the Crank-Nicolson scheme.
_DIFFUSION_STEPS = 8
# The first steps are taken in implicit halves, which damp what Crank-Nicolson would let ring.
_DAMPED_STEPS = 2


class LocalMeans:
    """Smooths maps within a domain's mask, and within each of its structures.

    With ``may_narrow``, a kernel that would be slow on a mesh is narrowed instead.
    """

    def __init__(self, domain: Domain, fwhm_mm: float, may_narrow: bool = False) -> None:
        sigma = fwhm_mm / FWHM_PER_SIGMA
        self._parts: list[tuple[slice, Callable[[np.ndarray], np.ndarray]]] = []
        if isinstance(domain, Lattice):
            self._parts.append((slice(None), _InVoxels(domain.box, sigma / domain.voxel_size)))
            return
        assert isinstance(domain, SurfaceDomain)
        voxel_size = np.linalg.norm(domain.layout.affine[:3, :3], axis=0)
        for part in domain.parts:
            if part.mesh:
                along_mesh = _AlongMesh(part.mesh, part.places, sigma, may_narrow)
                self._parts.append((part.span, along_mesh))
            else:
                self._parts.append((part.span, _InVoxels(part.box, sigma / voxel_size)))

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        """Smooth each row."""
        smoothed = np.empty_like(maps)
        for voxels, smooth in self._parts:
            smoothed[:, voxels] = smooth(maps[:, voxels])
        return smoothed


class _InVoxels:
    """One matrix product for each axis. ``sigmas`` are in voxels."""

    def __init__(self, box: np.ndarray, sigmas: np.ndarray) -> None:
        self._size = box.size
        self._places = np.flatnonzero(box)
        self._kernels = list(map(_kernel, box.shape, sigmas))
        self._weights = self._filtered(np.ones(len(self._places)))

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        totals = np.array([self._filtered(values) for values in maps])
        return totals / self._weights.astype(maps.dtype)

    def _filtered(self, values: np.ndarray) -> np.ndarray:
        volume = np.zeros(self._size, values.dtype)
        volume[self._places] = values
        for kernel in self._kernels:
            # This also moves the first axis to the end, so each has its turn.
            volume = volume.reshape(kernel.shape[0], -1).T @ kernel.astype(values.dtype)
        return volume.take(self._places)


def _kernel(length: int, sigma: float) -> np.ndarray | sparse.csr_array:
    reach = min(int(_KERNEL_REACH * sigma + 0.5), length - 1)
    offsets = np.arange(-reach, reach + 1)
    weights = np.exp(-((offsets / sigma) ** 2) / 2)
    banded = sparse.diags(weights / weights.sum(), offsets, (length, length))
    return banded.toarray() if length <= _LONGEST_DENSE_AXIS else sparse.csr_array(banded)


class _AlongMesh:
    """Heat that spreads in small steps for the time sigma^2 / 2, and cannot leave the mask."""

    def __init__(self, mesh: Mesh, vertices: np.ndarray, sigma: float, may_narrow: bool) -> None:
        areas, conductances = finite_elements(mesh)
        # An edge that faces obtuse angles would conduct against the gradient.
        conductances = conductances.maximum(0)
        rates = np.ravel(conductances.sum(axis=1)) / areas
        duration = sigma**2 / 2
        needed = duration * np.quantile(rates, 1 - _SMALLEST_VERTICES) / _MOST_PASSED_ON
        if may_narrow and needed > _MOST_QUICK_STEPS:
            duration *= _MOST_QUICK_STEPS / needed
            needed = _MOST_QUICK_STEPS
        elif needed > _MOST_STEPS:
            raise InputError(
                "--smooth-variance is too wide for this mesh, which allows up to "
                f"{FWHM_PER_SIGMA * sigma * np.sqrt(_MOST_STEPS / needed):.2g} mm. Give less, "
                "and check that the mesh's coordinates are in mm."
            )
        self._n_steps = max(int(np.ceil(needed)), _FEWEST_STEPS)
        step = duration / self._n_steps
        areas = areas * np.maximum(step * rates / _MOST_PASSED_ON, 1)
        taken = sparse.csr_array(sparse.diags(step / areas) @ conductances)[vertices][:, vertices]
        self._step = sparse.csr_array(taken + sparse.diags(1 - np.ravel(taken.sum(axis=1))))

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        step = self._step.astype(maps.dtype)
        heat = np.ascontiguousarray(maps.T)
        for _ in range(self._n_steps):
            heat = step @ heat
        return heat.T


class SurfaceSmoother:
    """A weighted mean of the voxels that have data, so that the medial wall does not leak in."""

    def __init__(self, domain: SurfaceDomain, sigma_mm: float) -> None:
        self._parts = domain.parts
        self._has_data = np.empty(0, bool)
        self._sigma_voxels = sigma_mm / np.linalg.norm(domain.layout.affine[:3, :3], axis=0)
        self._diffusions = {
            part: _Diffusion(part.mesh, part.places, sigma_mm) for part in self._parts if part.mesh
        }

    def smooth(self, values: np.ndarray, has_data: np.ndarray) -> np.ndarray:
        # Most subjects have data in the same places.
        if not np.array_equal(has_data, self._has_data):
            self._has_data = has_data
            self._weights = self._filtered(has_data)
        total = self._filtered(np.where(has_data, values, 0))
        return np.divide(total, self._weights, out=values.astype(float), where=has_data)

    def _filtered(self, values: np.ndarray) -> np.ndarray:
        from scipy.ndimage import gaussian_filter  # Slow to import.

        filtered = np.array(values, float)
        for part in self._parts:
            if part.mesh:
                filtered[part.span] = self._diffusions[part](filtered[part.span])
            else:
                box = part.box
                volume = unmask(filtered[part.span], box)
                smooth = gaussian_filter(volume, self._sigma_voxels, mode="constant")
                filtered[part.span] = smooth[box]
        return filtered


class _Diffusion:
    """Heat that spreads for the time sigma^2 / 2 is a Gaussian kernel of SD sigma.

    With A each vertex's area and L the cotangent Laplacian, A du/dt = -L u.
    """

    def __init__(self, mesh: Mesh, vertices: np.ndarray, sigma: float) -> None:
        from scipy.sparse.linalg import splu  # Slow to import.

        self._vertices = vertices
        self._areas, conductances = finite_elements(mesh)
        laplacian = sparse.diags(conductances.sum(axis=1)) - conductances
        half_step = sigma**2 / 2 / _DIFFUSION_STEPS / 2
        matrix = sparse.csc_matrix(sparse.diags(self._areas) + half_step * laplacian)
        self._solve = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve

    def __call__(self, values: np.ndarray) -> np.ndarray:
        heat = np.zeros(len(self._areas))
        heat[self._vertices] = values
        for _ in range(2 * _DAMPED_STEPS):
            heat = self._solve(self._areas * heat)
        for _ in range(_DIFFUSION_STEPS - _DAMPED_STEPS):
            heat = 2 * self._solve(self._areas * heat) - heat
        return heat[self._vertices]
