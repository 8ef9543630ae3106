import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import pytest
from studies import assert_same_peaks

import nipype_dlm as dlm
from nipype_dlm.cli import main


def test_no_peak_is_no_error(study, cli):
    result = cli("run", *study.paths, "--height-threshold", 1000)["intercept"]
    assert result.peaks.empty
    assert result.summary["counts"]["n_significant"] == 0


@pytest.mark.slow
def test_the_demo_finds_its_effects(capsys):
    assert main(["demo", "--out", "demo"]) == 0
    assert capsys.readouterr().out.count(": found") == 4


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_copied_work_directory_never_reads_the_old_one(study, cli):
    words = ["run", *study.paths, "--rtol", 0.2, "--work-dir"]
    before = cli(*words, "work")["intercept"].peaks
    shutil.copytree("work", "copy")
    for path in Path("work").rglob("*.*"):
        path.write_text("spoilt")
    shutil.rmtree("out")
    assert_same_peaks(cli(*words, "copy")["intercept"].peaks, before, rtol=0)


@pytest.mark.slow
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
