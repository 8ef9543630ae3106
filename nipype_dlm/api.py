"""Peak inference from Python. It runs the pipeline's steps without Nipype's engine."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack, overload

from .design.contrasts import names_several
from .errors import AnalysisWarning, InputError
from .inputs.software.nilearn import smoothing_of, unpack_model
from .inputs.types import (
    ContrastSource,
    DesignSource,
    DfSource,
    ImagesSource,
    OneContrast,
    SeveralContrasts,
    Widths,
)
from .options import GroupOptions, ImageOptions, MapOptions, Options
from .outputs.result import messages_of
from .pipeline.arguments import Arguments, Start, start_group, start_one_map
from .pipeline.keywords import takes_options
from .pipeline.steps import check_first, results_of, run_steps, steps_for
from .pipeline.study import (
    PlannedAnalysis,
    has_several_inputs,
    in_study,
    join_analyses,
    plan_bids_study,
    plan_input_contrasts,
    run_analysis,
)
from .results import PeakResult, PeakResults, as_result
from .summary import merge
from .utils.files import PathLike


@overload
def peak_inference(
    images: ImagesSource,
    mask: ImagesSource | None = None,
    design: DesignSource | None = None,
    contrast: OneContrast | None = None,
    **options: Unpack[GroupOptions],
) -> PeakResult: ...
@overload
def peak_inference(
    images: ImagesSource,
    mask: ImagesSource | None = None,
    design: DesignSource | None = None,
    contrast: SeveralContrasts = ...,
    **options: Unpack[GroupOptions],
) -> PeakResults: ...
@overload
def peak_inference(
    images: ImagesSource,
    mask: ImagesSource | None = None,
    design: DesignSource | None = None,
    contrast: ContrastSource | None = None,
    **options: Unpack[GroupOptions],
) -> PeakResult | PeakResults: ...
@takes_options
def peak_inference(
    images: ImagesSource,
    mask: ImagesSource | None = None,
    design: DesignSource | None = None,
    contrast: ContrastSource | None = None,
    **options: Unpack[GroupOptions],
) -> PeakResult | PeakResults:
    """Fit a group model to contrast images, and give each peak of its map a p-value.

    Parameters
    ----------
    images
        Paths or nibabel images, a 4D stack, a glob, a text file of paths, or a BIDS derivatives
        folder. Surface maps (GIFTI, FreeSurfer, CIFTI) need a ``mesh``; nilearn's bring their own.
        Or a finished analysis, SPM.mat or a .gfeat, whose design, mask and contrasts are used.
    mask
        A path or an image, ``"gm"``, ``"brain"``, or ``"auto"`` (the default). On surfaces, a
        list gives one for each hemisphere.
    design
        A table's path, a DataFrame, FSL's design.mat, an FSGD file, or an array (used as it is).
        By default, a one-sample test.
    contrast
        A name, an expression, weights, or a .con, .mtx or .csv file; a list or dict for several.
        Of a finished analysis, also a contrast's name or number; by default, all of them.
    {options}

    Returns
    -------
    PeakResult or PeakResults
        The latter, a mapping by label, for a list or dict of contrasts, a file of several, or a
        list as ``input_contrast``.

    Raises
    ------
    InputError
        If the input cannot be analysed. The message names the cause and the fix.

    Examples
    --------
    >>> result = peak_inference("sub-*_con.nii.gz", mask="mask.nii.gz")
    >>> result.peaks.query("significant")[["x_mm", "y_mm", "z_mm"]].to_numpy().tolist()
    [[-9.0, -6.0, 3.0]]
    """
    arguments = locals() | options
    if has_several_inputs(arguments):
        return _analyse_study(plan_input_contrasts(arguments), arguments)
    return _one_or_several(_analyse(start_group(arguments)), contrast)


@takes_options
def peak_inference_from_bids(
    bids_dir: PathLike,
    derivatives: PathLike | Sequence[PathLike],
    model: PathLike | None = None,
    *,
    node: str | Sequence[str] | None = None,
    participant_label: str | Sequence[str] | None = None,
    mask: ImagesSource | None = None,
    design: DesignSource | None = None,
    contrast: ContrastSource | None = None,
    **options: Unpack[GroupOptions],
) -> PeakResults:
    """Analyse a whole BIDS study, with one family-wise correction over all its contrasts.

    Parameters
    ----------
    bids_dir
        The raw dataset, with its participants.tsv.
    derivatives
        The folder of first-level maps, from FitLins, nilearn or HALFpipe; or several folders.
    model
        A BIDS Stats Model, whose Dataset nodes are run. Without one, the mean of every first-level
        contrast is tested, by task and session.
    node, participant_label
        Only these Dataset nodes; only these people.
    mask
        As for :func:`peak_inference`. It takes the place of a model's own.
    design, contrast
        A table in place of participants.tsv; and what to test in place of the mean.
    {options}

    Returns
    -------
    PeakResults
        An analysis that is refused gives a warning with the cause, and is listed in ``refused``.

    Raises
    ------
    InputError
        If the model has what is not supported, or if no analysis can be done.
    """
    arguments = locals() | options
    return _analyse_study(plan_bids_study(arguments), arguments)


@takes_options
def peak_inference_from_map(
    stat_img: ImagesSource,
    df: DfSource | None = None,
    residuals: ImagesSource | None = None,
    fwhm: Widths | None = None,
    mask: ImagesSource | None = None,
    *,
    stat: str | None = None,
    **options: Unpack[MapOptions],
) -> PeakResult:
    """Give each peak of a t, F or z map that was fitted elsewhere a p-value.

    Parameters
    ----------
    stat_img
        The unthresholded map: a path or an image, or a list of its two hemispheres.
    df
        A number for t, a pair for F, or FSL's dof or tdof file. For a z map, those of the
        statistic that it was converted from. Not needed if the header has them.
    residuals
        The model's residual images, in any form that :func:`peak_inference` takes.
    fwhm
        Without residuals, and as a last resort: the noise's FWHM in mm, one or per axis.
    mask
        As for :func:`peak_inference`.
    stat
        ``"t"``, ``"F"``, ``"z"`` or FreeSurfer's ``"sig"``, if neither the header, the file's name
        nor ``df`` says so.
    {options}

    Returns
    -------
    PeakResult
        It has no effect image and no design.

    Raises
    ------
    InputError
        If the input cannot be analysed. The message names the cause and the fix.
    """
    (result,) = _analyse(start_one_map(locals() | options))
    return result


@overload
def peak_inference_from_model(
    second_level_model: object,
    contrast: OneContrast | None = None,
    *,
    first_level_contrast: OneContrast | None = None,
    mask: ImagesSource | None = None,
    **options: Unpack[ImageOptions],
) -> PeakResult: ...
@overload
def peak_inference_from_model(
    second_level_model: object,
    contrast: SeveralContrasts,
    *,
    first_level_contrast: OneContrast | None = None,
    mask: ImagesSource | None = None,
    **options: Unpack[ImageOptions],
) -> PeakResults: ...
@takes_options
def peak_inference_from_model(
    second_level_model: object,
    contrast: OneContrast | SeveralContrasts | None = None,
    *,
    first_level_contrast: OneContrast | None = None,
    mask: ImagesSource | None = None,
    **options: Unpack[ImageOptions],
) -> PeakResult | PeakResults:
    """Test the peaks of a fitted nilearn model, with its own smoothing and design matrix.

    Parameters
    ----------
    second_level_model
        A fitted ``SecondLevelModel``. No column is added to its design.
    contrast
        As for :func:`peak_inference`. A matrix of weights is an F-test, as in nilearn.
    first_level_contrast
        As for nilearn's ``compute_contrast``, if the model was fitted to first-level models or
        to a table of maps.
    mask
        As for :func:`peak_inference`; by default, the model's own.
    {options}

    Returns
    -------
    PeakResult or PeakResults
        The latter, a mapping by label, for a list or dict of contrasts.

    Raises
    ------
    InputError
        If the model is not fitted or cannot be analysed, or if ``smooth`` is given.
    """
    if options.get("smooth"):
        raise InputError("Set smoothing_fwhm on the SecondLevelModel instead of giving smooth.")
    images, models_mask, design = unpack_model(second_level_model, first_level_contrast)
    mask = models_mask if mask is None else mask
    given = {"images": images, "mask": mask, "design": design, "contrast": contrast}
    products, checked = start_group(given | options)
    if smoothing := smoothing_of(second_level_model):
        summary = merge(products.summary, {"model": {"smoothing_fwhm": smoothing}})
        products = replace(products, summary=summary)
    return _one_or_several(_analyse(Start(products, checked)), contrast)


def _analyse(start: Start) -> list[PeakResult]:
    check_first(*start)
    states = run_steps(steps_for(start.products), *start)
    results = list(map(as_result, results_of(states, start.options)))
    _warn(messages_of([result.summary for result in results], "warnings"))
    return results


def _analyse_study(planned: list[PlannedAnalysis], arguments: Arguments) -> PeakResults:
    by_analysis, outcomes = zip(*map(run_analysis, planned), strict=True)
    study = join_analyses(outcomes, Options.among(arguments).alpha)
    results = [as_result(result) for own in by_analysis for result in in_study(own, study, None)]
    _warn(messages_of([result.summary for result in results], "warnings"))
    _warn([str(study.refusal)] if study.refusals else [])
    return PeakResults(results)


def _warn(messages: list[str]) -> None:
    for message in messages:
        # Past two of our functions, the public one and its decorator lies the user's own line.
        warnings.warn(message, AnalysisWarning, stacklevel=5)


def _one_or_several(
    results: list[PeakResult], contrast: ContrastSource | None
) -> PeakResult | PeakResults:
    return PeakResults(results) if len(results) > 1 or names_several(contrast) else results[0]
