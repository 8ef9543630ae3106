"""The noise covariance."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from ..errors import InputError
from ..fields.covariance import NeighborhoodCovariance
from ..inference.maps import MaskedImages, Space
from ..inference.noise import choose_covariance
from ..io.images import open_volume
from ..io.masks import load_mask
from ..io.outputs import STACK_SUFFIX, load_stack
from ..io.stat_maps import open_residuals, read_residuals
from ..options import ESTIMATORS, RULES
from .base import Images, Source, Step, StepOutputSpec, ThreadedInputSpec, is_mask_file


def load_residuals(sources: list[Any] | None, mask: Any, n_threads: int) -> MaskedImages | None:
    """From an earlier node's working file, or from images."""
    if sources is None:
        return None
    if str(sources[0]).endswith(STACK_SUFFIX):
        return load_stack(sources[0])
    images = open_residuals(sources)
    return read_residuals(images, load_mask(mask, images.grid).inside, n_threads)


def _is_covariance_file(value: Any) -> bool:
    return value not in ESTIMATORS


class ResidualsInputSpec(ThreadedInputSpec):
    residuals = Images(desc="FitModel's residuals, or residual images such as res4d or Res_*.nii")
    mask_file = Source(
        is_mask_file, desc="the mask; by default, the voxels where the residuals vary"
    )


def residuals_and_space(step: Step) -> tuple[MaskedImages | None, Space]:
    """What the inputs of :class:`ResidualsInputSpec` name."""
    mask = step._given("mask_file")
    residuals = load_residuals(step._given("residuals"), mask, step.inputs.num_threads)
    if residuals is not None:
        return residuals, residuals.space
    if mask is None:
        raise InputError(f"{type(step).__name__} needs residuals or, failing that, a mask_file.")
    file, values = open_volume(mask, "the mask")
    return None, Space(values > 0, file.grid.affine)


def load_covariance(step: Step) -> NeighborhoodCovariance:
    """What a step's covariance_file holds."""
    return NeighborhoodCovariance.load(step.inputs.covariance_file)


class _EstimateCovarianceInputSpec(ResidualsInputSpec):
    df = traits.Float(desc="the residual degrees of freedom; by default, the residuals' rank")
    covariance = Source(_is_covariance_file, desc=RULES["covariance"].help)
    fwhm = traits.Union(
        traits.Float, traits.List(traits.Float), desc="without residuals: the noise's FWHM in mm"
    )


class _EstimateCovarianceOutputSpec(StepOutputSpec):
    covariance_file = File(exists=True, desc="the neighbourhood covariance, as JSON")
    rho = traits.List(traits.Float, desc="the correlation of adjacent voxels along each axis")


class EstimateCovariance(Step):
    """Estimate how a voxel's noise correlates with its neighbours', corrected for bias.

    >>> result = EstimateCovariance(residuals="res4d.nii.gz", mask_file="mask.nii.gz", df=11).run()
    >>> [round(rho, 1) for rho in result.outputs.rho]
    [0.7, 0.7, 0.7]
    """

    input_spec = _EstimateCovarianceInputSpec
    output_spec = _EstimateCovarianceOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        residuals, space = residuals_and_space(self)
        df, fwhm = self._given("df"), self._given("fwhm")
        covariance, facts = choose_covariance(space, residuals, df, fwhm, self._options)
        return {
            "covariance_file": covariance.save(folder / "covariance.json"),
            "rho": covariance.rho.tolist(),
            "facts": self._facts(facts),
        }
