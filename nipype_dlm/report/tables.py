"""The report's tables: of main peaks, of all peaks, of clusters and of subjects."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from ..design.effect_scale import Measure
from ..inference.cluster_table import CLUSTER_COLUMNS, FURTHER_MAXIMA
from ..inference.effects import N_OTHER_PEAKS
from ..inference.peak_table import COLUMNS, COORDINATES, method_column, own_meanings
from ..model.glm import OUTLYING_SD_RATIO
from ..options import LAWS
from ..outputs.paper_table import (
    PAPER_CLUSTER_COLUMNS,
    PAPER_COLUMNS,
    coordinate_decimals,
    main_peaks_of,
    paper_columns,
    with_directions,
)
from ..outputs.personal_records import by_image
from ..outputs.result import ContrastResult
from .wording import effect_format, number, p_value, with_places_in_words

_TEXTS = ("region", "regions_covered", "structure", "subject", "remark")
#: The report's one column for effect_low and effect_high.
INTERVAL = "effect_interval"
#: The column that holds each row's classes.
ROW_CLASSES = "row_classes"
STANDARDISED = get_args(Measure)


# These columns' names need only a capital. A column with no heading loses its underscores.
_PLAIN_WORDS = ["peak", "cluster", "region", "structure", "vertex", "mass", "effect", "significant"]
_PLAIN_WORDS += ["subject", "noise", "coverage", "agreement"]
_HEADINGS = {
    **{name: name.capitalize() for name in _PLAIN_WORDS},
    "x_mm": "x",
    "y_mm": "y",
    "z_mm": "z",
    "zscore": "Z",
    "n_neighbors": "Neighbours",
    "n_voxels": "Voxels",
    "volume_mm3": "mm³",
    "n_vertices": "Vertices",
    "area_mm2": "mm²",
    "p_fwe_size": "Size p FWE",
    "p_fwe_mass": "Mass p FWE",
    "q_fdr_main": "q main",
    "peaks_under": "Peaks under",
    "region_probability": "Prob.",
    "main_peak": "Under",
    "q_fdr": "q FDR",
    "p_fwe": "p FWE",
    "p_fwe_run": "p FWE run",
    "p_fwe_tfce": "p FWE TFCE",
    "p_peak_se": "SE of p peak",
    "q_fdr_topological": "Topological q FDR",
    "regions_covered": "Covers",
    "sign": "Kind",
    "effect_se": "SE",
    "effect_corrected": "Corrected effect",
    INTERVAL: "95% interval",
    "cohens_d": "d",
    "cohens_d_corrected": "Corrected d",
    "partial_r": "r",
    "partial_r_corrected": "Corrected r",
    "partial_r2": "R²",
    "partial_r2_corrected": "Corrected R²",
    "remark": "Unusual",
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
_Formats = dict[str, Callable[[float], str]]
_FORMATS: _Formats = {
    **dict.fromkeys(("stat", "zscore", "noise", "agreement", "effect", "effect_se"), number),
    **{name + end: number for name in STANDARDISED for end in ("", "_corrected")},
    "coverage": lambda value: f"{value:.1%}",
    **dict.fromkeys(
        ("n_voxels", "n_vertices", "volume_mm3", "area_mm2"), partial(number, decimals=0)
    ),
    "mass": partial(number, decimals=1),
    "region_probability": "{:.0%}".format,
    "significant": lambda value: "yes" if value else "no",
    "sign": lambda value: "maximum" if value > 0 else "minimum",
    **dict.fromkeys(("cluster", "peak"), lambda value: str(int(value) or "")),
    **dict.fromkeys(("vertex", "peaks_under"), "{:.0f}".format),
}

# Shared among the contrasts, which keeps the page small.
_ROWS = 1500
_LEAST_ROWS = 200
_PEAK_COLUMNS = ["peak", "cluster", "structure", "region", "vertex", *COORDINATES, "stat", "zscore"]
_PLAIN_EFFECTS = ["effect", "effect_se", *STANDARDISED]
_CORRECTED_EFFECTS = ["effect_corrected", INTERVAL, *(f"{name}_corrected" for name in STANDARDISED)]
_PEAK_COLUMNS += [*_CORRECTED_EFFECTS, *_PLAIN_EFFECTS, "p_peak", "q_fdr", "p_fwe", "p_fwe_run"]
_PEAK_COLUMNS.append("p_fwe_tfce")
_MEANINGS = COLUMNS | {INTERVAL: "The 95% interval for the true effect at this peak."}
_EXTRA_COLUMNS = ["significant", "sign", "p_peak_se", "p_voxel", "n_neighbors"]
_EXTRA_COLUMNS += ["q_fdr_topological", "i", "j", "k", "main_peak", "region_probability"]
# An "extra" column is one click away. So, on a phone, is a "wide" one.
_WIDE_COLUMNS = ["vertex", "zscore", *_CORRECTED_EFFECTS, *_PLAIN_EFFECTS, "p_peak", "p_fwe_run"]
_WIDE_COLUMNS += ["cluster", "p_fwe_tfce", "region_probability"]
_COLUMN_CLASSES = dict.fromkeys(_WIDE_COLUMNS, "wide") | dict.fromkeys(_EXTRA_COLUMNS, "extra")
_NOT_IN_MAIN_TABLE = ("direction", "region_distance_mm", "effect_high", "significant_under")
_COMPARED = ["peak", "stat", *(method_column(value, m) for value in "pq" for m in LAWS)]
_COMPARED += [name for name in COLUMNS if name.startswith("p_fwe")]
_CLUSTER_COLUMNS = ["cluster", "sign", "n_voxels", "volume_mm3", "p_fwe_cluster", "q_fdr_cluster"]
_CLUSTER_COLUMNS += ["p_cluster", "p_fwe_peak", "q_fdr_peak", "stat", "zscore", "p_voxel"]
_CLUSTER_COLUMNS += COORDINATES
_WIDE_OF_CLUSTERS = ("volume_mm3", "area_mm2", "mass", "peak", "stat", "regions_covered")
_MOST_CLUSTERS = 500

_SUBJECT_COLUMNS = {
    "subject": "The row in design.tsv or, if asked for, the participant or image.",
    "noise": "The size of the residuals, relative to the median subject's.",
    "coverage": "The share of the brain, within the mask, in which the subject has data.",
    "agreement": "The correlation of the subject's map with the mean of the others.",
    "remark": "What is unusual.",
}
_MOST_SUBJECTS = 200
_QUANTILES = {"lowest": 0, "5%": 0.05, "median": 0.5, "95%": 0.95, "highest": 1}
# How far below the median is unusual. Agreement must also be out by 3.5 robust deviations.
_COVERAGE_GAP = 0.05
_AGREEMENT_GAP = 0.3
_MEDIAN_DEVIATIONS = 3.5 * 1.4826


class Column(NamedTuple):
    """``classes`` are for the style sheet, which hides some columns at first or on a phone."""

    name: str
    heading: str
    meaning: str
    classes: str


class Cell(NamedTuple):
    """The text, and the value to sort by if that is a number."""

    text: str
    value: str | None


class Row(NamedTuple):
    """A row is marked if its peak is significant or its subject unusual."""

    cells: list[Cell]
    #: The numbers of the peak and of the cluster that it shows or lies in; 0 for none.
    peak: int
    cluster: int
    is_marked: bool
    #: For the style sheet and the script.
    classes: str = ""


class HtmlTable(NamedTuple):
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
    columns = []
    for name in names:
        heading = headings.get(name, name.replace("_", " ", 1).replace("_", "-"))
        own_classes = f"{'text' * (name in _TEXTS)} {(classes or {}).get(name, '')}".strip()
        columns.append(Column(name, heading, meanings[name], own_classes))
    formats = _formats(table, result) if result else _FORMATS
    rows = []
    for row in table.to_dict("records"):
        cells = [_cell(row, name, formats) for name in names]
        is_marked = bool(row.get("significant") or row.get("remark"))
        peak, cluster = (int(np.nan_to_num(row.get(name, 0))) for name in ("peak", "cluster"))
        rows.append(Row(cells, peak, cluster, is_marked, row.get(ROW_CLASSES, "")))
    return HtmlTable(columns, rows)


def _formats(table: pd.DataFrame, result: ContrastResult) -> _Formats:
    """Coordinates get the decimals that this table needs, and effects those of all its peaks."""
    p_values = [name for name in table.columns if name.startswith(("p_", "q_"))]
    formats = _FORMATS | dict.fromkeys(p_values, partial(p_value, alpha=result.settings.alpha))
    formats.update(dict.fromkeys(COORDINATES, partial(number, decimals=coordinate_decimals(table))))
    effects = ("effect", "effect_se", "effect_corrected", "effect_low", "effect_high")
    return formats | dict.fromkeys(effects, effect_format(result.peaks))


def _cell(row: Mapping[Hashable, float | str], name: str, formats: _Formats) -> Cell:
    if name == INTERVAL:
        low, high = (_cell(row, end, formats) for end in ("effect_low", "effect_high"))
        return Cell(low.text and f"{low.text} to {high.text}", low.value)
    value = row[name]
    if pd.isna(value):
        return Cell("", None)
    if name in _TEXTS or isinstance(value, str):
        return Cell(str(value), None)
    return Cell(formats.get(name, str)(value), f"{float(value):.7g}")


class MainTable(NamedTuple):
    """Main peaks or clusters, of which the reader sees those that one correction finds."""

    table: HtmlTable
    n_tested: int
    #: By the name of each correction, which is a class of the rows that it finds.
    n_found: dict[str, int]


def listed_peaks(results: Sequence[ContrastResult]) -> list[pd.DataFrame]:
    """Pick each contrast's rows: the significant peaks, and then the highest of the others.

    What one contrast does not need goes to the others. Main peaks are never left out.
    """
    n_found = [int(result.peaks["significant"].sum()) for result in results]
    wanted = np.minimum(np.add(n_found, N_OTHER_PEAKS), [len(result.peaks) for result in results])
    limits = np.arange(_LEAST_ROWS, _ROWS + 1)
    fits = np.minimum.outer(limits, wanted).sum(axis=1) <= _ROWS
    limit = limits[fits].max(initial=_LEAST_ROWS)
    listed = []
    for result, n_wanted in zip(results, wanted, strict=True):
        peaks = result.grouped_peaks.sort_values(["significant", "peak"], ascending=[False, True])
        is_early = np.arange(len(peaks)) < min(n_wanted, limit)
        listed.append(peaks[is_early | _verdicts(peaks, result).any(axis=1)])
    return listed


def main_table(result: ContrastResult, listed: pd.DataFrame) -> MainTable:
    alpha = result.settings.alpha
    main = main_peaks_of(result.grouped_peaks)
    verdicts = _verdicts(main, result)
    is_found = verdicts.any(axis=1)
    found = main[is_found].assign(**{ROW_CLASSES: _classes_by(verdicts[is_found])})
    under = listed[listed["main_peak"].isin(found["peak"]) & listed["q_fdr_main"].isna()]
    under = under.assign(
        q_fdr_main=[f"({p_value(q, alpha)})" for q in under["q_fdr"]],
        **{ROW_CLASSES: np.where(under["significant"], "under", "under weak")},
    )
    place = pd.Series(range(len(found)), found["peak"])
    rows = pd.concat([found, under]) if len(under) else found
    rows = rows.sort_values("main_peak", key=lambda numbers: numbers.map(place), kind="stable")
    names = [name for name in paper_columns(main[is_found]) if name not in _NOT_IN_MAIN_TABLE]
    columns = [INTERVAL if name == "effect_low" else name for name in names]
    columns.insert(1, "cluster")
    meanings = _MEANINGS | PAPER_COLUMNS | own_meanings(result.summary)
    rows = _for_reading(_with_direction_classes(rows), result)
    table = html_table(rows, columns, meanings, result, dict.fromkeys(_WIDE_COLUMNS, "wide"))
    return MainTable(table, len(main), verdicts.sum().to_dict())


def _classes_by(verdicts: pd.DataFrame) -> list[str]:
    return [" ".join(["main", *verdicts.columns[row]]) for row in verdicts.to_numpy(bool)]


def _with_direction_classes(rows: pd.DataFrame) -> pd.DataFrame:
    if "sign" not in rows:
        return rows
    directions = np.where(rows["sign"] < 0, "negative", "positive")
    classes = list(map(" ".join, zip(rows[ROW_CLASSES], directions, strict=True)))
    return rows.assign(**{ROW_CLASSES: classes})


def _verdicts(peaks: pd.DataFrame, result: ContrastResult) -> pd.DataFrame:
    """Mark the main peaks that are significant by each correction."""
    is_main = peaks["q_fdr_main"].notna()
    columns = {"q_fdr_main": "fdr"}
    columns |= {own: test.name for test, own in result.family_tests.items() if own in peaks}
    p_values = peaks.filter(items=list(columns)).rename(columns=columns)
    return p_values.where(is_main, axis=0) <= result.settings.alpha


def _for_reading(peaks: pd.DataFrame, result: ContrastResult) -> pd.DataFrame:
    """Spell out the places, with any distance to a region, and join the interval's ends."""
    peaks = with_places_in_words(peaks, result.summary)
    if "region_distance_mm" in peaks:
        places = zip(peaks["region"], peaks["region_distance_mm"], strict=True)
        peaks["region"] = [f"{name} ({mm:.1f} mm away)" if mm > 0 else name for name, mm in places]
    if "effect_low" in peaks and peaks["effect_low"].notna().any():
        peaks[INTERVAL] = peaks["effect_low"]
    return peaks


