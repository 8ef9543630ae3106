"""Charts by which to judge the p-values."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator, NullLocator

from ..domains.domain import patterns_of
from ..domains.neighborhoods import connectivity_offsets
from ..heights.histograms import relative_error
from ..heights.mcdlm import mcdlm, sample_law
from ..inference.peak_table import heights_of
from ..inference.theory import PeakCount
from ..model.glm import OUTLYING_SD_RATIO
from ..model.statistic import Statistic, invert_logsf
from ..noise.noise_model import NoiseModel
from ..options import Options
from ..outputs.result import ContrastResult, OneResult, reportable
from .style import BLUE, CHART_SIZE, GREY, INK, ORANGE, PALE, axes_or_new, chart, say

# Along either side of a design. No chart has pixels for more.
_MOST_CELLS = 1000
_SOFT = LinearSegmentedColormap.from_list("soft", ["#e8a06a", "#ffffff", "#7fb1d1"])
_LONGEST_LABEL = 22
# Above a histogram, as a share of its height.
_ROOM_FOR_LEGEND = 0.5
# The log of the null peaks' mass above a height. It is not normalized.
_LogAbove = Callable[[np.ndarray], np.ndarray]


def plot_null_density(result: OneResult, ax: Axes | None = None) -> Axes:
    """The peaks' heights, against the exact null density for this mask. A pseudo-t has none.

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
    statistic = result.statistic
    mirrored = " (minima mirrored)" if result.is_two_sided else ""
    ax = chart(ax, f"Peak height, {statistic.name}{mirrored}", "Density")
    heights = heights_of(result.peaks)
    if len(heights) == 0:
        return say(ax, "No peak to show")
    if statistic.is_pseudo:
        _plot_heights(ax, result, heights, heights.min(), heights.max() + 1e-6)
        _add_legend_above(ax)
        return ax

    # A tested peak exceeds u with the chance above(u) / total, where total is the null peaks' mass
    # above the height threshold. The density is the slope of that.
    log_above = _null_heights(result, statistic)
    threshold = result.height_threshold
    log_total = log_above(np.array(-np.inf if threshold is None else threshold))
    low, high = invert_logsf(lambda u: log_above(u) - log_total, [0.999, 0.002])

    # A few extreme peaks would squeeze all the others into one bar.
    limit = high + 2 * (high - low)
    last_bar = f"Last bar: all above {limit:.3g}" if limit < heights.max() else None
    heights = np.minimum(heights, limit)
    edges = _plot_heights(ax, result, heights, min(low, heights.min()), max(high, heights.max()))

    u = np.linspace(edges[0], edges[-1], 300)
    density = -np.gradient(np.exp(log_above(u) - log_total), u)
    ax.plot(u, density, color=INK, label="Null peaks, in theory")
    _add_legend_above(ax, last_bar)
    return ax


def _add_legend_above(ax: Axes, title: str | None = None) -> None:
    ax.margins(y=_ROOM_FOR_LEGEND)
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, fontsize=9, title=title, title_fontsize=9, loc="upper right")


def _plot_heights(
    ax: Axes, result: ContrastResult, heights: np.ndarray, low: float, high: float
) -> np.ndarray:
    """Draw the histogram, and return its bars' edges."""
    edges = np.linspace(low, high, int(np.clip(2 * len(heights) ** 0.5, 10, 45)))
    significant = result.peaks["significant"].to_numpy(bool)
    groups = [heights[~significant], heights[significant]]
    labels = ["Not significant", "Significant"]
    ax.hist(groups, edges.tolist(), density=True, stacked=True, color=[PALE, ORANGE], label=labels)
    return edges


def _null_heights(result: ContrastResult, statistic: Statistic) -> _LogAbove:
    """At a precision that is enough for a picture."""
    connectivity = result.settings.connectivity
    if result.settings.boundary == "exclude" and not result.surface:
        # Every tested peak has all its neighbours, so one law serves.
        offsets = connectivity_offsets(connectivity, result.covariance.ndim)
        return mcdlm(result.covariance, statistic.df or None, offsets, rtol=0.03).logsf
    rough = Options(connectivity=connectivity, rtol=0.02)
    noise = NoiseModel(result.covariance, result.domain)
    if result.settings.boundary == "exclude":
        return _interior_heights(noise, statistic, rough)
    return PeakCount(noise, statistic, rough).log_above


def _interior_heights(noise: NoiseModel, statistic: Statistic, options: Options) -> _LogAbove:
    """Of the voxels that have all their neighbours: each class's law, by its number of peaks."""
    voxels = np.arange(noise.domain.n_voxels)
    patterns = patterns_of(noise.domain.neighbors(options.connectivity), voxels)
    inner = ~patterns.on_edge
    aims = np.log([0.01])

    def is_precise(sums: np.ndarray) -> bool:
        return bool(relative_error(sums).max() <= options.rtol)

    parts = []
    for noise_class in noise.classes_among(voxels[inner], options.connectivity):
        present = patterns.present[inner][noise_class.members]
        law = sample_law(noise_class.vicinity, statistic, present, options.seed, aims, is_precise)
        parts.append((noise_class.members.sum() * law.peak_rate, law))
    return lambda u: np.logaddexp.reduce([np.log(count) + law.logsf(u) for count, law in parts])


