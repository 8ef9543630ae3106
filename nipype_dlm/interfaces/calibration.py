"""The check of the p-values on the user's own residuals."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from ..inference.calibration import check_calibration
from ..options import RULES
from .base import Images, option
from .noise import load_covariance, load_residuals
from .peaks import MethodInputSpec, PeaksStep


class _CheckCalibrationInputSpec(MethodInputSpec):
    residuals = Images(desc="FitModel's residuals, or residual images such as res4d or Res_*.nii")
    check_calibration = traits.Int(mandatory=True, desc=RULES["check_calibration"].help)
    calibration_null = option("calibration_null")


class CheckCalibration(PeaksStep):
    """Count the small p-values of null maps made from the residuals. The table passes through.

    >>> step = CheckCalibration(stat_file="tstat1.nii.gz", df=11, peaks_file="tested.tsv")
    >>> step.inputs.residuals, step.inputs.covariance_file = "res4d.nii.gz", "covariance.json"
    >>> step.run(mask_file="mask.nii.gz", check_calibration=20).outputs.facts["calibration"]["null"]
    'flips'
    """

    input_spec = _CheckCalibrationInputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        table, stat_map, options, described = self._peaks()
        residuals = load_residuals(self._given("residuals"), self._given("mask_file"), 1)
        facts = check_calibration(stat_map, residuals, load_covariance(self), options)
        return self._outputs_of(folder, table, described, facts)
