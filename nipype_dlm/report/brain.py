"""Pictures of the brain. Left is on the left."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgba_array
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke

from ..domains.domain import patterns_of
from ..errors import InputError
from ..inference.peak_table import COORDINATES
from ..outputs.result import ContrastResult, OneResult, reportable
from .mesh_views import draw_views, mark_peaks, views_of
from .scene import VIEWS, as_volume, has_voxels, scene_of
from .style import BLUE, BRAIN_SIZE, GREY, INK, ORANGE, axes_or_new

# As shares of the axes: left, bottom, width and height.
_COLOUR_BAR = (0.935, 0.15, 0.014, 0.7)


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
    values = result.domain.values_of(result.stat_img)
    sizes = np.abs(values)
    # One extreme value must not wash out all the others.
    top = float(min(sizes.max(), 2.5 * np.quantile(sizes, 0.995))) or 1.0
    kind, name = result.statistic.kind, result.statistic.name
    if kind == "F":
        colours = ScalarMappable(Normalize(0, top), "Reds")
    else:
        colours = ScalarMappable(Normalize(-top, top), "RdBu_r")

    views = views_of(result.surface)
    if len(rows):
        views = [view for view in views if view.part.structure.name == rows["structure"].iloc[0]]
    if views:
        panels = draw_views(ax, views[:2], colours.to_rgba(values))
        mark_peaks(panels, views[:2], rows.head(1))
    else:
        _draw_map_slices(ax, result, rows, colours, top)
    extend = "max" if top < sizes.max() else "neither"
    bar = ax.figure.colorbar(colours, cax=ax.inset_axes(_COLOUR_BAR), extend=extend)
    bar.ax.set_title(name, fontstyle="italic", fontsize="large" if name == kind else 7)
    bar.outline.set_visible(False)
    return ax


def _draw_map_slices(
    ax: Axes, result: ContrastResult, peaks: pd.DataFrame, colours: ScalarMappable, top: float
) -> None:
    """Slice through the first of the peaks. ``top`` is the value with the strongest colour."""
    scene = scene_of(result)
    place = peaks[COORDINATES].to_numpy(float)[0] if len(peaks) else scene.mask.box().mean(axis=0)
    for axis, panel in scene.panels(ax).items():
        right, up, _ = VIEWS[axis]
        places = scene.start_slice(panel, axis, place[axis])
        values = scene.stat.at(places)
        inside = scene.mask.at(places)
        pixels = colours.to_rgba(values)
        # Weak values fade, so that the anatomy shows through without a threshold being implied.
        strength = np.clip(np.abs(values) / top * 2, 0.12, 1)
        pixels[..., 3] = inside * (strength if scene.in_mni else 1)
        scene.show(panel, axis, pixels)
        # Matplotlib cannot trace a contour in a single row of pixels.
        has_outline = 0 < inside.sum() < inside.size and min(inside.shape) > 1
        if has_outline and not scene.in_mni:
            x, y = places[..., right], places[..., up]
            panel.contour(x, y, inside, [0.5], colors=GREY, linewidths=0.5)
        if len(peaks):
            # A square three voxels wide holds the peak and its neighbours.
            side = 3 * np.abs(scene.stat.affine[:3, :3]).max()
            corner = (place[right] - side / 2, place[up] - side / 2)
            square = Rectangle(corner, side, side, fill=False, edgecolor=INK, linewidth=1.3)
            halo = withStroke(linewidth=3, foreground="white")
            panel.add_patch(square).set(path_effects=[halo], zorder=5, gid="peak")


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
    views = views_of(result.surface)
    for_meshes = for_voxels = ax
    if views and has_voxels(result):
        ax.set_axis_off()
        row = 1 / (len(views) // 2 + 1)
        for_meshes = ax.inset_axes((0, row, 1, 1 - row))
        for_voxels = ax.inset_axes((0, 0, 1, row))
    if views:
        # As pale as the slices, which are drawn translucent.
        colours = 0.4 + 0.6 * to_rgba_array([BLUE, ORANGE])
        draw_views(for_meshes, views, colours[on_edge.astype(int)])
    if has_voxels(result):
        _draw_mask_slices(for_voxels, result, on_edge)
    return ax


def overview_size(result: ContrastResult) -> tuple[float, float]:
    """In inches, with a row for each mesh and one for the voxels."""
    width, height = BRAIN_SIZE
    return width, height * (len(views_of(result.surface)) // 2 + has_voxels(result))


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
