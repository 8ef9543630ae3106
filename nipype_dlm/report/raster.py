"""A mesh seen from one side, as pixels. Matplotlib's own 3D plots are far too slow for a cortex."""

from dataclasses import dataclass

import numpy as np

# Pixels left empty on each side.
_MARGIN = 6
# A vertex may lie this many pixels behind what is drawn over it, which allows for steep slopes.
_DEPTH_TOLERANCE = 4
_AMBIENT_LIGHT = 0.45


@dataclass(frozen=True, eq=False)
class Raster:
    """What each pixel shows, and where each vertex lies. Row 0 is at the top."""

    #: For each pixel, whether the mesh covers it.
    covered: np.ndarray
    #: For each covered pixel: its triangle's vertices, their weights, and the light on it.
    corners: np.ndarray
    weights: np.ndarray
    light: np.ndarray
    #: For each vertex: its column and row, and how many pixels it lies behind what is seen there.
    positions: np.ndarray
    burial: np.ndarray

    @property
    def is_visible(self) -> np.ndarray:
        """For each vertex."""
        return self.burial <= _DEPTH_TOLERANCE

    def paint(self, colours: np.ndarray) -> np.ndarray:
        """An RGBA picture, from an RGB colour for each vertex."""
        pixels = np.ones((*self.covered.shape, 4), np.float32)
        blended = np.einsum("pc,pck->pk", self.weights, colours[self.corners])
        pixels[self.covered, :3] = blended * self.light[:, None]
        pixels[..., 3] = self.covered
        return (255 * pixels.clip(0, 1)).astype(np.uint8)


def rasterize(
    coordinates: np.ndarray, triangles: np.ndarray, camera: np.ndarray, shape: tuple[int, int]
) -> Raster:
    """Fit the mesh into a picture of this many rows and columns, without perspective.

    The rows of ``camera`` are the world's directions to the picture's right, to its top, and
    toward the viewer.
    """
    # Below, the long axis of each array is its last, along which NumPy is fastest.
    points = _in_pixels(np.einsum("ak,vk->av", camera, coordinates, order="C"), shape)
    vertices = np.ascontiguousarray(triangles.T, np.intp)
    x, y, z = points.take(vertices, axis=1)
    triangle, pixel, weights = _fragments(x, y, shape[1])
    nearness = (weights * z.take(triangle, axis=1)).sum(axis=0)

    seen = np.full(shape[0] * shape[1], -np.inf, np.float32)
    np.maximum.at(seen, pixel, nearness)
    in_front = np.flatnonzero(nearness == seen[pixel])
    shown = np.zeros(len(seen), int)
    shown[pixel[in_front]] = in_front
    covered = np.isfinite(seen)
    corners = vertices.take(triangle[shown[covered]], axis=1)
    weights = weights.take(shown[covered], axis=1)
    facing = (weights * _facing(x, y, z, vertices, len(coordinates))[corners]).sum(axis=0)
    return Raster(
        covered=covered.reshape(shape),
        corners=corners.T,
        weights=weights.T,
        light=_AMBIENT_LIGHT + (1 - _AMBIENT_LIGHT) * facing,
        positions=points[:2].T,
        burial=_burial(points, seen.reshape(shape)),
    )


def _in_pixels(points: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Each point's column, row and nearness to the viewer."""
    size = np.array(shape[::-1])
    low = points.min(axis=1)
    high = points.max(axis=1)
    pixel_size = ((high - low)[:2] / (size - 2 * _MARGIN)).max() or 1.0
    x, y, z = (points - (low + high)[:, None] / 2) / pixel_size
    middle = (size - 1) / 2
    return np.array([middle[0] + x, middle[1] - y, z], np.float32)


def _fragments(
    x: np.ndarray, y: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every pair of a triangle and a pixel in it, with the pixel's barycentric weights."""
    left = np.ceil(x.min(axis=0))
    top = np.ceil(y.min(axis=0))
    n_columns = (np.floor(x.max(axis=0)) - left + 1).astype(np.int32)
    n_rows = (np.floor(y.max(axis=0)) - top + 1).astype(np.int32)
    # The two edges that leave the first corner, and twice the area between them.
    x1, x2 = x[1:] - x[0]
    y1, y2 = y[1:] - y[0]
    areas = x1 * y2 - y1 * x2
    # Try each pixel of each triangle's bounding box.
    counts = n_columns * n_rows * (areas != 0)
    triangle = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(triangle)) - (np.cumsum(counts) - counts)[triangle]
    down, across = np.divmod(within.astype(np.int32), n_columns[triangle])
    dx = (left - x[0])[triangle] + across.astype(np.float32)
    dy = (top - y[0])[triangle] + down.astype(np.float32)
    u = (dx * y2[triangle] - dy * x2[triangle]) / areas[triangle]
    v = (dy * x1[triangle] - dx * y1[triangle]) / areas[triangle]
    weights = np.array([1 - u - v, u, v])
    # The slack keeps a pixel on a shared edge from falling between two triangles.
    inside = np.flatnonzero(weights.min(axis=0) >= -1e-4)
    triangle = triangle[inside]
    first_pixel = top.astype(int) * width + left.astype(int)
    pixel = first_pixel[triangle] + down[inside] * width + across[inside]
    return triangle, pixel, weights.take(inside, axis=1)


def _burial(points: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """How far each point lies behind the farthest that is seen in the four pixels round it."""
    column, row = points[:2].astype(int)
    # On the outline, some of the four are empty.
    depths = np.where(np.isfinite(seen), seen, np.nan)
    around = [depths[row + down, column + across] for down, across in np.ndindex(2, 2)]
    return np.fmax(np.fmin.reduce(around) - points[2], 0)


def _facing(
    x: np.ndarray, y: np.ndarray, z: np.ndarray, vertices: np.ndarray, n_vertices: int
) -> np.ndarray:
    """How squarely each vertex faces the viewer, from 0 to 1, however the triangles wind."""
    a, b, c = np.stack([x, y, z], axis=1)
    normals = np.cross(b - a, c - a, axis=0)
    seen, whole = (
        np.bincount(vertices.ravel(), np.tile(areas, 3), n_vertices)
        for areas in (np.abs(normals[2]), np.linalg.norm(normals, axis=0))
    )
    return np.divide(seen, whole, out=np.ones(n_vertices), where=whole > 0)
