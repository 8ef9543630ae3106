"""The manual's examples run, in the order in which a reader meets them."""

import ast
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from studies import REPOSITORY, without_effects

import nipype_dlm as dlm
from nipype_dlm.cli.help_page import SECTIONS
from nipype_dlm.options import RULES
from nipype_dlm.workflows import init_second_level_wf

DOCS = REPOSITORY / "docs"


@pytest.mark.slow
def test_the_examples_run():
    environment = {**os.environ, "MPLBACKEND": "agg"}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    for page in ("tutorial.md", "nipype.md", "api.md"):
        for language, interpreter in {
            "sh": ["bash", "-ec"],
            "python": [sys.executable, "-c"],
        }.items():
            code = "\n".join(
                re.findall(rf"(?s)```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"))
            )
            done = subprocess.run(
                [*interpreter, code], env=environment, capture_output=True, text=True
            )
            assert done.returncode == 0, done.stderr
    demo = dlm.load_results("demo")["intercept"].peaks
    for folder in ("from-python", "nested"):
        assert dlm.load_results(folder)["intercept"].peaks.equals(demo)
    # A fitted map comes without its effect.
    fitted = without_effects(dlm.load_results("groups")["mean"].peaks)
    assert dlm.load_results("from-map")["mean"].peaks.equals(fitted)
    assert Path("figure.pdf").stat().st_size > 10_000


def test_the_manual_covers_every_option_and_public_name():
    manual = " ".join(page.read_text(encoding="utf-8") for page in DOCS.glob("*.md"))
    assert [name for name in RULES if f"--{name.replace('_', '-')}" not in manual] == []
    assert [name for name in dlm.__all__ if f":: nipype_dlm.{name}" not in manual] == []


def test_the_page_of_options_is_current():
    script = runpy.run_path(str(DOCS / "make_options.py"))
    written = (DOCS / "options.md").read_text(encoding="utf-8")
    assert written == script["page"](), "Run python docs/make_options.py"
    flags = {*script["flags_of"]("run"), *script["flags_of"]("map")} - {"-h"}
    assert flags == set(" ".join(SECTIONS.values()).split())


def test_the_words_quoted_from_warnings_are_in_the_source():
    texts = [
        node.value
        for module in Path(dlm.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(module.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    source = "\n".join(texts)
    quotes = re.findall(r'"([^"]+)"', (DOCS / "warnings.md").read_text(encoding="utf-8"))
    pieces = [piece for quote in quotes for piece in quote.split(" … ")]
    assert pieces
    assert [piece for piece in pieces if piece not in source] == []


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    readme = (REPOSITORY / "README.md").read_text(encoding="utf-8")
    linked = {REPOSITORY / target for target in re.findall(r"\]\((docs/[^)#]+)", readme)}
    assert [path for path in linked if not path.exists()] == []
    assert set(DOCS.glob("*.md")) - linked == {DOCS / "index.md"}


def test_the_graph_is_todays():
    drawn = set(re.findall(r">(\w+) \(\w+\)<", (DOCS / "figures" / "workflow.svg").read_text()))
    assert drawn == set(init_second_level_wf().list_node_names())
