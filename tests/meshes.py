"""Flat meshes, and Gaussian fields on them whose covariance is known."""

import numpy as np
from scipy.spatial import Delaunay, distance

from nipype_dlm.domains.layout import Layout, Structure
from nipype_dlm.domains.mesh import Mesh
from nipype_dlm.domains.surface import SurfaceDomain


def flat_mesh(side, jitter=0.0, seed=0):
    """A rhombus of triangles with edges of 1 mm; with jitter, vertices have 4 to 8 neighbours."""
    row, column = np.divmod(np.arange(side**2), side)
    points = np.column_stack([column + row / 2, row * np.sqrt(3) / 2])
    points += jitter * np.random.default_rng(seed).uniform(-1, 1, points.shape)
    triangles = Delaunay(points).simplices
    edges = np.linalg.norm(points[triangles] - points[np.roll(triangles, 1, axis=1)], axis=2)
    # Delaunay fills the hull with slivers.
    triangles = triangles[edges.max(axis=1) < 1.1 + 3 * jitter]
    return Mesh.of(np.column_stack([points, np.zeros(len(points))]), triangles)


def domain_of(mesh):
    layout = Layout(".func.gii", (Structure.whole("CORTEX_LEFT", mesh.n_vertices),))
    return SurfaceDomain(layout, {"CORTEX_LEFT": mesh})


def smoothing_kernel(mesh, sigma):
    """White noise times this is a field of unit variance."""
    kernel = np.exp(-(distance.cdist(mesh.coordinates, mesh.coordinates) ** 2) / (2 * sigma**2))
    return (kernel / np.linalg.norm(kernel, axis=0)).astype(np.float32)


def neighbor_sets(mesh):
    around = [set() for _ in range(mesh.n_vertices)]
    for triangle in mesh.triangles.tolist():
        for vertex in triangle:
            around[vertex] |= set(triangle) - {vertex}
    return around
