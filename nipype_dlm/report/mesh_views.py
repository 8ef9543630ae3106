"""Meshes as pixels: the sides from which each is shown, and where the peaks fall in each picture.

Matplotlib's own 3D plots are far too slow for a cortex, so this draws with a depth buffer.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from scipy import sparse

from ..domains.mesh import Mesh
from ..domains.surface import Part, SurfaceDomain
from .style import HALO, INK
from .wording import in_words

# Pixels left empty on each side.
_MARGIN = 6
# A vertex may lie this many pixels behind what is drawn over it, which allows for steep slopes.
_DEPTH_TOLERANCE = 4
_AMBIENT_LIGHT = 0.45

#: The rows and columns of each view.
SHAPE = (400, 600)
# The world's directions to the picture's right, to its top and toward the viewer.
_CAMERAS = {
    "the left": [[0, -1, 0], [0, 0, 1], [-1, 0, 0]],
    "the right": [[0, 1, 0], [0, 0, 1], [1, 0, 0]],
    "above": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "below": [[-1, 0, 0], [0, 1, 0], [0, 0, -1]],
}
# The letters at a hemisphere's left and right in the picture.
_SIDES = {"the left": ("A", "P"), "the right": ("P", "A")}
# A finer mesh needs more steps of averaging to open its sulci as far.
_VERTICES_PER_STEP = 250
_MOST_STEPS = 300

_OUTSIDE_MASK = to_rgb("#9aa3ad")
# As shares of the axes' width, which leaves room for a colour bar, and of a row's height.
_PANEL_WIDTH = 0.46
_CAPTION_HEIGHT = 0.09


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
    facing = (weights * _facing(points, vertices)[corners]).sum(axis=0)
    light = _AMBIENT_LIGHT + (1 - _AMBIENT_LIGHT) * facing
    burial = _burial(points, seen.reshape(shape))
    return Raster(covered.reshape(shape), corners.T, weights.T, light, points[:2].T, burial)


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


def _facing(points: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """How squarely each vertex faces the viewer, from 0 to 1, however the triangles wind."""
    n_vertices = points.shape[1]
    a, b, c = (points.take(corner, axis=1) for corner in vertices)
    normals = np.cross(b - a, c - a, axis=0)
    seen, whole = (
        np.bincount(vertices.ravel(), np.tile(areas, 3), n_vertices)
        for areas in (np.abs(normals[2]), np.linalg.norm(normals, axis=0))
    )
    return np.divide(seen, whole, out=np.ones(n_vertices), where=whole > 0)


@dataclass(frozen=True, eq=False)
class MeshView:
    """One structure from one side."""

    part: Part
    caption: str
    sides: tuple[str, str]
    raster: Raster

    def painted(self, domain_colours: np.ndarray) -> np.ndarray:
        """Return the RGBA pixels, from a colour for each vertex of the domain."""
        colours = np.full((self.part.structure.n_vertices, 3), _OUTSIDE_MASK)
        colours[self.part.places] = domain_colours[self.part.indices, :3]
        return self.raster.paint(colours)


@lru_cache(maxsize=1)
def views_of(domain: SurfaceDomain | None) -> list[MeshView]:
    """Draw two opposite views of each mesh, and keep them for a report's many pictures."""
    if domain is None:
        return []
    views = []
    for part in (part for part in domain.parts if part.structure.n_vertices):
        structure = part.structure
        mesh = domain.meshes[structure.name]
        is_cortex = structure.name.startswith("CORTEX")
        points = _inflated(mesh) if is_cortex else mesh.coordinates
        for name, origin in _directions(structure.side if is_cortex else None, points).items():
            sides = _SIDES.get(origin, ("", "")) if is_cortex and structure.side else ("", "")
            raster = rasterize(points, mesh.triangles, np.array(_CAMERAS[origin], float), SHAPE)
            views.append(MeshView(part, f"{in_words(structure.name)}, {name}", sides, raster))
    return views


