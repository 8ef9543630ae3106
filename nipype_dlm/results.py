"""The results of an analysis, and their files."""

import html
import json
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from . import __version__
from .errors import InputError
from .facts import Facts, merge
from .fields.covariance import NeighborhoodCovariance
from .files import PathLike, as_path, check_format_version, read_json, replace_text
from .inference.clusters import CLUSTER_COLUMNS
from .inference.maps import MaskedImages, StatMap
from .inference.peak_table import COLUMNS
from .inference.result import Outcome, records_every_step
from .io.image_file import ImageFile
from .io.outputs import SavedSeries, load_table, make_image, save_image, save_series, save_table
from .io.publish import finish_publishing, publish
from .io.result_folder import RESIDUALS, input_files, is_report, is_summary
from .options import DEFAULTS

FORMAT_VERSION = 1
_PACKAGES = ("numpy", "scipy", "pandas", "nibabel", "nilearn", "nipype")


@dataclass(frozen=True, eq=False, repr=False)
class PeakResult(Outcome):
    """One contrast's results.

    Attributes
    ----------
    peaks
        A DataFrame of every peak tested, highest first.
    summary
        A dict of the options, versions, counts, thresholds, notes and warnings.
    stat_img, z_img, effect_img, mask_img
        NIfTI images. There is no effect image for a map that was fitted elsewhere.
    covariance
        The noise's :class:`NeighborhoodCovariance`.
    design
        The design matrix, beside the image of each row.
    clusters
        SPM's table of clusters, if a cluster threshold was given.
    """

    _residuals: MaskedImages | SavedSeries | None = None
    _no_report: bool = False

    @property
    def significant_img(self) -> Any:
        """An image that holds the statistic at each significant peak, and 0 elsewhere."""
        values = np.zeros(self.stat_img.shape, np.float32)
        found = self.peaks[
            np.asarray(self.peaks.get("significant", [False] * len(self.peaks)), bool)
        ]
        values[tuple(found[["i", "j", "k"]].to_numpy(int).T)] = found["stat"]
        code = int(self.stat_img.header["sform_code"])
        return make_image(values, self.stat_img.affine, code=code)

    def _repr_html_(self) -> str:
        return PeakResults([self])._repr_html_()

    def save(self, folder: PathLike) -> list[Path]:
        """Write the results into a folder, and list the files. No other contrast's are lost."""
        return PeakResults([self]).save(folder)

    def __repr__(self) -> str:
        return f"<PeakResult {headline(self.summary)}>"


