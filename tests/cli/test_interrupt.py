import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from studies import Study

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="needs signals")]


@pytest.mark.parametrize(
    ("words", "under_way"),
    [
        ("run --method flips --flips 1000000", "done: find peaks"),
        ("run --method flips --flips 1000000 --plugin MultiProc --n-procs 2", "done: find peaks"),
        ("null-studies --n-procs 2", "voxels"),
    ],
)
def test_ctrl_c_stops_with_one_line(tmp_path, words, under_way):
    study = Study(tmp_path / "study", n=24, shape=(24, 24, 24))
    command, *flags = words.split()
    Path("scratch").mkdir()
    process = subprocess.Popen(
        [sys.executable, "-m", "nipype_dlm", command, *study.paths, *flags, "--out", "out"],
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(tmp_path / "scratch")},
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    assert any(under_way in line for line in process.stderr)
    time.sleep(0.5)
    # A terminal sends it to every process of the command.
    os.killpg(process.pid, signal.SIGINT)
    lines = process.communicate(timeout=60)[1].splitlines()
    assert process.returncode == 130
    assert [line for line in lines if "done:" not in line] == [
        "nipype-dlm: interrupted. Nothing was left half-written."
    ]
    assert not Path("out").exists()
    assert not list(Path("scratch").glob("nipype-dlm-*"))
