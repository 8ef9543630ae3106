"""Analyses that AFNI itself made, against its own maps and 3dExtrema's peaks."""

import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from studies import assert_same_peaks, said

import nipype_dlm as dlm

pytestmark = pytest.mark.slow
QUICK = {"rtol": 0.2, "no_report": True}
XYZ = ["x_mm", "y_mm", "z_mm"]
#: The bucket, its residuals and its degrees of freedom.
RUNS = {
    "one": ("one+tlrc", "one_resid+tlrc", 7),
    "two": ("two+tlrc", "two_resid+tlrc", 14),
    "paired": ("paired.nii.gz", "paired_resid.nii.gz", 7),
    "mema": ("mema+tlrc", "mema_resZ+tlrc", 7),
    "covariate": ("covariate+tlrc", "covariate_resid+tlrc", 12),
    "singleton": ("singleton+tlrc", "singleton_resid+tlrc", 7),
    "unpooled": ("unpooled+tlrc", "unpooled_resid+tlrc", 14),
    "large": ("large_t.nii.gz", "large_resid.nii.gz", 59),
}


@pytest.fixture(autouse=True)
def among_the_runs(own_directory):
    folder = os.environ.get("NIPYPE_DLM_AFNI_RUNS_DIR") or pytest.skip("needs AFNI's output")
    for path in Path(folder).iterdir():
        Path(path.name).symlink_to(path)


def analysed(name):
    bucket, residuals, _ = RUNS[name]
    return dlm.peak_inference_from_map(f"{bucket}[1]", residuals=residuals, **QUICK)


@pytest.mark.parametrize("name", RUNS)
def test_each_is_read_without_a_flag_or_a_warning(name):
    result = analysed(name)
    assert result.summary["statistic"] == {"kind": "t", "df": [RUNS[name][2]]}
    assert result.covariance.info["df"] == RUNS[name][2]
    assert said(result) == ""


@pytest.mark.parametrize("name", ["one", "two", "paired", "mema"])
def test_the_peaks_are_afnis(name):
    lines = [line.split() for line in Path(f"{name}_extrema.txt").read_text().splitlines()]
    extrema = np.array([row[1:5] for row in lines if row and row[0].isdecimal()], float)
    heights = analysed(name).peaks.set_index(XYZ)["stat"]
    assert len(extrema) > 1
    for height, x, y, z in extrema:
        assert heights[-x, -y, z] == pytest.approx(height, abs=1e-3)


def test_a_z_map_gets_its_degrees_of_freedom_from_the_residuals():
    from_z = dlm.peak_inference_from_map("one_z+tlrc[1]", residuals="one_resid+tlrc", **QUICK)
    columns = [*XYZ, "stat", "p_peak", "p_fwe"]
    assert_same_peaks(from_z.peaks[columns], analysed("one").peaks[columns], rtol=2e-3)


def test_the_history_shows_that_a_z_map_is_of_a_paired_test():
    t = analysed("paired")
    result = dlm.peak_inference_from_map(t.z_img, None, "paired_resid.nii.gz", stat="z", **QUICK)
    assert result.summary["statistic"]["df"] == [7]
    np.testing.assert_allclose(result.covariance.rho, t.covariance.rho)


def test_a_singleton_is_judged_by_the_others_residuals():
    others = "singleton_resid+tlrc[1..$]"
    expected = dlm.peak_inference_from_map("singleton+tlrc[1]", residuals=others, **QUICK)
    assert_same_peaks(analysed("singleton").peaks, expected.peaks)


def test_a_z_map_with_a_flat_top_is_refused(refused):
    message = refused("map", "large_z.nii.gz[1]", "--residuals", "large_resid.nii.gz")
    assert "162 of its values have the size 13" in message
    assert analysed("large").peaks.loc[0, XYZ].tolist() == [6, -9, 12]


def test_the_subjects_own_files_give_afnis_map():
    table = pd.DataFrame({"subject": [f"{s}{n}" for s in "ba" for n in range(1, 9)]})
    table["set"] = table["subject"].str[0]
    ours = dlm.peak_inference("[ab]?+tlrc.HEAD", "mask+tlrc", table, "a > b", **QUICK)
    theirs = nib.load("two+tlrc.HEAD").get_fdata()[..., 1]
    np.testing.assert_allclose(ours.stat_img.get_fdata(), theirs, atol=1e-4)
