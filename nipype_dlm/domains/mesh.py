"""A surface of triangles, and the ring of neighbours round each vertex."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from ..errors import InputError
from .domain import ABSENT

#: A vertex on an open border is taken as a part of a ring of at least this many.
REGULAR_RING = 6
# A pattern of neighbours is the bits of one 32-bit number.
_MOST_NEIGHBORS = 30


@dataclass(frozen=True, eq=False)
class Mesh:
    """Coordinates in mm, and triangles. Build one with :meth:`of`."""

    coordinates: np.ndarray
    triangles: np.ndarray
    #: A column for each vertex: its neighbours in cyclic order, and then ``ABSENT``.
    rings: np.ndarray
    #: How many neighbours each vertex has or, on an open border, would have.
    ring_sizes: np.ndarray

    @classmethod
    def of(cls, coordinates: np.ndarray, triangles: np.ndarray, name: str = "The mesh") -> "Mesh":
        """Check a mesh, and find its rings. The triangles may wind either way.

        >>> fan = Mesh.of(np.eye(4, 3), np.array([[0, 1, 2], [0, 3, 2]]))
        >>> fan.rings[:3, 0].tolist(), int(fan.ring_sizes[0])
        ([1, 2, 3], 6)
        """
        coordinates = np.asarray(coordinates, np.float32)
        triangles = np.asarray(triangles, np.int32)
        has_shape = coordinates.shape[1:] == triangles.shape[1:] == (3,) and len(triangles) > 0
        is_whole = has_shape and triangles.min() >= 0 and triangles.max() < len(coordinates)
        if not is_whole or not np.isfinite(coordinates).all():
            raise InputError(f"{name} is damaged: its triangles and vertices do not fit together.")
        is_proper = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
        triangles = triangles[is_proper]
        return cls(coordinates, triangles, *_rings(triangles, len(coordinates), name))

    @property
    def n_vertices(self) -> int:
        return len(self.coordinates)


@lru_cache(maxsize=2)
def finite_elements(mesh: Mesh) -> tuple[np.ndarray, sparse.csr_array]:
    """Return each vertex's area, a third of its triangles', and how well each edge conducts.

    Callers share the result, and must not change it.
    """
    corners = mesh.coordinates.astype(float)[mesh.triangles]
    ahead = np.roll(corners, -1, axis=1) - corners
    behind = np.roll(corners, 1, axis=1) - corners
    double_areas = np.linalg.norm(np.cross(ahead[:, 0], behind[:, 0]), axis=1)
    # A triangle that has collapsed would have no finite cotangent.
    least = 1e-6 * double_areas.mean()
    double_areas = np.maximum(double_areas, least)
    cotangents = (ahead * behind).sum(axis=2) / double_areas[:, None]
    # Each corner gives half its cotangent to the opposite edge.
    ends = np.roll(mesh.triangles, -1, axis=1).ravel(), np.roll(mesh.triangles, 1, axis=1).ravel()
    weights = sparse.csr_array((cotangents.ravel() / 2, ends), shape=(mesh.n_vertices,) * 2)
    areas = np.bincount(mesh.triangles.ravel(), np.repeat(double_areas / 6, 3), mesh.n_vertices)
    return np.maximum(areas, least), weights + weights.T


def _rings(triangles: np.ndarray, n_vertices: int, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Walk round all the vertices at once, a neighbour at a time."""
    # Each corner of a triangle links two of that vertex's neighbours, in either direction.
    orders = [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)]
    centre, first = np.vstack([triangles[:, order] for order in orders]).astype(np.int64).T
    edges, source, n_links = np.unique(
        centre * n_vertices + first, return_inverse=True, return_counts=True
    )
    # A link ends where its opposite, the other of its pair of orders, starts.
    target = source.reshape(3, 2, -1)[:, ::-1].ravel()
    owner, neighbor = np.divmod(edges, n_vertices)
    degree = np.bincount(owner, minlength=n_vertices)
    if degree.max(initial=0) > _MOST_NEIGHBORS:
        raise InputError(
            f"{name} has a vertex with {degree.max()} neighbours, past the limit of "
            f"{_MOST_NEIGHBORS}. Resample the data to a regular mesh."
        )
    is_end = n_links == 1
    is_closed = (np.bincount(owner, is_end, n_vertices) == 0) & (degree >= 3)
    sizes = np.where(is_closed, degree, np.maximum(degree + 1, REGULAR_RING))
    rings = np.full((sizes.max(), n_vertices), ABSENT, np.int32)
    first_edge = np.flatnonzero(np.diff(owner, prepend=-1))
    is_done = np.zeros(len(edges), bool)
    is_last = np.zeros(len(edges), bool)
    for slot in range(degree.max(initial=0)):
        is_next = np.zeros(len(edges), bool)
        is_next[target[is_last[source]]] = True
        # Go on from the last neighbour; failing that, start at a fan's end; failing that, anywhere.
        preference = np.where(is_done, 3, np.where(is_next, 0, np.where(is_end, 1, 2)))
        best = np.minimum.reduceat(preference * len(edges) + np.arange(len(edges)), first_edge)
        chosen = best[best < 3 * len(edges)] % len(edges)
        rings[slot, owner[chosen]] = neighbor[chosen]
        is_done[chosen] = True
        is_last[:] = False
        is_last[chosen] = True
    return rings, sizes.astype(np.int8)
