import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nipype import IdentityInterface, Node, Workflow
from studies import Study, assert_same_peaks

import nipype_dlm as dlm
from nipype_dlm import interfaces
from nipype_dlm.cli import main
from nipype_dlm.workflows import init_second_level_wf, init_stat_map_wf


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
        check_calibration=10,
        atlas=study.mask_path,
        atlas_labels=Path("labels.txt").absolute(),
    )
    results = cli(
        *("run", *study.paths, "--mask", study.mask_path, "--design", study.table_path),
        *(f"--contrast={contrast}" for contrast in contrasts),
        *(
            "--compare",
            "--check-calibration",
            10,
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
        for key in expected[label].summary:
            ours, theirs = result.summary[key], expected[label].summary[key]
            assert sorted(ours) == sorted(theirs) if isinstance(ours, list) else ours == theirs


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


def test_a_new_version_invalidates_the_cache(monkeypatch):
    inputs = interfaces.FDRCorrect(peaks_file="peaks.tsv").inputs
    before = inputs.get_hashval()[1]
    monkeypatch.setattr(interfaces.base, "source_digest", lambda: "another")
    assert inputs.get_hashval()[1] != before


def test_interfaces_chained_by_hand(study, baseline):
    def run(interface):
        return Node(interface, name=type(interface).__name__, base_dir="work").run().outputs

    fit = run(interfaces.FitModel(in_files=study.paths, mask_file=study.mask_path))
    noise = run(interfaces.EstimateCovariance(residuals=fit.residuals, df=fit.df))
    on_map = {"stat_file": fit.stat_files[0], "mask_file": fit.mask_file}
    found = run(interfaces.FindPeaks(**on_map))
    testing = {**on_map, "peaks_file": found.peaks_file, "covariance_file": noise.covariance_file}
    tested = run(interfaces.MCDLMPValues(**testing))
    table = dlm.results.load_table(
        run(interfaces.FDRCorrect(peaks_file=tested.peaks_file)).peaks_file
    )
    assert_same_peaks(table, baseline.peaks[table.columns])
    for other in ({"connectivity": 6}, {"height_threshold": 2.0}, {"two_sided": True}):
        with pytest.raises(dlm.InputError, match="the same mask_file, connectivity"):
            interfaces.MCDLMPValues(**testing, **other).run()


@pytest.mark.parametrize("name", interfaces.__all__)
def test_every_trait_is_described(name):
    interface = getattr(interfaces, name)
    for spec in (interface.input_spec(), interface.output_spec()):
        assert all(spec.trait(trait).desc for trait in spec.editable_traits())
    assert ">>>" in interface.__doc__


def test_no_peak_is_no_error(study, cli):
    result = cli("run", *study.paths, "--height-threshold", 1000)["intercept"]
    assert result.peaks.empty
    assert result.summary["counts"]["n_significant"] == 0


def test_the_demo_finds_its_effects(capsys):
    assert main(["demo", "--out", "demo"]) == 0
    assert capsys.readouterr().out.count(": found") == 4


def test_an_interface_run_by_hand_overwrites_nothing(study, monkeypatch):
    monkeypatch.chdir(study.folder)
    before = Path(study.save(study.mask * 0.9, "mask.nii")).read_bytes()
    runs = [interfaces.ComputeMask(in_files=study.paths, mask="mask.nii").run() for _ in range(2)]
    assert Path("mask.nii").read_bytes() == before
    assert runs[0].outputs.mask_file != runs[1].outputs.mask_file


def test_loaded_images_and_a_pattern_under_an_odd_folder(tmp_path, baseline, monkeypatch):
    monkeypatch.chdir(Study(tmp_path / "wave [1]").folder)
    workflow = init_second_level_wf("sub-*", nib.load("mask.nii.gz"), out_dir="out", no_report=True)
    workflow.base_dir = tmp_path / "work"
    workflow.run()
    assert_same_peaks(dlm.load_results("out")["intercept"].peaks, baseline.peaks, rtol=0)


def test_engine_options(study, cli, refused, monkeypatch):
    assert "cannot work in" in refused("run", *study.paths, "--work-dir", "w[6]")
    assert "no plugin" in refused("run", *study.paths, "--plugin", "Fast")
    with monkeypatch.context() as patch:
        patch.setenv("PATH", "")
        assert "needs sbatch" in refused(
            "run", *study.paths, "--plugin", "SLURM", "--work-dir", "w"
        )
    small = ["--plugin", "MultiProc", "--plugin-args", '{"n_procs": 1, "memory_gb": 0.5}']
    assert list(cli("run", *study.paths, *small, "--n-procs", 2)) == ["intercept"]


@pytest.mark.parametrize(
    ("plugin", "needed"),
    [
        ("SGE", "qsub"),
        ("PBSGraph", "qsub"),
        ("LSF", "bsub"),
        ("Condor", "condor_qsub"),
        ("CondorDAGMan", "condor_submit_dag"),
        ("OAR", "oarsub"),
        ("SomaFlow", "the Python module soma"),
        ("IPython", "the Python module ipyparallel"),
    ],
)
def test_a_missing_scheduler_is_refused_before_any_work(refused, monkeypatch, plugin, needed):
    monkeypatch.setenv("PATH", "")
    for module in ("soma", "ipyparallel"):
        monkeypatch.setitem(sys.modules, module, None)
    assert f"needs {needed}" in refused("demo", "--plugin", plugin, "--work-dir", "work")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("plugin", "program", "subcommand"),
    [
        ("SLURMGraph", "sbatch", "run"),
        ("SGEGraph", "qsub", "map"),
        ("PBSGraph", "qsub", "validate"),
        ("CondorDAGMan", "condor_submit_dag", "demo"),
    ],
)
def test_jobs_that_are_only_submitted_show_no_results(
    study, baseline, capsys, monkeypatch, plugin, program, subcommand
):
    Path("bin").mkdir()
    Path("bin", program).write_text(f"#!/bin/sh\ntouch '{Path('called').absolute()}'\n")
    Path("bin", program).chmod(0o755)
    monkeypatch.setenv("PATH", str(Path("bin").absolute()), prepend=os.pathsep)
    nib.save(baseline.stat_img, "intercept.nii")
    if subcommand != "validate":
        baseline.save("out")
    words = {"run": study.paths, "map": ["intercept.nii", "--fwhm", "6"], "validate": ["--quick"]}
    engine = ["--out", "out", "--work-dir", "work", "--plugin", plugin]
    assert main([subcommand, *words.get(subcommand, []), *engine]) == 0
    printed = capsys.readouterr().out
    assert Path("called").exists()
    assert printed.startswith("The jobs were submitted")
    assert printed.endswith("from an earlier run.\n")


def test_a_copied_work_directory_never_reads_the_old_one(study, cli):
    words = ["run", *study.paths, "--rtol", 0.2, "--work-dir"]
    before = cli(*words, "work")["intercept"].peaks
    shutil.copytree("work", "copy")
    for path in Path("work").rglob("*.*"):
        path.write_text("spoilt")
    shutil.rmtree("out")
    assert_same_peaks(cli(*words, "copy")["intercept"].peaks, before, rtol=0)


def test_content_hashing_follows_bytes_and_not_dates():
    path = Path("peaks.tsv")
    path.write_text("one")
    inputs = interfaces.FDRCorrect(peaks_file=path).inputs
    before = {method: inputs.get_hashval(method)[1] for method in ("content", "timestamp")}
    os.utime(path, (1e9, 1e9))
    assert inputs.get_hashval("content")[1] == before["content"]
    assert inputs.get_hashval("timestamp")[1] != before["timestamp"]
    path.write_text("two")
    os.utime(path, (1e9, 1e9))
    assert inputs.get_hashval("content")[1] != before["content"]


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


def test_an_edited_map_and_residuals_are_used_as_they_are(study, baseline):
    nib.save(baseline.stat_img, "t.nii")
    study.save(study.residuals(), "res4d.nii")
    stat_img, residuals = nib.load("t.nii"), nib.load("study/res4d.nii")
    for image in (stat_img, residuals):
        image.set_sform(np.diag([-1, 1, 1, 1]) @ study.affine)
    stat_img.header.set_intent("t test", (10,))
    workflow = init_stat_map_wf(stat_img, None, residuals, out_dir="out", rtol=0.2, no_report=True)
    workflow.base_dir = "work"
    workflow.run()
    (result,) = dlm.load_results("out").values()
    assert result.peaks["x_mm"][0] == 9
    assert result.summary["statistic"]["df"] == [10]


@pytest.mark.parametrize(
    "container", [tuple, iter, pd.Series, np.array, lambda paths: map(nib.load, paths)]
)
def test_paths_and_untouched_images_in_any_container(study, container):
    assert interfaces.ComputeMask(in_files=container(study.paths)).inputs.in_files == study.paths


def test_subpackages_load_on_first_use():
    code = "import sys, nipype_dlm as d; print('numpy' in sys.modules, d.report.__name__)"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.split() == ["False", "nipype_dlm.report"]


def test_a_terminal_that_cannot_show_a_name(study):
    Path("labels.txt").write_text("1 précunéus", encoding="utf-8")
    atlas = ["--atlas", study.mask_path, "--atlas-labels", "labels.txt"]
    words = ["run", *study.paths, "--mask", study.mask_path, *atlas, "--out", "out"]
    ascii_only = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    printed = subprocess.check_output(
        [sys.executable, "-m", "nipype_dlm", *words], env=os.environ | ascii_only, text=True
    )
    assert r"pr\xe9cun\xe9us" in printed
    assert set(dlm.load_results("out")["intercept"].peaks["region"]) == {"précunéus"}
    assert "précunéus" in Path("out/report.html").read_text(encoding="utf-8")


def test_generators_aliases_and_a_list_of_region_names(study, baseline):
    names = iter([*study.paths, os.path.relpath(study.paths[0])])
    atlas = {"atlas": study.mask_path, "atlas_labels": ["Background", "box"]}
    workflow = init_second_level_wf(names, study.mask_path, out_dir="out", no_report=True, **atlas)
    workflow.base_dir = "work"
    workflow.run()
    peaks = dlm.load_results("out")["intercept"].peaks
    assert_same_peaks(peaks, baseline.peaks.assign(region="box"), rtol=0)


def test_the_api_sees_edits_to_an_images_cached_values(study, baseline):
    images = [nib.load(path) for path in study.paths]
    for image in images:
        image.get_fdata()[:] *= -1
    result = dlm.peak_inference(images, study.mask_path, rtol=0.2)
    assert result.stat_img.get_fdata() == pytest.approx(-baseline.stat_img.get_fdata())