def peaks_in(view: MeshView, views: list[MeshView], peaks: pd.DataFrame) -> pd.DataFrame:
    """Return the peaks to mark in one of the views, with their pixel's ``column`` and ``row``.

    A peak that no view shows is ``hidden``, and goes to the view in which it lies least deep.
    """
    on_mesh = peaks[peaks["structure"] == view.part.structure.name]
    vertices = on_mesh["vertex"].to_numpy(int)
    burial = view.raster.burial[vertices]
    in_all_views = [other.raster.burial[vertices] for other in views if other.part is view.part]
    is_visible = view.raster.is_visible[vertices]
    column, row = view.raster.positions[vertices].T
    placed = on_mesh.assign(column=column, row=row, hidden=~is_visible)
    return placed[is_visible | (burial == np.min(in_all_views, axis=0))]


def _directions(side: str | None, points: np.ndarray) -> dict[str, str]:
    """Return each view's name, and where it is seen from."""
    extents = np.ptp(points, axis=0)
    # From the side, a flat map would be a line.
    if extents[2] < 0.05 * extents.max():
        return {"from +z": "above", "from \N{MINUS SIGN}z": "below"}
    if side == "left":
        return {"lateral": "the left", "medial": "the right"}
    if side == "right":
        return {"lateral": "the right", "medial": "the left"}
    # The axes of other meshes need not be anatomical.
    return {"from \N{MINUS SIGN}x": "the left", "from +x": "the right"}


def _inflated(mesh: Mesh) -> np.ndarray:
    """Average each vertex with its neighbours, which brings most of the sulci into view."""
    n = mesh.n_vertices
    starts = np.append(mesh.triangles, np.arange(n))
    ends = np.append(np.roll(mesh.triangles, 1, axis=1), np.arange(n))
    links = sparse.csr_array((np.ones(len(starts), np.float32), (starts, ends)), shape=(n, n))
    links = links + links.T
    mean = sparse.csr_array(sparse.diags(1 / links.sum(axis=1)) @ links)
    points = mesh.coordinates
    for _ in range(min(n // _VERTICES_PER_STEP, _MOST_STEPS)):
        points = mean @ points
    return points


def draw_views(ax: Axes, views: list[MeshView], voxel_colours: np.ndarray) -> list[Axes]:
    """Draw two views to a row, with a colour for each vertex of the domain."""
    ax.set_axis_off()
    height = 2 / len(views)
    panels = []
    for number, view in enumerate(views):
        row, column = divmod(number, 2)
        bottom = 1 - (row + 1 - _CAPTION_HEIGHT) * height
        area = (column * _PANEL_WIDTH, bottom, _PANEL_WIDTH, (1 - _CAPTION_HEIGHT) * height)
        panel = ax.inset_axes(area)
        panel.imshow(view.painted(voxel_colours), origin="upper", interpolation="nearest")
        panel.set_axis_off()
        panel.set_autoscale_on(False)
        place = panel.transAxes
        panel.text(0.5, -0.01, view.caption, ha="center", va="top", color=INK, transform=place)
        for x, side in zip((0.05, 0.95), view.sides, strict=True):
            panel.text(x, 0.95, side, ha="center", va="top", color=INK, transform=place)
        panels.append(panel)
    return panels


def mark_peaks(panels: list[Axes], views: list[MeshView], peaks: pd.DataFrame) -> None:
    """Put a dot on each peak that can be seen, and a ring over each that lies hidden."""
    size = 34
    for panel, view in zip(panels, views, strict=True):
        placed = peaks_in(view, views, peaks)
        seen = placed[~placed["hidden"]]
        hidden = placed[placed["hidden"]]
        panel.scatter(seen["column"], seen["row"], size, "#ffe14d", edgecolors=INK, gid="peaks")
        rings = panel.scatter(hidden["column"], hidden["row"], size, "none", edgecolors=INK)
        rings.set(path_effects=HALO, gid="hidden peaks")
        for number, column, row in placed[["peak", "column", "row"]].itertuples(index=False):
            label = panel.annotate(str(number), (column, row), (4, 4), textcoords="offset points")
            label.set(fontsize=8, color=INK, path_effects=HALO)
