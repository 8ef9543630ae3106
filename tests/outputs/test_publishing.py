import json
import os
import warnings
from pathlib import Path

import numpy as np
import pytest
from studies import Study, assert_same_peaks

import nipype_dlm as dlm
from nipype_dlm.cli import main
from nipype_dlm.outputs import folder as publish


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@pytest.mark.slow
def test_the_files_of_the_contract(baseline):
    names = {path.name for path in baseline.save("out")}
    endings = ["peaks.tsv", "peaks.json", "summary.json"]
    endings += [f"stat-{kind}_statmap.nii.gz" for kind in ("t", "z", "effect")]
    assert names >= {"mask.nii.gz", "design.tsv", *(f"contrast-intercept_{e}" for e in endings)}
    sidecar = json.loads(Path("out/contrast-intercept_peaks.json").read_text())
    assert list(sidecar) == ["format_version", *baseline.peaks]


def analyse(study, contrast, **changes):
    given = {"images": study.paths, "design": study.table, "rtol": 0.2, "no_report": True}
    return dlm.peak_inference(contrast=contrast, **given | changes)


def test_a_rerun_keeps_the_saved_residuals(study):
    analyse(study, "mean", save_residuals=True).save("out")
    before = contents("out")
    analyse(study, "mean").save("out")
    assert contents("out") == before


def test_another_contrast_of_the_same_model_stays(study):
    analyse(study, "mean", cluster_threshold=0.01, save_residuals=True).save("out")
    Path("out/contrast-mine_peaks.tsv").write_text("mine")
    before = contents("out")
    age = analyse(study, "age")
    with warnings.catch_warnings(action="error", category=dlm.AnalysisWarning):
        age.save("out")
    assert contents("out").items() > before.items()
    analyse(study, "mean", cluster_threshold=0.01).save("out")
    assert not list(Path("out").glob("earlier-*"))
    assert_same_peaks(dlm.load_results("out")["age"].peaks, age.peaks, rtol=0)


@pytest.mark.parametrize("what", ["mask", "formula", "smooth", "images"])
@pytest.mark.slow
def test_results_of_another_analysis_are_moved_whole(study, what):
    other = {
        "mask": study.mask_path,
        "formula": "age",
        "smooth": 4,
        "images": Study("other", seed=1).paths,
    }
    mean = analyse(study, "mean", save_residuals=True)
    mean.save("out")
    before = contents("out")
    age = analyse(study, "age", **{what: other[what]})
    with pytest.warns(dlm.AnalysisWarning, match=r"\(mean\) were moved to out/earlier-1"):
        age.save("out")
    assert contents("out/earlier-1") == before
    assert list(dlm.load_results("out/earlier-1")) == ["mean"]
    age.save("alone")
    assert contents("out") == contents("alone")
    mean.save("out")
    assert list(dlm.load_results("out/earlier-2")) == ["age"]


@pytest.mark.slow
def test_reports_describe_what_is_beside_them(study, monkeypatch):
    def render(results, figures):
        return " ".join(f"{result.label}@{result.options['alpha']}" for result in results)

    def reports():
        return [Path(f"out/{name}.html") for name in ("report", "report-2")]

    monkeypatch.setattr("nipype_dlm.report.page.render", render)
    analyse(study, "mean", no_report=False).save("out")
    analyse(study, "age").save("out")
    assert reports()[0].read_text() == "age@0.05 mean@0.05"
    analyse(study, "-age", alpha=0.1).save("out")
    assert [path.read_text() for path in reports()] == ["minusAge@0.1", "mean@0.05 age@0.05"]
    with pytest.warns(dlm.AnalysisWarning, match="earlier-1"):
        analyse(study, ["mean", "age", "-age"]).save("out")
    assert not any(path.exists() for path in reports())


@pytest.mark.slow
def test_the_command_says_what_became_of_earlier_results(study, cli, capsys):
    analyse(study, "mean", design=study.table_path).save("out")
    words = ["run", *study.paths, "--rtol", 0.2]
    assert set(cli(*words, "--design", study.table_path, "--contrast", "age")) == {"mean", "age"}
    assert "kept beside these: mean" in capsys.readouterr().out
    assert list(cli(*words)) == ["intercept"]
    assert capsys.readouterr().err.count("(mean, age) were moved to out/earlier-1") == 1


