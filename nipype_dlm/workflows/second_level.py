"""From contrast images to a table of peaks."""

from collections.abc import Mapping, Sequence

from nipype import Workflow

from ..inputs.types import (
    AtlasLabels,
    ContrastSource,
    CovarianceSource,
    DesignSource,
    ImagesSource,
    MeshSource,
)
from ..options import Boundary, Connectivity, Method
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
    formula: str | None = None,
    allow_extra_rows: bool = False,
    drop_incomplete: bool = False,
    subject: str | None = None,
    blocks: str | None = None,
    task: str | None = None,
    space: str | None = None,
    input_contrast: str | None = None,
    select: Mapping[str, str] | None = None,
    data_root: PathLike | None = None,
    out_dir: PathLike | None = None,
    command: str | None = None,
    name: str = "second_level_wf",
    method: Method = "mcdlm",
    flips: int = 5000,
    flip_jobs: int = 1,
    smooth_variance: float | None = None,
    accept: str | Sequence[str] = (),
    no_assumption_check: bool = False,
    no_effect_correction: bool = False,
    boundary: Boundary = "exact",
    connectivity: Connectivity = 26,
    two_sided: bool = False,
    height_threshold: float | None = None,
    alpha: float = 0.05,
    min_distance: float = 20.0,
    null_value: float | None = None,
    covariance: CovarianceSource = "stationary",
    kappa: float = 1.0,
    compare: bool = False,
    cluster_threshold: float | None = None,
    extent: int = 0,
    atlas: ImagesSource | None = None,
    atlas_labels: AtlasLabels | None = None,
    mesh: MeshSource | None = None,
    smooth: float | None = None,
    resample: bool = False,
    seed: int = 0,
    rtol: float = 0.01,
    save_residuals: bool = False,
    no_report: bool = False,
    report_ids: bool = False,
    n_procs: int | None = None,
) -> Workflow:
    """Build the group analysis: one model and one covariance, then each contrast's peaks.

    Parameters
    ----------
    images, mask, design, contrast, formula
        As for :func:`nipype_dlm.peak_inference`. They may be connected to ``inputnode`` instead.
    allow_extra_rows, drop_incomplete, subject, blocks
        As for :func:`nipype_dlm.peak_inference`.
    task, space, input_contrast, select, data_root
        As for :func:`nipype_dlm.peak_inference`.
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
    start = start_group(locals())
    return wire_group(start, name, command).check_first(start)
