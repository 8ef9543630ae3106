import nibabel as nib
import numpy as np
import pytest
from nilearn import datasets, image
from studies import accepted, assert_same_peaks, said, smooth_noise

import nipype_dlm as dlm


def mask_of(result):
    return result.mask_img.get_fdata() > 0


def test_nan_and_constant_voxels_are_counted(study):
    study.data[3, 3, 3:5, 2], study.data[8, 8, 8] = np.nan, 1.5
    result = dlm.peak_inference(study.images(), study.mask_path)
    counts = result.summary["mask"]
    assert (counts["n_nan"], counts["n_constant"], counts["n_voxels"]) == (2, 1, 1677)
    assert mask_of(result).sum() == 1677


@pytest.mark.parametrize("subject", [0, 7])
@pytest.mark.parametrize("fill", [0, np.nan])
def test_default_mask_leaves_out_one_subjects_background(study, subject, fill):
    study.data[:, :, 9:, subject] = fill
    result = accepted("coverage", dlm.peak_inference, study.images())
    assert mask_of(result)[:, :, :9].all()
    assert not mask_of(result)[:, :, 9:].any()
    assert f"image {subject + 1} alone removes 672 voxels" in said(result)


@pytest.mark.parametrize("in_steps", [False, True])
def test_zero_fill_is_left_out_of_the_users_mask_and_a_true_zero_is_not(study, in_steps):
    if in_steps:
        study.data = (study.data + 10).round() / 8
    study.data[:, :, 9:, 4] = 0
    study.data[5, 5, 5, 2] = 0
    result = accepted("coverage", dlm.peak_inference, study.images(), study.mask_path)
    study.mask[:, :, 9:] = False
    study.mask[5, 5, 5] = in_steps
    np.testing.assert_array_equal(mask_of(result), study.mask)


def test_integer_zeros_inside_the_brain_are_data(study):
    coarse = (study.data * 30).round().astype(np.int16) * study.mask[..., None]
    assert (coarse[study.mask] == 0).sum() > 100
    kept = mask_of(dlm.peak_inference(study.images(coarse.astype(np.int16))))
    assert not kept[~study.mask].any()
    assert kept[3:-3, 3:-3, 3:-3].all()


def test_a_mask_on_another_grid_is_resampled(study, baseline):
    fine = study.mask.repeat(3, 0).repeat(3, 1).repeat(3, 2).astype(np.uint8)
    affine = nib.affines.from_matvec(np.eye(3), study.affine[:3, 3] - 1)
    result = dlm.peak_inference(study.paths, study.save(fine, "fine.nii", affine))
    assert "resampled" in said(result, "notes")
    assert_same_peaks(result.peaks, baseline.peaks)


@pytest.mark.parametrize(("inside", "outside"), [(0.8, 0.3), (1, np.nan), (255, 0)])
def test_masks_with_other_values(study, baseline, inside, outside):
    path = study.save(np.where(study.mask, inside, outside).astype(np.float32), "other.nii")
    assert_same_peaks(dlm.peak_inference(study.paths, path).peaks, baseline.peaks)


@pytest.mark.parametrize("name", ["gm", "brain"])
@pytest.mark.slow
def test_templates_are_nilearns(name):
    affine = nib.affines.from_matvec(6.0 * np.eye(3), [-90, -126, -72])
    stack = nib.Nifti1Image(np.moveaxis(smooth_noise(6, (31, 37, 31), 0.7), 0, -1), affine)
    template = (
        datasets.load_mni152_gm_mask(1, 0.5, 1)
        if name == "gm"
        else datasets.load_mni152_brain_mask(1)
    )
    expected = image.resample_to_img(template, stack.slicer[..., 0], "nearest").get_fdata()
    np.testing.assert_array_equal(mask_of(dlm.peak_inference(stack, name, rtol=0.2)), expected)


def test_smoothing_is_nilearns_inside_and_ignores_the_background(study):
    plain = dlm.peak_inference(study.images(), smooth=4).effect_img.get_fdata()
    expected = image.smooth_img(nib.Nifti1Image(study.data.mean(-1), study.affine), 4).get_fdata()
    np.testing.assert_allclose(plain[3:-3, 3:-3, 3:-3], expected[3:-3, 3:-3, 3:-3], atol=1e-4)
    for fill in (0, np.nan):
        offset = np.where(study.mask[..., None], study.data + 100, fill)
        result = dlm.peak_inference(study.images(offset), smooth=8)
        np.testing.assert_array_equal(mask_of(result), study.mask)
        assert result.effect_img.get_fdata()[study.mask].min() > 99
