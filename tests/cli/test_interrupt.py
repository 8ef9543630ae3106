import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from studies import REPOSITORY, Study

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="needs signals")]


@pytest.mark.parametrize(
    ("words", "under_way", "name"),
    [
        ("run --method flips --flips 1000000", "done: find peaks", "SIGINT"),
        ("run --flips 1000000", "done: find peaks", "SIGHUP"),
        ("run --flips 1000000 --plugin MultiProc --n-procs 2", "done: find peaks", "SIGTERM"),
        ("run --flips 1000000 --plugin LegacyMultiProc", "done: find peaks", "SIGTERM"),
        ("null-studies --n-procs 2", "voxels", "SIGTERM"),
        ("run --flips 1000000 --plugin MultiProc --n-procs 2", "done: find peaks", "SIGINT"),
        ("null-studies --n-procs 2", "voxels", "SIGINT"),
    ],
)
def test_a_signal_stops_it_with_one_line_and_leaves_nothing(tmp_path, words, under_way, name):
    number = getattr(signal, name)
    study = Study(tmp_path / "study", n=24, shape=(24, 24, 24))
    command, *flags = words.split()
    package = "nipype_dlm" if command == "run" else "validation"
    Path("scratch").mkdir()
    process = subprocess.Popen(
        [sys.executable, "-m", package, command, *study.paths, *flags, "--out", "out"],
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(tmp_path / "scratch"), "PYTHONPATH": str(REPOSITORY)},
        start_new_session=True,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    )
    assert any(under_way in line for line in process.stderr)
    time.sleep(0.5)
    # A terminal signals every process of the command, and kill only one.
    (os.kill if name == "SIGTERM" else os.killpg)(process.pid, number)
    # The pipe ends only once every worker has.
    lines = process.communicate(timeout=60)[1].splitlines()
    assert process.returncode == 128 + number
    assert [line for line in lines if "done:" not in line] == [
        "nipype-dlm: interrupted. Nothing was left half-written."
    ]
    assert not Path("out").exists()
    assert not list(Path("scratch").glob("nipype-dlm-*"))
