"""Redraw the manual's pictures. The report needs Chromium, and the workflow Graphviz.

python docs/make_figures.py peaks workflow
python docs/make_figures.py montage --results DIR  # the tutorial's results
python docs/make_figures.py report --results DIR  # flanker: --two-sided --atlas aal
"""

import argparse
import io
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, stats

import nipype_dlm as dlm

FIGURES = Path(__file__).parent / "figures"
GRAPH_STYLE = [
    "-Nshape=box",
    "-Nstyle=rounded",
    "-Nfontname=sans-serif",
    "-Nfontsize=11",
    "-Ecolor=gray40",
]
BLUE = "#0072b2"
ORANGE = "#d55e00"
FWHM_VOXELS = 3


def draw_null_peaks() -> None:
    """The heights of voxels and of peaks in pure noise, with each one's threshold for p = 0.05."""
    fields = dlm.simulate_fields((64, 64, 64), n=40, fwhm=FWHM_VOXELS, periodic=True)
    peaks = fields[fields == ndimage.maximum_filter(fields, (1, 3, 3, 3), mode="wrap")]
    law = dlm.mcdlm(dlm.NeighborhoodCovariance.from_fwhm(FWHM_VOXELS, ndim=3))
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    ax = figure.subplots()
    bins = np.linspace(-3.5, 5.5, 73).tolist()
    ax.hist(fields.ravel(), bins, density=True, color="0.75")
    ax.hist(peaks, bins, density=True, color=BLUE, alpha=0.45)
    heights = np.linspace(-1, 5.5, 200)
    ax.plot(heights, law.pdf(heights), color=BLUE)
    ax.text(-1.1, 0.28, "all voxels", color="0.35", ha="right", size=12)
    ax.text(2.45, 0.1, "peaks", color="#003a5c", ha="center", size=12)
    for_voxel = float(stats.norm.isf(0.05))
    for_peak = float(law.isf(0.05))
    for name, height, color in (("voxel", for_voxel, ORANGE), ("peak", for_peak, "black")):
        share = np.mean(peaks > height)
        ax.axvline(height, color=color, linestyle="--")
        ax.annotate(
            f"p = 0.05 for a {name}:\n{share:.0%} of peaks pass",
            (height, 0.62),
            (-6 if name == "voxel" else 6, 0),
            textcoords="offset points",
            ha="right" if name == "voxel" else "left",
            color=color,
        )
        print(f"{name}: z = {height:.2f}, passed by {share:.1%} of {len(peaks):,} peaks")
    ax.set(xlabel="z, in maps of pure noise", yticks=[], xlim=(-3.5, 5.7), ylim=(0, 0.72))
    ax.spines[["left", "top", "right"]].set_visible(False)
    figure.savefig(FIGURES / "null-peaks.png", dpi=110)


def draw_montage(results: Path) -> None:
    """The tutorial's figure, as pixels, so that it looks the same in every viewer."""
    from PIL import Image

    from nipype_dlm.report.figures import figures_of

    (result,) = dlm.load_results(results).values()
    picture = Image.open(io.BytesIO(figures_of(result, "png")["montage"]))
    picture.thumbnail((1000, 1000))
    picture.save(FIGURES / "montage.webp", quality=88)


def photograph_report(results: Path) -> None:
    from PIL import Image
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 1040})
        page.goto((results.absolute() / "report.html").as_uri())
        page.wait_for_selector(".viewer canvas")
        page.wait_for_timeout(2000)
        Image.open(io.BytesIO(page.screenshot())).save(FIGURES / "report.webp", quality=88)


def draw_workflow(scratch: Path) -> None:
    from nipype_dlm.workflows import init_second_level_wf

    graph = scratch / "graph.dot"
    init_second_level_wf().write_graph(str(graph), graph2use="flat", format="dot")
    subprocess.run(
        ["dot", "-Tsvg", *GRAPH_STYLE, "-o", FIGURES / "workflow.svg", graph], check=True
    )


if __name__ == "__main__":
    os.environ["NIPYPE_NO_ET"] = "1"
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("figures", nargs="+", choices=["peaks", "montage", "report", "workflow"])
    parser.add_argument("--results", type=Path, default="results", help="a run's --out")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if "peaks" in args.figures:
            draw_null_peaks()
        if "montage" in args.figures:
            draw_montage(args.results)
        if "report" in args.figures:
            photograph_report(args.results)
        if "workflow" in args.figures:
            draw_workflow(Path(folder))
