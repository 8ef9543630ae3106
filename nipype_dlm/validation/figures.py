"""The study's pp-plots, and Worsley's Figure 1."""

from collections.abc import Sequence
from math import ceil
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..report.style import BLUE, GREY, INK, ORANGE
from .fields import GRID
from .measurements import FieldMaxima, LawCurves, Record, records_of

_COLOURS = (BLUE, ORANGE, GREY, "#009e73")
# The parts that have pp-plots, and how many panels stand in a row.
_PP_COLUMNS = {"gaussian": 3, "partial": 3, "t": 3, "mixture": 2, "estimated": 3}


def draw_all(records: Sequence[Record], folder: Path) -> list[Path]:
    """A PNG for each part that has a figure."""
    figures = {}
    for part, columns in _PP_COLUMNS.items():
        if laws := records_of(records, part, LawCurves):
            figures[folder / f"validation-{part}.png"] = _pp_plots(laws, columns)
    if maxima := records_of(records, "maxima", FieldMaxima):
        figures[folder / "validation-maxima.png"] = _maxima(maxima)
    for path, figure in figures.items():
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
        figure.savefig(path, dpi=90)
    return list(figures)


def _panels(n: int, columns: int, xlabel: str, ylabel: str) -> Figure:
    columns = min(columns, n)
    rows = ceil(n / columns)
    figure = Figure((3.1 * columns + 0.8, 2.4 * rows + 0.9), layout="constrained")
    figure.supxlabel(xlabel, fontsize=11)
    figure.supylabel(ylabel, fontsize=11)
    for index in range(n):
        ax = figure.add_subplot(rows, columns, index + 1)
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def _pp_plots(records: Sequence[LawCurves], columns: int) -> Figure:
    figure = _panels(len(records), columns, "p-value", "Share of null peaks below it")
    for ax, record in zip(figure.axes, records, strict=True):
        ax.plot(GRID, GRID, color=INK, linewidth=0.7, linestyle=":", zorder=9)
        for order, (name, law) in enumerate(record["laws"].items()):
            share = np.array(law["share"])
            band = 2 * np.array(law["se"])
            colour = _COLOURS[order]
            ax.plot(GRID, share, color=colour, label=name, linewidth=1.3, zorder=8 - order)
            ax.fill_between(GRID, share - band, share + band, color=colour, alpha=0.2, linewidth=0)
        ax.set(xscale="log", yscale="log", xlim=(0.001, 1), ylim=(0.0002, 1))
        ax.set_title(record["title"], fontsize=10)
    return figure


def _maxima(records: Sequence[FieldMaxima]) -> Figure:
    # A title is the kind of field, a comma, and the smoothness.
    fields = list(dict.fromkeys(record["title"].split(",")[0] for record in records))
    figure = _panels(len(fields), 3, "FWHM of the kernel, in voxels", "p at the true threshold")
    for ax, field in zip(figure.axes, fields, strict=True):
        of_field = [record for record in records if record["title"].startswith(f"{field},")]
        fwhm = [record["settings"]["fwhm"] for record in of_field]
        for name, colour in zip(of_field[0]["methods"], _COLOURS[::-1], strict=True):
            p = [record["methods"][name]["p"] for record in of_field]
            se = [record["methods"][name]["se"] for record in of_field]
            ax.errorbar(fwhm, p, se, color=colour, label=name, linewidth=1.3)
        ax.axhline(0.05, color=INK, linewidth=0.7, linestyle=":")
        ax.set_ylim(0, 0.2)
        ax.set_title(field, fontsize=10)
    return figure
