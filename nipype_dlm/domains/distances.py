"""How far apart voxels and vertices are: in a straight line, or along a mesh."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from .domain import Domain
from .mesh import Mesh
from .surface import SurfaceDomain

# In mm. Voxels often lie exactly at a round distance, which rounding must not decide.
_ROUNDING = 1e-4


class Proximity:
    """Finds, among some voxels, those within ``reach`` mm of one of them.

    On a mesh, distance is along the surface. Voxels of different structures are never near.
    """

    def __init__(self, domain: Domain, voxels: np.ndarray, reach: float) -> None:
        self._reach = reach + _ROUNDING
        self._places = domain.positions(voxels)
        self._by_x = np.argsort(self._places[:, 0])
        self._sorted_x = self._places[self._by_x, 0]
        self._structure = np.zeros(len(voxels), int)
        self._vertex = np.zeros(len(voxels), int)
        self._meshes: dict[int, Mesh] = {}
        for number, part in enumerate(domain.parts if isinstance(domain, SurfaceDomain) else []):
            is_here = (voxels >= part.indices[0]) & (voxels <= part.indices[-1])
            self._structure[is_here] = number
            if part.mesh:
                self._vertex[is_here] = part.places[voxels[is_here] - part.indices[0]]
                self._meshes[number] = part.mesh

    def after(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the later voxels that are near this one, by their index, and their distances."""
        place = self._places[index]
        start, stop = self._sorted_x.searchsorted([place[0] - self._reach, place[0] + self._reach])
        others = self._by_x[start:stop]
        others = others[(others > index) & (self._structure[others] == self._structure[index])]
        distances = np.linalg.norm(self._places[others] - place, axis=1)
        mesh = self._meshes.get(self._structure[index])
        # No path along a surface is shorter than the straight line.
        if mesh and (distances <= self._reach).any():
            along, _ = along_mesh(mesh, self._vertex[[index]], self._reach)
            distances = along[self._vertex[others]]
        is_near = distances <= self._reach
        return others[is_near], distances[is_near]


def along_mesh(mesh: Mesh, sources: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each vertex's distance to the nearest source (inf past ``reach``), and that source."""
    from scipy.sparse.csgraph import dijkstra  # Slow to import.

    distances, _, nearest = dijkstra(
        _paths(mesh), indices=sources, limit=reach, min_only=True, return_predecessors=True
    )
    return distances, nearest


@lru_cache(maxsize=2)
def _paths(mesh: Mesh) -> sparse.csr_matrix:
    """Link each vertex to its neighbours, and straight across each pair of adjacent triangles.

    Edges alone zigzag, and overstate a distance by up to 15%. With these links it is 4%.
    """
    n = mesh.n_vertices
    points = mesh.coordinates.astype(float)
    # Each triangle has three edges, each with its opposite corner.
    first, second, corner = (np.roll(mesh.triangles, -k, axis=1).ravel() for k in range(3))
    low, high = np.minimum(first, second), np.maximum(first, second)
    order = np.argsort(low.astype(np.int64) * n + high)
    low, high, corner = low[order], high[order], corner[order]
    edge = points[high] - points[low]
    side = points[corner] - points[low]
    length = np.maximum(_lengths(edge), _ROUNDING)
    # The corner's place, were its triangle laid flat with the edge along the x axis.
    x = np.einsum("ij,ij->i", side, edge) / length
    y = np.sqrt(np.maximum(_lengths(side) ** 2 - x**2, _ROUNDING**2))

    is_repeat = np.append(False, (low[1:] == low[:-1]) & (high[1:] == high[:-1]))
    other = np.flatnonzero(is_repeat)
    one = other - 1
    crossing = (x[one] * y[other] + x[other] * y[one]) / (y[one] + y[other])
    stays_on_mesh = (crossing > 0) & (crossing < length[one])
    one, other = one[stays_on_mesh], other[stays_on_mesh]

    starts = np.append(low[~is_repeat], corner[one])
    ends = np.append(high[~is_repeat], corner[other])
    lengths = np.append(length[~is_repeat], np.hypot(x[one] - x[other], y[one] + y[other]))
    # Built row by row, since SciPy would add up two links between the same vertices.
    rows = np.append(starts, ends)
    by_row = np.argsort(rows)
    bounds = np.append(0, np.cumsum(np.bincount(rows, minlength=n)))
    links = (np.tile(lengths, 2)[by_row], np.append(ends, starts)[by_row], bounds)
    return sparse.csr_matrix(links, shape=(n, n))


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
