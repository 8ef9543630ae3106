from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm import save_glm_to_bids
from nilearn.glm.second_level import SecondLevelModel
from scipy import stats
from studies import accepted, assert_same_peaks, said, without_effects

import nipype_dlm as dlm
from nipype_dlm import report


def only(results):
    (result,) = results.values()
    return result


@pytest.fixture
def t_map(baseline):
    return baseline.stat_img.get_fdata().copy()


@pytest.mark.parametrize(("contrast", "kind"), [("patient - control", "t"), ("age; mean", "F")])
@pytest.mark.slow
def test_a_runs_own_map_and_residuals_give_its_table(study, cli, contrast, kind):
    arguments = ["--design", study.table_path, "--contrast", f"c={contrast}", "--save-residuals"]
    run = cli("run", *study.paths, "--mask", study.mask_path, "--flips", 0, *arguments)["c"]
    Path("out").rename("first")
    stat = f"first/contrast-c_stat-{kind}_statmap.nii.gz"
    mapped = cli("map", stat, "--residuals", "first/stat-errorts_statmap.nii.gz")["c"]
    expected = (
        without_effects(run.peaks)
        if kind == "t"
        else run.peaks.assign(partial_r2=np.nan, partial_r2_corrected=np.nan)
    )
    assert_same_peaks(mapped.peaks, expected, rtol=0)
    assert mapped.summary["warnings"] == []
    saved = cli("map", stat, "--covariance", "first/covariance.json")["c"]
    assert_same_peaks(saved.peaks, expected, rtol=0)
    assert "given, not estimated" in said(saved)


def test_spm_outputs(study, by_theory, t_map, cli, refused):
    image = nib.Nifti1Image(t_map, study.affine)
    image.header["descrip"] = b"SPM{T_[11.0]} - contrast 1: faces > houses"
    nib.save(image, "spmT_0001.nii")
    residuals = np.where(study.mask[..., None], study.residuals(), np.nan)
    paths = [study.save(residuals[..., n], f"Res_{n + 1:04d}.nii") for n in range(12)]
    mean_square = study.save((residuals**2).mean(-1), "ResMS.nii")
    assert "Write residuals" in refused("map", "spmT_0001.nii", "--residuals", mean_square)
    assert "Write residuals" in refused("map", "spmT_0001.nii", "--residuals", "study/Res*.nii")
    result = cli("map", "spmT_0001.nii,1", "--residuals", *paths)["facesGtHouses"]
    assert_same_peaks(result.peaks, without_effects(by_theory.peaks), rtol=1e-4)


