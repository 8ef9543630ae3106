"""Charts by which to judge the p-values."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator

from ..domains.neighborhoods import connectivity_offsets
from ..heights.mcdlm import mcdlm
from ..inference.peak_count import PeakCount
from ..inference.peak_table import heights_of
from ..io.outcome import Outcome, reportable
from ..model.statistic import TINY, Statistic, invert_logsf
from ..noise.site_classes import NoiseModel
from ..options import Options
from .style import BLUE, CHART_SIZE, GREY, INK, ORANGE, PALE, axes_or_new, chart, say

_SOFT = LinearSegmentedColormap.from_list("soft", ["#e8a06a", "#ffffff", "#7fb1d1"])


def plot_null_density(result: Outcome, ax: Axes | None = None) -> Axes:
    """The peaks' heights, against the exact null density for this mask."""
    result = reportable(result)
    statistic, options = Statistic.from_df(result.summary["statistic"]["df"]), result.settings
    mirrored = " (minima mirrored)" * ("sign" in result.peaks)
    ax = chart(ax, f"Peak height, {statistic.kind}{mirrored}", "Density")
    heights, above = heights_of(result.peaks), result.height_threshold
    if len(heights) == 0:
        return say(ax, "No peak to show")
    offsets = connectivity_offsets(options.connectivity, result.covariance.ndim)
    if options.boundary == "exclude":
        law = mcdlm(result.covariance, statistic.df or None, offsets, rtol=0.03)
        log_above: Callable[[np.ndarray], np.ndarray] = law.logsf
        density: Callable[[np.ndarray], np.ndarray] = law.pdf
    else:
        rough = Options(connectivity=result.settings.connectivity, rtol=0.02)
        count = PeakCount(NoiseModel(result.covariance, result.domain), statistic, rough)
        log_above, density = count.log_above, count.density
    log_total = log_above(np.array(-np.inf if above is None else above))
    low, high = invert_logsf(lambda u: log_above(u) - log_total, [0.999, 0.002])
    # A few extreme peaks would squeeze all the others into one bar.
    if (limit := high + 2 * (high - low)) < heights.max():
        ax.set_xlabel(f"{ax.get_xlabel()}; the last bar holds all above {limit:.3g}")
        heights = np.minimum(heights, limit)
    n_edges = int(np.clip(2 * len(heights) ** 0.5, 10, 45))
    edges = np.linspace(min(low, heights.min()), max(high, heights.max()), n_edges)
    significant = result.peaks["significant"].to_numpy(bool)
    groups, labels = (
        [heights[~significant], heights[significant]],
        ["Not significant", "Significant"],
    )
    ax.hist(groups, edges.tolist(), density=True, stacked=True, color=[PALE, ORANGE], label=labels)
    u = np.linspace(edges[0], edges[-1], 300)
    ax.plot(u, density(u) / max(np.exp(log_total), TINY), color=INK, label="Null peaks")
    ax.legend(frameon=False, fontsize=9)
    return ax


def plot_fdr(result: Outcome, ax: Axes | None = None) -> Axes:
    """The sorted p-values, against the line of Benjamini and Hochberg."""
    result = reportable(result)
    ax, peaks = chart(ax, "Rank", "Peak p-value"), result.peaks.sort_values("p_peak")
    if peaks.empty:
        return say(ax, "No peak to show")
    ranks, alpha = np.arange(1, len(peaks) + 1), result.settings.alpha
    significant = peaks["significant"].to_numpy(bool)
    for chosen, colour in ((~significant, GREY), (significant, ORANGE)):
        ax.scatter(ranks[chosen], peaks["p_peak"][chosen], 12, colour, linewidths=0, zorder=3)
    ax.plot(ranks, ranks / (len(peaks) + 1), ":", color=INK, label="Expected of null peaks")
    ax.plot(ranks, alpha * ranks / len(peaks), color=BLUE, label=f"FDR {alpha:g}")
    ax.set(xscale="log", yscale="log", ylim=(min(peaks["p_peak"].min(), alpha / len(peaks)) / 3, 2))
    ax.legend(frameon=False, fontsize=9, loc="lower right")
    return ax


def plot_calibration(result: Outcome, ax: Axes | None = None) -> Axes:
    """The share of null peaks below each p-value, with a band of two standard errors."""
    result = reportable(result)
    ax = chart(ax, "p-value", "Share of null peaks below it")
    if "calibration" not in result.summary:
        return say(ax, "The calibration was not checked")
    nominal, share, se = map(np.array, result.summary["calibration"]["curve"].values())
    ax.plot(nominal, nominal, ":", color=INK, label="Exact p-values")
    ax.fill_between(nominal, share - 2 * se, share + 2 * se, color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(nominal, share, color=BLUE, label="These data")
    ax.text(
        0.04,
        0.6,
        "above the line:\np-values too small",
        color=GREY,
        fontsize=9,
        transform=ax.transAxes,
    )
    ax.set(xscale="log", yscale="log", xlim=(nominal[0], 1), ylim=(nominal[0] / 5, 1))
    ax.legend(frameon=False, fontsize=9, loc="lower right")
    return ax


def plot_design(result: Outcome, ax: Axes | None = None) -> Axes:
    """The design matrix, each column scaled to its largest value."""
    result = reportable(result)
    ax = axes_or_new(ax, CHART_SIZE)
    if result.design is None:
        return say(ax, "The model was fitted elsewhere")
    names = result.summary["model"]["columns"]
    matrix = result.design.iloc[:, -len(names) :].to_numpy(float)
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    extent = (-0.5, len(names) - 0.5, len(matrix) + 0.5, 0.5)
    image = ax.imshow(
        scaled,
        aspect="auto",
        cmap=_SOFT,
        vmin=-1,
        vmax=1,
        extent=extent,
        interpolation="nearest",
    )
    ax.figure.colorbar(image, ax=ax, ticks=[-1, 0, 1], aspect=25)
    shown = range(0, len(names), 1 + len(names) // 16)
    labels = [
        name if len(name := names[i]) < 23 else name[:21] + "\N{HORIZONTAL ELLIPSIS}" for i in shown
    ]
    slant: dict[str, Any] = (
        {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if len(names) > 2 else {}
    )
    ax.set_xticks(shown, labels, parse_math=False, fontsize=9, **slant)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_ylabel("Image")
    return ax


def plot_residual_spread(result: Outcome, ax: Axes | None = None) -> Axes:
    """The size of each image's residuals, relative to the median image's."""
    result = reportable(result)
    ax, model = (
        chart(ax, "Image", "Residual size, relative to median"),
        result.summary.get("model", {}),
    )
    if "residual_spread" not in model:
        return say(ax, "The model was fitted elsewhere")
    names = model.get("participants") or result.summary["inputs"]["images"]
    if "participants" in model:
        ax.set_xlabel("Participant")
    outlying = [name in model["outlying_images"] for name in names]
    spread = model["residual_spread"]
    ax.bar(np.arange(1, len(spread) + 1), spread, color=[ORANGE if o else PALE for o in outlying])
    ax.axhline(1, color=INK, linewidth=0.8, linestyle=":")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlim(0.3, len(spread) + 0.7)
    return ax
