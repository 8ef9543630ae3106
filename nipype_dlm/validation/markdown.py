"""The study's results as Markdown tables."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..inference.calibration import LEVELS
from .peak_heights import GRID
from .published import LIN_TABLES

Record = dict[str, Any]
_AT_05 = int(np.flatnonzero(GRID == 0.05)[0])
_LIN_METHODS = ("mcdlm", "adlm", "rft")


def markdown(records: Sequence[Record]) -> str:
    """A titled table for each part that was run."""
    sections = []
    for part, title, cells in _TABLES:
        if rows := [{"": r["title"], **cells(r)} for r in records if r["part"] == part]:
            lines = [list(rows[0]), ["---"] * len(rows[0]), *(list(row.values()) for row in rows)]
            sections.append(
                f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)
            )
    return "\n".join(sections)


def _with_error(value: float, se: float, decimals: int = 2) -> str:
    return f"{value:.{decimals}f} ± {se:.{decimals}f}"


def _mean_ratios(record: Record) -> dict[str, str]:
    cells: dict[str, str] = {}
    for name, paper in zip(
        _LIN_METHODS, LIN_TABLES[record["settings"]["rho"][0][0]][0], strict=True
    ):
        law = record["laws"][name]
        cells |= {
            name: _with_error(law["ratio"], law["ratio_se"], 3),
            f"paper's {name}": f"{paper:.2f}",
        }
    return cells


def _rmse(record: Record) -> dict[str, str]:
    cells: dict[str, str] = {}
    for name, paper in zip(
        _LIN_METHODS, LIN_TABLES[record["settings"]["rho"][0][0]][1], strict=True
    ):
        cells |= {
            name: f"{1e3 * record['laws'][name]['rmse']:.2f}",
            f"paper's {name}": f"{1e3 * paper:.2f}",
        }
    return cells


def _shares(record: Record) -> dict[str, str]:
    laws = record["laws"].items()
    return {
        name: _with_error(law["share"][_AT_05] / 0.05, law["se"][_AT_05] / 0.05, 3)
        for name, law in laws
    }


def _estimated(record: Record) -> dict[str, str]:
    spread = record["laws"]["20 subjects"]["spread"][_AT_05] / 0.05
    return _shares(record) | {"SD between studies of 20": f"{spread:.2f}"}


def _maxima(record: Record) -> dict[str, str]:
    cells = {name: _with_error(m["p"], m["se"], 3) for name, m in record["methods"].items()}
    return {"threshold": f"{record['threshold']:.3f}", **cells}


def _null(record: Record) -> dict[str, str]:
    return {
        f"{name} at {level}": _with_error(method["share"][i] / level, method["se"][i] / level)
        for i, level in enumerate(LEVELS)
        for name, method in record["methods"].items()
    }


def _planted(record: Record) -> dict[str, str]:
    return {
        f"{heading}, {name}": _with_error(method[key]["mean"], method[key]["se"], 3)
        for key, heading in (("fdr", "FDR"), ("power", "power"))
        for name, method in record["methods"].items()
    }


_SHARE = "share below 0.05, over nominal"
_TABLES: list[tuple[str, str, Callable[[Record], dict[str, str]]]] = [
    ("table1", "Mean ratio (Lin, Table 1)", _mean_ratios),
    ("table1", "RMSE, times 1,000 (Lin, Table 3)", _rmse),
    ("gaussian", f"Gaussian fields: {_SHARE}", _shares),
    ("partial", f"Partial connectivity: {_SHARE}", _shares),
    ("t", f"t-fields: {_SHARE}", _shares),
    ("mixture", f"Non-separable fields: {_SHARE}", _shares),
    ("estimated", f"Estimated covariance: {_SHARE}", _estimated),
    ("maxima", "Family-wise p at the true 0.05 threshold (Worsley, Figure 1)", _maxima),
    ("null", "Null cohorts in grey matter: share of peaks, over nominal", _null),
    (
        "fwe",
        "Family-wise error in grey matter",
        lambda r: {"at 0.05": _with_error(r["mean"], r["se"], 3)},
    ),
    ("planted", "Planted effects in grey matter", _planted),
]
