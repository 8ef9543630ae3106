"""Peak inference from Python. It calls the same steps as the workflows, without the engine."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import AnalysisWarning, InputError
from .facts import Facts, merge
from .fields.covariance import NeighborhoodCovariance
from .fields.smoothness import Smoothness
from .inference.calibration import check_calibration
from .inference.clusters import add_clusters
from .inference.compare import add_comparison
from .inference.fdr import add_fdr
from .inference.fwe import add_fwe
from .inference.glm import fit_glm
from .inference.maps import MaskedImages, Space, StatMap
from .inference.noise import check_noise_source, choose_covariance, choose_smoothness
from .inference.peak_table import tabulate_peaks
from .inference.pvalues import add_peak_pvalues
from .io.atlas import Atlas, load_atlas
from .io.bids import selection
from .io.contrasts import names_several
from .io.design import build_design
from .io.images import open_images
from .io.masks import load_mask
from .io.nilearn_model import smoothing_of, unpack_model
from .io.stat_maps import open_map, read_map
from .io.subjects import read_subjects
from .options import Options
from .results import PeakResult, PeakResults, assemble
from .spelling import Spellings, errors_respelled, respell_messages, spellings_of


def peak_inference(
    images: Any,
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
    **options: Any,
) -> Any:
    """Fit a group model to contrast images, and give each peak of its map a p-value.

    Parameters
    ----------
    images
        Paths or nibabel images, a 4D stack, a glob, a text file of paths, or a BIDS derivatives
        folder.
    mask
        A path or an image, ``"gm"``, ``"brain"``, or ``"auto"`` (the default).
    design
        A table's path, a DataFrame, FSL's design.mat, or an array (used as it is). By default, a
        one-sample test.
    contrast
        A name, an expression, weights, or a design.con; a list or dict of them for several.
    formula
        Which of the table's columns to model, and how, such as ``"age + group"``.
    allow_extra_rows
        Leave out, with a warning, rows of the table that match no image.
    drop_incomplete
        Leave out, by name, subjects who lack a value in a modelled column.
    task, space, input_contrast, select
        Which maps to take from a BIDS folder; ``select`` holds any other entities.
    **options
        The command's options, such as ``two_sided=True`` or ``boundary="interior"``.

    Returns
    -------
    PeakResult or PeakResults
        The latter, a mapping by label, if several contrasts were asked for.

    Examples
    --------
    >>> result = peak_inference("sub-*_con.nii.gz", mask="mask.nii.gz")
    >>> result.peaks.query("significant")[["x_mm", "y_mm", "z_mm"]].to_numpy().tolist()
    [[-9.0, -6.0, 3.0]]
    """
    spellings = spellings_of(images, mask, design, *options.values())
    with errors_respelled(spellings):
        settings = Options.from_keywords(options)
        check_noise_source(True, None, settings)
        atlas = _atlas(settings)
        wanted = selection(task, space, input_contrast, select)
        opened = open_images(images, select=wanted, resample=settings.resample)
        model = build_design(
            opened.names, design, formula, contrast, allow_extra_rows, drop_incomplete
        )
        if len(model.images) < len(opened.names):
            opened = opened.keeping(model.images)
        requested = load_mask(mask, opened.grid)
        data, data_facts = read_subjects(opened, requested, settings.smooth, settings.n_procs)
        matrix = model.matrix.to_numpy()
        fits = fit_glm(data, matrix, model.contrasts, settings.null_value, settings.n_procs)
        del data
        noises: dict[MaskedImages, _Noise] = {}
        results = []
        for fit, own in zip(fits, model.facts, strict=True):
            residuals, df = fit.residuals, fit.stat_map.statistic.df[-1]
            if residuals not in noises:
                noises[residuals] = _Noise.of(residuals.space, residuals, df, None, settings)
            facts = merge(data_facts, own, fit.facts)
            noise = noises[residuals]
            results.append(
                _infer(fit.stat_map, noise, facts, settings, atlas, fit.effect, model.table)
            )
    _warn(results, spellings)
    return PeakResults(results) if len(results) > 1 or names_several(contrast) else results[0]


def peak_inference_from_map(
    stat_img: Any,
    df: Any = None,
    residuals: Any = None,
    fwhm: float | Sequence[float] | None = None,
    mask: Any = None,
    *,
    stat: str | None = None,
    **options: Any,
) -> PeakResult:
    """Give each peak of a t, F or z map that was fitted elsewhere a p-value.

    Parameters
    ----------
    stat_img
        The unthresholded map: a path or a nibabel image.
    df
        A number for t, a pair for F, or FSL's dof or tdof file. For a z map, those of the
        statistic that it was converted from. Not needed if the header has them.
    residuals
        The model's residual images, in any form that :func:`peak_inference` takes.
    fwhm
        Without residuals, and as a last resort: the noise's FWHM in mm, one or per axis.
    mask, **options
        As for :func:`peak_inference`.
    stat
        ``"t"``, ``"F"`` or ``"z"``, if neither the header, the file's name nor ``df`` says so.
    """
    spellings = spellings_of(stat_img, df, residuals, mask, *options.values())
    with errors_respelled(spellings):
        settings = Options.from_keywords(options)
        settings.check_for_fitted_map()
        check_noise_source(residuals is not None, fwhm, settings)
        atlas, source = _atlas(settings), open_map(stat_img, df, stat, residuals)
        stat_map, data, facts = read_map(source, mask, settings.n_procs)
        error_df = stat_map.statistic.df[-1] if stat_map.statistic.df else None
        result = _infer(
            stat_map,
            _Noise.of(stat_map.space, data, error_df, fwhm, settings),
            facts,
            settings,
            atlas,
        )
    _warn([result], spellings)
    return result


def peak_inference_from_model(
    second_level_model: Any,
    contrast: Any = None,
    *,
    first_level_contrast: Any = None,
    **options: Any,
) -> Any:
    """Peak inference for a fitted nilearn ``SecondLevelModel``.

    The model's own mask, smoothing and design matrix are used; no column is added.

    Parameters
    ----------
    contrast, **options
        As for :func:`peak_inference`. A matrix of weights is an F-test, as in nilearn.
    first_level_contrast
        As for nilearn's ``compute_contrast``, if the model was fitted to first-level models or
        to a table of maps.
    """
    if options.get("smooth"):
        raise InputError("Set smoothing_fwhm on the SecondLevelModel instead of giving smooth.")
    images, mask, design = unpack_model(second_level_model, first_level_contrast)
    found = peak_inference(images, options.pop("mask", mask), design, contrast, **options)
    if smoothing := smoothing_of(second_level_model):
        for result in found.values() if isinstance(found, PeakResults) else [found]:
            result.summary["model"]["smoothing_fwhm"] = smoothing
    return found


@dataclass(frozen=True, eq=False)
class _Noise:
    """What all the contrasts of a model share."""

    residuals: MaskedImages | None
    covariance: NeighborhoodCovariance
    smoothness: Smoothness | None
    facts: Facts

    @classmethod
    def of(
        cls,
        space: Space,
        residuals: MaskedImages | None,
        df: float | None,
        fwhm: Any,
        options: Options,
    ) -> "_Noise":
        covariance, facts = choose_covariance(space, residuals, df, fwhm, options)
        needed = options.needs_smoothness
        return cls(
            residuals,
            covariance,
            choose_smoothness(space, residuals, covariance) if needed else None,
            facts,
        )


def _infer(
    stat_map: StatMap,
    noise: _Noise,
    facts: Facts,
    options: Options,
    atlas: Atlas | None,
    effect: np.ndarray | None = None,
    design: Any = None,
) -> PeakResult:
    """The steps of ``workflows.inference.add_inference``, in the same order."""
    reports, clusters = [{"options": options.to_dict()}, facts, noise.facts], None
    options = stat_map.on_own_scale(options)

    def keep(table: Any, reported: Facts) -> Any:
        reports.append(reported)
        return table

    table = keep(*tabulate_peaks(stat_map, options))
    table = keep(*add_peak_pvalues(table, stat_map, noise.covariance, options))
    table = keep(*add_fdr(table, options.alpha))
    table = keep(*add_fwe(table, stat_map, noise.covariance, options))
    if noise.smoothness and options.compare:
        table = keep(*add_comparison(table, stat_map, noise.covariance, noise.smoothness, options))
    if noise.smoothness and options.cluster_threshold:
        table, clusters, footnote = add_clusters(table, stat_map, noise.smoothness, options)
        reports.append(footnote)
    if options.check_calibration:
        reports.append(check_calibration(stat_map, noise.residuals, noise.covariance, options))
    if atlas:
        table = keep(*atlas.add_regions(table))
    return assemble(
        stat_map,
        stat_map.gaussianized(),
        effect,
        table,
        noise.covariance,
        merge(*reports),
        design=design,
        clusters=clusters,
        _residuals=noise.residuals if options.save_residuals else None,
        _no_report=options.no_report,
    )


def _atlas(options: Options) -> Atlas | None:
    return None if options.atlas is None else load_atlas(options.atlas, options.atlas_labels)


def _warn(results: list[PeakResult], spellings: Spellings) -> None:
    for result in results:
        respell_messages(result.summary, spellings)
    for message in merge(*({"warnings": r.summary["warnings"]} for r in results))["warnings"]:
        warnings.warn(message, AnalysisWarning, stacklevel=3)
