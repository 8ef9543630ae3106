"""Pictures of the brain. Left is on the left."""

from functools import lru_cache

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
from .style import BLUE, BRAIN_SIZE, GREY, INK, ORANGE, axes_or_new
from .world import VIEWS, Volume, lies_in_mni, plane, template, template_box

_PLACE = ["x_mm", "y_mm", "z_mm"]
_NUMBERED = 5
_HALO = [withStroke(linewidth=2, foreground="white")]


class _Scene:
    """What all the pictures of one result share."""

    def __init__(self, result: Outcome) -> None:
        self.mask, self.stat = Volume.of(result.mask_img), Volume.of(result.stat_img)
        self.in_mni = lies_in_mni(result)
        self.box = template_box() if self.in_mni else self.mask.box()
        if self.in_mni:
            both = np.vstack([self.box, self.mask.box()])
            self.box = np.array([both.min(axis=0), both.max(axis=0)])
        self.kind, sizes = (
            result.summary["statistic"]["kind"],
            np.abs(self.stat.values[self.mask.values > 0]),
        )
        # One extreme voxel must not wash out all the others.
        self.top = float(min(sizes.max(), 2.5 * np.quantile(sizes, 0.995))) or 1.0
        self.saturated = self.top < sizes.max()
        signed = self.kind != "F"
        self.colours = ScalarMappable(
            Normalize(-self.top * signed, self.top), "RdBu_r" if signed else "Reds"
        )

    def panels(self, ax: Axes, width: float) -> dict[int, Axes]:
        """Three views, at one scale, in the left part of the axes."""
        ax.set_axis_off()
        sizes = self.box[1] - self.box[0]
        shares = np.array([max(sizes[right], sizes.max() / 3) for right, _, _ in VIEWS.values()])
        edges = np.concatenate([[0], np.cumsum(shares)]) / shares.sum() * width
        panels = {}
        for axis, (right, up, sides) in VIEWS.items():
            panel = panels[axis] = ax.inset_axes(
                (edges[axis], 0.08, edges[axis + 1] - edges[axis] - 0.012, 0.92)
            )
            middle, half = self.box.mean(axis=0), max(sizes[1:]) / 2
            panel.set(xlim=middle[right] + shares[axis] * np.array([-0.5, 0.5]), aspect="equal")
            panel.set(ylim=(middle[up] - half, middle[up] + half))
            panel.set_axis_off()
            panel.set_autoscale_on(False)
            for x, side, align in zip((0.02, 0.98), sides, ("left", "right"), strict=True):
                panel.text(x, 0.98, side, ha=align, va="top", color=INK, transform=panel.transAxes)
        return panels

    def show(self, panel: Axes, axis: int, pixels: np.ndarray, **style: object) -> None:
        right, up, _ = VIEWS[axis]
        extent = (*self.box[:, right], *self.box[:, up])
        panel.imshow(pixels, origin="lower", extent=extent, interpolation="nearest", **style)  # type: ignore[arg-type]

    def start_slice(self, panel: Axes, axis: int, position: float) -> np.ndarray:
        """Draw the background and the caption, and return the pixels' places."""
        places = plane(self.box, axis, position)
        if self.in_mni:
            anatomy = np.ma.masked_less(template().at(places, order=1), 0.15)
            self.show(panel, axis, anatomy, cmap="gray", vmin=-0.1, vmax=1.1)
        caption = f"{'xyz'[axis]} = {round(position)} mm".replace("-", "\N{MINUS SIGN}")
        panel.text(0.5, -0.02, caption, ha="center", va="top", color=INK, transform=panel.transAxes)
        return places

    def colour_bar(self, ax: Axes, colours: ScalarMappable) -> None:
        place = ax.inset_axes((0.935, 0.15, 0.014, 0.7))
        bar = ax.figure.colorbar(colours, cax=place, extend="max" if self.saturated else "neither")
        bar.ax.set_title(self.kind, fontstyle="italic")
        bar.outline.set_visible(False)


_scene = lru_cache(maxsize=1)(_Scene)


