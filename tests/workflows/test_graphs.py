import os
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nilearn.image import get_data
from nipype import DataSink, IdentityInterface, Node, Workflow
from studies import Study, as_saved, assert_same_peaks

import nipype_dlm as dlm
from nipype_dlm import interfaces
from nipype_dlm.workflows import init_second_level_wf, init_stat_map_wf


@pytest.mark.slow
@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_the_command_gives_the_apis_results(study, cli, plugin):
    Path("labels.txt").write_text("1 box")
    contrasts = ["mean", "patient - control", "any=F:age; group[patient]"]
    expected = dlm.peak_inference(
        study.paths,
        study.mask_path,
        study.table_path,
        contrasts,
        two_sided=True,
        seed=3,
        compare=True,
        cluster_threshold=0.01,
        atlas=study.mask_path,
        atlas_labels=Path("labels.txt").absolute(),
    )
    results = cli(
        *("run", *study.paths, "--mask", study.mask_path, "--design", study.table_path),
        *(f"--contrast={contrast}" for contrast in contrasts),
        *(
            "--compare",
            "--cluster-threshold",
            0.01,
            "--atlas",
            study.mask_path,
            "--atlas-labels",
            "labels.txt",
        ),
        *("--two-sided", "--seed", 3, "--plugin", plugin, "--n-procs", 2),
    )
    assert list(results) == ["mean", "patientMinusControl", "any"]
    for label, result in results.items():
        assert_same_peaks(result.peaks, expected[label].peaks, rtol=0)
        assert_same_peaks(result.clusters, expected[label].clusters, rtol=0)
        for key, theirs in as_saved(expected[label].summary).items():
            ours = result.summary[key]
            assert sorted(ours) == sorted(theirs) if isinstance(ours, list) else ours == theirs


@pytest.mark.slow
def test_nested_in_a_parent_with_relative_paths(study, baseline):
    source = Node(IdentityInterface(["files"]), name="source")
    source.inputs.files = [os.path.relpath(path) for path in study.paths]
    sink = Node(interfaces.PublishResults(out_dir="sunk"), name="sink")
    child = init_second_level_wf(mask="study/mask.nii.gz", no_report=True)
    parent = Workflow("parent", base_dir="work")
    parent.connect(source, "files", child, "inputnode.images")
    parent.connect(child, "outputnode.out_files", sink, "in_files")
    parent.run()
    assert_same_peaks(dlm.load_results("sunk")["intercept"].peaks, baseline.peaks, rtol=0)


@pytest.mark.slow
def test_the_cache_is_reused_until_either_half_of_a_pair_changes(study, cli):
    for number, image in enumerate(study.images()):
        nib.save(nib.Nifti1Pair.from_image(image), f"s{number}.hdr")

    def run():
        peaks = cli("run", "s*.hdr", "--work-dir", "work")["intercept"].peaks
        kept = [*Path("work").rglob("*.stack"), *Path("work").rglob("peaks.tsv")]
        return peaks, {path: path.stat().st_mtime_ns for path in kept}

    first, stamps = run()
    assert len(stamps) >= 4
    for path in Path("out").glob("*.tsv"):
        path.unlink()
    assert run()[1] == stamps
    Path("s3.img").write_bytes((study.data[..., 3] + 1).tobytes("F"))
    changed, _ = run()
    assert not changed["stat"].equals(first["stat"])
    assert_same_peaks(changed, dlm.peak_inference("s*.hdr").peaks)


@pytest.mark.slow
def test_loaded_images_and_a_pattern_under_an_odd_folder(tmp_path, baseline, monkeypatch):
    monkeypatch.chdir(Study(tmp_path / "wave [1]").folder)
    workflow = init_second_level_wf("sub-*", nib.load("mask.nii.gz"), out_dir="out", no_report=True)
    workflow.base_dir = tmp_path / "work"
    workflow.run()
    assert_same_peaks(dlm.load_results("out")["intercept"].peaks, baseline.peaks, rtol=0)


def test_edited_images_are_used_as_they_are_and_keep_their_names(study):
    images = [nib.load(os.path.relpath(path)) for path in study.paths]
    mask = nib.load("study/mask.nii.gz")
    atlas = nib.load("study/mask.nii.gz")
    for image in [*images, mask, atlas]:
        image.set_sform(np.diag([-1, 1, 1, 1]) @ study.affine)
    images[0].get_fdata()[4, 6, 5] = study.data[4, 6, 5, 0] = 7
    mask.get_fdata()[8:] = 0
    Path("labels.txt").write_text("1 box")
    given = {"atlas": atlas, "atlas_labels": "labels.txt", "rtol": 0.2, "no_report": True}
    workflow = init_second_level_wf(images, mask, study.table[::-1], "mean", out_dir="out", **given)
    workflow.base_dir = "work"
    workflow.run()
    result = dlm.load_results("out")["mean"]
    assert result.peaks["x_mm"].tolist() == (21 - 3 * result.peaks["i"]).tolist()
    assert result.peaks["region"][0] == "box"
    assert result.peaks["i"].max() < 8
    assert result.effect_img.get_fdata()[4, 6, 5] == pytest.approx(study.data[4, 6, 5].mean())
    assert result.design["participant_id"].tolist() == study.ids


