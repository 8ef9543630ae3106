"""Redraw the workflow's graph and the picture of the demo's report. Needs Graphviz and Chromium."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from nipype_dlm.cli import main

FIGURES = Path(__file__).parent / "figures"
GRAPH_STYLE = [
    "-Nshape=box",
    "-Nstyle=rounded",
    "-Nfontname=sans-serif",
    "-Nfontsize=11",
    "-Ecolor=gray40",
]


def photograph_report(scratch: Path) -> None:
    main(["demo", "--out", str(scratch)])
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1000, "height": 1420})
        page.goto((scratch / "report.html").as_uri())
        page.screenshot(path=FIGURES / "report.png")


def draw_workflow(scratch: Path) -> None:
    # Imported after the command has switched Nipype's telemetry off.
    from nipype_dlm.workflows import init_second_level_wf

    graph = scratch / "graph.dot"
    init_second_level_wf().write_graph(str(graph), graph2use="flat", format="dot")
    subprocess.run(
        ["dot", "-Tsvg", *GRAPH_STYLE, "-o", FIGURES / "workflow.svg", graph], check=True
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        photograph_report(Path(folder))
        draw_workflow(Path(folder))
