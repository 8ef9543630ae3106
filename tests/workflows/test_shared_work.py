"""Runs that share a working directory or an output folder."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pytest
from nipype import IdentityInterface, Workflow
from nipype.pipeline.plugins.base import GraphPluginBase
from studies import Study, assert_same_peaks

import nipype_dlm as dlm
from nipype_dlm.cli import commands
from nipype_dlm.workflows import init_second_level_wf

pytestmark = pytest.mark.slow
QUICK = {"rtol": 0.2, "flips": 200, "no_report": True}

# The first run stops after one of its nodes, until the file "go" appears.
JOB = """
import sys, time
from pathlib import Path
from nipype import Function, Node, Workflow
from nipype_dlm.workflows import init_second_level_wf

how, folder, seed, out, stop = [*sys.argv[1:], "covariance"][:5]
pattern = str(Path(folder, "sub-*").absolute())
given = dict(out_dir=out, seed=int(seed), rtol=0.2, flips=200, no_report=True)
is_fed = how.startswith("fed")
workflow = peaks = init_second_level_wf(None if is_fed else pattern, **given)
if how != "alone":
    workflow = Workflow("study")
    workflow.add_nodes([peaks])
def feed(name, value, target, field):
    source = Node(Function(["value"], ["value"], "def f(value): return value"), name)
    source.inputs.value = value
    workflow.connect(source, "value", target, field)

if how == "fed twice":
    own = init_second_level_wf(name=out, **given | {"out_dir": f"{out}-own"})
    feed(f"for_{out}", pattern, own, "inputnode.images")
if is_fed:
    feed("source", pattern, peaks, "inputnode.images")
if how == "fed late":
    feed("place", str(Path(out).absolute()), peaks, "publish.out_dir")

def pause(node, status):
    if (out, node.name, status) == ("first", stop, "end"):
        Path("paused").touch()
        while not Path("go").exists():
            time.sleep(0.05)

