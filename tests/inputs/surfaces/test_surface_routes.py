"""The command, the workflows and the interfaces give what the API does on surfaces."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from spheres import FLAGS, QUICK, N, analyse, assert_same_table, gifti

import nipype_dlm as dlm
from nipype_dlm import interfaces
from nipype_dlm.workflows import init_second_level_wf, init_stat_map_wf

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("form", ["giftis", "mghs", "curvs", "grayordinates"])
def test_run_equals_the_api_and_map_repeats_it(spheres, cli, form):
    is_cifti = form == "grayordinates"
    paths = spheres.ciftis(*spheres.grayordinates()) if is_cifti else getattr(spheres, form)()
    expected = analyse(paths, spheres.mesh_files()).peaks
    options = ["--mesh", "mesh?.surf.gii", *FLAGS]
    result = cli("run", *paths, *options, "--save-residuals")["intercept"]
    assert_same_table(result.peaks, expected)
    assert result.summary["warnings"] == []
    first = Path("out").rename("first")
    df = ["--df", 11] if form in ("mghs", "curvs") else []
    options.remove("--no-assumption-check")
    maps = first.glob("*stat-t_statmap*")
    (again,) = cli("map", *maps, "--residuals", *first.glob("*errorts*"), *df, *options).values()
    shared = ["structure", "vertex", "stat", "p_peak", "q_fdr", "p_fwe"]
    by_theory = analyse(paths, spheres.mesh_files(), flips=0).peaks
    assert_same_table(again.peaks[shared], by_theory[shared], rtol=1e-3)
    assert again.summary["warnings"] == []


@pytest.mark.parametrize("form", ["files", "nilearn", "objects"])
def test_the_workflow_equals_the_api(spheres, on_spheres, form):
    images, mesh = {
        "files": (spheres.gifti_stacks(), spheres.mesh_files()),
        "nilearn": (spheres.surface_images(), None),
        "objects": ([gifti(spheres.data[side], side) for side in "LR"], spheres.nilearn_mesh()),
    }[form]
    workflow = init_second_level_wf(images, mesh=mesh, out_dir="out", **QUICK)
    workflow.base_dir = "work"
    workflow.run()
    assert_same_table(dlm.load_results("out")["intercept"].peaks, on_spheres.peaks)


def test_a_map_with_a_saved_covariance(spheres, spheres_by_theory):
    spheres_by_theory.save("first")
    (covariance,) = Path("first").glob("covariance*")
    given = {"covariance": covariance, **QUICK}
    direct = dlm.peak_inference_from_map(spheres_by_theory.stat_img, 11, **given)
    np.testing.assert_allclose(direct.peaks["p_peak"], spheres_by_theory.peaks["p_peak"], rtol=1e-3)
    maps = sorted(Path("first").glob("*stat-t_statmap*"))
    workflow = init_stat_map_wf(maps, mesh=spheres.mesh_files(), out_dir="out", **given)
    workflow.base_dir = "work"
    workflow.run()
    (result,) = dlm.load_results("out").values()
    np.testing.assert_allclose(result.peaks["p_peak"], spheres_by_theory.peaks["p_peak"], rtol=1e-3)
    with pytest.raises(dlm.InputError, match="covariance"):
        analyse(gifti(spheres.data["R"], "R"), spheres.meshes, covariance=covariance)


def test_a_second_contrast_joins_the_folder(spheres):
    paths = spheres.curvs()
    given = {"design": spheres.table, "save_residuals": True}
    age = analyse(paths, spheres.meshes, contrast="age", **given)
    age.save("out")
    analyse(paths, spheres.meshes, contrast="mean", **given).save("out")
    loaded = dlm.load_results("out")
    assert set(loaded) == {"age", "mean"}
    assert_same_table(loaded["age"].peaks, age.peaks)
    np.testing.assert_allclose(
        loaded["age"].stat_img.data.parts["left"], spheres.t_age[:N], atol=1e-4
    )


def test_interfaces_in_a_chain(spheres, spheres_by_theory):
    mesh = spheres.mesh_files()
    fit = interfaces.FitModel(in_files=spheres.giftis(), mesh=mesh).run().outputs
    noise = interfaces.EstimateCovariance(residuals=fit.residuals, df=11).run().outputs
    shared = {"stat_file": fit.stat_files[0], "mask_file": fit.mask_file}
    found = interfaces.FindPeaks(**shared).run().outputs
    shared |= {"covariance_file": noise.covariance_file, "rtol": 0.2}
    tested = interfaces.MCDLMPValues(peaks_file=found.peaks_file, **shared).run().outputs
    table = pd.read_table(
        interfaces.FDRCorrect(peaks_file=tested.peaks_file).run().outputs.peaks_file
    )
    columns = ["structure", "vertex", "p_peak", "q_fdr"]
    assert_same_table(table[columns], spheres_by_theory.peaks[columns])


def test_interfaces_on_the_users_own_files(spheres, spheres_by_theory):
    mesh = spheres.mesh_files()
    spheres_by_theory.save("first")
    spheres.data = {side: rows - rows.mean(axis=0) for side, rows in spheres.data.items()}
    noise = interfaces.EstimateCovariance(residuals=spheres.giftis(), df=11, mesh=mesh).run()
    shared = {"stat_file": list(Path("first").glob("*stat-t_statmap*")), "mesh": mesh}
    found = interfaces.FindPeaks(**shared).run().outputs
    shared |= {"covariance_file": noise.outputs.covariance_file, "rtol": 0.2}
    tested = interfaces.MCDLMPValues(peaks_file=found.peaks_file, **shared).run().outputs
    p = pd.read_table(tested.peaks_file)["p_peak"]
    np.testing.assert_allclose(p, spheres_by_theory.peaks["p_peak"], rtol=1e-3)


def test_an_f_test(spheres, cli):
    groups = np.repeat(["a", "b", "c"], 4)
    spheres.table.assign(group=groups).to_csv("design.tsv", sep="\t", index=False)
    design = ["--design", "design.tsv", "--formula", "group", "--contrast", "a - b; b - c"]
    (result,) = cli(
        "run", *spheres.giftis()[:12], "--mesh", spheres.mesh_files()[0], *design, *FLAGS
    ).values()
    expected = stats.f_oneway(*np.split(spheres.data["L"].astype(float), 3)).statistic
    np.testing.assert_allclose(result.stat_img.agg_data(), expected, rtol=1e-4)
    assert result.peaks["vertex"][0] == expected.argmax()


@pytest.mark.parametrize(
    "option",
    [("method", "flips"), ("cluster_threshold", 0.01), ("smooth", 5), ("height_threshold", 2.0)],
)
def test_options_on_grayordinates_with_the_default_check(spheres, cli, option):
    name, value = option
    paths = spheres.ciftis(*spheres.grayordinates())
    expected = dlm.peak_inference(paths, mesh=spheres.mesh_files(), rtol=0.2, **{name: value})
    flags = ["--rtol", 0.2, "--" + name.replace("_", "-"), value]
    result = cli("run", *paths, "--mesh", "mesh?.surf.gii", *flags)["intercept"]
    assert_same_table(result.peaks, expected.peaks)
    assert result.peaks["significant"][0]
    assert result.summary["warnings"] == []