@pytest.mark.slow
def test_a_tilde_is_the_home_folder(baseline, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    baseline.save("~/saved")
    baseline.covariance.save("~/noise.json")
    assert {path.name for path in Path("home").iterdir()} == {"saved", "noise.json"}
    assert list(dlm.load_results("~/saved")) == ["intercept"]
    noise = dlm.NeighborhoodCovariance.load("~/noise.json")
    np.testing.assert_allclose(noise.rho, baseline.covariance.rho)


@pytest.mark.slow
def test_inputs_and_unrelated_files_are_never_overwritten(study, baseline, capsys):
    before = contents(study.folder)
    assert main(["run", *study.paths, "--out", "study"]) == 2
    assert "mask.nii.gz, which nipype_dlm did not write" in capsys.readouterr().err
    assert contents(study.folder) == before
    baseline.save("out")
    before = contents("out")
    with pytest.raises(dlm.InputError, match="would be replaced"):
        dlm.peak_inference(study.paths, "out/mask.nii.gz", rtol=0.2).save("out")
    assert contents("out") == before
    Path("out/design.tsv").write_text("my edits")
    with pytest.raises(dlm.InputError, match=r"design\.tsv, which"):
        baseline.save("out")


@pytest.mark.parametrize("prefix", ["", "contrast-"], ids=["replaced", "moved"])
@pytest.mark.parametrize("survived", range(24))
def test_a_kill_at_any_step_leaves_one_whole_set(monkeypatch, survived, prefix):
    sets = {
        name: {f"{prefix}{label}_peaks.tsv": name.encode() for label in labels}
        for name, labels in {"old": "abc", "new": "bcd"}.items()
    }
    for name, files in sets.items():
        Path(name).mkdir()
        for file, content in files.items():
            Path(name, file).write_bytes(content)
    publish.publish(list(Path("old").iterdir()), "out", [])
    steps = iter(range(survived))

    def mortal(function):
        def call(*arguments, **keywords):
            if next(steps, None) is None:
                raise KeyboardInterrupt
            return function(*arguments, **keywords)

        return call

    with monkeypatch.context() as patch:
        for method in ("replace", "rename", "unlink"):
            patch.setattr(Path, method, mortal(getattr(Path, method)))
        for function in ("copyfile", "rmtree"):
            patch.setattr(publish.shutil, function, mortal(getattr(publish.shutil, function)))
        try:
            publish.publish(list(Path("new").iterdir()), "out", [])
            killed = False
        except KeyboardInterrupt:
            killed = True
    assert killed or survived >= 12
    if killed and not Path("out/.nipype-dlm/committed").exists():
        assert contents("out") == sets["old"]
    publish.finish_publishing(Path("out"))
    assert contents("out") in sets.values()
    publish.publish(list(Path("new").iterdir()), "out", [])
    assert contents("out") == sets["new"]
    moved = [contents(folder) for folder in Path("out").glob("earlier-*")]
    assert moved == ([sets["old"]] if prefix else [])


@pytest.mark.slow
def test_loading_and_saving_in_place_loses_nothing(study):
    dlm.peak_inference(study.paths, save_residuals=True, no_report=True, rtol=0.2).save("out")
    before = contents("out")
    dlm.load_results("out").save("out")
    assert contents("out").items() >= before.items()


QUICK = {"rtol": 0.2, "no_report": True}


@pytest.mark.parametrize("other", ["files", "in memory", "rewritten", "rewritten and masked"])
def test_results_of_other_images_are_kept_under_the_same_label(study, other):
    given = study.images() if other == "in memory" else study.paths
    dlm.peak_inference(given, **QUICK).save("out")
    before = contents("out")
    second = Study("study" if "rewritten" in other else "other", seed=1)
    given = second.images() if other == "in memory" else second.paths
    result = dlm.peak_inference(given, second.mask_path if "masked" in other else None, **QUICK)
    with pytest.warns(dlm.AnalysisWarning, match=r"\(intercept\) were moved to out/earlier-1"):
        result.save("out")
    assert contents("out/earlier-1") == before


@pytest.mark.parametrize(
    "change",
    [
        {"alpha": 0.1},
        {"seed": 1},
        {"smooth": 4},
        {"mask": "study/mask.nii.gz"},
        {"formula": "age + group"},
        {"contrast": "age=2 * age"},
        {"cluster_threshold": 0.01},
        {"design": "older.tsv"},
    ],
)
def test_only_the_same_analysis_replaces_its_results(study, change):
    study.table.assign(age=study.table["age"][::-1].to_numpy()).to_csv(
        "older.tsv", sep="\t", index=False
    )
    given = {"design": study.table_path, "formula": "age", "contrast": "age", **QUICK}
    dlm.peak_inference(study.paths, **given).save("out")
    first = {path.name: path.read_bytes() for path in Path("out").glob("[!.]*")}
    dlm.peak_inference(study.paths, **given, n_procs=1).save("out")
    assert not list(Path("out").glob("earlier-*"))
    with pytest.warns(dlm.AnalysisWarning, match="another analysis"):
        dlm.peak_inference(study.paths, **given | change).save("out")
    assert {path.name: path.read_bytes() for path in Path("out/earlier-1").glob("[!.]*")} == first


def test_results_of_another_volume_are_kept(study, baseline):
    t = baseline.stat_img.get_fdata()
    path = study.save(np.stack([t, -t], axis=-1), "tstats.nii")
    for number in (1, 2):
        dlm.peak_inference_from_map(f"{path},{number}", 11, fwhm=6, **QUICK).save("out")
    for folder, sign in (("out/earlier-1", 1), ("out", -1)):
        assert np.array_equal(dlm.load_results(folder)["tstats"].stat_img.get_fdata(), sign * t)


@pytest.mark.slow
def test_a_demo_leaves_anothers_cohort_and_results(cli):
    for words in ([], ["--seed", 1], []):
        cli("demo", "--surface", "--rtol", 0.2, *words)
    assert sorted(path.name for path in Path("out").glob("cohort*")) == ["cohort", "cohort-2"]
    assert contents("out/cohort") != contents("out/cohort-2")
    assert contents("out/earlier-1") == contents("out")


@pytest.mark.slow
def test_a_report_that_fails_costs_no_results(study, baseline, cli, capsys, monkeypatch):
    def render(results, figures):
        raise MemoryError("no room")

    monkeypatch.setattr("nipype_dlm.report.page.render", render)
    with pytest.warns(dlm.AnalysisWarning, match="report could not be made.*no room"):
        baseline.save("saved")
    result = cli("run", *study.paths, "--mask", study.mask_path, report=True)["intercept"]
    assert "warning: The report could not be made" in capsys.readouterr().err
    for peaks in (result.peaks, dlm.load_results("saved")["intercept"].peaks):
        assert_same_peaks(peaks, baseline.peaks, rtol=0)
    monkeypatch.setattr("nipype_dlm.report.page.render", lambda *_: "mended")
    assert main(["report", "out"]) == 0
    assert [path.name for path in Path("out").glob("report*")] == ["report.html"]


def test_a_report_of_a_read_only_folder_advises_no_flag(study, capsys, monkeypatch):
    dlm.peak_inference(study.paths, **QUICK).save("out")
    monkeypatch.setattr("os.access", lambda *arguments: False)
    assert main(["report", "out"]) == 2
    assert capsys.readouterr().err.endswith("a folder of your own, and give that.\n")


def test_other_values_under_the_same_names_and_dates_are_other_images(study):
    dlm.peak_inference(study.paths, **QUICK).save("out")
    for path in Study("other", seed=1).paths:
        os.utime(path, (1e9, 1e9))
        os.replace(path, study.folder / Path(path).name)
    with pytest.warns(dlm.AnalysisWarning, match="were moved to out/earlier-1"):
        dlm.peak_inference(study.paths, smooth=4, **QUICK).save("out")
