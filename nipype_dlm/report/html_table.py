"""Tables as the report shows them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import pandas as pd

from ..model.statistic import TINY
from .mesh_views import in_words

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_TIMES = "\N{MULTIPLICATION SIGN}"


def p_value(p: float) -> str:
    """Two digits, and never 0.

    >>> p_value(0.04321), p_value(1.0), p_value(2.5e-31)[-5:]
    ('0.043', '1', '10⁻³¹')
    """
    if p < 1e-307:  # The floor of a float: the true value is smaller still.
        return f"<10{'-307'.translate(_SUPERSCRIPTS)}"
    if p >= 0.000995:
        return "1" if p >= 0.995 else f"{p:#.2g}"
    digits, exponent = f"{max(p, TINY):.1e}".split("e")
    return f"{digits}{_TIMES}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def number(value: float, decimals: int = 2) -> str:
    return f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("-", "\N{MINUS SIGN}")


_TEXT = ("region", "structure")
_HEADINGS = {
    "peak": "Peak",
    "x_mm": "x",
    "y_mm": "y",
    "z_mm": "z",
    "zscore": "Z",
    "n_neighbors": "Neighbours",
    "n_voxels": "Voxels",
    "volume_mm3": "mm³",
    "p_peak": "p",
    "q_fdr": "q FDR",
    "p_fwe": "p FWE",
    "significant": "Significant",
    "sign": "Kind",
    "region": "Region",
    "structure": "Structure",
    "vertex": "Vertex",
    "cluster": "Cluster",
    "p_fwe_cluster": "Cluster p FWE",
    "q_fdr_cluster": "Cluster q FDR",
    "p_cluster": "Cluster p",
    "p_fwe_peak": "Peak p FWE",
    "q_fdr_peak": "Peak q FDR",
    "p_voxel": "Voxel p",
    "p_fwe_bonferroni": "FWE Bonferroni",
    "p_fwe_rft": "FWE RFT",
    "p_fwe_worsley": "FWE Worsley",
    "p_fwe_worsley_voxelwise": "FWE Worsley, voxel-wise",
}
_FORMATS: dict[str, Callable[[float], str]] = {
    **dict.fromkeys(("x_mm", "y_mm", "z_mm"), lambda value: number(value, 1)),
    **dict.fromkeys(("stat", "zscore"), number),
    "vertex": lambda value: str(int(value)),
    "volume_mm3": lambda value: number(value, 0),
    "significant": lambda value: "yes" if value else "no",
    "sign": lambda value: "maximum" if value > 0 else "minimum",
    "cluster": lambda value: str(value or ""),
}


@dataclass(frozen=True)
class HtmlTable:
    """Headings with their meanings, and rows of cells with the values to sort by."""

    columns: list[tuple[str, str, bool]]
    rows: list[dict[str, object]]


def html_table(
    table: pd.DataFrame, wanted: list[str], meanings: Mapping[str, str], kind: str
) -> HtmlTable:
    """Those of the wanted columns that the table has."""
    names, headings = [name for name in wanted if name in table], {**_HEADINGS, "stat": kind}
    columns = [
        (headings.get(n, n.replace("_", " ", 1).replace("_", "-")), meanings[n], n in _TEXT)
        for n in names
    ]
    rows = [
        {
            "peak": row.get("peak"),
            "significant": row.get("significant"),
            "cells": [_cell(name, row[name]) for name in names],
        }
        for row in table.to_dict("records")
    ]
    return HtmlTable(columns, rows)


def _cell(name: str, value: float | str) -> tuple[str, str | None]:
    if name == "structure":
        return in_words(str(value)), None
    if name == "vertex" and pd.isna(value):
        return "", "-1"
    if name == "region" or isinstance(value, str):
        return str(value), None
    form = p_value if name.startswith(("p_", "q_")) else _FORMATS.get(name, str)
    return form(value), f"{float(value):.7g}"
