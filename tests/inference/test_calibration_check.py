"""The check of the p-values of a fitted map, and the local covariance."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from brute_flips import residuals_of
from studies import assert_same_peaks, said, smooth_noise, without_effects

import nipype_dlm as dlm

TWO_OF_FOUR_MEANS = (np.eye(4).repeat(5, 0), np.eye(4)[:2])


def stack_of(fields):
    return nib.Nifti1Image(np.moveaxis(fields, 0, -1), np.eye(4))


def ratios(result, part="all"):
    check = result.summary["calibration"][part]
    return check["share"][0] / 0.05, check["se"][0] / 0.05


def as_fitted_map(fields, matrix=None, contrast=None):
    """What another program would have left of a study: its map, no df, and its residuals."""
    matrix = np.ones((len(fields), 1)) if matrix is None else matrix
    quick = {"flips": 0, "rtol": 0.5, "no_effect_correction": True}
    fit = dlm.peak_inference(stack_of(fields), None, matrix, contrast, **quick)
    residuals = residuals_of(matrix, fields.reshape(len(fields), -1)).reshape(fields.shape)
    return fit.stat_img, None, stack_of(residuals)


@pytest.mark.parametrize(
    ("model", "options"),
    [((), {"two_sided": True}), (TWO_OF_FOUR_MEANS, {}), ((), {"covariance": "local"})],
)
@pytest.mark.slow
def test_well_behaved_noise_is_calibrated(model, options):
    fitted = as_fitted_map(smooth_noise(20, (30, 30, 30), 0.9), *model)
    result = dlm.peak_inference_from_map(*fitted, check_calibration=100, rtol=0.05, **options)
    ratio, se = ratios(result)
    assert abs(ratio - 1) < 3.5 * se < 0.2
    assert "too small" not in said(result)


@pytest.mark.slow
def test_wrong_p_values_are_caught_and_shown():
    fitted = as_fitted_map(smooth_noise(20, (24, 24, 24), 0.6))
    result = dlm.peak_inference_from_map(
        *fitted, method="adlm", check_calibration=30, accept="method-misfit"
    )
    assert "The p-values are too small for these data" in said(result)
    assert "Calibration on these data" in result._repr_html_()


def test_impossible_checks_are_refused(study, baseline):
    with pytest.raises(dlm.InputError, match="is for a fitted map"):
        dlm.peak_inference(study.paths, check_calibration=10)
    with pytest.raises(dlm.InputError, match="need --residuals"):
        dlm.peak_inference_from_map(baseline.stat_img, fwhm=6, check_calibration=10)


@pytest.mark.slow
def test_a_local_covariance_follows_uneven_smoothness(cli):
    rough, smooth = smooth_noise(30, (64, 24, 24), 0.7), smooth_noise(30, (64, 24, 24), 2, seed=1)
    blend = np.linspace(0, np.pi / 2, 64)[:, None, None]
    fields = np.cos(blend) * rough + np.sin(blend) * smooth
    fitted = as_fitted_map(fields)
    pooled, local = (
        dlm.peak_inference_from_map(*fitted, covariance=kind, check_calibration=150)
        for kind in ("stationary", "local")
    )
    assert "Try --covariance local" in said(pooled)
    for part in ("smoothest_third", "roughest_third"):
        assert ratios(local, part)[0] == pytest.approx(1, abs=0.1)
    nib.save(stack_of(fields), "stack.nii")
    words = ["run", "stack.nii", "--covariance", "local", "--flips", 0]
    (from_command,) = cli(*words, report=True).values()
    assert "6 classes of local roughness" in Path("out/report.html").read_text()
    again = dlm.peak_inference_from_map(local.stat_img, covariance="out/covariance.json")
    assert_same_peaks(again.peaks, without_effects(from_command.peaks))
    with pytest.raises(dlm.InputError, match="another mask"):
        dlm.peak_inference_from_map(local.stat_img.slicer[1:], covariance=local.covariance)
