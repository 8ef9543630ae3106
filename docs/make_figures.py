"""Redraw the workflow's graph and the picture of the demo's report. Needs Graphviz and Chromium."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from nipype_dlm.cli import main

FIGURES = Path(__file__).parent / "figures"

with tempfile.TemporaryDirectory() as scratch:
    main(["demo", "--out", scratch])
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1000, "height": 1420})
        page.goto(Path(scratch, "report.html").as_uri())
        page.screenshot(path=FIGURES / "report.png")

    # Imported after the command has switched Nipype's telemetry off.
    from nipype_dlm.workflows import init_second_level_wf

    workflow = init_second_level_wf()
    workflow.write_graph(str(Path(scratch, "graph.dot")), graph2use="flat", format="dot")
    style = [
        "-Nshape=box",
        "-Nstyle=rounded",
        "-Nfontname=sans-serif",
        "-Nfontsize=11",
        "-Ecolor=gray40",
    ]
    subprocess.run(
        ["dot", "-Tsvg", *style, "-o", FIGURES / "workflow.svg", Path(scratch, "graph.dot")],
        check=True,
    )
