"""The files of a contrast's results: writing them, and opening them again."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import cast

import pandas as pd

from ..classical.clusters import CLUSTER_COLUMNS
from ..files import PathLike, check_format_version, read_json
from ..inference.effects import value_column
from ..inference.peak_table import COLUMNS
from ..model.stat_map import intent_of
from ..model.statistic import Statistic
from ..noise.surface_noise import load_covariance
from ..summary import Summary
from .folder import DESCRIPTION
from .maps import MapFolder
from .result import FORMAT_VERSION, Outcome, records_every_step
from .tsv import load_table, save_table

_VALUES = "values.tsv"
# The report also plots the subjects at peaks that are not significant.
_OTHER_VALUES = "desc-nonsignificant_plotted.tsv"
_VALUE_COLUMNS = {
    "image": "The image. Each column peak_N has its value, after any smoothing, at the peak N.",
    "participant_id": "Whose image it is, as the design's table says.",
}
_EFFECT = "stat-effect_statmap"


def write_files(outcomes: Sequence[Outcome], folder: Path) -> list[Path]:
    """Write every file but the report into an empty folder."""
    first = outcomes[0]
    maps = MapFolder(folder, first.surface)
    files = maps.save_mask(first.mask_img)
    files.append(first.covariance.save(folder / "covariance.json"))
    files.append(_write_json(_bids_description(first.summary), folder / DESCRIPTION))
    if first.design is not None:
        files.append(save_table(first.design, folder / "design.tsv"))
    if first.kept_residuals is not None:
        files += maps.save_residuals(first.kept_residuals)
    for outcome in outcomes:
        files += _write_contrast(outcome, maps)
    return files


def read_summary(path: PathLike) -> Summary:
    """A saved summary, of this release or an earlier one."""
    content = read_json(path)
    check_format_version(content, FORMAT_VERSION, path)
    return cast(Summary, content)


def load_outcome(summary_file: Path) -> Outcome:
    """The contrast whose summary this is, from the files beside it."""
    summary = read_summary(summary_file)
    folder = summary_file.parent
    maps = MapFolder.opened(folder, on_surface="rings" in summary.get("covariance", {}))
    stem = summary_file.name.removesuffix("summary.json")
    design_file = folder / "design.tsv"
    has_design = design_file.exists() and "columns" in summary.get("model", {})
    covariance = load_covariance(summary_file)
    statistic = Statistic.from_df(summary["statistic"]["df"])
    has_effect = maps.has(stem, _EFFECT)
    shared = folder / "covariance.json"
    # The folder's residuals go with covariance.json, not with a contrast that has its own.
    shares_residuals = (
        not shared.exists() or load_covariance(shared).to_dict() == covariance.to_dict()
    )
    return Outcome(
        peaks=load_table(folder / f"{stem}peaks.tsv"),
        summary=summary,
        stat_img=maps.load(stem, f"stat-{statistic.kind}_statmap", intent_of(statistic)),
        z_img=maps.load(stem, "stat-z_statmap", intent_of(Statistic())),
        effect_img=maps.load(stem, _EFFECT) if has_effect else None,
        mask_img=maps.load("", "mask"),
        covariance=covariance,
        design=load_table(design_file) if has_design else None,
        clusters=load_table(folder / f"{stem}clusters.tsv") if "clusters" in summary else None,
        kept_residuals=maps.saved_residuals() if shares_residuals else None,
        has_report=records_every_step(summary),
        surface=maps.surface,
        subject_values=_load_values(folder, stem),
    )


def _write_contrast(outcome: Outcome, maps: MapFolder) -> list[Path]:
    folder = maps.folder
    stem = f"contrast-{outcome.label}_"
    files = _write_described(outcome.peaks, COLUMNS, folder / f"{stem}peaks.tsv")
    if outcome.clusters is not None:
        files += _write_described(outcome.clusters, CLUSTER_COLUMNS, folder / f"{stem}clusters.tsv")
    files.append(_write_json(outcome.summary, folder / f"{stem}summary.json"))
    if outcome.subject_values is not None:
        files += _write_values(outcome.subject_values, outcome.peaks, folder, stem)
    statistic = outcome.statistic
    files += maps.save(outcome.significant_img, stem, "desc-significant_peaks")
    if statistic.kind != "z":
        files += maps.save(outcome.z_img, stem, "stat-z_statmap", intent_of(Statistic()))
    if outcome.effect_img is not None:
        files += maps.save(outcome.effect_img, stem, _EFFECT)
    ending = f"stat-{statistic.kind}_statmap"
    return files + maps.save(outcome.stat_img, stem, ending, intent_of(statistic))


def _write_values(values: pd.DataFrame, peaks: pd.DataFrame, folder: Path, stem: str) -> list[Path]:
    found = peaks[peaks["significant"].astype(bool)] if "significant" in peaks else peaks[:0]
    wanted = {*_VALUE_COLUMNS, *map(value_column, found["peak"])}
    is_wanted = values.columns.isin(wanted)
    files = _write_described(values.loc[:, is_wanted], _VALUE_COLUMNS, folder / f"{stem}{_VALUES}")
    if not is_wanted.all():
        files.append(save_table(values.loc[:, ~is_wanted], folder / f"{stem}{_OTHER_VALUES}"))
    return files


def _load_values(folder: Path, stem: str) -> pd.DataFrame | None:
    paths = [folder / f"{stem}{ending}" for ending in (_VALUES, _OTHER_VALUES)]
    if not paths[0].exists():
        return None
    return pd.concat([load_table(path) for path in paths if path.exists()], axis=1)


def _bids_description(summary: Summary) -> dict[str, object]:
    version = summary.get("versions", {}).get("nipype_dlm", "unknown")
    return {
        "Name": "Peak inference by nipype_dlm",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "nipype_dlm", "Version": version}],
    }


def _write_described(table: pd.DataFrame, meanings: Mapping[str, str], path: Path) -> list[Path]:
    sidecar = {name: {"Description": meanings[name]} for name in table if name in meanings}
    content = {"format_version": FORMAT_VERSION, **sidecar}
    return [save_table(table, path), _write_json(content, path.with_suffix(".json"))]


def _write_json(content: Mapping[str, object], path: Path) -> Path:
    path.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", encoding="utf-8")
    return path
