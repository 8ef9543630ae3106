"""Writing the results, and putting them in the output folder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from ..errors import InputError
from ..facts import merge
from ..fields.covariance import NeighborhoodCovariance
from ..fields.statistic import Statistic
from ..io.design import Design
from ..io.outputs import load_table
from ..io.stat_maps import open_map, read_map
from ..results import (
    PeakResult,
    assemble,
    load_results,
    publish_results,
    write_files,
    write_reports,
)
from ..spelling import respell_messages
from .base import Images, Source, Step, StepInputSpec, is_mask_file, option
from .noise import load_residuals


class _WriteResultsInputSpec(StepInputSpec):
    stat_files = Images(mandatory=True, desc="each contrast's map, with its df in the header")
    peaks_files = Images(mandatory=True, desc="each contrast's finished table of peaks")
    mask_file = Source(is_mask_file, mandatory=True, desc="the mask of the analysis")
    covariance_file = Source(
        mandatory=True, desc="the covariance from EstimateCovariance, or each contrast's"
    )
    df = Source(desc="N for t or [P, N] for F, if the maps' headers lack them")
    z_files = Images(desc="each contrast's z map; by default they are computed here")
    effect_files = Images(desc="each contrast's effect map")
    clusters_files = Images(desc="each contrast's table of clusters")
    design_file = Source(desc="the design from BuildDesign")
    residuals = Images(desc="the residuals, or each contrast's .stack, if they are to be saved")
    save_residuals = option("save_residuals")
    contrast_facts = InputMultiObject(traits.Dict, desc="each contrast's facts from its last step")
    spellings = traits.Dict(desc="for messages: how the user wrote each folder's absolute path")


class _WriteResultsOutputSpec(TraitedSpec):
    out_files = traits.List(File(exists=True), desc="every file written")


class WriteResults(Step):
    """Write the tables, maps and summaries under their final names, in the node's own folder.

    >>> step = WriteResults(stat_files="tstat1.nii.gz", df=11, peaks_files="tested.tsv")
    >>> result = step.run(mask_file="mask.nii.gz", covariance_file="covariance.json")
    >>> "contrast-tstat1_peaks.tsv" in [Path(file).name for file in result.outputs.out_files]
    True
    """

    input_spec = _WriteResultsInputSpec
    output_spec = _WriteResultsOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        if len(self.inputs.stat_files) != len(self.inputs.peaks_files):
            raise InputError("WriteResults needs one table of peaks for each map.")
        results = [self._result(index) for index in range(len(self.inputs.stat_files))]
        for result in results:
            respell_messages(result.summary, self._given("spellings") or {})
        return {"out_files": write_files(results, folder)}

    def _result(self, index: int) -> PeakResult:
        def own(name: str) -> Any:
            return values[index] if (values := self._given(name)) else None

        mask, design, z_file = self.inputs.mask_file, self._given("design_file"), own("z_files")
        source = open_map(own("stat_files"), self._given("df"), None, None)
        stat_map, _, described = read_map(source, mask, 1)
        z_map = (
            stat_map.gaussianized()
            if z_file is None
            else replace(stat_map, values=nib.load(z_file).get_fdata(), statistic=Statistic())
        )
        facts = own("contrast_facts") or {}
        return assemble(
            stat_map,
            z_map,
            own("effect_files") and nib.load(own("effect_files")).get_fdata(),
            load_table(own("peaks_files")),
            NeighborhoodCovariance.load(self._covariance_file(index)),
            merge(self._facts(), {} if "mask" in facts else described, facts),
            design=design and Design.load(design).table,
            clusters=own("clusters_files") and load_table(own("clusters_files")),
            _residuals=load_residuals(self._residuals(index), mask, 1),
        )

    def _covariance_file(self, index: int) -> str:
        given = self.inputs.covariance_file
        return self._one_of(given, index, "covariance") if isinstance(given, list) else given

    def _residuals(self, index: int) -> list[Any] | None:
        given = self._given("residuals") if self.inputs.save_residuals else None
        # A stack is a whole set of residuals, whereas several images make up one set.
        if given and all(isinstance(item, str) and item.endswith(".stack") for item in given):
            return [self._one_of(given, index, "stack of residuals")]
        return given

    def _one_of(self, files: list[str], index: int, what: str) -> str:
        """The file that all contrasts share, or this contrast's own."""
        if len(files) == 1:
            return files[0]
        if len(files) != len(self.inputs.stat_files):
            raise InputError(f"WriteResults needs one {what} for all maps, or one for each.")
        return files[index]


class _PeakReportInputSpec(StepInputSpec):
    in_files = Images(mandatory=True, desc="the files from WriteResults, or a folder of results")


class _PeakReportOutputSpec(TraitedSpec):
    out_report = File(exists=True, desc="the self-contained report.html")
    out_files = traits.List(File(exists=True), desc="the files given, and the report")


class PeakReport(Step):
    """Make the HTML report of a set of results.

    >>> import nipype_dlm
    >>> files = nipype_dlm.peak_inference("sub-*_con.nii.gz", no_report=True).save("results")
    >>> PeakReport(in_files=files).run().outputs.out_report
    '.../report.html'
    """

    input_spec = _PeakReportInputSpec
    output_spec = _PeakReportOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        first = Path(self.inputs.in_files[0])
        reports = write_reports(
            list(load_results(first if first.is_dir() else first.parent).values()), folder
        )
        files = [file for file in self.inputs.in_files if Path(file).is_file()]
        return {"out_report": reports[0], "out_files": [*files, *reports]}


class _PublishResultsInputSpec(StepInputSpec):
    in_files = Source(mandatory=True, desc="the list of files from WriteResults")
    out_dir = Source(hash_files=False, desc="the output folder; without it, nothing is copied")


class _PublishResultsOutputSpec(_WriteResultsOutputSpec):
    peaks_files = traits.List(File(exists=True), desc="each contrast's table of peaks")
    summary_files = traits.List(File(exists=True), desc="each contrast's summary")


class PublishResults(Step):
    """Put results in a folder, and lose no other contrast's results and no other file.

    >>> PublishResults(in_files=["tested.tsv"], out_dir="results").run().outputs.out_files
    ['.../results/tested.tsv']
    """

    input_spec = _PublishResultsInputSpec
    output_spec = _PublishResultsOutputSpec
    # The output folder can change behind the cache's back.
    _always_run = True

    def _step(self, folder: Path) -> dict[str, Any]:
        given = self.inputs.in_files
        files = given if isinstance(given, list) else [given]
        if (out_dir := self._given("out_dir")) is not None:
            published = publish_results([Path(file) for file in files], out_dir, add_report=False)
            files = [str(path) for path in published]
        return {
            "out_files": files,
            "peaks_files": [file for file in files if file.endswith("_peaks.tsv")],
            "summary_files": [file for file in files if file.endswith("_summary.json")],
        }
