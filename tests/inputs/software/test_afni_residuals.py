"""The residuals that 3dttest++ saves for two sets."""

import nibabel as nib
import numpy as np
import pytest
from scipy import stats
from studies import accepted, assert_same_peaks, said, smooth_noise

import nipype_dlm as dlm

SHAPE = (12, 12, 10)
QUICK = {"rtol": 0.2, "no_report": True}
PERSON = 2 * smooth_noise(8, SHAPE, 2.0)
A, B = (PERSON + smooth_noise(8, SHAPE, 0.8, seed) for seed in (1, 2))


def bucket(volumes, labels, name):
    image = nib.Nifti1Image(np.moveaxis(np.array(volumes), 0, -1), np.diag([3, 3, 3, 1]))
    text = f'<AFNI_atr atr_name="BRICK_LABS">"{"~".join(labels)}"</AFNI_atr>'
    image.header.extensions.append(nib.nifti1.Nifti1Extension(4, text.encode()))
    image.to_filename(name)
    return name


def centred(rows):
    return rows - rows.mean(axis=0)


@pytest.fixture(params=["pre-op-post", "post-pre-op"])
def resid(request):
    maps = [stats.ttest_1samp(rows, 0).statistic for rows in (A - B, A, B)]
    labels = [f"{request.param}_mean", f"{request.param}_Tstat", "pre-op_Tstat", "post_Tstat"]
    bucket([(A - B).mean(axis=0), *maps], labels, "t.nii")
    labels = [f"{name}res{n:04}" for name in "AB" for n in range(8)]
    return bucket([*centred(A), *centred(B)], labels, "resid.nii")


@pytest.mark.parametrize(
    ("index", "df", "rows"),
    [
        (1, 7, centred(A - B)),
        (2, 7, centred(A)),
        (3, 7, centred(B)),
        (1, 14, [*centred(A), *centred(B)]),
    ],
)
def test_the_residuals_are_those_of_the_test(resid, index, df, rows):
    plain = bucket(rows, ["x"] * len(rows), "plain.nii")
    result = dlm.peak_inference_from_map(f"t.nii[{index}]", df, resid, **QUICK)
    expected = dlm.peak_inference_from_map(f"t.nii[{index}]", df, plain, **QUICK)
    assert_same_peaks(result.peaks, expected.peaks)
    assert said(result) == ""


def test_a_test_that_may_be_paired_is_not_guessed(resid):
    unlabelled = nib.Nifti1Image(nib.load("t.nii").get_fdata()[..., 1], np.diag([3, 3, 3, 1]))
    with pytest.raises(dlm.InputError, match="subtract B from A"):
        dlm.peak_inference_from_map(unlabelled, 7, resid, **QUICK)
    with pytest.raises(dlm.InputError, match="whether the test was paired"):
        dlm.peak_inference_from_map(unlabelled, None, resid, stat="z", **QUICK)


def test_a_number_that_picks_another_label_in_one_bucket_is_named(tmp_path):
    for n, rows in enumerate(zip(A, B, strict=True)):
        bucket(rows, ["faces#0_Coef", "houses#0_Coef"][:: -1 if n == 3 else 1], f"s{n}.nii")
    assert f"but not {tmp_path / 's3.nii'},1 (houses#0_Coef)" in said(
        accepted("mixed-maps", dlm.peak_inference, "s?.nii[0]", **QUICK)
    )
    assert said(dlm.peak_inference("s?.nii[faces#0_Coef]", **QUICK)) == ""
