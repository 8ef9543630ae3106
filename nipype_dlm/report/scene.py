"""What the pictures of one result's brain share: the frame, the colours and the background."""

from functools import lru_cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.image import AxesImage

from ..domains.template import Volume, template, template_box
from ..outputs.result import ContrastResult
from .style import INK
from .world import VIEWS, lies_in_mni, plane

# As shares of the axes. The colour bar takes the width that the panels leave.
_PANELS_WIDTH = 0.92
_PANEL_GAP = 0.012
_COLOUR_BAR = (0.935, 0.15, 0.014, 0.7)
#: The template's values below this are not brain.
DARKEST_TISSUE = 0.15


class Scale:
    """The colours of a result's map, which its meshes and its voxels share."""

    def __init__(self, result: ContrastResult) -> None:
        self.kind = result.statistic.kind
        self._name = result.statistic.name
        #: For each voxel.
        self.values = result.domain.values_of(result.stat_img)
        sizes = np.abs(self.values)
        # One extreme value must not wash out all the others.
        self.top = float(min(sizes.max(), 2.5 * np.quantile(sizes, 0.995))) or 1.0
        self.saturated = self.top < sizes.max()
        if self.kind == "F":
            self.colours = ScalarMappable(Normalize(0, self.top), "Reds")
        else:
            self.colours = ScalarMappable(Normalize(-self.top, self.top), "RdBu_r")

    def colour_bar(self, ax: Axes) -> None:
        place = ax.inset_axes(_COLOUR_BAR)
        extend = "max" if self.saturated else "neither"
        bar = ax.figure.colorbar(self.colours, cax=place, extend=extend)
        bar.ax.set_title(
            self._name, fontstyle="italic", fontsize="large" if self._name == self.kind else 7
        )
        bar.outline.set_visible(False)


class Scene:
    """The voxels of a result's map and mask, with the box that frames them."""

    def __init__(self, result: ContrastResult) -> None:
        self.scale = scale_of(result)
        self.mask = as_volume(result, np.ones(result.domain.n_voxels))
        self.stat = as_volume(result, self.scale.values)
        self.in_mni = lies_in_mni(result)

        self.box = self.mask.box()
        if self.in_mni:
            both = np.vstack([template_box(), self.box])
            self.box = np.array([both.min(axis=0), both.max(axis=0)])

    def panels(self, ax: Axes) -> dict[int, Axes]:
        """Three views, at one scale, in the left part of the axes."""
        ax.set_axis_off()
        sizes = self.box[1] - self.box[0]
        middle = self.box.mean(axis=0)
        half_height = max(sizes[1:]) / 2
        # A thin slab still needs room for its captions.
        widths = np.array([max(sizes[view.right], sizes.max() / 3) for view in VIEWS.values()])
        edges = np.concatenate([[0], np.cumsum(widths)]) / widths.sum() * _PANELS_WIDTH
        panels = {}
        for axis, (right, up, sides) in VIEWS.items():
            width = edges[axis + 1] - edges[axis] - _PANEL_GAP
            panel = ax.inset_axes((edges[axis], 0.08, width, 0.92))
            panel.set(xlim=middle[right] + widths[axis] * np.array([-0.5, 0.5]), aspect="equal")
            panel.set(ylim=(middle[up] - half_height, middle[up] + half_height))
            panel.set_axis_off()
            panel.set_autoscale_on(False)
            for x, side, align in zip((0.02, 0.98), sides, ("left", "right"), strict=True):
                panel.text(x, 0.98, side, ha=align, va="top", color=INK, transform=panel.transAxes)
            panels[axis] = panel
        return panels

    def show(self, panel: Axes, axis: int, pixels: np.ndarray) -> AxesImage:
        """Draw a slice's pixels over the whole box."""
        view = VIEWS[axis]
        left, right = self.box[:, view.right]
        bottom, top = self.box[:, view.up]
        extent = (left, right, bottom, top)
        return panel.imshow(pixels, origin="lower", extent=extent, interpolation="nearest")

    def start_slice(self, panel: Axes, axis: int, position: float) -> np.ndarray:
        """Draw the background and the caption, and return the pixels' places."""
        places = plane(self.box, axis, position)
        if self.in_mni:
            anatomy = np.ma.masked_less(template().at(places, order=1), DARKEST_TISSUE)
            self.show(panel, axis, anatomy).set(cmap="gray", clim=(-0.1, 1.1))
        caption = slice_caption(axis, position)
        panel.text(0.5, -0.02, caption, ha="center", va="top", color=INK, transform=panel.transAxes)
        return places


def as_volume(result: ContrastResult, values: np.ndarray) -> Volume:
    """Put a value for each voxel or vertex on the voxels' grid. Vertices are left out."""
    if result.surface:
        return Volume.of_voxels(result.surface, values)
    return Volume.of(result.domain.to_image(values))


def slice_caption(axis: int, position: float) -> str:
    return f"{'xyz'[axis]} = {round(position)} mm".replace("-", "\N{MINUS SIGN}")


def has_voxels(result: ContrastResult) -> bool:
    return result.surface is None or not result.surface.is_vertex.all()


@lru_cache(maxsize=1)
def scale_of(result: ContrastResult) -> Scale:
    return Scale(result)


@lru_cache(maxsize=1)
def scene_of(result: ContrastResult) -> Scene:
    """Kept, because a report draws many pictures of one result in a row."""
    return Scene(result)
