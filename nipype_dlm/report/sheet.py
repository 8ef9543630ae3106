"""A paper's sheet of a thresholded map: pictures side by side, numbered peaks and a colour bar."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.text import Text
from matplotlib.transforms import Affine2D, Bbox, BboxTransform

from ..domains.domain import Image
from ..errors import InputError
from ..inference.p_maps import TESTS, TestName
from ..inference.peak_table import heights_of
from ..outputs.result import ContrastResult
from .style import GREY, INK, axes_or_new, round_ticks
from .wording import number

#: With no significant peak, a map is shown at this customary p-value.
CUSTOMARY_P = 0.001
_N_COLOURS = 256
_BELOW_THRESHOLD = (0.88, 0.88, 0.88, 1.0)

#: In inches: a journal's page, and more height than any sheet needs.
SHEET_SIZE = (7.0, 12.0)
#: More numbers than these would hide a picture.
MOST_NUMBERED = 100
# As shares of the widest row.
_GAP = 0.02
_CAPTION_HEIGHT = 0.045
_BAR_MARGIN = 0.14
_BAR_WIDTH = 0.02
_BAR_HEIGHT = 0.4
# In points.
_NUMBER_SIZE = 6.5
_DOT_SIZE = 3.5
_DISTANCES = (3, 7, 12, 18, 26)
_ANGLES = np.radians([45, 135, -45, -135, 0, 180, 90, -90, 20, 160, -20, -160, 70, 110, -70, -110])


class ThresholdedMap:
    """A map in the tested directions, cut at a height, with the findings to mark on it."""

    def __init__(
        self,
        result: ContrastResult,
        image: Image,
        height: float,
        why: str,
        peaks: pd.DataFrame,
        criterion: str,
        dots: str = "main peak",
    ) -> None:
        self._is_two_sided = result.is_two_sided
        self._name = result.statistic.name
        #: For each voxel.
        self.values = result.domain.values_of(image)
        self.height = height
        self._top = float(np.ceil(max(self._sizes(self.values).max(), height + 0.5)))
        #: The significant ones, highest first.
        self.peaks = peaks
        # For the caption: why that height, what made them significant, and what a dot stands for.
        self._why, self._criterion, self._dots = why, criterion, dots

    def caption(self, n_marked: int) -> str:
        """Say what a picture shows, which may have only some of the peaks."""
        name = f"|{self._name}|" if self._is_two_sided else self._name
        some = f"{n_marked} of the {len(self.peaks)} " if n_marked < len(self.peaks) else ""
        marked = f"Dots: {some}{self._dots}s" if len(self.peaks) else f"No {self._dots} is"
        shown = f"Colour: {name} ≥ {number(self.height)} ({self._why})"
        return f"{marked} significant at {self._criterion}. {shown}."

    def is_shown(self, values: np.ndarray) -> np.ndarray:
        # The map is stored in single precision. Outside the mask it is 0.
        return (self._sizes(values) >= self.height - 1e-6 * abs(self.height)) & (values != 0)

    def painted(self, values: np.ndarray, background: np.ndarray) -> np.ndarray:
        """Return RGBA colours from 0 to 1: the background's, where a value is not shown."""
        colours = np.array(np.broadcast_to(background, (*values.shape, 4)))
        is_shown = self.is_shown(values)
        shown = values[is_shown]
        shares = (self._sizes(shown) - self.height) / (self._top - self.height)
        warm = colormaps["YlOrRd"](0.25 + 0.75 * shares)
        cool = colormaps["GnBu"](0.4 + 0.6 * shares)
        colours[is_shown] = np.where(((shown < 0) & self._is_two_sided)[:, None], cool, warm)
        return colours

    def colour_bar(self, place: Axes) -> None:
        bottom = -self._top if self._is_two_sided else self.height
        levels = np.linspace(bottom, self._top, _N_COLOURS)
        colours = ListedColormap(self.painted(levels, np.array(_BELOW_THRESHOLD)))
        scale = ScalarMappable(Normalize(bottom, self._top), colours)
        bar = place.figure.colorbar(scale, cax=place, ticks=round_ticks())
        place.set_xlabel(self._name, fontsize=9, x=0, ha="left")
        bar.outline.set_visible(False)
        place.tick_params(labelsize=8)
        place.ticklabel_format(axis="y", scilimits=(-3, 4))

    def _sizes(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values) if self._is_two_sided else values