workflow.base_dir = "work"
workflow.run("Linear", {"status_callback": pause})
"""


def start(*words):
    return subprocess.Popen([sys.executable, "-c", JOB, *words], stdout=subprocess.DEVNULL)


def stamps():
    kept = [*Path("work").rglob("*.stack"), *Path("work").rglob("peaks.tsv")]
    return {path: path.stat().st_mtime_ns for path in kept}


def assert_right(out, images, seed):
    expected = dlm.peak_inference(f"{images}/sub-*", seed=int(seed), **QUICK)
    assert_same_peaks(dlm.load_results(out)["intercept"].peaks, expected.peaks, rtol=0)


@pytest.mark.parametrize(
    ("how", "images", "seed"),
    [("alone", "houses", "0"), ("nested", "faces", "1"), ("fed", "houses", "0")],
)
def test_a_run_that_overtakes_another_changes_neither(how, images, seed):
    Study("faces")
    Study("houses", seed=1)
    first = start(how, "faces", "0", "first")
    try:
        while not Path("paused").exists():
            assert first.poll() is None
            time.sleep(0.05)
        assert start(how, images, seed, "second").wait(120) == 0
    finally:
        Path("go").touch()
    assert first.wait(120) == 0
    assert_right("first", "faces", "0")
    assert_right("second", images, seed)
    if how != "fed":  # There, the user's own node has only one cache.
        before = stamps()
        assert start(how, images, seed, "second").wait(120) == 0
        assert stamps() == before
    assert not list(Path("work").glob("*/in-use"))


@pytest.mark.parametrize(
    ("how", "stop", "is_killed"),
    [("fed", "source", True), ("fed twice", "source", False), ("fed late", "fdr", False)],
)
def test_runs_take_turns_at_a_users_node_that_feeds_them(how, stop, is_killed):
    Study("faces")
    Study("houses", seed=1)
    first = start(how, "faces", "0", "first", stop)
    try:
        while not Path("paused").exists():
            assert first.poll() is None
            time.sleep(0.05)
        words = [sys.executable, "-u", "-c", JOB, how, "houses", "0", "second"]
        second = subprocess.Popen(words, stdout=subprocess.PIPE, text=True)
        assert any("Waiting until the run in" in line for line in second.stdout)
        if is_killed:
            first.kill()
    finally:
        Path("go").touch()
    second.communicate(timeout=120)
    assert_right("second", "houses", 0)
    if first.wait(120) == 0 or not is_killed:
        assert_right("first", "faces", 0)


def run(study, out="out", plugin=None, **options):
    workflow = init_second_level_wf(study.paths, out_dir=out, **QUICK | options)
    workflow.base_dir = "work"
    workflow.run(plugin)
    return sorted(Path("work").glob("analysis-*"))


def test_a_folder_that_another_machine_holds_is_left_alone(study):
    (folder,) = run(study)
    before = stamps()
    (folder / "in-use").write_text("on another-node")
    assert len(run(study, "other", seed=1)) == 2
    assert before.items() < stamps().items()


def test_a_killed_runs_folder_is_taken_over_with_its_cache(study):
    (folder,) = run(study)
    before = stamps()
    (folder / "in-use").write_text(f"on {socket.gethostname()}")
    assert run(study) == [folder]
    assert stamps() == before


def test_another_option_reuses_the_first_steps(study):
    run(study)
    stacks = {path: stamp for path, stamp in stamps().items() if path.suffix == ".stack"}
    assert len(run(study, "other", alpha=0.01)) == 1
    assert stacks.items() < stamps().items()


class Queue(GraphPluginBase):
    """Keeps the jobs, as a scheduler would."""

    plugin_args = None

    def _submit_graph(self, pyfiles, dependencies, nodes):
        self.nodes = nodes


def test_queued_jobs_keep_their_folder_until_the_last_has_run(study):
    first, second = Queue(), Queue()
    run(study, "first", first)
    assert len(run(study, "second", second, seed=1)) == 2
    for pair in zip(first.nodes, second.nodes, strict=True):
        for node in pair:
            node.run()
    assert_right("first", "study", 0)
    assert_right("second", "study", 1)
    assert len(run(study, "second", Queue(), seed=1)) == 2


def test_a_run_prints_its_own_counts(study, cli, capsys, monkeypatch):
    other = dlm.peak_inference(Study("other", seed=1).paths, "other/mask.nii.gz", **QUICK)
    own = dlm.peak_inference(study.paths, **QUICK)
    assert len(own.peaks) != len(other.peaks)
    print_results = commands.print_results

    def overtaken(*arguments):
        with pytest.warns(dlm.AnalysisWarning, match="earlier-1"):
            other.save("out")
        return print_results(*arguments)

    monkeypatch.setattr(commands, "print_results", overtaken)
    cli("run", *study.paths, "--rtol", 0.2, "--flips", 200)
    printed = capsys.readouterr().out
    assert f"intercept: {len(own.peaks)} peaks" in printed
    assert f"{own.peaks['stat'][0]:.2f}" in printed


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder


def test_without_a_base_dir_nothing_is_left(study, scratch):
    nodes = init_second_level_wf(study.paths, out_dir="out", **QUICK).run()
    (last,) = [node for node in nodes if node.name == "publish"]
    assert all(map(os.path.exists, last.result.outputs.peaks_files))
    assert list(scratch.iterdir()) == []
    assert sorted(os.listdir()) == ["out", "scratch", "study"]


@pytest.mark.parametrize("how", ["alone", "nested"])
@pytest.mark.parametrize("is_killed", [False, True])
def test_a_script_leaves_nothing_however_it_ends(scratch, how, is_killed):
    Study("faces")
    script = JOB.replace('workflow.base_dir = "work"', "")
    job = subprocess.Popen([sys.executable, "-c", script, how, "faces", "0", "first"])
    while not Path("paused").exists():
        assert job.poll() is None
        time.sleep(0.05)
    assert list(scratch.rglob("*.stack"))
    job.terminate() if is_killed else Path("go").touch()
    assert job.wait(60) == (-15 if is_killed else 0)
    assert list(scratch.iterdir()) == []


def run_nested(paths):
    workflow = Workflow("study")
    workflow.add_nodes([init_second_level_wf(paths, out_dir="out", **QUICK)])
    workflow.run()


def test_a_worker_of_the_users_pool_leaves_nothing(study, scratch):
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        pool.submit(run_nested, study.paths).result()
    assert_right("out", "study", 0)
    assert list(scratch.iterdir()) == []


def test_a_full_disk_does_not_leave_the_folder_taken(study, monkeypatch):
    def full(*arguments, **options):
        raise OSError(28, "No space left on device")

    folders = run(study)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_text", full)
        with pytest.raises(OSError, match="No space"):
            run(study)
    assert run(study) == folders


def test_building_a_workflow_calls_no_telemetry_host(monkeypatch):
    calls = []
    monkeypatch.delenv("NIPYPE_NO_ET", raising=False)
    monkeypatch.setattr("nipype.check_latest_version", lambda: calls.append("called"))
    monkeypatch.setattr("nipype.interfaces.base.BaseInterface._etelemetry_version_data", None)
    init_second_level_wf()
    dlm.interfaces.FindPeaks()
    assert calls == []
    IdentityInterface(["theirs"])
    assert calls == ["called"]
