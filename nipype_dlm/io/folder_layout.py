"""What the files of a folder of results stand for, and which results can share a folder."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from ..design.image_names import split_frame
from ..errors import InputError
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
_REPORT = re.compile(r"report(-\d+)?\.html")


def label_of(name: str) -> str | None:
    """The contrast that a file belongs to, or None for a file that all share."""
    match = _OF_A_CONTRAST.fullmatch(name)
    return match[1] if match else None


def labels_in(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(filter(None, map(label_of, names))))


def is_report(name: str) -> bool:
    return _REPORT.fullmatch(name) is not None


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
    for name in shared:
        if name not in old or name not in new or file_digest(old[name]) != file_digest(new[name]):
            return False
    try:
        earlier = _data_analysed(old)
    except InputError:  # A damaged summary cannot vouch for its data.
        return False
    return any(data in earlier for data in _data_analysed(new))


def _data_analysed(files: Mapping[str, Path]) -> list[list[object]]:
    """For each contrast. The residuals' spread tells apart data that go by the same names."""
    keys = [
        ("inputs", "images"),
        ("inputs", "residuals"),
        ("options", "smooth"),
        ("model", "residual_spread"),
    ]
    summaries = [read_json(path) for name, path in files.items() if is_summary(name)]
    return [[summary.get(part, {}).get(key) for part, key in keys] for summary in summaries]
