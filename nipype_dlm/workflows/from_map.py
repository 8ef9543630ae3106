"""From a map that was fitted elsewhere to a table of peaks."""

from typing import Unpack

from nipype import Workflow

from ..inputs.types import DfSource, ImagesSource, Widths
from ..options import MapOptions
from ..pipeline.arguments import start_map
from ..pipeline.keywords import takes_options
from ..utils.files import PathLike
from .wiring import wire_map


@takes_options
def init_stat_map_wf(
    stat_img: ImagesSource | None = None,
    df: DfSource | None = None,
    residuals: ImagesSource | None = None,
    fwhm: Widths | None = None,
    mask: ImagesSource | None = None,
    *,
    stat: str | None = None,
    out_dir: PathLike | None = None,
    command: str | None = None,
    name: str = "stat_map_wf",
    **options: Unpack[MapOptions],
) -> Workflow:
    """Build the peak inference for the t, F or z maps of one model from SPM, FSL or nilearn.

    Parameters
    ----------
    stat_img, df, residuals, mask
        As for :func:`nipype_dlm.peak_inference_from_map`. They may be connected to ``inputnode``
        instead.
    fwhm, stat
        As for :func:`nipype_dlm.peak_inference_from_map`.
    out_dir, command, name
        As for :func:`init_second_level_wf`.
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
    stat_img
        The unthresholded map, or a list such as SPM's ``spmT_images`` or FLAMEO's ``tstats``.
    residuals
        The model's residual images, unless ``fwhm`` or ``covariance`` is given.
    df, mask
        Optional. ``df`` may list a file for each map, as FLAMEO's ``tdof`` does.

    Outputs
    -------
    peaks_files, summary_files, out_files
        As for :func:`init_second_level_wf`.
    """
    start = start_map(locals() | options)
    return wire_map(start, name, command).check_first(start)
