"""The report's tables of main peaks, of all peaks and of clusters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..inference.cluster_table import CLUSTER_COLUMNS, FURTHER_MAXIMA
from ..inference.effects import N_OTHER_PEAKS
from ..inference.peak_table import COLUMNS, COORDINATES, method_column, own_meanings
from ..options import LAWS
from ..outputs.paper_table import PAPER_COLUMNS, main_peaks_of, paper_columns
from ..outputs.result import ContrastResult
from .html_table import INTERVAL, ROW_CLASSES, STANDARDISED, HtmlTable, html_table, p_value
from .places import with_places_in_words

# Shared among the contrasts, which keeps the page small.
_ROWS = 1500
_LEAST_ROWS = 200
_PEAK_COLUMNS = ["peak", "structure", "region", "vertex", *COORDINATES, "stat", "zscore"]
_PLAIN_EFFECTS = ["effect", "effect_se", *STANDARDISED]
_CORRECTED_EFFECTS = ["effect_corrected", INTERVAL, *(f"{name}_corrected" for name in STANDARDISED)]
_PEAK_COLUMNS += [*_CORRECTED_EFFECTS, *_PLAIN_EFFECTS, "p_peak", "q_fdr", "p_fwe"]
_MEANINGS = COLUMNS | {INTERVAL: "The 95% interval for the true effect at this peak."}
_EXTRA_COLUMNS = ["significant", "sign", "p_peak_se", "p_voxel", "n_neighbors", "cluster"]
_EXTRA_COLUMNS += ["q_fdr_topological", "i", "j", "k", "main_peak", "region_probability"]
# An "extra" column is one click away. So, on a phone, is a "wide" one.
_COLUMN_CLASSES = dict.fromkeys(
    ["vertex", "zscore", *_CORRECTED_EFFECTS, *_PLAIN_EFFECTS, "p_peak"], "wide"
)
_COLUMN_CLASSES |= dict.fromkeys(_EXTRA_COLUMNS, "extra")
_NOT_IN_MAIN_TABLE = ("direction", "region_distance_mm", "effect_high", "significant_under")
_COMPARED = ["peak", "stat", *(method_column(value, m) for value in "pq" for m in LAWS)]
_COMPARED += [name for name in COLUMNS if name.startswith("p_fwe")]
_CLUSTER_COLUMNS = ["cluster", "sign", "n_voxels", "volume_mm3", "p_fwe_cluster", "q_fdr_cluster"]
_CLUSTER_COLUMNS += ["p_cluster", "p_fwe_peak", "q_fdr_peak", "stat", "zscore", "p_voxel"]
_CLUSTER_COLUMNS += COORDINATES
_FLIP_CLUSTER_COLUMNS = ["cluster", "sign", "structure", "n_vertices", "area_mm2", "n_voxels"]
_FLIP_CLUSTER_COLUMNS += ["volume_mm3", "p_fwe_size", "mass", "p_fwe_mass", "stat", *COORDINATES]


@dataclass(frozen=True)
class MainTable:
    """The main peaks that are significant in either way, each followed by the peaks under it."""

    table: HtmlTable
    n_main: int
    n_by_fdr: int
    #: None if there are no family-wise p-values.
    n_by_fwe: int | None


def listed_peaks(results: Sequence[ContrastResult]) -> list[pd.DataFrame]:
    """Pick each contrast's rows: the significant peaks, and then the highest of the others.

    What one contrast does not need goes to the others. Main peaks are never left out.
    """
    wanted = [
        min(int(result.peaks["significant"].sum()) + N_OTHER_PEAKS, len(result.peaks))
        for result in results
    ]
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
    classes = [" ".join(["main", *verdicts.columns[row]]) for row in verdicts[is_found].to_numpy()]
    found = main[is_found].assign(**{ROW_CLASSES: classes})
    under = listed[listed["main_peak"].isin(found["peak"]) & listed["q_fdr_main"].isna()]
    under = under.assign(
        q_fdr_main=[f"({p_value(q, alpha)})" for q in under["q_fdr"]],
        **{ROW_CLASSES: np.where(under["significant"], "under", "under weak")},
    )
    place = pd.Series(range(len(found)), found["peak"])
    rows = pd.concat([found, under]) if len(under) else found
    rows = rows.sort_values("main_peak", key=lambda numbers: numbers.map(place), kind="stable")
    if "direction" in rows:
        directions = np.where(rows["sign"] < 0, "negative", "positive")
        rows[ROW_CLASSES] = list(map(" ".join, zip(rows[ROW_CLASSES], directions, strict=True)))
    names = [name for name in paper_columns(main[is_found]) if name not in _NOT_IN_MAIN_TABLE]
    columns = [INTERVAL if name == "effect_low" else name for name in names]
    meanings = _MEANINGS | PAPER_COLUMNS | own_meanings(result.summary)
    on_wide_screens = dict.fromkeys([*_CORRECTED_EFFECTS, "effect", "region_probability"], "wide")
    rows = _for_reading(rows, result)
    table = html_table(rows, columns, meanings, result, on_wide_screens)
    n_by_fwe = int(verdicts["fwe"].sum()) if "fwe" in verdicts else None
    return MainTable(table, len(main), int(verdicts["fdr"].sum()), n_by_fwe)


def _verdicts(peaks: pd.DataFrame, result: ContrastResult) -> pd.DataFrame:
    """Mark the main peaks that are significant by FDR, and those that are by FWE."""
    is_main = peaks["q_fdr_main"].notna()
    columns = {"fdr": "q_fdr_main", "fwe": "p_fwe"}
    return pd.DataFrame(
        {
            name: is_main & (peaks[column] <= result.settings.alpha)
            for name, column in columns.items()
            if column in peaks
        }
    )


def _for_reading(peaks: pd.DataFrame, result: ContrastResult) -> pd.DataFrame:
    """Spell out the places, with any distance to a region, and join the interval's ends."""
    peaks = with_places_in_words(peaks, result.summary)
    if "region_distance_mm" in peaks:
        peaks["region"] = [
            f"{name} ({away:.1f} mm away)" if away > 0 else name
            for name, away in zip(peaks["region"], peaks["region_distance_mm"], strict=True)
        ]
    if "effect_low" in peaks and peaks["effect_low"].notna().any():
        peaks[INTERVAL] = peaks["effect_low"]
    return peaks


