"""From contrast images to a table of peaks."""

from collections.abc import Mapping
from typing import Any

from nipype import Workflow

from ..files import PathLike
from ..interfaces import BuildDesign, ComputeMask, FitModel
from ..io.bids import selection
from ..options import Options
from ..spelling import spellings_of
from .inference import add_inference, input_node, step_node


def init_second_level_wf(
    images: Any = None,
    mask: Any = None,
    design: Any = None,
    contrast: Any = None,
    *,
    formula: str | None = None,
    allow_extra_rows: bool = False,
    drop_incomplete: bool = False,
    task: str | None = None,
    space: str | None = None,
    input_contrast: str | None = None,
    select: Mapping[str, str] | None = None,
    out_dir: PathLike | None = None,
    command: str | None = None,
    name: str = "second_level_wf",
    **options: Any,
) -> Workflow:
    """Build the group analysis: one model and one covariance, then each contrast's peaks.

    Parameters
    ----------
    images, mask, design, contrast, formula
        As for :func:`nipype_dlm.peak_inference`. They may be connected to ``inputnode`` instead.
    allow_extra_rows, drop_incomplete, task, space, input_contrast, select, **options
        As for :func:`nipype_dlm.peak_inference`. ``n_procs`` is the threads of the heavy nodes.
    out_dir
        Where the results go. Without it they stay in the working directory.
    command
        The command line, for the summary and the report.
    name
        The workflow's name.

    Inputs
    ------
    images
        The subjects' contrast images.
    mask, design, contrast, formula
        Optional.

    Outputs
    -------
    peaks_files, summary_files
        One per contrast.
    out_files
        Every result file.

    Examples
    --------
    >>> workflow = init_second_level_wf("sub-*_con.nii.gz", "mask.nii.gz", out_dir="results")
    >>> workflow.base_dir = "work"
    >>> _ = workflow.run()
    >>> from nipype_dlm import load_results
    >>> list(load_results("results"))
    ['intercept']
    """
    settings = Options.from_keywords(options)
    wanted = selection(task, space, input_contrast, select)
    spellings = spellings_of(images, mask, design, *options.values())
    workflow = Workflow(name=name)
    inputnode = input_node(
        images=images, mask=mask, design=design, contrast=contrast, formula=formula
    )
    build = step_node(
        BuildDesign,
        "design",
        settings,
        select=wanted,
        allow_extra_rows=allow_extra_rows,
        drop_incomplete=drop_incomplete,
    )
    masking = step_node(ComputeMask, "mask", settings, select=wanted)
    fit = step_node(FitModel, "fit", settings)
    write = add_inference(workflow, fit, settings, out_dir, {"command": command}, spellings)
    workflow.connect([
        (inputnode, build, [("images", "in_files"), ("design", "design"),
                            ("contrast", "contrast"), ("formula", "formula")]),
        (inputnode, masking, [("images", "in_files"), ("mask", "mask")]),
        (masking, fit, [("data_file", "in_files"), ("facts", "facts")]),
        (build, masking, [("design_file", "design_file")]),
        (build, fit, [("design_file", "design_file")]),
        (build, write, [("design_file", "design_file")]),
    ])  # fmt: skip
    return workflow