@pytest.mark.parametrize("source", ["dof", "tdof_t1.nii.gz"])
@pytest.mark.parametrize("name", ["tstat1.nii.gz", "zstat1.nii.gz"])
@pytest.mark.slow
def test_fsl_outputs(study, by_theory, t_map, cli, source, name):
    stat = study.save(t_map if name[0] == "t" else by_theory.z_img.get_fdata(), f"stats/{name}")
    residuals = study.save(study.residuals() * study.mask[..., None], "stats/res4d.nii.gz")
    if source == "dof":
        Path("study/stats/dof").write_text("11 \n")
    else:
        study.save(11.0 * study.mask, f"stats/{source}")
    for df in ([], ["--df", f"study/stats/{source}"]):
        result = only(cli("map", stat, "--residuals", residuals, *df))
        assert_same_peaks(result.peaks, without_effects(by_theory.peaks), rtol=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_nilearn_outputs(study, by_theory):
    model = SecondLevelModel(mask_img=study.mask_path, minimize_memory=False)
    model.fit(study.paths, design_matrix=pd.DataFrame({"intercept": np.ones(12)}))
    save_glm_to_bids(model, ["intercept"], out_dir="glm")
    stat, errors = (
        next(Path("glm").rglob(f"*stat-{kind}_statmap.nii.gz")) for kind in ("t", "errorts")
    )
    result = dlm.peak_inference_from_map(stat, df=11, residuals=errors)
    assert_same_peaks(result.peaks, without_effects(by_theory.peaks), rtol=1e-3)


@pytest.mark.slow
def test_a_gaussian_map_with_an_fwhm(study, baseline, cli):
    path = study.save(baseline.z_img.get_fdata(), "map.nii")
    result = only(cli("map", path, "--stat", "z", "--fwhm", 6, 6, 9, "--boundary", "interior"))
    law = dlm.mcdlm(dlm.NeighborhoodCovariance.from_fwhm([2, 2, 3]), rtol=0.004, seed=1)
    np.testing.assert_allclose(result.peaks["p_peak"], law.sf(result.peaks["stat"]), rtol=0.035)
    assert "not Gaussian in shape" in said(result)
    assert "If it was converted from t" in said(result)


@pytest.mark.parametrize(
    ("name", "extra", "message"),
    [
        ("map.nii", ["--fwhm", 6], "does not say what statistic"),
        ("tstat1.nii", ["--fwhm", 6], "degrees of freedom are missing"),
        ("fstat1.nii", ["--fwhm", 6, "--df", 11], "Give --df P N"),
        ("zfstat1.nii", ["--fwhm", 6], "Give --df P N"),
        ("x_tfce_corrp_tstat1.nii", ["--fwhm", 6, "--df", 11], "other than a t, F or z"),
        ("cope1.nii", ["--fwhm", 6, "--df", 11], "other than a t, F or z"),
        ("map.nii", ["--fwhm", 6, "--df", 2, 11], "negative values"),
        ("map.nii", ["--fwhm", 6, "--df", 0], "not valid"),
        ("map.nii", ["--fwhm", 6, 6, "--df", 11], "one for each of 3 axes"),
        ("map.nii", ["--df", 11], "give --residuals"),
    ],
)
def test_nothing_is_guessed(study, t_map, refused, name, extra, message):
    assert message in refused("map", study.save(t_map, name), *extra)


def test_a_thresholded_map_is_refused(study, t_map, refused):
    path = study.save(t_map * (np.abs(t_map) > 2), "map.nii")
    assert "looks thresholded" in refused("map", path, "--df", 11, "--fwhm", 6)


def test_suspect_inputs_are_doubted(study, baseline):
    result = accepted(
        "df", dlm.peak_inference_from_map, baseline.stat_img, residuals=study.paths, rtol=0.2
    )
    assert "Give all the residuals, not the images" in said(result)
    result = accepted("df", dlm.peak_inference_from_map, baseline.stat_img, df=12, fwhm=6, rtol=0.2)
    assert "says [11.0]" in said(result)


@pytest.mark.parametrize("name", ["z_map.nii", "group_zstat1.nii", None])
def test_z_maps_are_known_by_their_usual_names(study, baseline, name):
    if name:
        z_map = study.save(baseline.z_img.get_fdata(), name)
    else:
        model = SecondLevelModel(mask_img=study.mask_path)
        z_map = model.fit(
            study.paths, design_matrix=pd.DataFrame({"a": np.ones(12)})
        ).compute_contrast()
    result = dlm.peak_inference_from_map(z_map, df=np.array(11), covariance=baseline.covariance)
    np.testing.assert_allclose(result.peaks["stat"], baseline.peaks["stat"], rtol=1e-4)


@pytest.mark.parametrize("contrast", ["mean", "age; mean"])
@pytest.mark.slow
def test_the_thresholds_of_a_z_map_are_z_values(study, cli, contrast):
    fit = dlm.peak_inference(
        study.paths, study.mask_path, study.table_path, f"c={contrast}", save_residuals=True
    )
    fit.save("fit")
    df, z = fit.summary["statistic"]["df"], fit.z_img.get_fdata()
    law = stats.t(*df) if len(df) == 1 else stats.f(*df)
    given = {"residuals": "fit/stat-errorts_statmap.nii.gz", "compare": True}
    expected = dlm.peak_inference_from_map(
        fit.stat_img,
        height_threshold=law.isf(stats.norm.sf(2)),
        cluster_threshold=stats.norm.sf(3.1),
        **given,
    )
    z_path = study.save(z, "zmap.nii")
    thresholds = {"height_threshold": 2, "cluster_threshold": 3.1}
    from_api = dlm.peak_inference_from_map(z_path, df, **thresholds, **given)
    words = ["--residuals", given["residuals"], "--height-threshold", 2, "--cluster-threshold", 3.1]
    for result in (from_api, only(cli("map", z_path, "--df", *df, "--compare", *words))):
        assert_same_peaks(result.peaks, expected.peaks, rtol=1e-4)
        assert len(result.peaks) == (fit.peaks["zscore"] > 2).sum()
        assert result.clusters["n_voxels"].sum() == (z > 3.1).sum()
        assert "beyond z = 2, that is" in report.methods_text(result)
        assert "formed at z = 3.10, that is" in report.methods_text(result)


@pytest.mark.slow
def test_a_models_smoothing_is_in_the_methods(study):
    design = pd.DataFrame({"intercept": np.ones(12)})
    model = SecondLevelModel(mask_img=study.mask_path, smoothing_fwhm=6)
    result = dlm.peak_inference_from_model(model.fit(study.paths, design_matrix=design))
    assert "smoothed by nilearn (smoothing_fwhm = 6)" in report.methods_text(result)
