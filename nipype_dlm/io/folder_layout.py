"""What the files of a folder of results stand for, and which results can share a folder."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..filenames import split_frame
from ..files import file_digest, read_json
from ..summary import Summary
from .paths import companions

RESIDUALS = "stat-errorts_statmap.nii.gz"
#: The layout, meshes and sites of a surface analysis.
DOMAIN = "domain.npz"
DESCRIPTION = "dataset_description.json"
_OF_A_CONTRAST = re.compile(
    r"contrast-(.+?)_(?:peaks\.|clusters\.|summary\.|values\.|stat-|desc-|hemi-).+"
)
#: Stands in for a report that could not be made, and says why.
REPORT_ERROR = "report-error.txt"
_REPORT = re.compile(r"report(-\d+)?\.html")
# The fields of a summary that say which data were analysed, and those that change their map.
_SOURCES = [("inputs", "images"), ("inputs", "stat_map")]
_SETTINGS = [
    ("mask", "source"),
    ("mask", "n_requested"),
    ("inputs", "residuals"),
    ("contrast", "weights"),
    ("statistic", "df"),
    ("options", "smooth"),
    ("options", "null_value"),
]


def label_of(name: str) -> str | None:
    """The contrast that a file belongs to, or None for a file that all share."""
    match = _OF_A_CONTRAST.fullmatch(name)
    return match[1] if match else None


def labels_in(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(filter(None, map(label_of, names))))


def is_report(name: str) -> bool:
    return name == REPORT_ERROR or _REPORT.fullmatch(name) is not None


def is_summary(name: str) -> bool:
    return name.endswith("_summary.json")


def usual_file_names(labels: Iterable[str], has_design: bool, has_report: bool) -> list[str]:
    """The files that every run writes, to check a folder before the work starts."""
    names = ["mask.nii.gz", "covariance.json"]
    if has_design:
        names.append("design.tsv")
    if has_report:
        names.append("report.html")
    endings = ("peaks.tsv", "peaks.json", "summary.json", "stat-z_statmap.nii.gz")
    return names + [f"contrast-{label}_{ending}" for label in labels for ending in endings]


def input_files(summary: Summary) -> list[str]:
    """Every file that an analysis read."""
    named = [summary.get("mask", {}).get("source"), *summary.get("inputs", {}).values()]
    names: list[object] = []
    for item in named:
        names += item if isinstance(item, list) else [item]
    paths = {split_frame(name)[0] for name in names if isinstance(name, str)}
    return [file for path in sorted(paths) for file in companions(path)]


def can_share_folder(old: Mapping[str, Path], new: Mapping[str, Path]) -> bool:
    """Whether two sets of files, by name, come from the same data, mask, design and covariance."""
    shared = [DOMAIN if DOMAIN in new else "mask.nii.gz", "covariance.json"]
    if "design.tsv" in old or "design.tsv" in new:
        shared.append("design.tsv")
    shared += [name for name in new if "stat-errorts" in name and name in old]
    if not new.keys() >= set(shared) or not _have_same_bytes(shared, old, new):
        return False
    try:
        earlier = _data_analysed(old)
    except InputError:  # A damaged summary cannot vouch for its data.
        return False
    return any(data in earlier for data in _data_analysed(new))


def would_lose_other_data(old: Mapping[str, Path], new: Mapping[str, Path]) -> bool:
    """Tell whether a new contrast has the label of an old one that came from other images."""
    labels = set(labels_in(old)) & set(labels_in(new))
    return not all(_is_rerun(label, old, new) for label in labels)


def _is_rerun(label: str, old: Mapping[str, Path], new: Mapping[str, Path]) -> bool:
    """Tell whether two results of one label have the same map, or differ only in their model."""
    summary_name = f"contrast-{label}_summary.json"
    if summary_name not in new:
        return True
    maps = [name for name in new if label_of(name) == label and "_statmap" in name]
    if _have_same_bytes(maps, old, new):
        return True
    try:
        before = read_json(old[summary_name])
    except (KeyError, InputError):  # Nothing says what the old files came from.
        return False
    after = read_json(new[summary_name])
    sources = _fields(after, _SOURCES)
    if _fields(before, _SOURCES) != sources:
        return False
    # The names are the same. But images in memory have none, and a file can be written again.
    images, stat_map = sources
    saved_at = old[summary_name].stat().st_mtime_ns
    if not all(_is_unchanged_since(name, saved_at) for name in images or [stat_map or ""]):
        return False
    has_other_design = "design.tsv" in new and not _have_same_bytes(["design.tsv"], old, new)
    return has_other_design or _fields(before, _SETTINGS) != _fields(after, _SETTINGS)


def _have_same_bytes(names: list[str], old: Mapping[str, Path], new: Mapping[str, Path]) -> bool:
    return all(name in old and file_digest(old[name]) == file_digest(new[name]) for name in names)


def _fields(summary: Mapping[str, Any], keys: list[tuple[str, str]]) -> list[Any]:
    return [summary.get(part, {}).get(key) for part, key in keys]


def _is_unchanged_since(image: str, time_ns: int) -> bool:
    path = split_frame(image)[0]
    if not os.path.isfile(path):  # A map that is named within its file, as in all.gii#sub-01.
        path = path.rpartition("#")[0]
    if not os.path.isfile(path):
        return False
    return all(os.stat(file).st_mtime_ns <= time_ns for file in companions(path))


def _data_analysed(files: Mapping[str, Path]) -> list[list[object]]:
    """For each contrast. The residuals' spread tells apart data that go by the same names."""
    keys = [
        ("inputs", "images"),
        ("inputs", "residuals"),
        ("options", "smooth"),
        ("model", "residual_spread"),
    ]
    summaries = [read_json(path) for name, path in files.items() if is_summary(name)]
    return [_fields(summary, keys) for summary in summaries]
