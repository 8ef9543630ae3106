"""Views of meshes on matplotlib's axes, with a map on them and its peaks marked."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from .mesh_views import MeshView, peaks_in
from .style import HALO, INK

_OUTSIDE_MASK = to_rgb("#9aa3ad")
# As shares of the axes' width, which leaves room for a colour bar, and of a row's height.
_PANEL_WIDTH = 0.46
_CAPTION_HEIGHT = 0.09


def draw_views(ax: Axes, views: list[MeshView], site_colours: np.ndarray) -> list[Axes]:
    """Two views to a row, with a colour for each site of the domain."""
    ax.set_axis_off()
    height = 2 / len(views)
    panels = []
    for number, view in enumerate(views):
        row, column = divmod(number, 2)
        bottom = 1 - (row + 1 - _CAPTION_HEIGHT) * height
        panel = ax.inset_axes(
            (column * _PANEL_WIDTH, bottom, _PANEL_WIDTH, (1 - _CAPTION_HEIGHT) * height)
        )
        colours = np.full((view.part.structure.n_vertices, 3), _OUTSIDE_MASK)
        colours[view.part.places] = site_colours[view.part.sites, :3]
        panel.imshow(view.raster.paint(colours), origin="upper", interpolation="nearest")
        panel.set_axis_off()
        panel.set_autoscale_on(False)
        place = panel.transAxes
        panel.text(0.5, -0.01, view.caption, ha="center", va="top", color=INK, transform=place)
        for x, side in zip((0.05, 0.95), view.sides, strict=True):
            panel.text(x, 0.95, side, ha="center", va="top", color=INK, transform=place)
        panels.append(panel)
    return panels


def mark_peaks(
    panels: list[Axes], views: list[MeshView], peaks: pd.DataFrame, numbered: pd.Series
) -> None:
    """A dot on each peak that can be seen, and a ring over each that lies hidden."""
    size = 34 if len(peaks) < 100 else 12
    for panel, view in zip(panels, views, strict=True):
        placed = peaks_in(view, views, peaks)
        seen = placed[~placed["hidden"]]
        hidden = placed[placed["hidden"]]
        panel.scatter(seen["column"], seen["row"], size, "#ffe14d", edgecolors=INK, gid="peaks")
        rings = panel.scatter(hidden["column"], hidden["row"], size, "none", edgecolors=INK)
        rings.set(path_effects=HALO, gid="hidden peaks")
        for peak in placed[placed["peak"].isin(numbered)].to_dict("records"):
            label = panel.annotate(
                str(peak["peak"]), (peak["column"], peak["row"]), (4, 4), textcoords="offset points"
            )
            label.set(fontsize=8, color=INK, path_effects=HALO)
