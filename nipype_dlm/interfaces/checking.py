"""Checks of the p-values on the user's own data."""

from nipype.interfaces.base import traits

from .. import pipeline
from ..options import RULES
from .base import StepInterface
from .specs import (
    MethodInputSpec,
    TableOutputSpec,
)
from .trait_types import Images, option


class _CheckCalibrationInputSpec(MethodInputSpec):
    residuals = Images(desc="FitModel's residuals, or residual images such as res4d or Res_*.nii")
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
