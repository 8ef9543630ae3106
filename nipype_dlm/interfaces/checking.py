"""Checks of the p-values on the user's own data."""

from nipype.interfaces.base import traits

from .. import pipeline
from ..options import RULES
from .base import StepInterface, StepOutputSpec
from .specs import (
    FlippingInputSpec,
    MethodInputSpec,
    TableOutputSpec,
)
from .trait_types import Images, Source, option


class _CheckCalibrationInputSpec(MethodInputSpec):
    residuals = Images(desc="FitModel's residuals, or residual images such as res4d or Res_*.nii")
    model_file = Source(desc="the contrast's model from FitModel, for flips that suit any design")
    effect_file = Source(desc="its effect map from FitModel, for the same")
    check_calibration = traits.Int(mandatory=True, desc=RULES["check_calibration"].help)
    calibration_null = option("calibration_null")


class CheckCalibration(StepInterface):
    """Count the small p-values of null maps made from the residuals. The table passes through.

    >>> step = CheckCalibration(stat_file="tstat1.nii.gz", df=11, peaks_file="tested.tsv")
    >>> step.inputs.residuals, step.inputs.covariance_file = "res4d.nii.gz", "covariance.json"
    >>> step.run(mask_file="mask.nii.gz", check_calibration=20).outputs.facts["calibration"]["null"]
    'flips'
    """

    step = pipeline.calibration
    input_spec = _CheckCalibrationInputSpec
    output_spec = TableOutputSpec


class _CheckAssumptionsInputSpec(FlippingInputSpec):
    covariance_file = Source(mandatory=True, desc="the covariance from EstimateCovariance")
    rtol = option("rtol")


class CheckAssumptions(StepInterface):
    """Estimate, from 200 sign flips, the true family-wise error of the default method.

    >>> from nipype_dlm import interfaces
    >>> design = interfaces.BuildDesign(in_files="sub-*_con.nii.gz", design="participants.tsv")
    >>> fit = interfaces.FitModel(in_files="sub-*_con.nii.gz", mask_file="mask.nii.gz")
    >>> fit = fit.run(design_file=design.run(contrast="age").outputs.design_file).outputs
    >>> step = CheckAssumptions(stat_file=fit.stat_files[0], model_file=fit.model_files[0])
    >>> step.inputs.effect_file = fit.effect_files[0]
    >>> step.inputs.residuals = fit.residuals
    >>> step.run(covariance_file="covariance.json").outputs.facts["assumption_check"]["passed"]
    True
    """

    step = pipeline.assumptions
    input_spec = _CheckAssumptionsInputSpec
    output_spec = StepOutputSpec
