import pickle
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from scipy import stats
from studies import as_saved, assert_same_peaks, said, smooth_noise

import nipype_dlm as dlm
from nipype_dlm.domains import stack
from nipype_dlm.domains.neighborhoods import neighbor_offsets


def test_the_table(study, baseline):
    peaks = baseline.peaks
    t = stats.ttest_1samp(study.data.astype(float), 0, axis=-1).statistic
    np.testing.assert_allclose(baseline.stat_img.get_fdata(), t * study.mask, atol=1e-9)
    voxels = peaks[["i", "j", "k"]].to_numpy()
    np.testing.assert_allclose(peaks["stat"], t[tuple(voxels.T)])
    np.testing.assert_allclose(
        peaks[["x_mm", "y_mm", "z_mm"]], nib.affines.apply_affine(study.affine, voxels)
    )
    np.testing.assert_allclose(peaks["p_voxel"], stats.t.sf(peaks["stat"], 11))
    np.testing.assert_allclose(peaks["zscore"], stats.norm.isf(peaks["p_voxel"]))
    np.testing.assert_allclose(peaks["q_fdr"], stats.false_discovery_control(peaks["p_peak"]))
    assert voxels[peaks["significant"]].tolist() == [[4, 6, 5]]


def test_each_peak_gets_the_law_of_its_own_neighbours(study, by_theory):
    offsets = neighbor_offsets("full", 3)
    peaks = by_theory.peaks.drop_duplicates("n_neighbors")
    assert len(peaks) >= 3
    assert (by_theory.peaks["p_peak_se"] <= 0.01 * by_theory.peaks["p_peak"]).all()
    for peak in peaks.itertuples():
        own = offsets[study.mask[tuple((offsets + np.array([peak.i, peak.j, peak.k])).T)]]
        law = dlm.mcdlm(by_theory.covariance, 11, own, seed=5, rtol=0.004)
        assert peak.p_peak == pytest.approx(law.sf(peak.stat), rel=0.035)


def test_other_boundary_rules(study, baseline):
    interior = dlm.peak_inference(study.paths, study.mask_path, boundary="interior", flips=0).peaks
    law = dlm.mcdlm(baseline.covariance, 11, seed=5, rtol=0.004)
    np.testing.assert_allclose(interior["p_peak"], law.sf(interior["stat"]), rtol=0.035)
    inner = dlm.peak_inference(study.paths, study.mask_path, boundary="exclude").peaks
    assert inner["stat"].tolist() == interior.query("n_neighbors == 26")["stat"].tolist()


def test_gaussianized_method(study, baseline):
    peaks = dlm.peak_inference(
        study.paths, study.mask_path, method="mcdlm-z", boundary="exclude"
    ).peaks
    law = dlm.mcdlm(baseline.covariance, seed=5, rtol=0.004)
    np.testing.assert_allclose(peaks["p_peak"], law.sf(peaks["zscore"]), rtol=0.035)


def test_two_sided_mirrors_minima_and_corrects_once(study, baseline):
    peaks = dlm.peak_inference(study.images(-study.data), study.mask_path, two_sided=True).peaks
    minima = peaks.query("sign == -1")
    np.testing.assert_allclose(minima["stat"], -baseline.peaks["stat"])
    np.testing.assert_allclose(minima["p_peak"], baseline.peaks["p_peak"], rtol=0.04)
    np.testing.assert_allclose(peaks["q_fdr"], stats.false_discovery_control(peaks["p_peak"]))
    assert len(peaks) > len(minima)


def test_height_threshold_conditions_the_law(study, baseline):
    options = {"height_threshold": 2.0, "boundary": "interior", "flips": 0}
    peaks = dlm.peak_inference(study.paths, study.mask_path, **options).peaks
    assert len(peaks) == (baseline.peaks["stat"] > 2).sum()
    law = dlm.mcdlm(baseline.covariance, 11, seed=5, rtol=0.004)
    np.testing.assert_allclose(peaks["p_peak"], law.sf(peaks["stat"]) / law.sf(2), rtol=0.035)


