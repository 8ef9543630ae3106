"""From a map that was fitted elsewhere to a table of peaks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from nipype import Workflow

from ..files import PathLike
from ..interfaces import LoadStatMap
from ..options import Options
from ..spelling import spellings_of
from .inference import add_inference, input_node, step_node


def init_stat_map_wf(
    stat_img: Any = None,
    df: Any = None,
    residuals: Any = None,
    fwhm: float | Sequence[float] | None = None,
    mask: Any = None,
    *,
    stat: str | None = None,
    out_dir: PathLike | None = None,
    command: str | None = None,
    name: str = "stat_map_wf",
    **options: Any,
) -> Workflow:
    """Build the peak inference for one t, F or z map from SPM, FSL or nilearn.

    Parameters
    ----------
    stat_img, df, residuals, mask
        As for :func:`nipype_dlm.peak_inference_from_map`. They may be connected to ``inputnode``
        instead.
    fwhm, stat, **options
        As for :func:`nipype_dlm.peak_inference_from_map`.
    out_dir, command, name
        As for :func:`init_second_level_wf`.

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
    settings = Options.from_keywords(options)
    settings.check_for_fitted_map()
    spellings = spellings_of(stat_img, df, residuals, mask, *options.values())
    workflow = Workflow(name=name)
    inputnode = input_node(stat_img=stat_img, df=df, residuals=residuals, mask=mask)
    load = step_node(
        LoadStatMap, "load_map", settings, stat=stat and {"f": "F"}.get(stat.lower(), stat.lower())
    )
    widths = None if fwhm is None else np.ravel(fwhm).astype(float).tolist()
    add_inference(workflow, load, settings, out_dir, {"command": command}, spellings, widths)
    workflow.connect([
        (inputnode, load, [("stat_img", "stat_file"), ("df", "df"),
                           ("residuals", "residuals"), ("mask", "mask")]),
    ])  # fmt: skip
    return workflow