def peak_table(result: ContrastResult, listed: pd.DataFrame) -> HtmlTable:
    classes = _COLUMN_CLASSES
    # Vertices have no voxel indices, and voxels no vertex.
    peaks = _for_reading(listed, result).dropna(axis=1, how="all")
    if "structure" in peaks:
        # A phone has room for the structure or for the coordinates.
        classes = classes | {"vertex": ""} | dict.fromkeys(COORDINATES, "wide")
    if result.statistic.kind == "z":
        peaks = peaks.drop(columns="zscore", errors="ignore")
    if peaks.columns.isin(_CORRECTED_EFFECTS).any():
        classes = classes | dict.fromkeys(["zscore", *_PLAIN_EFFECTS], "extra")
    meanings = _MEANINGS | own_meanings(result.summary)
    return html_table(peaks, _PEAK_COLUMNS + _EXTRA_COLUMNS, meanings, result, classes)


def comparison_table(result: ContrastResult, listed: pd.DataFrame) -> HtmlTable:
    return html_table(listed.head(_LEAST_ROWS), _COMPARED, COLUMNS, result)


def listed_clusters(result: ContrastResult) -> pd.DataFrame:
    """Pick the clusters' rows: as many as fit, with the significant ones first in line."""
    if result.clusters is None:
        return pd.DataFrame()
    columns = [column for test, column in result.family_tests.items() if test.is_of_clusters]
    by_p = result.clusters[columns].min(axis=1).sort_values(kind="stable")
    return result.clusters.loc[by_p.index[:_MOST_CLUSTERS].sort_values()]