class PeakResults(Mapping[str, PeakResult]):
    """The results of several contrasts of one model, by label."""

    def __init__(self, results: Sequence[PeakResult]) -> None:
        self._results = {result.label: result for result in results}

    def __getitem__(self, label: str) -> PeakResult:
        return self._results[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"<PeakResults {'; '.join(headline(r.summary) for r in self.values())}>"

    def _repr_html_(self) -> str:
        from .report.page import render

        # A frame keeps the report's styles and scripts apart from the notebook's.
        pages = [html.escape(render(group)) for group in _by_options(list(self.values()))]
        frame = 'sandbox="allow-scripts" style="width:100%;height:900px;border:0"'
        return "".join(f'<iframe srcdoc="{page}" {frame}></iframe>' for page in pages)

    def save(self, folder: PathLike) -> list[Path]:
        """Write the results into a folder, and list the files. No other contrast's are lost."""
        results = list(self.values())
        with tempfile.TemporaryDirectory() as scratch:
            files = write_files(results, Path(scratch))
            return publish_results(files, folder, add_report=not results[0]._no_report)


def headline(summary: Facts) -> str:
    """The answer, in one line."""
    counts, alpha = summary["counts"], summary.get("options", {}).get("alpha", DEFAULTS["alpha"])
    verdicts = (("n_significant", "FDR"), ("n_significant_fwe", "FWE"))
    found = " and ".join(f"{counts[key]} by {name}" for key, name in verdicts if key in counts)
    significant = f"; significant at {alpha:g}: {found}" if found else ""
    return f"{summary['contrast']['label']}: {counts['n_peaks']} peaks{significant}"


def assemble(
    stat_map: StatMap,
    z_map: StatMap,
    effect: np.ndarray | None,
    peaks: pd.DataFrame,
    covariance: NeighborhoodCovariance,
    facts: Facts,
    **extras: Any,
) -> PeakResult:
    """A result from the outputs of the steps."""
    space, statistic = stat_map.space, stat_map.statistic
    summary = merge(
        {"format_version": FORMAT_VERSION, "contrast": {"label": "map", "description": "map"}},
        {"statistic": {"kind": statistic.kind, "df": list(statistic.df)}},
        {"counts": {"n_peaks": len(peaks)}, "thresholds": {}, "warnings": [], "notes": []},
        facts,
        {"covariance": covariance.to_dict(), "versions": _versions()},
    )
    summary["covariance"]["fwhm_mm"] = (covariance.fwhm * space.voxel_size).tolist()
    summary["covariance"]["axes"] = space.lattice.axes
    if effect is not None and effect.shape[3:] == (1,):
        effect = effect[..., 0]
    return PeakResult(
        peaks,
        summary,
        make_image(stat_map.values, space.affine, statistic, code=space.code),
        make_image(z_map.values, space.affine, z_map.statistic, code=space.code),
        None if effect is None else make_image(effect, space.affine, code=space.code),
        make_image(space.mask, space.affine, code=space.code),
        covariance,
        **extras,
    )


def write_files(results: Sequence[PeakResult], folder: Path) -> list[Path]:
    """Write every file but the report into an empty folder."""
    first = results[0]
    files = [
        save_image(first.mask_img, folder / "mask.nii.gz"),
        first.covariance.save(folder / "covariance.json"),
    ]
    if first.design is not None:
        files.append(save_table(first.design, folder / "design.tsv"))
    if isinstance(first._residuals, SavedSeries):
        files.append(first._residuals.copy_to(folder / RESIDUALS))
    elif first._residuals is not None:
        files.append(save_series(first._residuals, folder / RESIDUALS))
    for result in results:
        stem = f"contrast-{result.label}"
        files += _write_described(result.peaks, COLUMNS, folder / f"{stem}_peaks.tsv")
        if result.clusters is not None:
            files += _write_described(
                result.clusters, CLUSTER_COLUMNS, folder / f"{stem}_clusters.tsv"
            )
        files.append(_write_json(result.summary, folder / f"{stem}_summary.json"))
        files.append(
            save_image(result.significant_img, folder / f"{stem}_desc-significant_peaks.nii.gz")
        )
        images = {"z": result.z_img, "effect": result.effect_img}
        images[result.summary["statistic"]["kind"]] = result.stat_img
        for kind, image in images.items():
            if image is not None:
                files.append(save_image(image, folder / f"{stem}_stat-{kind}_statmap.nii.gz"))
    return files


def write_reports(results: Sequence[PeakResult], folder: Path) -> list[Path]:
    """Write report.html, then report-2.html and so on for contrasts with other options."""
    from .report.page import render

    reports = []
    for number, group in enumerate(_by_options(results), 1):
        name = "report.html" if number == 1 else f"report-{number}.html"
        reports.append(replace_text(folder / name, render(group)))
    return reports


def publish_results(files: Sequence[Path], folder: PathLike, add_report: bool) -> list[Path]:
    """Put files in a folder. Its report is made again if other contrasts stay beside them."""
    summaries = [file for file in files if is_summary(file.name)]
    inputs = [path for summary in summaries for path in input_files(read_json(summary))]
    has_report = any(is_report(file.name) for file in files)
    with tempfile.TemporaryDirectory() as scratch:

        def reporter(kept: list[Path], had_report: bool) -> list[Path]:
            if not (add_report or (kept and (has_report or had_report))):
                return []
            results = [_load_one(summary) for summary in summaries]
            for summary in (file for file in kept if is_summary(file.name)):
                with suppress(InputError):  # The user may have removed some of its files.
                    results.append(_load_one(summary))
            return write_reports([r for r in results if not r._no_report], Path(scratch))

        return publish(files, folder, inputs, reporter)


def load_results(folder: PathLike) -> PeakResults:
    """Open the results that a run, or ``save``, wrote into a folder."""
    folder = as_path(folder)
    finish_publishing(folder)
    results = [_load_one(path) for path in sorted(folder.glob("contrast-*_summary.json"))]
    if not results:
        raise InputError(f"{folder} holds no contrast-*_summary.json. Give a run's --out folder.")
    return PeakResults(sorted(results, key=lambda r: r.summary["contrast"].get("number", 1)))


def _by_options(results: Sequence[PeakResult]) -> list[list[PeakResult]]:
    """A report states its options once, so they must be true of all its contrasts."""
    groups: dict[str, list[PeakResult]] = {}
    for result in results:
        groups.setdefault(repr(sorted(result.options.items())), []).append(result)
    return list(groups.values())


def _load_one(summary_file: Path) -> PeakResult:
    summary, folder = read_json(summary_file), summary_file.parent
    check_format_version(summary, FORMAT_VERSION, summary_file)
    stem = summary_file.name.removesuffix("_summary.json")

    def image(name: str) -> Any:
        # Read now, so that a later run into the same folder cannot change this result.
        return nib.Nifti1Image.from_bytes(ImageFile(folder / name).image.to_bytes())

    effect, design = f"{stem}_stat-effect_statmap.nii.gz", folder / "design.tsv"
    covariance = NeighborhoodCovariance.load(summary_file)
    return PeakResult(
        load_table(folder / f"{stem}_peaks.tsv"),
        summary,
        image(f"{stem}_stat-{summary['statistic']['kind']}_statmap.nii.gz"),
        image(f"{stem}_stat-z_statmap.nii.gz"),
        image(effect) if (folder / effect).exists() else None,
        image("mask.nii.gz"),
        covariance,
        load_table(design) if design.exists() and "columns" in summary.get("model", {}) else None,
        load_table(folder / f"{stem}_clusters.tsv") if "clusters" in summary else None,
        _saved_residuals(folder, covariance),
        not records_every_step(summary),
    )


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


def _write_json(content: Facts, path: Path) -> Path:
    path.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", encoding="utf-8")
    return path


def _versions() -> dict[str, str]:
    python = ".".join(map(str, sys.version_info[:3]))
    return {"nipype_dlm": __version__, "python": python} | {n: version(n) for n in _PACKAGES}
