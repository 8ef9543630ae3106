"""The results of an analysis, and their files."""

import html
import json
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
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
from .files import PathLike, check_format_version, read_json, replace_text
from .inference.clusters import CLUSTER_COLUMNS
from .inference.maps import MaskedImages, StatMap
from .inference.peak_table import COLUMNS
from .inference.result import Outcome, records_every_step
from .io.image_file import ImageFile
from .io.outputs import SavedSeries, load_table, make_image, save_image, save_series, save_table
from .io.paths import companions, split_frame
from .io.publish import finish_publishing, publish
from .options import DEFAULTS

FORMAT_VERSION = 1
_PACKAGES = ("numpy", "scipy", "pandas", "nibabel", "nilearn", "nipype")
_RESIDUALS = "stat-errorts_statmap.nii.gz"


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
        return make_image(values, self.stat_img.affine)

    def _repr_html_(self) -> str:
        return PeakResults([self])._repr_html_()

    def save(self, folder: PathLike) -> list[Path]:
        """Write the results into a folder, in place of any earlier ones, and list the files."""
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
        page = html.escape(render(list(self.values())))
        style = "width:100%;height:900px;border:0"
        return f'<iframe srcdoc="{page}" sandbox="allow-scripts" style="{style}"></iframe>'

    def save(self, folder: PathLike) -> list[Path]:
        """Write all the results into a folder, in place of any earlier ones, and list the files."""
        results = list(self.values())
        with tempfile.TemporaryDirectory() as scratch:
            files = write_files(results, Path(scratch))
            if not results[0]._no_report:
                files.append(write_report(results, Path(scratch)))
            return publish(files, folder, input_files(results[0].summary))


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
        make_image(stat_map.values, space.affine, statistic),
        make_image(z_map.values, space.affine, z_map.statistic),
        None if effect is None else make_image(effect, space.affine),
        make_image(space.mask, space.affine),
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
        files.append(first._residuals.copy_to(folder / _RESIDUALS))
    elif first._residuals is not None:
        files.append(save_series(first._residuals, folder / _RESIDUALS))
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


def write_report(results: Sequence[PeakResult], folder: Path) -> Path:
    """Write report.html."""
    from .report.page import render

    return replace_text(folder / "report.html", render(results))


def usual_file_names(labels: Sequence[str], has_design: bool, has_report: bool) -> list[str]:
    """The files that every run writes, to check a folder before the work starts."""
    endings = ("peaks.tsv", "peaks.json", "summary.json", "stat-z_statmap.nii.gz")
    shared = [
        "mask.nii.gz",
        "covariance.json",
        *["design.tsv"] * has_design,
        *["report.html"] * has_report,
    ]
    return shared + [f"contrast-{label}_{ending}" for label in labels for ending in endings]


def load_results(folder: PathLike) -> PeakResults:
    """Open the results that a run, or ``save``, wrote into a folder."""
    folder = Path(folder)
    finish_publishing(folder)
    results = [_load_one(path) for path in sorted(folder.glob("contrast-*_summary.json"))]
    if not results:
        raise InputError(f"{folder} holds no contrast-*_summary.json. Give a run's --out folder.")
    return PeakResults(sorted(results, key=lambda r: r.summary["contrast"].get("number", 1)))


def input_files(summary: Facts) -> list[str]:
    """Every file that an analysis read."""
    named = [summary.get("mask", {}).get("source"), *summary.get("inputs", {}).values()]
    names = [n for item in named for n in (item if isinstance(item, list) else [item])]
    paths = {split_frame(name)[0] for name in names if isinstance(name, str)}
    return [file for path in sorted(paths) for file in companions(path)]


def _load_one(summary_file: Path) -> PeakResult:
    summary, folder = read_json(summary_file), summary_file.parent
    check_format_version(summary, FORMAT_VERSION, summary_file)
    stem = summary_file.name.removesuffix("_summary.json")

    def image(name: str) -> Any:
        # Read now, so that a later run into the same folder cannot change this result.
        return nib.Nifti1Image.from_bytes(ImageFile(folder / name).image.to_bytes())

    effect, design = f"{stem}_stat-effect_statmap.nii.gz", folder / "design.tsv"
    return PeakResult(
        load_table(folder / f"{stem}_peaks.tsv"),
        summary,
        image(f"{stem}_stat-{summary['statistic']['kind']}_statmap.nii.gz"),
        image(f"{stem}_stat-z_statmap.nii.gz"),
        image(effect) if (folder / effect).exists() else None,
        image("mask.nii.gz"),
        NeighborhoodCovariance.load(summary_file),
        load_table(design) if design.exists() and "columns" in summary.get("model", {}) else None,
        load_table(folder / f"{stem}_clusters.tsv") if "clusters" in summary else None,
        SavedSeries(folder / _RESIDUALS) if (folder / _RESIDUALS).exists() else None,
        not records_every_step(summary),
    )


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
