"""The interfaces that are made from their steps' signatures, run by hand."""

import pickle
from pathlib import Path

import pandas as pd
import pytest

from nipype_dlm import InputError
from nipype_dlm import interfaces as steps

IMAGES = "sub-*_con.nii.gz"
T_MAP = {"stat_file": "tstat1.nii.gz", "df": 11}


@pytest.fixture(autouse=True)
def _example(example_folder):
    for file in example_folder.iterdir():
        Path(file.name).symlink_to(file)


@pytest.fixture
def fit():
    return steps.FitModel(in_files=IMAGES, mask_file="mask.nii.gz").run().outputs


@pytest.fixture
def fitted(fit):
    names = ("stat_file", "model_file", "effect_file")
    return {name: getattr(fit, f"{name}s")[0] for name in names}


@pytest.fixture
def smoothness():
    return steps.EstimateSmoothness(residuals="res4d.nii.gz", mask_file="mask.nii.gz").run().outputs


def top(result, column):
    return pd.read_table(result.outputs.peaks_file).loc[0, column]


@pytest.mark.parametrize("name", steps.__all__)
def test_help_gives_each_input_a_type_and_pickle_finds_the_class(name):
    interface = getattr(steps, name)
    assert "legal value" not in " ".join(interface.help(returnhelp=True).split())
    assert type(pickle.loads(pickle.dumps(interface()))) is interface


def test_design():
    design = steps.BuildDesign(in_files=IMAGES, design="participants.tsv")
    labels = design.run(contrast=["age", "patient - control"]).outputs.labels
    assert labels == ["age", "patientMinusControl"]


def test_mask_independence_and_effects(fitted):
    masked = steps.ComputeMask(in_files=IMAGES, mask="mask.nii.gz").run().outputs
    assert masked.facts["mask"]["n_voxels"] == 1680
    checked = steps.CheckIndependence(in_files=masked.data_file).run().outputs
    assert checked.facts["independence_check"]["passed"]
    effects = steps.PeakEffects(**fitted, peaks_file="tested.tsv", in_files=masked.data_file).run()
    assert round(top(effects, "effect")) == 8


def test_corrected_effects(fit, fitted):
    step = steps.CorrectEffects(**fitted, peaks_file="tested.tsv", residuals=fit.residuals)
    assert round(top(step.run(), "effect_corrected")) == 8


def test_pseudo_t(fit):
    step = steps.SmoothVariance(stat_file=fit.stat_files[0], residuals=fit.residuals)
    with pytest.raises(ValueError, match="requires a value for input 'smooth_variance'"):
        step.run()
    pseudo_t = step.run(smooth_variance=8).outputs.stat_file
    assert pseudo_t.endswith("contrast-intercept_stat-pseudot_statmap.nii")


def test_a_fitted_map_and_its_checks(smoothness):
    assert steps.LoadStatMap(**T_MAP, residuals="res4d.nii.gz").run().outputs.df == 11
    assert [round(fwhm) for fwhm in smoothness.fwhm_mm] == [7, 7, 7]
    tested = {**T_MAP, "peaks_file": "tested.tsv", "covariance_file": "covariance.json"}
    check = steps.CheckCalibration(**tested, residuals="res4d.nii.gz", mask_file="mask.nii.gz")
    assert check.run(check_calibration=20).outputs.facts["calibration"]["null"] == "rotations"
    compared = steps.CompareMethods(**tested, smoothness_file=smoothness.smoothness_file).run()
    methods = compared.outputs.facts["comparison"]["methods"]
    assert list(methods) == ["mcdlm", "mcdlm-z", "rft", "lookup"]


def test_main_peaks_regions_and_files():
    main = steps.FindMainPeaks(peaks_file="tested.tsv", mask_file="mask.nii.gz", min_distance=8)
    assert main.run().outputs.facts["counts"]["n_significant_main"] == 1
    label = steps.LabelPeaks(peaks_file="found.tsv", atlas="mask.nii.gz", atlas_labels={1: "box"})
    assert top(label.run(), "region") == "box"
    write = steps.WriteResults(stat_files="tstat1.nii.gz", df=11, peaks_files="tested.tsv")
    files = write.run(mask_file="mask.nii.gz", covariance_file="covariance.json").outputs.out_files
    assert "contrast-tstat1_peaks.tsv" in [Path(file).name for file in files]


def test_sign_flips_in_batches(fit, fitted):
    lists = ("stat_files", "model_files", "effect_files", "contrast_residuals")
    batch = steps.SignFlipBatch(**{name: getattr(fit, name) for name in lists})
    given = {"peaks_files": ["found.tsv"], "flips": 200, "flip_jobs": 2}
    tallies = [batch.run(**given, batch=n).outputs.contrast_tally_files[0] for n in range(2)]
    step = steps.SignFlipPValues(**fitted, peaks_file="found.tsv", residuals=fit.residuals)
    alone = step.run(flips=200).outputs
    assert alone.facts["flips"]["smallest_p_fwe"] == 0.005
    shared = step.run(tally_files=tallies).outputs
    assert Path(shared.peaks_file).read_text() == Path(alone.peaks_file).read_text()
    with pytest.raises(InputError, match="same method, seed"):
        step.run(seed=3)


def test_clusters(fit, fitted, smoothness):
    at_height = {"stat_file": fit.stat_files[0], "cluster_threshold": 0.001}
    flips = steps.SignFlipPValues(**fitted | at_height, residuals=fit.residuals)
    null = flips.run(peaks_file="found.tsv").outputs.null_clusters_file
    table = steps.ClusterTable(**at_height, smoothness_file=smoothness.smoothness_file)
    listed = table.run(peaks_file="found.tsv", extent=10).outputs
    assert listed.facts["clusters"]["n_clusters"] == 1
    judged = steps.SignFlipClusters(**at_height, clusters_file=listed.clusters_file)
    counts = judged.run(null_clusters_file=null).outputs.facts["clusters"]
    assert counts == {"n_significant_size": 1, "n_significant_mass": 1}
    # Only the model knows of blocks, under which random field theory must stay out.
    with pytest.raises(InputError, match="model_file too"):
        table.run(null_clusters_file=null)


def test_a_warning_is_logged_once_by_the_step_that_finds_it(caplog):
    noise = steps.EstimateCovariance(fwhm=6, mask_file="mask.nii.gz").run().outputs
    (warning,) = noise.facts["warnings"]
    steps.FindPeaks(**T_MAP, mask_file="mask.nii.gz", facts=noise.facts).run()
    assert caplog.messages == [warning]
