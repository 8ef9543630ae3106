"""The check of the p-values on the user's own data, and the local covariance."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import stats
from studies import assert_same_peaks, said, smooth_noise, without_effects

import nipype_dlm as dlm

TWO_OF_FOUR_MEANS = {"design": np.eye(4).repeat(5, 0), "contrast": np.eye(4)[:2]}
SKEWED_COVARIATE = np.column_stack([np.random.default_rng(0).lognormal(size=20), np.ones(20)])


def stack_of(fields):
    return nib.Nifti1Image(np.moveaxis(fields, 0, -1), np.eye(4))


def ratios(result, part="all"):
    check = result.summary["calibration"][part]
    return check["share"][0] / 0.05, check["se"][0] / 0.05


@pytest.mark.parametrize(
    ("options", "null"),
    [
        ({}, "flips"),
        ({"calibration_null": "rotations", "two_sided": True}, "rotations"),
        (
            {**TWO_OF_FOUR_MEANS, "calibration_null": "rotations", "no_assumption_check": True},
            "rotations",
        ),
        (TWO_OF_FOUR_MEANS, "flips"),
        ({"design": np.eye(2).repeat(10, 0), "contrast": [1, -1]}, "flips"),
        ({"design": SKEWED_COVARIATE, "contrast": [1, 0]}, "flips"),
        ({"covariance": "local"}, "flips"),
    ],
)
@pytest.mark.slow
def test_well_behaved_noise_is_calibrated(options, null):
    images = stack_of(smooth_noise(20, (30, 30, 30), 0.9))
    result = dlm.peak_inference(images, check_calibration=100, rtol=0.05, **options)
    ratio, se = ratios(result)
    assert result.summary["calibration"]["null"] == null
    assert abs(ratio - 1) < 3.5 * se < 0.2
    assert "too small" not in said(result)


@pytest.mark.slow
def test_wrong_p_values_are_caught_and_shown():
    images = stack_of(smooth_noise(20, (24, 24, 24), 0.6))
    result = dlm.peak_inference(images, method="adlm", check_calibration=30)
    assert "The p-values are too small for these data" in said(result)
    assert "Calibration on these data" in result._repr_html_()


def test_impossible_checks_are_refused(study, baseline):
    by_age = dlm.peak_inference(study.paths, None, study.table, "age", rtol=0.2)
    matrix = np.column_stack([np.ones(12), study.table["age"]])
    residuals = study.save(study.data - study.data @ matrix @ np.linalg.pinv(matrix), "res4d.nii")
    options = {"check_calibration": 10, "calibration_null": "flips", "rtol": 0.2}
    with pytest.raises(dlm.InputError, match="sign flips suit a one-sample test only"):
        dlm.peak_inference_from_map(by_age.stat_img, None, residuals, **options)
    with pytest.raises(dlm.InputError, match="need --residuals"):
        dlm.peak_inference_from_map(baseline.stat_img, fwhm=6, check_calibration=10)


@pytest.mark.slow
def test_a_local_covariance_follows_uneven_smoothness(cli):
    rough, smooth = smooth_noise(30, (64, 24, 24), 0.7), smooth_noise(30, (64, 24, 24), 2, seed=1)
    blend = np.linspace(0, np.pi / 2, 64)[:, None, None]
    nib.save(stack_of(np.cos(blend) * rough + np.sin(blend) * smooth), "stack.nii")
    options = {"check_calibration": 150, "calibration_null": "rotations"}
    pooled, local = (
        dlm.peak_inference("stack.nii", covariance=kind, **options)
        for kind in ("stationary", "local")
    )
    assert "Try --covariance local" in said(pooled)
    for part in ("smoothest_third", "roughest_third"):
        assert ratios(local, part)[0] == pytest.approx(1, abs=0.1)
    from_command = cli("run", "stack.nii", "--covariance", "local", report=True)["intercept"]
    assert_same_peaks(from_command.peaks, local.peaks, rtol=0)
    assert "6 classes of local roughness" in Path("out/report.html").read_text()
    again = dlm.peak_inference_from_map(local.stat_img, covariance="out/covariance.json")
    assert_same_peaks(again.peaks, without_effects(local.peaks))
    with pytest.raises(dlm.InputError, match="another mask"):
        dlm.peak_inference_from_map(local.stat_img.slicer[1:], covariance=local.covariance)


@pytest.mark.slow
def test_the_check_sees_that_a_z_map_without_df_is_liberal():
    def analyse(seed, **options):
        data = smooth_noise(8, (32, 32, 32), 1.7, seed)
        z = dlm.gaussianize(stats.ttest_1samp(data, 0).statistic, 7)
        residuals = nib.Nifti1Image(np.moveaxis(data - data.mean(0), 0, -1), np.eye(4))
        image = nib.Nifti1Image(z, np.eye(4))
        return dlm.peak_inference_from_map(image, None, residuals, stat="z", rtol=0.05, **options)

    p = np.concatenate([analyse(seed).peaks["p_peak"] for seed in range(20)])
    share = np.mean(p <= 0.05)
    checked = analyse(20, check_calibration=100)
    found = checked.summary["calibration"]["all"]
    assert abs(found["share"][0] - share) < 3 * np.hypot(found["se"][0], (share / len(p)) ** 0.5)
    assert "too small for these data" in said(checked)
