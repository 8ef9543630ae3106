"""The sides from which each mesh is shown, and where the peaks fall in each picture."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from scipy import sparse

from ..domains.mesh import Mesh
from ..domains.surface import Part, SurfaceDomain
from .places import in_words
from .raster import Raster, rasterize
from .style import HALO, INK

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
class MeshView:
    """One structure from one side."""

    part: Part
    caption: str
    sides: tuple[str, str]
    raster: Raster


@lru_cache(maxsize=1)
def views_of(domain: SurfaceDomain) -> list[MeshView]:
    """Draw two opposite views of each mesh, and keep them for a report's many pictures."""
    views = []
    for part in domain.parts:
        structure = part.structure
        if not structure.n_vertices:
            continue
        mesh = domain.meshes[structure.name]
        is_cortex = structure.name.startswith("CORTEX")
        points = _inflated(mesh) if is_cortex else mesh.coordinates
        for name, origin in _directions(structure.side if is_cortex else None, points).items():
            camera = _CAMERAS[origin]
            sides = _SIDES.get(origin, ("", "")) if is_cortex and structure.side else ("", "")
            raster = rasterize(points, mesh.triangles, np.array(camera, float), SHAPE)
            views.append(MeshView(part, f"{in_words(structure.name)}, {name}", sides, raster))
    return views


def peaks_in(view: MeshView, views: list[MeshView], peaks: pd.DataFrame) -> pd.DataFrame:
    """Return the peaks to mark in one of the views, with their pixel's ``column`` and ``row``.

    A peak that no view shows is ``hidden``, and goes to the view in which it lies least deep.
    """
    on_mesh = peaks[peaks["structure"] == view.part.structure.name]
    vertices = on_mesh["vertex"].to_numpy(int)
    least = np.min(
        [other.raster.burial[vertices] for other in views if other.part is view.part], axis=0
    )
    is_visible = view.raster.is_visible[vertices]
    column, row = view.raster.positions[vertices].T
    placed = on_mesh.assign(column=column, row=row, hidden=~is_visible)
    return placed[is_visible | (view.raster.burial[vertices] == least)]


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


def painted_view(view: MeshView, voxel_colours: np.ndarray) -> np.ndarray:
    """Return a view's RGBA pixels, from a colour for each vertex of the domain."""
    colours = np.full((view.part.structure.n_vertices, 3), _OUTSIDE_MASK)
    colours[view.part.places] = voxel_colours[view.part.indices, :3]
    return view.raster.paint(colours)


def draw_views(ax: Axes, views: list[MeshView], voxel_colours: np.ndarray) -> list[Axes]:
    """Draw two views to a row, with a colour for each vertex of the domain."""
    ax.set_axis_off()
    height = 2 / len(views)
    panels = []
    for number, view in enumerate(views):
        row, column = divmod(number, 2)
        bottom = 1 - (row + 1 - _CAPTION_HEIGHT) * height
        panel = ax.inset_axes(
            (column * _PANEL_WIDTH, bottom, _PANEL_WIDTH, (1 - _CAPTION_HEIGHT) * height)
        )
        panel.imshow(painted_view(view, voxel_colours), origin="upper", interpolation="nearest")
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
        for peak in placed.to_dict("records"):
            label = panel.annotate(
                str(peak["peak"]), (peak["column"], peak["row"]), (4, 4), textcoords="offset points"
            )
            label.set(fontsize=8, color=INK, path_effects=HALO)