def plot_fdr(result: OneResult, ax: Axes | None = None) -> Axes:
    """The sorted p-values, against the line of Benjamini and Hochberg.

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
    ax = chart(ax, "Rank", "Peak p-value")
    peaks = result.peaks.sort_values("p_peak")
    if peaks.empty:
        return say(ax, "No peak to show")
    ranks = np.arange(1, len(peaks) + 1)
    alpha = result.settings.alpha
    significant = peaks["significant"].to_numpy(bool)
    for chosen, colour in ((~significant, GREY), (significant, ORANGE)):
        ax.scatter(ranks[chosen], peaks["p_peak"][chosen], 12, colour, linewidths=0, zorder=3)
    # Of m null p-values, the k-th smallest has the mean k / (m + 1). The FDR's line is alpha k / m.
    ax.plot(ranks, ranks / (len(peaks) + 1), ":", color=INK, label="Expected of null peaks")
    ax.plot(ranks, alpha * ranks / len(peaks), color=BLUE, label=f"FDR {alpha:g}")
    lowest = min(peaks["p_peak"].min(), alpha / len(peaks))
    _use_log_scales(ax)
    ax.set_ylim(lowest / 3, 2)
    ax.legend(frameon=False, fontsize=9, loc="lower right")
    return ax


def _use_log_scales(ax: Axes) -> None:
    """With plain labels and no minor ticks: matplotlib's own take longer than the whole chart."""
    ax.set(xscale="log", yscale="log")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(lambda value, _: f"{value:g}".replace("e-0", "e-"))
        axis.set_minor_locator(NullLocator())


def plot_calibration(result: OneResult, ax: Axes | None = None) -> Axes:
    """The share of null peaks below each p-value, with a band of two standard errors.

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
    ax = chart(ax, "p-value", "Share of null peaks below it")
    if "calibration" not in result.summary:
        return say(ax, "The calibration was not checked")
    curve = result.summary["calibration"]["curve"]
    nominal = np.array(curve["nominal"])
    share = np.array(curve["share"])
    se = np.array(curve["se"])
    ax.plot(nominal, nominal, ":", color=INK, label="Exact p-values")
    ax.fill_between(nominal, share - 2 * se, share + 2 * se, color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(nominal, share, color=BLUE, label="These data")
    hint = "above the line:\np-values too small"
    ax.text(0.04, 0.6, hint, color=GREY, fontsize=9, transform=ax.transAxes)
    _use_log_scales(ax)
    ax.set(xlim=(nominal[0], 1), ylim=(nominal[0] / 5, 1))
    ax.legend(frameon=False, fontsize=9, loc="lower right")
    return ax


def plot_design(result: OneResult, ax: Axes | None = None) -> Axes:
    """The design matrix, each column scaled to its largest value.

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
    ax = axes_or_new(ax, CHART_SIZE)
    if result.design is None:
        return say(ax, "The model was fitted elsewhere")
    return draw_design(result, np.ones(len(result.summary["model"]["columns"]), bool), ax)


def draw_design(result: ContrastResult, is_shown: np.ndarray, ax: Axes) -> Axes:
    """Draw some of the design's columns, and leave the others grey."""
    names = result.summary["model"]["columns"]
    matrix = result.design_matrix
    sizes = np.where(is_shown, np.maximum(np.abs(matrix).max(axis=0), 1e-300), np.nan)
    rows, columns = (slice(None, None, 1 + length // _MOST_CELLS) for length in matrix.shape)
    scaled = matrix[rows, columns] / sizes[columns]
    ax.set_facecolor(PALE)
    extent = (-0.5, len(names) - 0.5, len(matrix) + 0.5, 0.5)
    image = ax.imshow(scaled, _SOFT, aspect="auto", extent=extent, interpolation="nearest")
    image.set_clim(-1, 1)
    ax.figure.colorbar(image, ax=ax, ticks=[-1, 0, 1], aspect=25)
    shown = range(0, len(names), 1 + len(names) // 16)
    ax.set_xticks(shown, [_shortened(names[i]) for i in shown], parse_math=False, fontsize=9)
    if len(names) > 2:
        for label in ax.get_xticklabels():
            label.set(rotation=35, ha="right", rotation_mode="anchor")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_ylabel("Image")
    return ax


def _shortened(name: str) -> str:
    if len(name) <= _LONGEST_LABEL:
        return name
    return name[: _LONGEST_LABEL - 1] + "\N{HORIZONTAL ELLIPSIS}"


def plot_residual_spread(result: OneResult, ax: Axes | None = None) -> Axes:
    """The size of each image's residuals, relative to the median image's.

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
    ax = chart(ax, "Image", "Residual size, relative to median")
    model = result.summary.get("model", {})
    if "residual_spread" not in model:
        return say(ax, "The model was fitted elsewhere")
    if "participants" in model:
        ax.set_xlabel("Participant")
    elif "mean_of_image" in model:
        ax.set_xlabel("Participant's mean of a condition")
    spread = model["residual_spread"]
    colours = [ORANGE if size > OUTLYING_SD_RATIO else PALE for size in spread]
    ax.bar(np.arange(1, len(spread) + 1), spread, color=colours)
    ax.axhline(1, color=INK, linewidth=0.8, linestyle=":")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlim(0.3, len(spread) + 0.7)
    return ax