def significant_peaks(result: ContrastResult, by_fwe: bool) -> ThresholdedMap:
    """Cut the map so that every significant main peak shows."""
    if by_fwe and "p_fwe" not in result.peaks:
        raise InputError(f"{result.label} has no family-wise p-values. Add the step FWECorrect.")
    found = _main_peaks_by(result, "p_fwe" if by_fwe else "q_fdr_main")
    criterion = f"{'FWE' if by_fwe else 'FDR'} {result.settings.alpha:g}"
    height, why = _threshold(result, found, by_fwe)
    return ThresholdedMap(result, result.stat_img, height, why, found, criterion)


def significant_clusters(result: ContrastResult, by: TestName) -> ThresholdedMap:
    """Show only what a test of clusters, or TFCE, finds. A cluster's dot has its number."""
    image = result.thresholded_img(by)
    alpha = result.settings.alpha
    column = result.column_by(by)
    criterion = f"FWE {alpha:g} by {TESTS[by].words}"
    if TESTS[by].is_of_clusters and result.clusters is not None:
        found = result.clusters[result.clusters[column] <= alpha]
        found = found.assign(peak=found["cluster"])
        height = result.summary["clusters"]["height"]
        return ThresholdedMap(result, image, height, "within those", found, criterion, "cluster")
    sizes = np.abs(result.domain.values_of(image))
    height = sizes[sizes > 0].min(initial=sizes.max())
    found = _main_peaks_by(result, column)
    return ThresholdedMap(result, image, height, "where significant", found, criterion)


def _main_peaks_by(result: ContrastResult, column: str) -> pd.DataFrame:
    peaks = result.grouped_peaks
    return peaks[peaks["q_fdr_main"].notna() & (peaks[column] <= result.settings.alpha)]


def _threshold(result: ContrastResult, found: pd.DataFrame, by_fwe: bool) -> tuple[float, str]:
    heights = result.summary["thresholds"]
    family_wise = heights.get("fwe_height")
    lowest = float(heights_of(found).min(initial=np.inf))
    # Cut at their own height, a few high peaks would be single voxels.
    if family_wise is not None and family_wise < lowest and len(found):
        return family_wise, "the FWE threshold"
    if len(found):
        return lowest, "the lowest such peak"
    if not by_fwe and (lowest_of_all := heights.get("fdr_height")):
        return lowest_of_all, "the lowest significant peak"
    tails = " per tail" if result.is_two_sided else ""
    return result.statistic.nominal_height(CUSTOMARY_P), f"p < {CUSTOMARY_P}{tails}, uncorrected"


@dataclass(frozen=True, eq=False)
class Panel:
    """One picture. Its peaks and outlines are in its own coordinates, such as millimetres."""

    #: RGBA from 0 to 1, the lowest row first.
    pixels: np.ndarray
    #: The coordinates of the first pixel's outer corner, and of the last one's.
    box: Bbox
    caption: str
    #: The letters at its left and right.
    sides: Sequence[str]
    peaks: np.ndarray
    numbers: Sequence[int]
    #: How many of the first peaks get their number written beside them.
    n_numbered: int
    #: The numbers of the peaks that lie hidden.
    hidden: Sequence[int] = ()
    outlines: Sequence[PathPatch] = ()
    magnification: float = 1.0
    is_mirrored: bool = False

    @property
    def size(self) -> np.ndarray:
        return np.abs(self.box.size) * self.magnification


def draw_sheet(ax: Axes | None, rows: Sequence[Sequence[Panel]], shown: ThresholdedMap) -> Axes:
    """Draw rows of panels at one scale, each row in the middle."""
    is_new = ax is None
    ax = axes_or_new(ax, SHEET_SIZE)
    if is_new:
        ax.set_position((0, 0, 1, 1))
    ax.set_axis_off()
    heights = [max(panel.size[1] for panel in row) for row in rows]
    widths = [sum(panel.size[0] for panel in row) for row in rows]
    # Thin panels still need room for their captions, and tall ones must fit on a page.
    width = max(*widths, sum(heights) / 1.3) / (1 - _GAP * max(map(len, rows)))
    caption_height = _CAPTION_HEIGHT * width
    top = -caption_height / 2
    placed = []
    for row, height, row_width in zip(rows, heights, widths, strict=True):
        gap = (width - row_width) / len(row)
        left = gap / 2
        for panel in row:
            frame = Bbox.from_bounds(left, top - (height + panel.size[1]) / 2, *panel.size)
            placed.append((panel, _draw_panel(ax, panel, frame)))
            _write(ax, panel.caption, left + panel.size[0] / 2, top - height)
            left += panel.size[0] + gap
        top -= height + caption_height
    n_marked = len({peak for panel, _ in placed for peak in panel.numbers})
    _write(ax, shown.caption(n_marked), width / 2, top).set_color(GREY)
    bottom = min(top - caption_height, -0.2 * width)
    ax.set(xlim=(0, (1 + _BAR_MARGIN) * width), ylim=(bottom, 0), aspect="equal")

    bar_height = min(_BAR_HEIGHT * width, -0.7 * bottom)
    bar = ((1 + _GAP) * width, (bottom - bar_height) / 2, _BAR_WIDTH * width, bar_height)
    shown.colour_bar(ax.inset_axes(bar, transform=ax.transData))
    _mark_peaks(ax, placed)
    if is_new:
        fit_height(ax)
    return ax