def plot_peak_slices(result: Outcome, ax: Axes | None = None, *, peak: int | None = None) -> Axes:
    """Three slices of the map through a peak (its number in the table; by default the highest).

    With no peak in the table, the slices go through the middle of the mask.
    """
    result = reportable(result)
    ax, scene = axes_or_new(ax, BRAIN_SIZE), _scene(result)
    rows = result.peaks if peak is None else result.peaks[result.peaks["peak"] == peak]
    if peak is not None and rows.empty:
        raise InputError(f"There is no peak {peak}: the table has {len(result.peaks)}.")
    place = rows[_PLACE].to_numpy(float)[0] if len(rows) else scene.mask.box().mean(axis=0)
    side = 3 * np.abs(scene.stat.affine[:3, :3]).max()
    for axis, panel in scene.panels(ax, 0.92).items():
        places = scene.start_slice(panel, axis, place[axis])
        values, inside = scene.stat.at(places), scene.mask.at(places)
        pixels = scene.colours.to_rgba(values)
        # Weak values fade, so that the anatomy shows through without a threshold being implied.
        strength = np.clip(np.abs(values) / scene.top * 2, 0.12, 1)
        pixels[..., 3] = inside * (strength if scene.in_mni else 1)
        scene.show(panel, axis, pixels)
        right, up, _ = VIEWS[axis]
        if not scene.in_mni and 0 < inside.sum() < inside.size and min(inside.shape) > 1:
            panel.contour(
                places[..., right], places[..., up], inside, [0.5], colors=GREY, linewidths=0.5
            )
        if len(rows):
            corner = place[right] - side / 2, place[up] - side / 2
            box = Rectangle(corner, side, side, fill=False, edgecolor=INK, linewidth=1.3)
            box.set(
                path_effects=[withStroke(linewidth=3, foreground="white")], zorder=5, gid="peak"
            )
            panel.add_patch(box)
    scene.colour_bar(ax, scene.colours)
    return ax


def plot_glass_brain(result: Outcome, ax: Axes | None = None) -> Axes:
    """The significant peaks, seen through the brain (or, outside MNI space, through the mask)."""
    result = reportable(result)
    ax, scene = axes_or_new(ax, BRAIN_SIZE), _scene(result)
    found = result.peaks[result.peaks["significant"].astype(bool)]
    places, values = found[_PLACE].to_numpy(float), found["stat"].to_numpy(float)
    colours = scene.colours
    if len(found) and values.min() > 0:
        warm = ListedColormap(colormaps["YlOrRd"](np.linspace(0.2, 1, 256)))
        colours = ScalarMappable(
            Normalize(np.floor(min(values.min(), scene.top) - 1e-6), scene.top), warm
        )
    for axis, panel in scene.panels(ax, 0.92).items():
        right, up, _ = VIEWS[axis]
        if scene.in_mni:
            _draw_schematic(panel, axis)
        else:
            _draw_shadow(panel, axis, scene)
        x, y = places[::-1, right], places[::-1, up]
        size = 46 if len(found) < 100 else 18
        panel.scatter(
            x,
            y,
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


def plot_mask(result: Outcome, ax: Axes | None = None) -> Axes:
    """Slices of the mask: blue where a voxel has all its neighbours, orange on the edge."""
    result = reportable(result)
    ax, scene = axes_or_new(ax, BRAIN_SIZE), _scene(result)
    lattice = as_lattice(result.domain, "A slice")
    neighbors = lattice.neighbors(result.settings.connectivity)
    on_edge = patterns_of(neighbors, np.arange(lattice.n_sites)).on_edge
    kinds = unmask(1 + on_edge.astype(np.float32), lattice.mask)
    # A little off the middle, where a brain mask has a gap.
    middle = np.quantile(scene.mask.places(), 0.6, axis=0, method="nearest")
    for axis, panel in scene.panels(ax, 0.92).items():
        pixels = Volume(kinds, lattice.affine).at(scene.start_slice(panel, axis, middle[axis]))
        style = {"cmap": ListedColormap([BLUE, ORANGE]), "vmin": 1, "vmax": 2, "alpha": 0.6}
        scene.show(panel, axis, np.ma.masked_equal(pixels, 0), **style)
    return ax


def _draw_schematic(panel: Axes, axis: int) -> None:
    """nilearn's glass brain, lifted from a scratch figure so that our axes stay in charge."""
    from nilearn import plotting

    view, scratch = "xyz"[axis], Figure()
    display = plotting.plot_glass_brain(None, display_mode=view, figure=scratch, axes=scratch.gca())
    source = display.axes[view].ax
    for patch in source.patches:
        path = (patch.get_transform() - source.transData).transform_path(patch.get_path())
        outline = PathPatch(path, fill=False, edgecolor=patch.get_edgecolor(), clip_on=False)
        panel.add_patch(outline).set(linewidth=0.8 * patch.get_linewidth(), alpha=0.55)


def _draw_shadow(panel: Axes, axis: int, scene: _Scene) -> None:
    depths = np.unique(
        np.quantile(scene.mask.places()[:, axis], np.linspace(0, 1, 40), method="nearest")
    )
    thickness = sum(scene.mask.at(plane(scene.box, axis, depth)) for depth in depths)
    scene.show(
        panel,
        axis,
        np.ma.masked_equal(thickness, 0),
        cmap="Greys",
        vmin=-len(depths),
        vmax=6 * len(depths),
    )
