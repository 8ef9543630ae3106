"""Writing the results, and putting them in the output folder."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from ..errors import InputError
from ..inference.effects import add_effects, tabulate_subjects
from ..outputs.files import read_summary, write_files
from ..outputs.folder import is_figure, is_summary
from ..pipeline import steps as pipeline
from ..pipeline.step import Products
from ..results import load_results, publish_results, report_failure, try_reports, write_reports
from ..summary import merge
from .base import FolderInterface, Outputs, StepInputSpec, StepInterface
from .products import Inputs, NodeInputs
from .traits import Images, Source, is_mask_file, mesh_trait, option

_LOGGER = logging.getLogger("nipype.interface")


class _WriteResultsInputSpec(StepInputSpec):
    stat_files = Images(mandatory=True, desc="each contrast's map, with its df in the header")
    peaks_files = Images(mandatory=True, desc="each contrast's finished table of peaks")
    mask_file = Source(is_mask_file, mandatory=True, desc="the mask of the analysis")
    covariance_file = Source(
        mandatory=True, xor=["covariance_files"], desc="the covariance from EstimateCovariance"
    )
    covariance_files = Source(mandatory=True, xor=["covariance_file"], desc="or each contrast's")
    df = Source(desc="N for t or [P, N] for F, if the maps' headers lack them")
    z_files = Images(desc="each contrast's z map; by default they are computed here")
    effect_files = Images(desc="each contrast's effect map")
    clusters_files = Images(desc="each contrast's table of clusters")
    design_file = Source(desc="the design from BuildDesign")
    values_files = Source(desc="each contrast's values_file, from PeakEffects")
    in_files = Images(
        are_subjects=True, desc="or ComputeMask's data_file, to take the subjects' values from"
    )
    residuals = Images(desc="the residuals, if they are to be saved")
    contrast_residuals = Source(desc="or FitModel's output of that name")
    mesh = mesh_trait()
    save_residuals = option("save_residuals")
    no_effect_correction = option("no_effect_correction")
    contrast_facts = InputMultiObject(
        traits.Dict, hash_files=False, desc="each contrast's facts from its last step"
    )
    spellings = traits.Dict(
        hash_files=False, desc="for messages: how the user wrote each folder's absolute path"
    )


class _WriteResultsOutputSpec(TraitedSpec):
    out_files = traits.List(File(exists=True), desc="every file written")
    contrast_facts = traits.List(traits.Dict, desc="the summaries, with whole paths and names")


class WriteResults(StepInterface):
    """Write the tables, maps and summaries under their final names, in the node's own folder.

    >>> step = WriteResults(stat_files="tstat1.nii.gz", df=11, peaks_files="tested.tsv")
    >>> result = step.run(mask_file="mask.nii.gz", covariance_file="covariance.json")
    >>> "contrast-tstat1_peaks.tsv" in [Path(file).name for file in result.outputs.out_files]
    True
    """

    step = pipeline.write_results
    input_spec = _WriteResultsInputSpec
    output_spec = _WriteResultsOutputSpec

    def load(self, by_contrast: list[NodeInputs]) -> list[Products]:
        states = super().load(by_contrast)
        if "values_file" in by_contrast[0].traits:
            return states
        return list(map(_with_effects, states, by_contrast))

    def other_outputs(self, states: list[Products], folder: Path) -> Outputs:
        results = [state.result for state in states if state.result]
        summaries = [result.summary for result in results]
        return {"out_files": write_files(results, folder), "contrast_facts": summaries}


def _with_effects(state: Products, inputs: NodeInputs) -> Products:
    """Do what the inputs allow of the work of PeakEffects, for a chain that leaves it out."""
    assert state.peaks is not None
    assert state.stat_map is not None
    peaks = state.peaks
    if state.effect is not None and "effect" not in peaks:
        peaks = add_effects(peaks, state.stat_map, state.effect)
        if state.design and state.design.blocks_name and "effect_se" in peaks:
            peaks = peaks.assign(effect_se=np.nan)  # Least squares ignores the blocks.
    if (data := inputs["data"]) is None:
        return replace(state, peaks=peaks)
    rows = np.arange(len(data.names))
    if design := state.design:
        label = state.summary["contrast"]["label"]
        contrasts = {contrast.label: contrast for contrast in design.contrasts}
        if label not in contrasts and len(contrasts) > 1:
            raise InputError(
                f"The design has no contrast {label}, so it cannot say which images that map "
                "rests on. Give WriteResults the values_files of PeakEffects instead of in_files."
            )
        rows = design.images_used(contrasts.get(label, design.contrasts[0]))
    values, described = tabulate_subjects(data, design, rows, peaks)
    summary = merge(inputs.found, state.summary, described)
    return replace(state, peaks=peaks, subject_values=values, summary=summary)


class _PeakReportInputSpec(StepInputSpec):
    in_files = Images(mandatory=True, desc="the files from WriteResults, or a folder of results")
    optional = traits.Bool(
        False, usedefault=True, desc="if the report fails, pass the files on with one that says why"
    )
    report_ids = option("report_ids")


class _PeakReportOutputSpec(TraitedSpec):
    out_report = File(exists=True, desc="the self-contained report.html")
    figure_files = traits.List(File(exists=True), desc="each contrast's figures, as SVG")
    out_files = traits.List(File(exists=True), desc="the files given, the report and the figures")


class PeakReport(FolderInterface):
    """Make the HTML report and the figures of a set of results.

    >>> import nipype_dlm
    >>> files = nipype_dlm.peak_inference("sub-*_con.nii.gz", no_report=True).save("results")
    >>> PeakReport(in_files=files).run().outputs.out_report
    '.../report.html'
    """

    input_spec = _PeakReportInputSpec
    output_spec = _PeakReportOutputSpec

    def work(self, inputs: Inputs, folder: Path) -> Outputs:
        given = [Path(name) for name in inputs["in_files"]]
        first = next((path for path in given if not is_figure(path.name)), given[0])
        results = load_results(first if first.is_dir() else first.parent)
        write = try_reports if inputs["optional"] else write_reports
        shown = [replace(result, report_ids=inputs["report_ids"]) for result in results.values()]
        reports = write(shown, folder)
        files = [path for path in given if path.is_file()]
        figures = [path for path in reports if is_figure(path.name)]
        return {"out_report": reports[0], "figure_files": figures, "out_files": [*files, *reports]}


class _PublishResultsInputSpec(StepInputSpec):
    in_files = Source(mandatory=True, desc="the list of files from WriteResults")
    out_dir = Source(hash_files=False, desc="the output folder; without it, nothing is copied")
    contrast_facts = traits.List(
        traits.Dict, hash_files=False, desc="from WriteResults, so that warnings name whole paths"
    )
    report_ids = option("report_ids")


class _PublishResultsOutputSpec(TraitedSpec):
    out_files = traits.List(File(exists=True), desc="every file written")
    peaks_files = traits.List(File(exists=True), desc="each contrast's table of peaks")
    summary_files = traits.List(File(exists=True), desc="each contrast's summary")


class PublishResults(FolderInterface):
    """Put results in a folder, and lose no other contrast's results and no other file.

    >>> PublishResults(in_files=["tested.tsv"], out_dir="results").run().outputs.out_files
    ['.../results/tested.tsv']
    """

    input_spec = _PublishResultsInputSpec
    output_spec = _PublishResultsOutputSpec
    # The output folder can change behind the cache's back.
    _always_run = True

    def work(self, inputs: Inputs, folder: Path) -> Outputs:
        given = inputs["in_files"]
        files = [Path(name) for name in (given if isinstance(given, list) else [given])]
        saved = [read_summary(file) for file in files if is_summary(file.name)]
        summaries = inputs.get("contrast_facts", saved)
        if "out_dir" in inputs:
            files = publish_results(
                files, inputs["out_dir"], summaries, False, inputs["report_ids"]
            )
        summary_files = [file for file in files if is_summary(file.name)]
        # The API would have raised these as warnings.
        warnings = merge({"warnings": []}, *summaries)["warnings"]
        for message in filter(None, [*warnings, report_failure(files)]):
            _LOGGER.warning("%s", message)
        return {
            "out_files": files,
            "peaks_files": [file for file in files if file.name.endswith("_peaks.tsv")],
            "summary_files": summary_files,
        }
