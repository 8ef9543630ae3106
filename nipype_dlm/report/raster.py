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
    points = _in_pixels(coordinates @ camera.T, shape)
    triangle, pixel, weights = _fragments(points[triangles, :2], shape[1])
    nearness = (weights * points[triangles[triangle], 2]).sum(axis=1)
    order = np.lexsort((-nearness, pixel))
    front = order[np.diff(pixel[order], prepend=-1) > 0]

    seen = np.full(shape, -np.inf)
    seen.flat[pixel[front]] = nearness[front]
    columns, rows = np.rint(points[:, :2]).astype(int).T
    corners = triangles[triangle[front]]
    facing = (weights[front] * _facing(points, triangles)[corners]).sum(axis=1)
    return Raster(
        covered=np.isfinite(seen),
        corners=corners,
        weights=weights[front],
        light=_AMBIENT_LIGHT + (1 - _AMBIENT_LIGHT) * facing,
        positions=points[:, :2],
        burial=np.maximum(seen[rows, columns] - points[:, 2], 0),
    )


def _in_pixels(points: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Each point's column, row and nearness to the viewer."""
    size = np.array(shape[::-1])
    low = points.min(axis=0)
    high = points.max(axis=0)
    pixel_size = ((high - low)[:2] / (size - 2 * _MARGIN)).max() or 1.0
    centred = (points - (low + high) / 2) / pixel_size
    return centred * [1, -1, 1] + [*(size - 1) / 2, 0]


def _fragments(corners: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every pair of a triangle and a pixel in it, with the pixel's barycentric weights."""
    low = np.ceil(corners.min(axis=1)).astype(int)
    sizes = np.floor(corners.max(axis=1)).astype(int) - low + 1
    first = corners[:, 1] - corners[:, 0]
    second = corners[:, 2] - corners[:, 0]
    areas = _cross(first, second)
    # Try each pixel of each triangle's bounding box.
    counts = sizes.prod(axis=1) * (areas != 0)
    triangle = np.repeat(np.arange(len(corners)), counts)
    within = np.arange(len(triangle)) - (np.cumsum(counts) - counts)[triangle]
    down, across = np.divmod(within, sizes[triangle, 0])
    places = low[triangle] + np.column_stack([across, down])
    offsets = places - corners[triangle, 0]
    u = _cross(offsets, second[triangle]) / areas[triangle]
    v = _cross(first[triangle], offsets) / areas[triangle]
    # The slack keeps a pixel on a shared edge from falling between two triangles.
    inside = np.minimum(np.minimum(u, v), 1 - u - v) >= -1e-9
    weights = np.column_stack([1 - u - v, u, v])
    return triangle[inside], places[inside] @ [1, width], weights[inside]


def _cross(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return one[:, 0] * other[:, 1] - one[:, 1] * other[:, 0]


def _facing(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """How squarely each vertex faces the viewer, from 0 to 1, however the triangles wind."""
    a, b, c = points[triangles.T]
    normals = np.cross(b - a, c - a)
    seen, whole = (
        np.bincount(triangles.ravel(), np.repeat(areas, 3), len(points))
        for areas in (np.abs(normals[:, 2]), np.linalg.norm(normals, axis=1))
    )
    return np.divide(seen, whole, out=np.ones(len(points)), where=whole > 0)