def cluster_table(result: ContrastResult) -> MainTable | None:
    """Lay out the clusters as a paper needs them."""
    if result.clusters is None:
        return None
    tests = {test.name: own for test, own in result.family_tests.items() if test.is_of_clusters}
    verdicts = (
        result.clusters[[*tests.values()]].set_axis([*tests], axis=1) <= result.settings.alpha
    )
    rows = with_directions(listed_clusters(result))
    rows = rows.assign(**{ROW_CLASSES: _classes_by(verdicts.loc[rows.index])})
    left_out = {"direction", "region_distance_mm", *{"p_fwe_cluster"}.difference(tests.values())}
    columns = [name for name in PAPER_CLUSTER_COLUMNS if name not in left_out]
    meanings = CLUSTER_COLUMNS | own_meanings(result.summary)
    rows = _for_reading(_with_direction_classes(rows), result)
    table = html_table(rows, columns, meanings, result, dict.fromkeys(_WIDE_OF_CLUSTERS, "wide"))
    return MainTable(table, len(result.clusters), verdicts.sum().to_dict())


def clusters_as_in_spm(result: ContrastResult) -> HtmlTable | None:
    """List the first clusters, with a row under each for its second and third maximum."""
    if result.clusters is None or "p_set" not in result.summary["clusters"]:
        return None
    clusters = with_places_in_words(result.clusters.head(_MOST_CLUSTERS), result.summary)
    clusters = clusters.reset_index(drop=True).assign(**{ROW_CLASSES: ""})
    parts = [clusters]
    for ending in FURTHER_MAXIMA:
        further = clusters.filter(regex=f"{ending}$")
        further = further.rename(columns=lambda name: name.rpartition("_")[0])
        if "stat" in further and further["stat"].notna().any():
            parts.append(further.dropna(subset="stat").assign(**{ROW_CLASSES: "under"}))
    rows = pd.concat(parts).sort_index(kind="stable")
    meanings = CLUSTER_COLUMNS | own_meanings(result.summary)
    return html_table(rows, _CLUSTER_COLUMNS, meanings, result)


