"""Pictures of the brain. Left is on the left."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgba_array
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke

from ..domains.domain import patterns_of
from ..errors import InputError
from ..inference.peak_table import COORDINATES
from ..outputs.result import ContrastResult, OneResult, reportable
from .mesh_views import MeshView, draw_views, mark_peaks, views_of
from .scene import Scene, as_volume, has_voxels, scale_of, scene_of
from .style import BLUE, BRAIN_SIZE, GREY, INK, ORANGE, axes_or_new
from .world import VIEWS


def plot_peak_slices(result: OneResult, ax: Axes | None = None, *, peak: int | None = None) -> Axes:
    """Three slices of the map through a peak (its number in the table; by default the highest).

    With no peak in the table, the slices go through the middle of the mask. A peak on a mesh gets
    two views of that mesh instead.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on: ``ax``, or else those of a new figure.

    Raises
    ------
    InputError
        If ``result`` holds several contrasts, or its table has no such peak.
    """
    result = reportable(result)
    ax = axes_or_new(ax, BRAIN_SIZE)
    rows = result.peaks if peak is None else result.peaks[result.peaks["peak"] == peak]
    if peak is not None and rows.empty:
        raise InputError(f"There is no peak {peak}: the table has {len(result.peaks)}.")
    views = _mesh_views(result)
    if len(rows) and views:
        views = [view for view in views if view.part.structure.name == rows["structure"].iloc[0]]
    if views:
        _draw_map(ax, result, views[:2], rows.head(1))
        return ax
    scene = scene_of(result)
    place = rows[COORDINATES].to_numpy(float)[0] if len(rows) else scene.mask.box().mean(axis=0)
    for axis, panel in scene.panels(ax).items():
        places = scene.start_slice(panel, axis, place[axis])
        values = scene.stat.at(places)
        inside = scene.mask.at(places)
        pixels = scene.scale.colours.to_rgba(values)
        # Weak values fade, so that the anatomy shows through without a threshold being implied.
        strength = np.clip(np.abs(values) / scene.scale.top * 2, 0.12, 1)
        pixels[..., 3] = inside * (strength if scene.in_mni else 1)
        scene.show(panel, axis, pixels)
        if not scene.in_mni:
            _outline_mask(panel, axis, places, inside)
        if len(rows):
            _frame_peak(panel, axis, place, scene)
    scene.scale.colour_bar(ax)
    return ax


def plot_mask(result: OneResult, ax: Axes | None = None) -> Axes:
    """The mask: blue where a voxel or vertex has all its neighbours, orange on the edge.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on: ``ax``, or else those of a new figure.

    Raises
    ------
    InputError
        If ``result`` holds several contrasts.
    """
    result = reportable(result)
    ax = axes_or_new(ax, overview_size(result))
    neighbors = result.domain.neighbors(result.settings.connectivity)
    on_edge = patterns_of(neighbors, np.arange(result.domain.n_voxels)).on_edge
    for_meshes, for_voxels = _shares(ax, result)
    if for_meshes:
        # As pale as the slices, which are drawn translucent.
        colours = 0.4 + 0.6 * to_rgba_array([BLUE, ORANGE])
        draw_views(for_meshes, _mesh_views(result), colours[on_edge.astype(int)])
    if for_voxels:
        _draw_mask_slices(for_voxels, result, on_edge)
    return ax


def overview_size(result: ContrastResult) -> tuple[float, float]:
    """In inches, with a row for each mesh and one for the voxels."""
    width, height = BRAIN_SIZE
    return width, height * (len(_mesh_views(result)) // 2 + has_voxels(result))


def _mesh_views(result: ContrastResult) -> list[MeshView]:
    return views_of(result.surface) if result.surface else []


def _shares(ax: Axes, result: ContrastResult) -> tuple[Axes | None, Axes | None]:
    """The axes for the meshes and for the voxels, where there are any."""
    n_meshes = len(_mesh_views(result)) // 2
    if not n_meshes:
        return None, ax
    if not has_voxels(result):
        return ax, None
    ax.set_axis_off()
    row = 1 / (n_meshes + 1)
    return ax.inset_axes((0, row, 1, 1 - row)), ax.inset_axes((0, 0, 1, row))


def _draw_map(ax: Axes, result: ContrastResult, views: list[MeshView], peaks: pd.DataFrame) -> None:
    scale = scale_of(result)
    panels = draw_views(ax, views, scale.colours.to_rgba(scale.values))
    mark_peaks(panels, views, peaks)
    scale.colour_bar(ax)


def _draw_mask_slices(ax: Axes, result: ContrastResult, on_edge: np.ndarray) -> None:
    scene = scene_of(result)
    # 0 outside the mask, 1 in its interior and 2 on its edge.
    kinds = as_volume(result, 1 + on_edge.astype(np.float32))
    colours = ListedColormap([BLUE, ORANGE])
    # A little off the middle, where a brain mask has a gap.
    middle = np.quantile(scene.mask.places(), 0.6, axis=0, method="nearest")
    for axis, panel in scene.panels(ax).items():
        places = scene.start_slice(panel, axis, middle[axis])
        pixels = np.ma.masked_equal(kinds.at(places), 0)
        scene.show(panel, axis, pixels).set(cmap=colours, clim=(1, 2), alpha=0.6)


def _outline_mask(panel: Axes, axis: int, places: np.ndarray, inside: np.ndarray) -> None:
    has_edge = 0 < inside.sum() < inside.size
    # Matplotlib cannot trace a contour in a single row of pixels.
    if has_edge and min(inside.shape) > 1:
        right, up, _ = VIEWS[axis]
        panel.contour(
            places[..., right], places[..., up], inside, [0.5], colors=GREY, linewidths=0.5
        )


def _frame_peak(panel: Axes, axis: int, place: np.ndarray, scene: Scene) -> None:
    """A square three voxels wide, which holds the peak and its neighbours."""
    right, up, _ = VIEWS[axis]
    side = 3 * np.abs(scene.stat.affine[:3, :3]).max()
    corner = (place[right] - side / 2, place[up] - side / 2)
    square = Rectangle(corner, side, side, fill=False, edgecolor=INK, linewidth=1.3)
    square.set(path_effects=[withStroke(linewidth=3, foreground="white")], zorder=5, gid="peak")
    panel.add_patch(square)
