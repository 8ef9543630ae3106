"""The subjects' values at a peak, for print."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..errors import InputError
from ..inference.effects import value_column
from ..inference.peak_table import COORDINATES
from ..inputs.atlases import UNLABELLED
from ..outputs.result import ContrastResult, OneResult, reportable
from .arrangement import Arrangement, arrange, is_paired, slope
from .html_table import number
from .places import with_places_in_words
from .style import GREY, INK, PALE, SERIES, chart, round_ticks, say

_TOP_PEAKS = 4
# In inches.
_PANEL_SIZE = (3.5, 2.9)
# In letters. Longer names are slanted or wrapped, and the layout is then left to matplotlib.
_PANEL_WIDTH = 36
_FONT_SIZE = 8
# Beyond this many subjects, points become pixels, which keeps the file small.
_MOST_POINTS = 1000
_CAVEAT = "The lines are not corrected for the peak's selection."


def plot_subjects(result: OneResult, ax: Axes | None = None, *, peak: int | None = None) -> Axes:
    """Each subject's value at a peak (its number in the table; by default the highest).

    The values are not adjusted for other covariates, and overstate the effect.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on: ``ax``, or else those of a new figure.

    Raises
    ------
    InputError
        If ``result`` holds several contrasts, or no values at that peak.
    """
    result = reportable(result)
    table = result.subject_values
    peaks = _peaks_with_values(result)
    rows = peaks if peak is None else peaks[peaks["peak"] == peak]
    if peak is not None and rows.empty:
        raise InputError(
            f"The subjects' values at peak {peak} are not in these results. They are kept for the "
            "significant peaks and the highest others, if the subjects' images were analysed."
        )
    ax = chart(ax, "", "Value in the image")
    if table is None or rows.empty:
        return say(ax, "No subject's values to show")
    values = table[value_column(rows["peak"].iloc[0])].to_numpy(float)
    arrangement = arrange(result)
    if arrangement.covariate is None:
        _plot_groups(ax, values, arrangement, np.array(result.summary["subjects"]["person"]))
        if len(arrangement.group_names) == 1:
            ax.axhline(result.settings.null_value or 0, color=GREY, lw=0.6, gid="null value")
    else:
        _plot_slopes(ax, values, arrangement, arrangement.covariate)
    # A height that is given saves matplotlib a slow search for one.
    ax.set_title(_title(result, rows.head(1)), size=_FONT_SIZE, parse_math=False, y=1)
    ax.yaxis.set_major_locator(round_ticks())
    ax.ticklabel_format(axis="y", scilimits=(-2, 4))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_tick_params(labelsize=_FONT_SIZE)
        axis.label.set_fontsize(_FONT_SIZE)
    return ax


def subjects_figure(result: ContrastResult) -> Figure | None:
    """Plot the highest significant main peaks or, if there is none, the highest peak."""
    peaks = _peaks_with_values(result)
    found = peaks[peaks["q_fdr_main"] <= result.settings.alpha]
    numbers = found["peak"][:_TOP_PEAKS] if len(found) else peaks["peak"][:1]
    if numbers.empty:
        return None
    n_rows = (len(numbers) + 1) // 2
    n_columns = min(len(numbers), 2)
    arrangement = arrange(result)
    has_long_text = _are_long(arrangement.group_names) or _are_long([arrangement.covariate_name])
    width, height = _PANEL_SIZE
    size = (n_columns * width, n_rows * height)
    figure = Figure(size, layout="constrained" if has_long_text else None)
    if not has_long_text:
        figure.subplots_adjust(left=0.2 / n_columns, right=0.97, wspace=0.28)
        figure.subplots_adjust(bottom=0.24 / n_rows, top=1 - 0.16 / n_rows, hspace=0.55)
    for place, peak in enumerate(numbers, 1):
        plot_subjects(result, figure.add_subplot(n_rows, n_columns, place), peak=peak)
    figure.supxlabel(_CAVEAT, fontsize=_FONT_SIZE, color=GREY)
    return figure


def _peaks_with_values(result: ContrastResult) -> pd.DataFrame:
    peaks = result.grouped_peaks
    if result.subject_values is None or "person" not in result.summary.get("subjects", {}):
        return peaks[:0]
    return peaks[peaks["peak"].map(value_column).isin(result.subject_values.columns)]


def _title(result: ContrastResult, row: pd.DataFrame) -> str:
    (peak,) = with_places_in_words(row, result.summary).to_dict("records")
    place = ", ".join(number(peak[axis], 0) for axis in COORDINATES)
    is_by_fwe = peak.get("p_fwe", 1) <= result.settings.alpha
    other_verdict = "Significant by FWE, not by FDR" if is_by_fwe else "Not significant by FDR"
    verdict = "" if peak["significant"] else f"\n{other_verdict}"
    region = peak.get("region", UNLABELLED)
    name = peak.get("structure", "") if region == UNLABELLED else region
    if peak.get("region_distance_mm", 0) > 0:
        name = f"near {name}"
    lines = textwrap.wrap(name, _PANEL_WIDTH + 10, max_lines=1 if verdict else 2, placeholder="…")
    return "\n".join([f"Peak {peak['peak']}: {place} mm{verdict}", *lines])


def _are_long(names: list[str]) -> bool:
    return max(map(len, names), default=0) * len(names) > _PANEL_WIDTH or len(names) > 5


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _PANEL_WIDTH, max_lines=3, placeholder="…")


def _plot_points(ax: Axes, x: np.ndarray, values: np.ndarray, group: np.ndarray) -> None:
    is_crowded = len(values) > _MOST_POINTS
    colours = np.array(SERIES)[group] if group.any() else SERIES[0]
    size = 1 if is_crowded else 14
    ax.scatter(x, values, size, colours, lw=0, alpha=0.8, rasterized=is_crowded, gid="subjects")


def _plot_groups(ax: Axes, values: np.ndarray, groups: Arrangement, person: np.ndarray) -> None:
    paired = is_paired(groups, person)
    # Steps of the golden ratio spread the points evenly.
    x = groups.group + (0.15 if paired else 0.45) * (person * 0.618 % 1 - 0.5)
    if paired and len(values) <= _MOST_POINTS:
        points = pd.DataFrame({"x": x, "value": values}).sort_values("x")
        links = [own.to_numpy() for _, own in points.groupby(person[points.index])]
        ax.add_collection(LineCollection(links, color=PALE, lw=0.7, zorder=0, gid="pairs"))
    _plot_points(ax, x, values, groups.group)
    counts = np.bincount(groups.group)
    middles = np.arange(len(counts))
    means = np.bincount(groups.group, values) / counts
    ax.hlines(means, middles - 0.3, middles + 0.3, color=INK, gid="means")
    is_slanted = _are_long(groups.group_names)
    labels = [
        f"{_wrapped(name)} (n = {count})" if is_slanted else f"{name}\nn = {count}".strip()
        for name, count in zip(groups.group_names, counts, strict=True)
    ]
    ax.set_xticks(middles, labels, parse_math=False)
    for label in ax.get_xticklabels() if is_slanted else []:
        label.set(rotation=40, ha="right", rotation_mode="anchor")
    ax.set_xlim(-0.6, len(counts) - 0.4)


def _plot_slopes(ax: Axes, values: np.ndarray, groups: Arrangement, covariate: np.ndarray) -> None:
    _plot_points(ax, covariate, values, groups.group)
    lines = []
    for group, colour in zip(range(len(groups.group_names)), SERIES, strict=False):
        x, y = covariate[groups.group == group], values[groups.group == group]
        ends = np.array([x.min(), x.max()])
        lines += ax.plot(ends, y.mean() + slope(x, y) * (ends - x.mean()), color=colour)
    ax.set_xlabel(_wrapped(groups.covariate_name), parse_math=False)
    ax.xaxis.set_major_locator(round_ticks())
    if len(lines) > 1:
        n_columns = 1 if _are_long(groups.group_names) else len(lines)
        names = list(map(_wrapped, groups.group_names))
        legend = ax.legend(
            lines, names, frameon=False, fontsize=7, ncols=n_columns, loc="upper left"
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
        # Room for the legend, above the points.
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.13 * (high - low) * len(lines) / n_columns)