class SubjectListing(NamedTuple):
    """The report's tables: everyone or, in a large study, their range and the unusual ones."""

    n_subjects: int
    n_unusual: int
    listed: HtmlTable
    ranges: HtmlTable | None


def subject_listing(table: pd.DataFrame) -> SubjectListing:
    """Lay out a :func:`subject_table`."""
    n_unusual = int((table["remark"] != "").sum())
    laid_out = partial(html_table, wanted=list(_SUBJECT_COLUMNS), meanings=_SUBJECT_COLUMNS)
    if len(table) <= _MOST_SUBJECTS:
        return SubjectListing(len(table), n_unusual, laid_out(table), None)
    ranges = table.select_dtypes(float).quantile(list(_QUANTILES.values()))
    ranges["subject"] = list(_QUANTILES)
    unusual = table.head(min(n_unusual, _MOST_SUBJECTS))
    return SubjectListing(len(table), n_unusual, laid_out(unusual), laid_out(ranges))


def subject_table(results: Sequence[ContrastResult], names: list[str]) -> pd.DataFrame | None:
    """Unusual subjects come first. Someone with several images is shown at their worst."""
    n_used = [len(result.summary.get("subjects", {}).get("rows", [])) for result in results]
    images = by_image(results[n_used.index(max(n_used))].summary)
    if images.empty:
        return None
    images["subject"] = [names[row] for row in images.index]
    worst = {"subject": "first", "noise": "max", "coverage": "min", "agreement": "min"}
    by_person = images.groupby("person" if "person" in images else "subject", sort=False)
    table = by_person.agg({name: way for name, way in worst.items() if name in images})
    remarks = {}
    if "noise" in table:
        remarks["noisy"] = table["noise"] > OUTLYING_SD_RATIO
    if "coverage" in table:
        remarks["low coverage"] = table["coverage"] < table["coverage"].median() - _COVERAGE_GAP
    if "agreement" in table:
        shortfall = table["agreement"].median() - table["agreement"]
        limit = max(_AGREEMENT_GAP, _MEDIAN_DEVIATIONS * shortfall.abs().median())
        remarks["unlike the others"] = shortfall > limit
    if not remarks:
        return None
    by_row = zip(*remarks.values(), strict=True)
    table["remark"] = [", ".join(compress(remarks, applies)) for applies in by_row]
    return table.sort_values("remark", key=lambda remark: remark == "", kind="stable")
