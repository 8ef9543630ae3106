"""The workflows on a real one-node SLURM: make test-slurm."""

import json
import os
from pathlib import Path

import pytest
from studies import assert_same_peaks

import nipype_dlm as dlm
from nipype_dlm.cli import main

pytestmark = pytest.mark.slurm
ON_SLURM = [
    "--plugin",
    "SLURM",
    "--plugin-args",
    '{"sbatch_args": "--time 7"}',
    "--work-dir",
    "work",
]


def completed_jobs():
    lines = Path(os.environ["SLURM_JOB_LOG"]).read_text().splitlines()
    return sum("JobState=COMPLETED" in line and "TimeLimit=7 " in line for line in lines)


def test_many_contrasts(study, cli):
    contrasts, before = ["mean", "age", "patient - control", "F:age; patient"], completed_jobs()
    flags = [f"--contrast={contrast}" for contrast in contrasts]
    results = cli("run", *study.paths, "--design", study.table_path, *flags, *ON_SLURM, report=True)
    for label, expected in dlm.peak_inference(
        study.paths, None, study.table_path, contrasts
    ).items():
        assert_same_peaks(results[label].peaks, expected.peaks, rtol=0)
    assert completed_jobs() - before >= 5 * len(contrasts)


def test_bad_input_found_in_a_job(study, refused):
    empty = study.save(study.data[..., 0] * 0, "empty.nii")
    assert "empty.nii is all NaN or zero" in refused("run", *study.paths, empty, *ON_SLURM)


def test_the_validation_study():
    before = completed_jobs()
    assert main(["validate", "--quick", "--out", "cluster", *ON_SLURM]) == 0
    assert main(["validate", "--quick", "--out", "local"]) == 0
    cluster, local = (
        json.loads(Path(f, "validation.json").read_text()) for f in ("cluster", "local")
    )
    assert cluster == local
    assert completed_jobs() - before >= len(local["records"])
