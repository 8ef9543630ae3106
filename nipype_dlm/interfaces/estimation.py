"""The noise's covariance and smoothness."""

from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec, traits

from .. import pipeline
from ..domains.lattice import as_lattice
from ..options import RULES
from ..steps import Products
from .base import (
    Outputs,
    StepInterface,
    StepOutputSpec,
    ThreadedInputSpec,
)
from .trait_types import Images, Source, is_covariance_file, is_mask_file, mesh_trait


class _ResidualsInputSpec(ThreadedInputSpec):
    residuals = Images(desc="FitModel's residuals, or residual images such as res4d or Res_*.nii")
    mask_file = Source(
        is_mask_file, desc="the mask; by default, the voxels where the residuals vary"
    )
    contrast_residuals = Source(desc="FitModel's output of that name: one estimate per contrast")


class _EstimateCovarianceInputSpec(_ResidualsInputSpec):
    df = traits.Float(desc="the residual degrees of freedom; by default, the residuals' rank")
    contrast_facts = traits.List(traits.Dict, hash_files=False, desc="each contrast's facts so far")
    mesh = mesh_trait()
    covariance = Source(is_covariance_file, desc=RULES["covariance"].help)
    fwhm = traits.Union(
        traits.Float, traits.List(traits.Float), desc="without residuals: the noise's FWHM in mm"
    )


class _EstimateCovarianceOutputSpec(StepOutputSpec):
    covariance_file = File(exists=True, desc="the neighbourhood covariance, as JSON")
    covariance_files = traits.List(File(exists=True), desc="one for each of contrast_residuals")
    contrast_facts = traits.List(traits.Dict, desc="each contrast's facts so far")
    rho = traits.List(traits.Float, desc="the correlation of adjacent voxels along each axis")


class EstimateCovariance(StepInterface):
    """Estimate how a voxel's noise correlates with its neighbours', corrected for bias.

    >>> result = EstimateCovariance(residuals="res4d.nii.gz", mask_file="mask.nii.gz", df=11).run()
    >>> [round(rho, 1) for rho in result.outputs.rho]
    [0.7, 0.7, 0.7]
    """

    step = pipeline.covariance
    input_spec = _EstimateCovarianceInputSpec
    output_spec = _EstimateCovarianceOutputSpec

    def other_outputs(self, states: list[Products], folder: Path) -> Outputs:
        noise = states[0].noise
        assert noise is not None
        return {"rho": noise.covariance.rho.tolist()}


class _EstimateSmoothnessInputSpec(_ResidualsInputSpec):
    covariance_file = Source(desc="without residuals: a covariance to take the smoothness from")
    covariance_files = Source(desc="the same, for each contrast")


class _EstimateSmoothnessOutputSpec(TraitedSpec):
    smoothness_file = File(exists=True, desc="for CompareMethods and ClusterTable")
    smoothness_files = traits.List(File(exists=True), desc="one for each of contrast_residuals")
    fwhm_mm = traits.List(traits.Float, desc="SPM's estimate of the FWHM along each axis")


class EstimateSmoothness(StepInterface):
    """Measure the noise's smoothness as SPM and FMRISTAT do.

    >>> result = EstimateSmoothness(residuals="res4d.nii.gz", mask_file="mask.nii.gz").run()
    >>> [round(fwhm) for fwhm in result.outputs.fwhm_mm]
    [7, 7, 7]
    """

    step = pipeline.smoothness
    input_spec = _EstimateSmoothnessInputSpec
    output_spec = _EstimateSmoothnessOutputSpec

    def other_outputs(self, states: list[Products], folder: Path) -> Outputs:
        first = states[0]
        assert first.smoothness is not None
        assert first.domain is not None
        voxel_size = as_lattice(first.domain, "SPM's smoothness").voxel_size
        return {"fwhm_mm": (first.smoothness.fwhm * voxel_size).tolist()}
