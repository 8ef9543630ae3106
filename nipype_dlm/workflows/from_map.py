"""From a map that was fitted elsewhere to a table of peaks."""

from collections.abc import Sequence

from nipype import Workflow

from ..inputs.types import AtlasLabels, CovarianceSource, DfSource, ImagesSource, MeshSource, Widths
from ..options import Boundary, Connectivity, Method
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
    method: Method = "mcdlm",
    flips: int = 5000,
    flip_jobs: int = 1,
    accept: str | Sequence[str] = (),
    no_assumption_check: bool = False,
    no_effect_correction: bool = False,
    boundary: Boundary = "exact",
    connectivity: Connectivity = 26,
    two_sided: bool = False,
    height_threshold: float | None = None,
    alpha: float = 0.05,
    min_distance: float = 20.0,
    covariance: CovarianceSource = "stationary",
    kappa: float = 1.0,
    compare: bool = False,
    cluster_threshold: float | None = None,
    extent: int = 0,
    check_calibration: int | None = None,
    atlas: ImagesSource | None = None,
    atlas_labels: AtlasLabels | None = None,
    mesh: MeshSource | None = None,
    seed: int = 0,
    rtol: float = 0.01,
    save_residuals: bool = False,
    no_report: bool = False,
    n_procs: int | None = None,
) -> Workflow:
    """Build the peak inference for one t, F or z map from SPM, FSL or nilearn.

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
        The unthresholded map.
    residuals
        The model's residual images, unless ``fwhm`` or ``covariance`` is given.
    df, mask
        Optional.

    Outputs
    -------
    peaks_files, summary_files, out_files
        As for :func:`init_second_level_wf`.
    """
    start = start_map(locals())
    return wire_map(start, name, command).check_first(start)