def peak_table(result: ContrastResult, listed: pd.DataFrame) -> HtmlTable:
    statistic = result.statistic
    classes = _COLUMN_CLASSES
    # Vertices have no voxel indices, and voxels no vertex.
    peaks = _for_reading(listed, result).dropna(axis=1, how="all")
    if "structure" in peaks:
        # A phone has room for the structure or for the coordinates.
        classes = classes | {"vertex": ""} | dict.fromkeys(COORDINATES, "wide")
    if statistic.kind == "z":
        peaks = peaks.drop(columns="zscore", errors="ignore")
    if peaks.columns.isin(_CORRECTED_EFFECTS).any():
        classes = classes | dict.fromkeys(["zscore", *_PLAIN_EFFECTS], "extra")
    meanings = _MEANINGS | own_meanings(result.summary)
    return html_table(peaks, _PEAK_COLUMNS + _EXTRA_COLUMNS, meanings, result, classes)


def comparison_table(result: ContrastResult, listed: pd.DataFrame) -> HtmlTable:
    return html_table(listed.head(_LEAST_ROWS), _COMPARED, COLUMNS, result)


def clusters_by_null_maps(result: ContrastResult, listed: pd.DataFrame) -> HtmlTable | None:
    if result.clusters is None or "mass" not in result.clusters:
        return None
    clusters = result.clusters.sort_values(["p_fwe_mass", "p_fwe_size", "cluster"])
    return _cluster_table(clusters, _FLIP_CLUSTER_COLUMNS, result, listed)


def clusters_as_in_spm(result: ContrastResult, listed: pd.DataFrame) -> HtmlTable | None:
    if result.clusters is None or "p_set" not in result.summary["clusters"]:
        return None
    return _cluster_table(result.clusters, _CLUSTER_COLUMNS, result, listed)


def _cluster_table(
    clusters: pd.DataFrame, columns: list[str], result: ContrastResult, listed: pd.DataFrame
) -> HtmlTable:
    """List the first clusters, with a row under each for its second and third maximum."""
    clusters = with_places_in_words(clusters.head(len(listed) + _LEAST_ROWS), result.summary)
    clusters = clusters.reset_index(drop=True).assign(**{ROW_CLASSES: ""})
    further = [
        clusters.filter(regex=f"{ending}$")
        .rename(columns=lambda name: name.rpartition("_")[0])
        .dropna(subset="stat")
        .assign(**{ROW_CLASSES: "under"})
        for ending in FURTHER_MAXIMA
        if f"stat{ending}" in clusters and clusters[f"stat{ending}"].notna().any()
    ]
    rows = pd.concat([clusters, *further]).sort_index(kind="stable")
    meanings = CLUSTER_COLUMNS | own_meanings(result.summary)
    # Its first column is not a peak's number, so its rows must not look like links to one.
    rows = rows.drop(columns="peak", errors="ignore")
    return html_table(rows, columns, meanings, result)