@pytest.mark.slow
def test_an_edited_map_and_residuals_are_used_as_they_are(study, baseline):
    nib.save(baseline.stat_img, "t.nii")
    study.save(study.residuals(), "res4d.nii")
    stat_img, residuals = nib.load("t.nii"), nib.load("study/res4d.nii")
    for image in (stat_img, residuals):
        image.set_sform(np.diag([-1, 1, 1, 1]) @ study.affine)
        image.set_qform(image.affine, 0)
    stat_img.header.set_intent("t test", (10,))
    workflow = init_stat_map_wf(stat_img, None, residuals, out_dir="out", rtol=0.2, no_report=True)
    workflow.base_dir = "work"
    workflow.run()
    (result,) = dlm.load_results("out").values()
    assert result.peaks["x_mm"][0] == 9
    assert result.summary["statistic"]["df"] == [10]


def test_subpackages_load_on_first_use():
    code = "import sys, nipype_dlm as d; print('numpy' in sys.modules, d.report.__name__)"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.split() == ["False", "nipype_dlm.report"]


@pytest.mark.slow
def test_generators_aliases_and_a_list_of_region_names(study, baseline):
    names = iter([*study.paths, os.path.relpath(study.paths[0])])
    atlas = {"atlas": study.mask_path, "atlas_labels": ["Background", "box"]}
    workflow = init_second_level_wf(names, study.mask_path, out_dir="out", no_report=True, **atlas)
    workflow.base_dir = "work"
    workflow.run()
    peaks = dlm.load_results("out")["intercept"].peaks
    assert set(peaks["region"]) == {"box"}
    assert_same_peaks(peaks.drop(columns=["region", "region_distance_mm"]), baseline.peaks, rtol=0)


@pytest.mark.parametrize("from_file", [True, False])
@pytest.mark.parametrize("values_of", [nib.Nifti1Image.get_fdata, get_data])
def test_the_api_sees_edits_to_an_images_cached_values(study, baseline, values_of, from_file):
    """No public function says where nibabel and nilearn keep them, so this fails if they move."""
    images = [nib.load(path) for path in study.paths] if from_file else study.images()
    for image in images:
        values_of(image)[:] *= -1
    result = dlm.peak_inference(images, study.mask_path, rtol=0.2)
    assert result.stat_img.get_fdata() == pytest.approx(-baseline.stat_img.get_fdata())


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
def test_the_hash_ignores_links_but_not_new_data_under_an_old_date(study, suffix):
    path = study.save(study.data[..., 0], f"one{suffix}")
    inputs = interfaces.ComputeMask(in_files=path).inputs
    os.utime(path, (1e9, 1e9))
    before = inputs.get_hashval("timestamp")[1]
    os.link(path, "as_a_datasink_does")
    assert inputs.get_hashval("timestamp")[1] == before
    study.save(-study.data[..., 0], f"one{suffix}")
    os.utime(path, (1e9, 1e9))
    assert inputs.get_hashval("timestamp")[1] != before


@pytest.mark.parametrize("is_connected", [False, True])
def test_a_nodes_own_input_may_complete_the_arguments(baseline, is_connected):
    workflow = init_stat_map_wf(baseline.stat_img, out_dir="out", rtol=0.2, no_report=True)
    workflow.base_dir = "work"
    with pytest.raises(dlm.InputError, match="needs the model's residuals"):
        workflow.run()
    assert not Path("work").exists()
    if is_connected:
        source = Node(IdentityInterface(["fwhm"]), name="source")
        source.inputs.fwhm = 6.0
        workflow.connect(source, "fwhm", workflow.get_node("covariance"), "fwhm")
    else:
        workflow.inputs.covariance.fwhm = 6.0
    workflow.run()
    (result,) = dlm.load_results("out").values()
    assert result.summary["inputs"]["fwhm_mm"] == [6]


@pytest.mark.slow
def test_a_datasink_leaves_the_cache_whole(study):
    def run():
        peaks = init_second_level_wf(study.paths, study.mask_path, rtol=0.2, no_report=True)
        sink = Node(DataSink(base_directory=str(Path("sunk").absolute())), name="sink")
        parent = Workflow("parent", base_dir="work")
        parent.connect(peaks, "outputnode.out_files", sink, "results")
        parent.connect(peaks, "fit.stat_files", sink, "maps")
        parent.run()
        return {path: path.stat().st_mtime_ns for path in Path("work").rglob("peaks.tsv")}

    first = run()
    assert len(first) >= 4
    assert run() == first
