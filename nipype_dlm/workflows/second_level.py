"""From contrast images to a table of peaks."""

from typing import Unpack

from nipype import Workflow

from ..inputs.types import (
    ContrastSource,
    DesignSource,
    ImagesSource,
)
from ..options import GroupOptions
from ..pipeline.arguments import start_group
from ..pipeline.keywords import takes_options
from ..utils.files import PathLike
from .wiring import wire_group


@takes_options
def init_second_level_wf(
    images: ImagesSource | None = None,
    mask: ImagesSource | None = None,
    design: DesignSource | None = None,
    contrast: ContrastSource | None = None,
    *,
    out_dir: PathLike | None = None,
    command: str | None = None,
    name: str = "second_level_wf",
    **options: Unpack[GroupOptions],
) -> Workflow:
    """Build the group analysis: one model and one covariance, then each contrast's peaks.

    Parameters
    ----------
    images, mask, design, contrast
        As for :func:`nipype_dlm.peak_inference`. They, and ``formula``, may be connected to
        ``inputnode`` instead.
    out_dir
        Where the results go. Without it they stay in the working directory.
    command
        The command line, for the summary and the report.
    name
        The workflow's name.
    {options}

    Returns
    -------
    nipype.Workflow
        Ready to run, or to nest in a workflow of your own.

    Raises
    ------
    InputError
        If an option is not valid. The inputs themselves are checked when the workflow runs.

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
    >>> workflow = init_second_level_wf(
    ...     "sub-*_con.nii.gz", "mask.nii.gz", out_dir="results", no_report=True
    ... )
    >>> workflow.base_dir = "work"
    >>> _ = workflow.run()
    >>> from nipype_dlm import load_results
    >>> list(load_results("results"))
    ['intercept']
    """
    start = start_group(locals() | options)
    return wire_group(start, name, command).check_first(start)
