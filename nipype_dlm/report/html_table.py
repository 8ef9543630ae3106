"""Tables as the report shows them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import get_args

import pandas as pd

from ..design.effect_scale import Measure
from ..inference.peak_table import COORDINATES
from ..model.statistic import TINY
from ..options import DEFAULTS
from ..outputs.paper_table import coordinate_decimals, effect_decimals, rounded_p
from ..outputs.result import ContrastResult

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_TIMES = "\N{MULTIPLICATION SIGN}"
_TEXTS = ("region", "structure", "subject", "remark")
_MOST_DECIMALS = 5
#: The report's one column for effect_low and effect_high.
INTERVAL = "effect_interval"
#: The column that holds each row's classes.
ROW_CLASSES = "row_classes"
STANDARDISED = get_args(Measure)


def p_value(p: float, alpha: float = DEFAULTS.alpha) -> str:
    """Two digits, or as many more as tell it from alpha, and never 0.

    >>> p_value(0.04321), p_value(0.05006), p_value(1.0), p_value(2.5e-31)[-5:]
    ('0.043', '0.0501', '1', '10⁻³¹')
    """
    if (rounded := rounded_p(p, alpha)) != float(f"{p:.2g}"):
        return str(rounded)
    if p < 1e-307:  # The floor of a float: the true value is smaller still.
        return f"<10{'-307'.translate(_SUPERSCRIPTS)}"
    if p >= 0.000995:
        return "1" if p >= 0.995 else f"{p:#.2g}"
    return _scientific(max(p, TINY))


def _scientific(value: float) -> str:
    digits, exponent = f"{value:.1e}".split("e")
    digits = digits.replace("-", "\N{MINUS SIGN}")
    return f"{digits}{_TIMES}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def number(value: float, decimals: int = 2) -> str:
    return f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("-", "\N{MINUS SIGN}")


_HEADINGS = {
    "peak": "Peak",
    "x_mm": "x",
    "y_mm": "y",
    "z_mm": "z",
    "zscore": "Z",
    "n_neighbors": "Neighbours",
    "n_voxels": "Voxels",
    "volume_mm3": "mm³",
    "n_vertices": "Vertices",
    "area_mm2": "mm²",
    "mass": "Mass",
    "p_fwe_size": "Size p FWE",
    "p_fwe_mass": "Mass p FWE",
    "p_peak": "p peak",
    "q_fdr_main": "q main",
    "peaks_under": "Peaks under",
    "region_probability": "Prob.",
    "main_peak": "Under",
    "q_fdr": "q FDR",
    "p_fwe": "p FWE",
    "significant": "Significant",
    "sign": "Kind",
    "region": "Region",
    "structure": "Structure",
    "vertex": "Vertex",
    "effect": "Effect",
    "effect_se": "SE",
    "effect_corrected": "Corrected effect",
    INTERVAL: "95% interval",
    "cohens_d": "d",
    "cohens_d_corrected": "Corrected d",
    "partial_r": "r",
    "partial_r_corrected": "Corrected r",
    "partial_r2": "R²",
    "partial_r2_corrected": "Corrected R²",
    "subject": "Subject",
    "noise": "Noise",
    "coverage": "Coverage",
    "agreement": "Agreement",
    "remark": "Unusual",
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
    **dict.fromkeys(("stat", "zscore", "noise", "agreement", "effect", "effect_se"), number),
    **{name + end: number for name in STANDARDISED for end in ("", "_corrected")},
    "coverage": lambda value: f"{value:.1%}",
    "vertex": lambda value: str(int(value)),
    **dict.fromkeys(("volume_mm3", "area_mm2"), partial(number, decimals=0)),
    "mass": partial(number, decimals=1),
    "region_probability": "{:.0%}".format,
    "significant": lambda value: "yes" if value else "no",
    "sign": lambda value: "maximum" if value > 0 else "minimum",
    "cluster": lambda value: str(int(value) or ""),
    **dict.fromkeys(("n_voxels", "n_vertices", "peaks_under"), lambda value: str(int(value))),
}


@dataclass(frozen=True)
class Column:
    """``classes`` are for the style sheet, which hides some columns at first or on a phone."""

    heading: str
    meaning: str
    classes: str


@dataclass(frozen=True)
class Cell:
    """The text, and the value to sort by if that is a number."""

    text: str
    value: str | None


@dataclass(frozen=True)
class Row:
    """A row is marked if its peak is significant or its subject unusual."""

    cells: list[Cell]
    peak: int | None
    is_marked: bool
    #: For the style sheet and the script.
    classes: str = ""


@dataclass(frozen=True)
class HtmlTable:
    """What the template needs of a table."""

    columns: list[Column]
    rows: list[Row]


def html_table(
    table: pd.DataFrame,
    wanted: Sequence[str],
    meanings: Mapping[str, str],
    result: ContrastResult | None = None,
    classes: Mapping[str, str] | None = None,
) -> HtmlTable:
    """Those of the wanted columns that the table has. Peaks and clusters need their ``result``."""
    names = [name for name in wanted if name in table]
    headings = {**_HEADINGS, "stat": result.statistic.name if result else ""}
    columns = [
        Column(
            headings.get(name, name.replace("_", " ", 1).replace("_", "-")),
            meanings[name],
            "text" if name in _TEXTS else (classes or {}).get(name, ""),
        )
        for name in names
    ]
    formats = _formats(table, result) if result else _FORMATS
    rows = [
        Row(
            [
                _interval(row, formats) if name == INTERVAL else _cell(name, row[name], formats)
                for name in names
            ],
            row.get("peak"),
            bool(row.get("significant") or row.get("remark")),
            row.get(ROW_CLASSES, ""),
        )
        for row in table.to_dict("records")
    ]
    return HtmlTable(columns, rows)


def _formats(table: pd.DataFrame, result: ContrastResult) -> dict[str, Callable[[float], str]]:
    """Coordinates get the decimals that this table needs, and effects those of all its peaks."""
    formats = dict(_FORMATS)
    p_values = [name for name in table.columns if name.startswith(("p_", "q_"))]
    formats.update(dict.fromkeys(p_values, partial(p_value, alpha=result.settings.alpha)))
    formats.update(dict.fromkeys(COORDINATES, partial(number, decimals=coordinate_decimals(table))))
    effects = ("effect", "effect_se", "effect_corrected")
    formats.update(dict.fromkeys(effects, effect_format(result.peaks)))
    return formats


def effect_format(peaks: pd.DataFrame) -> Callable[[float], str]:
    """Return the format that shows two digits of the usual standard error."""
    decimals = effect_decimals(peaks)
    return partial(number, decimals=decimals) if decimals <= _MOST_DECIMALS else _scientific


def _interval(row: Mapping[Hashable, float], formats: Mapping[str, Callable[[float], str]]) -> Cell:
    low, high = (_cell("effect", row[end], formats) for end in ("effect_low", "effect_high"))
    return Cell(low.text and f"{low.text} to {high.text}", low.value)


def _cell(name: str, value: float | str, formats: Mapping[str, Callable[[float], str]]) -> Cell:
    if pd.isna(value):
        return Cell("", None)
    if name in _TEXTS or isinstance(value, str):
        return Cell(str(value), None)
    return Cell(formats.get(name, str)(value), f"{float(value):.7g}")
