import json
from pathlib import Path

import pytest

import nipype_dlm as dlm
from nipype_dlm.cli import main
from nipype_dlm.io import publish


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def test_the_files_of_the_contract(baseline):
    names = {path.name for path in baseline.save("out")}
    endings = ["peaks.tsv", "peaks.json", "summary.json"]
    endings += [f"stat-{kind}_statmap.nii.gz" for kind in ("t", "z", "effect")]
    assert names >= {"mask.nii.gz", "design.tsv", *(f"contrast-intercept_{e}" for e in endings)}
    sidecar = json.loads(Path("out/contrast-intercept_peaks.json").read_text())
    assert list(sidecar) == ["format_version", *baseline.peaks]


def test_stale_results_go_and_other_files_stay(study, baseline):
    baseline.save("out")
    Path("out/contrast-mine_peaks.tsv").write_text("mine")
    dlm.peak_inference(study.paths, None, study.table, "age", rtol=0.2, no_report=True).save("out")
    assert not list(Path("out").glob("contrast-intercept*"))
    assert not Path("out/report.html").exists()
    assert Path("out/contrast-mine_peaks.tsv").read_text() == "mine"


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


@pytest.mark.parametrize("survived", range(12))
def test_a_kill_at_any_step_leaves_one_whole_set(monkeypatch, survived):
    sets = {"old": dict.fromkeys("abc", b"old"), "new": dict.fromkeys("bcd", b"new")}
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
        with pytest.raises(KeyboardInterrupt):
            publish.publish(list(Path("new").iterdir()), "out", [])
    if not Path("out/.nipype-dlm/committed").exists():
        assert contents("out") == sets["old"]
    publish.finish_publishing(Path("out"))
    assert contents("out") in sets.values()
    publish.publish(list(Path("new").iterdir()), "out", [])
    assert contents("out") == sets["new"]


def test_loading_and_saving_in_place_loses_nothing(study):
    dlm.peak_inference(study.paths, save_residuals=True, no_report=True, rtol=0.2).save("out")
    before = contents("out")
    dlm.load_results("out").save("out")
    assert contents("out").items() >= before.items()
