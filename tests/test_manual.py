"""The manual's examples run, in the order in which a reader meets them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from studies import REPOSITORY

import nipype_dlm as dlm
from nipype_dlm.options import RULES
from nipype_dlm.workflows import init_second_level_wf

DOCS = REPOSITORY / "docs"


@pytest.mark.slow
def test_the_examples_run():
    environment = {**os.environ, "MPLBACKEND": "agg"}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    for page in ("tutorial.md", "nipype.md"):
        for language, interpreter in {
            "sh": ["bash", "-ec"],
            "python": [sys.executable, "-c"],
        }.items():
            code = "\n".join(re.findall(rf"(?s)```{language}\n(.*?)```", (DOCS / page).read_text()))
            done = subprocess.run(
                [*interpreter, code], env=environment, capture_output=True, text=True
            )
            assert done.returncode == 0, done.stderr
    demo = dlm.load_results("demo")["intercept"].peaks
    for folder in ("from-python", "nested"):
        assert dlm.load_results(folder)["intercept"].peaks.equals(demo)
    assert dlm.load_results("from-map")["mean"].peaks.equals(
        dlm.load_results("groups")["mean"].peaks
    )
    assert Path("figure.pdf").stat().st_size > 10_000


def test_the_manual_covers_every_option_and_public_name():
    manual = " ".join(page.read_text() for page in DOCS.glob("*.md"))
    assert [name for name in RULES if f"--{name.replace('_', '-')}" not in manual] == []
    assert [name for name in dlm.__all__ if f":: nipype_dlm.{name}" not in manual] == []


def test_the_graph_is_todays():
    drawn = set(re.findall(r">(\w+) \(\w+\)<", (DOCS / "figures" / "workflow.svg").read_text()))
    assert drawn == set(init_second_level_wf().list_node_names())
