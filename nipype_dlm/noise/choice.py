"""The noise's covariance for an analysis: estimated, assumed or given."""

from os.path import abspath
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike

from ..domains.domain import Domain
from ..domains.lattice import Lattice, as_lattice
from ..domains.surface import SurfaceDomain
from ..errors import InputError
from ..model.study import Residuals
from ..options import ESTIMATORS, MOST_FWHM, Method, Options
from ..summary import InputsRecord, Summary
from ..utils.files import is_file
from .covariance import NeighborhoodCovariance, estimate
from .lags import lag_sums, residual_basis
from .noise_model import FOR_THEORY, NoiseModel
from .smoothness import Smoothness, estimate_smoothness
from .surface_noise import FEW_PAIRS_PER_DF, SurfaceCovariance, estimate_on_surface, load_covariance

_FEW_DF_FOR_LOCAL = 15
_LARGE_REPAIR = 0.02
# Voxels count as cubes if their sides differ by no more than this share.
_CUBE_TOLERANCE = 0.01


def choose_noise(
    domain: Domain,
    residuals: Residuals | None,
    fwhm: ArrayLike | None,
    options: Annotated[Options, "covariance", "n_procs"],
) -> tuple[NoiseModel, Summary]:
    """Estimate the noise's covariance from residuals, assume it from an FWHM, or load it.

    Parameters
    ----------
    domain
        The voxels or vertices of the analysis.
    residuals
        The model's, if there are any.
    fwhm : float or three floats, optional
        The noise's smoothness in mm, as a last resort.
    options
        ``covariance`` names an estimator, or is a saved covariance.

    Returns
    -------
    noise : NoiseModel
        The covariance, on this domain.
    summary : Summary
        Where it came from, with its warnings.

    Raises
    ------
    InputError
        If there is no source, an FWHM beside another, or one that does not suit the domain.
    """
    check_noise_source(residuals is not None, fwhm, options)
    if options.covariance not in ESTIMATORS:
        return _given(options.covariance, domain)
    if isinstance(domain, SurfaceDomain):
        if residuals is None:
            raise no_fwhm_on_surfaces()
        covariance, summary = estimate_on_surface(residuals.stack, domain, _df_of(residuals))
        return NoiseModel(covariance, domain), summary
    lattice = as_lattice(domain, "This covariance")
    if residuals is None:
        return _assumed(fwhm, lattice)
    df = _df_of(residuals)
    totals = lag_sums(residuals.stack, lattice.box, options.n_procs)
    noise = NoiseModel(estimate(totals, df, options.covariance == "isotropic"), lattice)
    if options.covariance == "local":
        noise = noise.with_classes(residuals.stack, df, options.n_procs, FOR_THEORY)
    return noise, {"warnings": _caveats(noise.on_lattice, lattice, options)}


def choose_smoothness(
    domain: Domain,
    residuals: Residuals | None,
    noise: NoiseModel | None,
    calibrated: bool | None = None,
    method: Method | None = None,
) -> Smoothness:
    """Estimate the noise's smoothness as SPM does, for random field theory.

    Parameters
    ----------
    domain
        A lattice of voxels.
    residuals
        The model's, if there are any.
    noise
        Failing those, its correlations of adjacent voxels serve.
    calibrated, method
        Null maps will follow if the first is true or the second is "flips". They can do without
        the smoothness, so it is then unknown where it would be refused.

    Returns
    -------
    Smoothness

    Raises
    ------
    InputError
        For a mesh, for too few degrees of freedom, or without either source.
    """
    try:
        lattice = as_lattice(domain, "SPM's smoothness")
        if residuals is not None:
            check_smoothness_df(_df_of(residuals), lattice.ndim)
            return estimate_smoothness(residuals.stack, lattice.box)
        if noise is None:
            raise InputError("The smoothness needs the model's residuals or a covariance.")
        return Smoothness.uniform(noise.on_lattice.rho, lattice.box)
    except InputError:
        if not calibrated and method != "flips":
            raise
        return Smoothness.unknown(domain.n_voxels)


def check_smoothness_df(df: float, ndim: int) -> None:
    """Refuse residuals that are too few for SPM's estimate."""
    if df <= ndim:
        raise InputError(
            f"SPM's smoothness estimate needs more than {ndim} degrees of freedom. "
            "Add subjects, or leave out --compare and --cluster-threshold."
        )


