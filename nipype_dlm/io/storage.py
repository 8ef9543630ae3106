"""The files of a contrast's results: writing them, and opening them again."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import cast

import nibabel as nib
import pandas as pd

from ..classical.clusters import CLUSTER_COLUMNS
from ..files import PathLike, check_format_version, read_json
from ..inference.peak_table import COLUMNS
from ..noise.covariance import NeighborhoodCovariance
from ..summary import Summary
from .folder_layout import RESIDUALS
from .image_file import ImageFile
from .outcome import FORMAT_VERSION, Outcome, records_every_step
from .tsv import load_table, save_table
from .writers import SavedSeries, save_image, save_series


def write_files(outcomes: Sequence[Outcome], folder: Path) -> list[Path]:
    """Write every file but the report into an empty folder."""
    first = outcomes[0]
    files = [
        save_image(first.mask_img, folder / "mask.nii.gz"),
        first.covariance.save(folder / "covariance.json"),
    ]
    if first.design is not None:
        files.append(save_table(first.design, folder / "design.tsv"))
    if isinstance(first.kept_residuals, SavedSeries):
        files.append(first.kept_residuals.copy_to(folder / RESIDUALS))
    elif first.kept_residuals is not None:
        files.append(save_series(first.kept_residuals, folder / RESIDUALS))
    for outcome in outcomes:
        files += _write_contrast(outcome, folder)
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
    stem = summary_file.name.removesuffix("_summary.json")
    effect_file = folder / f"{stem}_stat-effect_statmap.nii.gz"
    design_file = folder / "design.tsv"
    has_design = design_file.exists() and "columns" in summary.get("model", {})
    covariance = NeighborhoodCovariance.load(summary_file)
    return Outcome(
        peaks=load_table(folder / f"{stem}_peaks.tsv"),
        summary=summary,
        stat_img=_read_now(folder / f"{stem}_stat-{summary['statistic']['kind']}_statmap.nii.gz"),
        z_img=_read_now(folder / f"{stem}_stat-z_statmap.nii.gz"),
        effect_img=_read_now(effect_file) if effect_file.exists() else None,
        mask_img=_read_now(folder / "mask.nii.gz"),
        covariance=covariance,
        design=load_table(design_file) if has_design else None,
        clusters=load_table(folder / f"{stem}_clusters.tsv") if "clusters" in summary else None,
        kept_residuals=_saved_residuals(folder, covariance),
        has_report=records_every_step(summary),
    )


def _write_contrast(outcome: Outcome, folder: Path) -> list[Path]:
    stem = f"contrast-{outcome.label}"
    files = _write_described(outcome.peaks, COLUMNS, folder / f"{stem}_peaks.tsv")
    if outcome.clusters is not None:
        path = folder / f"{stem}_clusters.tsv"
        files += _write_described(outcome.clusters, CLUSTER_COLUMNS, path)
    files.append(_write_json(outcome.summary, folder / f"{stem}_summary.json"))
    images = {
        "desc-significant_peaks": outcome.significant_img,
        "stat-z_statmap": outcome.z_img,
        "stat-effect_statmap": outcome.effect_img,
        f"stat-{outcome.statistic.kind}_statmap": outcome.stat_img,
    }
    for name, image in images.items():
        if image is not None:
            files.append(save_image(image, folder / f"{stem}_{name}.nii.gz"))
    return files


def _read_now(path: Path) -> nib.Nifti1Image:
    """So that a later run into the same folder cannot change a result that was loaded."""
    return nib.Nifti1Image.from_bytes(ImageFile(path).image.to_bytes())


def _saved_residuals(folder: Path, covariance: NeighborhoodCovariance) -> SavedSeries | None:
    """The folder's residuals go with covariance.json, not with a contrast that has its own."""
    if not (folder / RESIDUALS).exists():
        return None
    shared = folder / "covariance.json"
    if shared.exists() and NeighborhoodCovariance.load(shared).to_dict() != covariance.to_dict():
        return None
    return SavedSeries(folder / RESIDUALS)


def _write_described(table: pd.DataFrame, meanings: Mapping[str, str], path: Path) -> list[Path]:
    sidecar = {name: {"Description": meanings[name]} for name in table if name in meanings}
    content = {"format_version": FORMAT_VERSION, **sidecar}
    return [save_table(table, path), _write_json(content, path.with_suffix(".json"))]


def _write_json(content: Mapping[str, object], path: Path) -> Path:
    path.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", encoding="utf-8")
    return path
