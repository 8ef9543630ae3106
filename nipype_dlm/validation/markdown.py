"""The study's results as Markdown tables."""

from collections.abc import Callable, Sequence

import numpy as np

from ..inference.rotation_check import LEVELS
from .fields import GRID, LIN_METHODS, LIN_TABLES, LinRow
from .measurements import (
    Detections,
    FamilyWise,
    FieldMaxima,
    Kind,
    LawCurves,
    NullShares,
    Record,
    records_of,
)

#: A table's row: the text under each heading.
Cells = dict[str, str]
_AT_05 = int(np.flatnonzero(GRID == 0.05)[0])
_SHARE = "share below 0.05, over nominal"
_MAXIMA_TITLE = "Family-wise p at the true 0.05 threshold (Worsley, Figure 1)"
_NULL_TITLE = "Null cohorts in grey matter: share of peaks, over nominal"


def markdown(records: Sequence[Record]) -> str:
    """A titled table for each part that was run."""

    def table(part: str, title: str, kind: type[Kind], cells: Callable[[Kind], Cells]) -> str:
        of_part = records_of(records, part, kind)
        if not of_part:
            return ""
        rows = [[record["title"], *cells(record).values()] for record in of_part]
        return f"## {title}\n\n{markdown_table(['', *cells(of_part[0])], *rows)}\n"

    sections = [
        table("table1", "Mean ratio (Lin, Table 1)", LawCurves, _mean_ratios),
        table("table1", "RMSE, times 1,000 (Lin, Table 3)", LawCurves, _rmse),
        table("gaussian", f"Gaussian fields: {_SHARE}", LawCurves, _shares),
        table("partial", f"Partial connectivity: {_SHARE}", LawCurves, _shares),
        table("t", f"t-fields: {_SHARE}", LawCurves, _shares),
        table("mixture", f"Non-separable fields: {_SHARE}", LawCurves, _shares),
        table("estimated", f"Estimated covariance: {_SHARE}", LawCurves, _estimated),
        table("maxima", _MAXIMA_TITLE, FieldMaxima, _maxima),
        table("null", _NULL_TITLE, NullShares, _null),
        table("fwe", "Family-wise error in grey matter", FamilyWise, _family_wise),
        table("planted", "Planted effects in grey matter", Detections, _planted),
    ]
    return "\n".join(section for section in sections if section)


def markdown_table(headings: list[str], *rows: list[str]) -> str:
    """Lay out cells under their headings."""
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _with_error(value: float, se: float, decimals: int = 2) -> str:
    return f"{value:.{decimals}f} ± {se:.{decimals}f}"


def _published(record: LawCurves) -> LinRow:
    # The paper's fields have one component, and the same rho on both axes.
    return LIN_TABLES[record["settings"]["rho"][0][0]]


def _mean_ratios(record: LawCurves) -> Cells:
    cells = {}
    for name, paper in zip(LIN_METHODS, _published(record).mean_ratios, strict=True):
        law = record["laws"][name]
        cells[name] = _with_error(law["ratio"], law["ratio_se"], 3)
        cells[f"paper's {name}"] = f"{paper:.2f}"
    return cells


def _rmse(record: LawCurves) -> Cells:
    cells = {}
    for name, paper in zip(LIN_METHODS, _published(record).rmses, strict=True):
        cells[name] = f"{1e3 * record['laws'][name]['rmse']:.2f}"
        cells[f"paper's {name}"] = f"{1e3 * paper:.2f}"
    return cells


def _shares(record: LawCurves) -> Cells:
    return {
        name: _with_error(law["share"][_AT_05] / 0.05, law["se"][_AT_05] / 0.05, 3)
        for name, law in record["laws"].items()
    }


def _estimated(record: LawCurves) -> Cells:
    spread = record["laws"]["20 subjects"]["spread"][_AT_05] / 0.05
    return _shares(record) | {"SD between studies of 20": f"{spread:.2f}"}


def _maxima(record: FieldMaxima) -> Cells:
    cells = {"threshold": f"{record['threshold']:.3f}"}
    for name, method in record["methods"].items():
        cells[name] = _with_error(method["p"], method["se"], 3)
    return cells


def _null(record: NullShares) -> Cells:
    return {
        f"{name} at {level}": _with_error(method["share"][i] / level, method["se"][i] / level)
        for i, level in enumerate(LEVELS)
        for name, method in record["methods"].items()
    }


def _family_wise(record: FamilyWise) -> Cells:
    return {"at 0.05": _with_error(record["mean"], record["se"], 3)}


def _planted(record: Detections) -> Cells:
    cells = {}
    for name, method in record["methods"].items():
        cells[f"FDR, {name}"] = _with_error(method["fdr"]["mean"], method["fdr"]["se"], 3)
    for name, method in record["methods"].items():
        cells[f"power, {name}"] = _with_error(method["power"]["mean"], method["power"]["se"], 3)
    return cells
