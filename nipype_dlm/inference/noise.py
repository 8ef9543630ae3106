"""The noise's covariance for an analysis: estimated, assumed or given."""

import os
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..facts import Facts
from ..fields.correlation import lag_sums, residual_basis
from ..fields.covariance import NeighborhoodCovariance, estimate
from ..fields.local import with_classes
from ..fields.smoothness import Smoothness, estimate_smoothness
from ..options import ESTIMATORS, Options
from .maps import MaskedImages, Space

_FEW_PAIRS_PER_DF = 2000
_FEW_DF_FOR_LOCAL = 15
_LARGE_REPAIR = 0.02


def choose_covariance(
    space: Space,
    residuals: MaskedImages | None,
    df: float | None,
    fwhm: float | Sequence[float] | None,
    options: Options,
) -> tuple[NeighborhoodCovariance, Facts]:
    """From whichever source there is. Without ``df``, the residuals' rank serves."""
    check_noise_source(residuals is not None, fwhm, options)
    if options.covariance not in ESTIMATORS:
        return _given(options.covariance, space)
    if residuals is None:
        return _assumed(fwhm, space)
    return _estimated(residuals, df or residual_basis(residuals.stack).shape[1], options)


def choose_smoothness(
    space: Space, residuals: MaskedImages | None, covariance: NeighborhoodCovariance | None
) -> Smoothness:
    """From the residuals if there are any, else from the covariance."""
    if residuals is None:
        if covariance is None:
            raise InputError("The smoothness needs the model's residuals or a covariance.")
        return Smoothness.uniform(covariance.rho, space.lattice.mask)
    if residual_basis(residuals.stack).shape[1] <= space.lattice.ndim:
        raise InputError(
            f"SPM's smoothness estimate needs more than {space.lattice.ndim} degrees of freedom. "
            "Add subjects, or leave out --compare and --cluster-threshold."
        )
    return estimate_smoothness(residuals.stack, space.lattice.mask)


def check_noise_source(has_residuals: bool, fwhm: object, options: Options) -> None:
    """Refuse, before any work, a noise that is described twice or not at all."""
    given = options.covariance not in ESTIMATORS
    if fwhm is not None and (has_residuals or given):
        raise InputError("Give only one of the residuals, an FWHM and a saved covariance.")
    if fwhm is None and not (has_residuals or given):
        raise InputError(
            "The noise covariance needs the model's residuals: give --residuals. Failing that, "
            "give a saved --covariance or, as a last resort, --fwhm."
        )
    if not has_residuals and (options.check_calibration or options.covariance == "local"):
        raise InputError("A local covariance and a calibration check need --residuals.")
    if given and isinstance(options.covariance, str):
        if not os.path.exists(options.covariance):
            raise InputError(
                f"The covariance {options.covariance} is not a file, nor one of "
                f"{', '.join(ESTIMATORS)}."
            )
        NeighborhoodCovariance.load(options.covariance)


def _estimated(
    residuals: MaskedImages, df: float, options: Options
) -> tuple[NeighborhoodCovariance, Facts]:
    space, isotropic = residuals.space, options.covariance == "isotropic"
    sums, pairs = lag_sums(residuals.stack, space.lattice.mask, options.n_procs)
    covariance, warnings = estimate(sums, pairs, df, isotropic), []
    if options.covariance == "local":
        covariance = with_classes(covariance, residuals.stack, space.lattice.mask, options.n_procs)
        if not covariance.classes:
            warnings.append("The mask is too small for a local covariance, so one serves it all.")
        elif df < _FEW_DF_FOR_LOCAL:
            warnings.append(
                f"With {df:g} degrees of freedom a local covariance follows its own noise, which "
                "makes small p-values a little too small. Use the stationary estimate."
            )
    if covariance.info["n_pairs"] * df < _FEW_PAIRS_PER_DF:
        warnings.append(
            f"The noise covariance rests on only {covariance.info['n_pairs']} pairs of voxels. "
            "Estimate it in a larger mask, and give that file as --covariance."
        )
    if covariance.info["repair"] > _LARGE_REPAIR:
        warnings.append(
            f"The estimated noise correlations had to change by up to "
            f"{covariance.info['repair']:.3f} to form a covariance. The mask may be too small or "
            "the smoothness too uneven, and the p-values inexact."
        )
    if isotropic and np.ptp(space.voxel_size) > 0.01 * space.voxel_size.max():
        warnings.append(
            "The isotropic estimate counts distances in voxels, but these voxels are not cubes. "
            "Use the stationary estimate."
        )
    return covariance, {"warnings": warnings}


def _assumed(
    fwhm: float | Sequence[float] | None, space: Space
) -> tuple[NeighborhoodCovariance, Facts]:
    """From the noise's FWHM in mm: one number, or one per axis of the image."""
    try:
        widths = np.ravel(np.asarray(fwhm, float))
    except ValueError:
        raise InputError(
            f"fwhm must be one number, or one per axis, in mm, not {fwhm!r}."
        ) from None
    if len(widths) == 3:
        widths = widths[space.lattice.axes]
    warning = (
        "The noise covariance was assumed from an FWHM, not estimated. Real noise is not Gaussian "
        "in shape, so these p-values can be off severalfold. Give the residuals if at all possible."
    )
    covariance = NeighborhoodCovariance.from_fwhm(widths, space.voxel_size)
    return covariance, {"warnings": [warning], "inputs": {"fwhm_mm": widths.tolist()}}


def _given(
    source: NeighborhoodCovariance | str, space: Space
) -> tuple[NeighborhoodCovariance, Facts]:
    covariance = NeighborhoodCovariance.load(source) if isinstance(source, str) else source
    if not isinstance(covariance, NeighborhoodCovariance):
        raise InputError("covariance must name an estimator or a file, or be a covariance object.")
    if covariance.ndim != space.lattice.ndim:
        raise InputError(
            f"{source if isinstance(source, str) else 'The covariance'} is {covariance.ndim}D, but "
            f"the mask is {space.lattice.ndim}D. Give a covariance made for these data."
        )
    warning = (
        "The noise covariance was given, not estimated in this run. The p-values hold only if it "
        "describes these data on this grid; an assumed Gaussian shape can put them off severalfold."
    )
    inputs = {"covariance": os.path.abspath(source)} if isinstance(source, str) else {}
    return covariance, {"warnings": [warning], "inputs": inputs, "covariance_given": True}