def fit_height(ax: Axes) -> None:
    """Cut a figure that holds only a sheet down to that sheet's height."""
    figure = ax.figure
    assert isinstance(figure, Figure)
    figure.set_figheight(figure.get_figwidth() * ax.get_data_ratio())


def _draw_panel(ax: Axes, panel: Panel, frame: Bbox) -> np.ndarray:
    """Return the places of its peaks on the sheet."""
    left, bottom, right, top = frame.extents
    start, end = (right, left) if panel.is_mirrored else (left, right)
    to_sheet = Affine2D(BboxTransform(panel.box, Bbox([[start, bottom], [end, top]])).get_matrix())
    pixels = (255 * panel.pixels[:, :: -1 if panel.is_mirrored else 1]).round().astype(np.uint8)
    ax.imshow(pixels, origin="lower", extent=(left, right, bottom, top), interpolation="none")
    for outline in panel.outlines:
        outline.set_transform(to_sheet + ax.transData)
        ax.add_artist(outline)
    for x, side, align in zip((left, right), panel.sides, ("left", "right"), strict=True):
        if side:
            ax.text(x, top, side, ha=align, va="top", fontsize=8, color=INK)
    return to_sheet.transform(panel.peaks.reshape(-1, 2))


def _write(ax: Axes, text: str, x: float, y: float) -> Text:
    return ax.text(x, y, text, ha="center", va="top", fontsize=8, color=INK, parse_math=False)


def _mark_peaks(ax: Axes, placed: list[tuple[Panel, np.ndarray]]) -> None:
    """Put a dot on each peak, or a ring if it lies hidden, and its number where there is room."""
    dots = np.vstack([places for _, places in placed])
    is_hidden = np.concatenate([np.isin(panel.numbers, panel.hidden) for panel, _ in placed])
    marks = [(~is_hidden, INK, "white", "peaks"), (is_hidden, "none", INK, "hidden peaks")]
    for chosen, face, edge, name in marks:
        x, y = dots[chosen].T
        ax.scatter(x, y, _DOT_SIZE**2, face, edgecolors=edge, lw=0.6, zorder=6, gid=name)

    ax.apply_aspect()
    per_point = ax.viewLim.width / ax.bbox.width * ax.figure.dpi / 72
    # Each row has the centre and the half sizes of something that no number may cover.
    taken = np.column_stack([dots, np.full((len(dots), 2), per_point * _DOT_SIZE / 2)])
    leaders = []
    for panel, places in placed:
        for peak, place in zip(panel.numbers[: panel.n_numbered], places, strict=False):
            half = per_point * _NUMBER_SIZE * np.array([0.34 * len(str(peak)) + 0.05, 0.5])
            centre = _free_place(place, half, per_point, taken, ax.viewLim)
            taken = np.vstack([taken, [*centre, *half]])
            leaders.append([place, centre + (place - centre).clip(-half, half)])
            label = ax.text(centre[0], centre[1], str(peak), size=_NUMBER_SIZE, zorder=7)
            label.set(ha="center", va="center_baseline")
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    grounds = [box[:2] + corners * box[2:] for box in taken[len(dots) :]]
    ax.add_collection(PolyCollection(grounds, color="white", lw=0, alpha=0.8, zorder=4), False)
    ax.add_collection(LineCollection(leaders, color=INK, lw=0.4, zorder=5), False)


def _free_place(
    peak: np.ndarray, half: np.ndarray, per_point: float, taken: np.ndarray, limits: Bbox
) -> np.ndarray:
    """Return the nearest centre at which a number covers nothing or, failing that, the least."""
    directions = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
    reaches = half + per_point * np.array(_DISTANCES)[:, None, None]
    centres = (peak + directions * reaches).reshape(-1, 2)
    centres = centres.clip(limits.min + half, limits.max - half)
    near = taken[(np.abs(taken[:, :2] - peak) < 3 * reaches.max()).all(axis=1)]
    overlaps = half + near[:, 2:] - np.abs(centres[:, None] - near[:, :2])
    return centres[overlaps.clip(0).prod(axis=2).sum(axis=1).argmin()]