@pytest.mark.slow
def test_null_p_values_are_uniform_in_a_ragged_mask():
    shape, p = (40, 40, 40), []
    mask = nib.Nifti1Image((smooth_noise(1, shape, 1.5, 99)[0] > 0).astype(np.uint8), np.eye(4))
    for seed in range(4):
        stacked = nib.Nifti1Image(np.moveaxis(smooth_noise(8, shape, 1, seed), 0, -1), np.eye(4))
        p += dlm.peak_inference(stacked, mask, two_sided=True, rtol=0.05).peaks["p_peak"].tolist()
    assert len(p) > 5000
    assert stats.kstest(p, "uniform").pvalue > 0.001


def test_threads_and_streaming_change_nothing(study, baseline, monkeypatch):
    monkeypatch.setattr(stack, "MOST_BYTES_IN_MEMORY", 0)
    for n_procs in (1, 3):
        result = dlm.peak_inference(study.images(), nib.load(study.mask_path), n_procs=n_procs)
        assert result.peaks.equals(baseline.peaks)


def test_an_overwhelming_peak_has_a_positive_p():
    values = smooth_noise(1, (12, 12, 12), 1)[0]
    values[5, 5, 5] = 85
    result = dlm.peak_inference_from_map(nib.Nifti1Image(values, np.eye(4)), df=1384, fwhm=2.4)
    assert 0 < result.peaks.loc[0, "p_peak"] < 1e-300
    assert result.peaks.loc[0, "zscore"] == dlm.gaussianize(85, 1384)


def test_verdicts_within_monte_carlo_error_are_counted(study, baseline):
    assert baseline.summary["counts"]["n_within_monte_carlo_error"] == 0
    on_the_line = dlm.peak_inference(study.paths, study.mask_path, alpha=baseline.peaks["q_fdr"][0])
    assert on_the_line.summary["counts"]["n_within_monte_carlo_error"] == 1
    assert "Monte Carlo error" in said(on_the_line, "notes")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"twosided": True}, "Did you mean two_sided"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"connectivity": 8}, "6, 18, 26"),
        ({"seed": 1.5}, "whole number"),
        ({"two_sided": "no"}, "True or False"),
        ({"height_threshold": float("nan")}, "a number"),
        ({"covariance": "stationery"}, "nor one of stationary"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(dlm.InputError, match=message):
        dlm.peak_inference(["never-opened.nii"], **options)


@pytest.mark.slow
def test_results_survive_saving(baseline):
    baseline.save("out")
    loaded = dlm.load_results("out")["intercept"]
    assert_same_peaks(loaded.peaks, baseline.peaks, rtol=0)
    assert loaded.summary == as_saved(baseline.summary)
    np.testing.assert_array_equal(loaded.effect_img.get_fdata(), baseline.effect_img.get_fdata())


def modules_after(code):
    command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    return set(subprocess.check_output(command, text=True).split())


def test_importing_the_package_is_light():
    loaded = modules_after("import nipype_dlm as d; d.mcdlm, d.peak_inference")
    # Older SciPy loads its solvers along with its sparse arrays.
    added = loaded - modules_after("import scipy.sparse")
    assert not {"nipype", "nilearn", "matplotlib", "scipy.sparse.linalg", "scipy.ndimage"} & added


def test_a_result_whose_residuals_lie_on_disk_can_be_pickled(study, monkeypatch):
    monkeypatch.setattr(stack, "MOST_BYTES_IN_MEMORY", 0)
    result = dlm.peak_inference(study.paths, study.mask_path, save_residuals=True, no_report=True)
    pickle.loads(pickle.dumps(result)).save("copy")
    saved = nib.load("copy/stat-errorts_statmap.nii.gz").get_fdata()
    np.testing.assert_allclose(saved, study.residuals() * study.mask[..., None], atol=1e-5)


@pytest.mark.slow
def test_loaded_results_never_save_another_analysis_residuals(study):
    options = {"save_residuals": True, "no_report": True}
    dlm.peak_inference(study.paths, **options).save("out")
    loaded = dlm.load_results("out")
    loaded.save("out")
    loaded.save("copy")
    assert nib.load("copy/stat-errorts_statmap.nii.gz").shape[3] == 12
    dlm.peak_inference(study.paths[:8], **options).save("out")
    with pytest.raises(dlm.InputError, match="was replaced or removed"):
        loaded.save("late")


def test_a_two_sided_threshold_is_a_size(study):
    with pytest.raises(dlm.InputError, match="Give 3"):
        dlm.peak_inference(study.paths, two_sided=True, height_threshold=-3)
