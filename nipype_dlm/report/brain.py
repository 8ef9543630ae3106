"""Pictures of the brain. Left is on the left."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.patheffects import withStroke

from ..domains.domain import patterns_of
from ..domains.lattice import as_lattice
from ..domains.neighborhoods import unmask
from ..errors import InputError
from ..io.outcome import Outcome, reportable
from .scene import Scene, scene_of
from .style import BLUE, BRAIN_SIZE, GREY, INK, ORANGE, axes_or_new
from .world import VIEWS, Volume, plane

_PLACE = ["x_mm", "y_mm", "z_mm"]
# More numbers than these would hide the peaks.
_NUMBERED = 5
_HALO = [withStroke(linewidth=2, foreground="white")]


def plot_peak_slices(
    result: Outcome | Mapping[str, Outcome], ax: Axes | None = None, *, peak: int | None = None
) -> Axes:
    """Three slices of the map through a peak (its number in the table; by default the highest).

    With no peak in the table, the slices go through the middle of the mask.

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
    scene = scene_of(result)
    rows = result.peaks if peak is None else result.peaks[result.peaks["peak"] == peak]
    if peak is not None and rows.empty:
        raise InputError(f"There is no peak {peak}: the table has {len(result.peaks)}.")
    place = rows[_PLACE].to_numpy(float)[0] if len(rows) else scene.mask.box().mean(axis=0)
    for axis, panel in scene.panels(ax).items():
        places = scene.start_slice(panel, axis, place[axis])
        values = scene.stat.at(places)
        inside = scene.mask.at(places)
        pixels = scene.colours.to_rgba(values)
        # Weak values fade, so that the anatomy shows through without a threshold being implied.
        strength = np.clip(np.abs(values) / scene.top * 2, 0.12, 1)
        pixels[..., 3] = inside * (strength if scene.in_mni else 1)
        scene.show(panel, axis, pixels)
        if not scene.in_mni:
            _outline_mask(panel, axis, places, inside)
        if len(rows):
            _frame_peak(panel, axis, place, scene)
    scene.colour_bar(ax, scene.colours)
    return ax


def plot_glass_brain(result: Outcome | Mapping[str, Outcome], ax: Axes | None = None) -> Axes:
    """The significant peaks, seen through the brain (or, outside MNI space, through the mask).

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
    ax = axes_or_new(ax, BRAIN_SIZE)
    scene = scene_of(result)
    found = result.peaks[result.peaks["significant"].astype(bool)]
    places = found[_PLACE].to_numpy(float)
    values = found["stat"].to_numpy(float)
    colours = _peak_colours(values, scene)
    size = 46 if len(found) < 100 else 18
    for axis, panel in scene.panels(ax).items():
        right, up, _ = VIEWS[axis]
        if scene.in_mni:
            _draw_schematic(panel, axis)
        else:
            _draw_shadow(panel, axis, scene)
        # In reverse, so that the highest peaks lie on top.
        panel.scatter(
            places[::-1, right],
            places[::-1, up],
            size,
            colours.to_rgba(values[::-1]),
            edgecolors=INK,
            linewidths=0.5,
            zorder=5,
            gid="peaks",
        )
        for number, place in zip(found["peak"][:_NUMBERED], places, strict=False):
            label = panel.annotate(
                str(number), (place[right], place[up]), (4, 4), textcoords="offset points"
            )
            label.set(fontsize=8, color=INK, path_effects=_HALO, zorder=6)
    if len(found):
        scene.colour_bar(ax, colours)
    else:
        ax.text(0.46, 0, "No peak is significant", ha="center", color=GREY, transform=ax.transAxes)
    return ax


def plot_mask(result: Outcome | Mapping[str, Outcome], ax: Axes | None = None) -> Axes:
    """Slices of the mask: blue where a voxel has all its neighbours, orange on the edge.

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
    ax = axes_or_new(ax, BRAIN_SIZE)
    scene = scene_of(result)
    lattice = as_lattice(result.domain, "A slice")
    neighbors = lattice.neighbors(result.settings.connectivity)
    on_edge = patterns_of(neighbors, np.arange(lattice.n_sites)).on_edge
    # 0 outside the mask, 1 in its interior and 2 on its edge.
    kinds = Volume(unmask(1 + on_edge.astype(np.float32), lattice.mask), lattice.affine)
    colours = ListedColormap([BLUE, ORANGE])
    # A little off the middle, where a brain mask has a gap.
    middle = np.quantile(scene.mask.places(), 0.6, axis=0, method="nearest")
    for axis, panel in scene.panels(ax).items():
        places = scene.start_slice(panel, axis, middle[axis])
        pixels = np.ma.masked_equal(kinds.at(places), 0)
        scene.show(panel, axis, pixels, cmap=colours, vmin=1, vmax=2, alpha=0.6)
    return ax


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


def _peak_colours(values: np.ndarray, scene: Scene) -> ScalarMappable:
    """Warm colours over the peaks' own range if all are positive, or else the map's scale."""
    if len(values) == 0 or values.min() <= 0:
        return scene.colours
    warm = ListedColormap(colormaps["YlOrRd"](np.linspace(0.2, 1, 256)))
    # Strictly below the top, so that the scale is never empty.
    bottom = np.floor(min(values.min(), scene.top) - 1e-6)
    return ScalarMappable(Normalize(bottom, scene.top), warm)


def _draw_schematic(panel: Axes, axis: int) -> None:
    """nilearn's glass brain, lifted from a scratch figure so that our axes stay in charge."""
    from nilearn import plotting

    view = "xyz"[axis]
    scratch = Figure()
    display = plotting.plot_glass_brain(None, display_mode=view, figure=scratch, axes=scratch.gca())
    source = display.axes[view].ax
    for patch in source.patches:
        to_millimetres = patch.get_transform() - source.transData
        path = to_millimetres.transform_path(patch.get_path())
        outline = PathPatch(path, fill=False, edgecolor=patch.get_edgecolor(), clip_on=False)
        panel.add_patch(outline).set(linewidth=0.8 * patch.get_linewidth(), alpha=0.55)


def _draw_shadow(panel: Axes, axis: int, scene: Scene) -> None:
    """The mask in grey, darker where it is thicker along the line of sight."""
    positions = scene.mask.places()[:, axis]
    depths = np.unique(np.quantile(positions, np.linspace(0, 1, 40), method="nearest"))
    thickness = sum(scene.mask.at(plane(scene.box, axis, depth)) for depth in depths)
    pixels = np.ma.masked_equal(thickness, 0)
    # A scale far wider than the values keeps the shadow pale.
    scene.show(panel, axis, pixels, cmap="Greys", vmin=-len(depths), vmax=6 * len(depths))