def check_noise_source(has_residuals: bool, fwhm: object, options: Options) -> None:
    """Refuse, before any work, a noise that is described twice or not at all."""
    given = options.covariance not in ESTIMATORS
    if fwhm is not None and (has_residuals or given):
        raise InputError("Give only one of the residuals, an FWHM and a saved covariance.")
    if fwhm is None and not (has_residuals or given):
        raise InputError(
            "The noise covariance needs the model's residuals: give --residuals. Failing that, "
            "give a saved --covariance or, for a volume and as a last resort, --fwhm."
        )
    if not has_residuals and options.covariance == "local":
        raise InputError("The classes of a local covariance need --residuals.")
    if given and isinstance(options.covariance, str):
        if not is_file(options.covariance):
            raise InputError(
                f"The covariance {options.covariance} is not a file, nor one of "
                f"{', '.join(ESTIMATORS)}."
            )
        load_covariance(options.covariance)


def no_fwhm_on_surfaces() -> InputError:
    """Make the refusal of an FWHM for data on a surface."""
    return InputError(
        "An FWHM does not say how the vertices of a mesh correlate. Give --residuals instead."
    )


def _df_of(residuals: Residuals) -> float:
    """Return their degrees of freedom or, if those are not known, their rank."""
    return residuals.df or residual_basis(residuals.stack).shape[1]


def _caveats(covariance: NeighborhoodCovariance, lattice: Lattice, options: Options) -> list[str]:
    """The warnings that an estimate calls for."""
    df = covariance.info["df"]
    warnings = []
    if options.covariance == "local" and not covariance.classes:
        warnings.append("The mask is too small for a local covariance, so one serves it all.")
    if covariance.classes and df < _FEW_DF_FOR_LOCAL:
        warnings.append(
            f"With {df:g} degrees of freedom a local covariance follows its own noise, which "
            "makes small p-values a little too small. Use the stationary estimate."
        )
    if covariance.info["n_pairs"] * df < FEW_PAIRS_PER_DF:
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
    are_cubes = np.ptp(lattice.voxel_size) <= _CUBE_TOLERANCE * lattice.voxel_size.max()
    if options.covariance == "isotropic" and not are_cubes:
        warnings.append(
            "The isotropic estimate counts distances in voxels, but these voxels are not cubes. "
            "Use the stationary estimate."
        )
    return warnings


def _assumed(fwhm: ArrayLike | None, lattice: Lattice) -> tuple[NoiseModel, Summary]:
    """From the noise's FWHM in mm: one number, or one per axis of the image."""
    widths = np.ravel(np.asarray(fwhm, float))
    for width in widths:
        if not 0 <= width <= MOST_FWHM:
            raise InputError(f"The FWHM must be from 0 to {MOST_FWHM} mm, not {width:g}.")
    if len(widths) == 3:
        widths = widths[lattice.axes]
    warning = (
        "The noise covariance was assumed from an FWHM, not estimated. Real noise is not Gaussian "
        "in shape, so these p-values can be off severalfold. Give the residuals if at all possible."
    )
    noise = NoiseModel(NeighborhoodCovariance.from_fwhm(widths, lattice.voxel_size), lattice)
    return noise, {"warnings": [warning], "inputs": {"fwhm_mm": widths.tolist()}}


def _given(source: object, domain: Domain) -> tuple[NoiseModel, Summary]:
    """From a saved covariance's path, or the object itself."""
    covariance = load_covariance(source) if isinstance(source, str) else source
    if not isinstance(covariance, NeighborhoodCovariance | SurfaceCovariance):
        raise InputError("covariance must name an estimator or a file, or be a covariance object.")
    noise = NoiseModel(covariance, domain)
    if isinstance(domain, Lattice) and noise.on_lattice.ndim != domain.ndim:
        name = source if isinstance(source, str) else "The covariance"
        raise InputError(
            f"{name} is {noise.on_lattice.ndim}D, but "
            f"the mask is {domain.ndim}D. Give a covariance made for these data."
        )
    warning = (
        "The noise covariance was given, not estimated in this run. The p-values hold only if it "
        "describes these data on this grid; an assumed Gaussian shape can put them off severalfold."
    )
    inputs: InputsRecord = {"covariance": abspath(source)} if isinstance(source, str) else {}
    return noise, {"warnings": [warning], "inputs": inputs, "covariance_given": True}
