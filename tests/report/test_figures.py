"""The files in figures/."""

from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy import stats
from spheres import analyse
from studies import smooth_noise

import nipype_dlm as dlm
from nipype_dlm import report
from nipype_dlm.cli import main
from nipype_dlm.outputs.folder import published_labels
from nipype_dlm.report.figures import figures_of
from nipype_dlm.report.subject_plots import subjects_figure
from nipype_dlm.report.tables import listed_peaks

pytestmark = pytest.mark.slow

QUICK = {"rtol": 0.2, "no_assumption_check": True}
KINDS = ("glass", "montage", "subjects")


def texts_in(svg):
    return [text.text for text in ElementTree.fromstring(svg).iterfind(".//{*}text")]


def figure_names(folder="out"):
    return sorted(path.name for path in Path(folder, "figures").iterdir())


def many_peaks(height=6):
    values = smooth_noise(1, (40, 40, 30), 0.6)[0] + height
    image = nib.Nifti1Image(values, np.diag([2.5, 2.5, 2.5, 1]))
    return dlm.peak_inference_from_map(image, stat="z", fwhm=4, min_distance=24, rtol=0.2)


def test_text_is_text_and_names_are_the_users_own(study):
    names = ["$5 & <less>$", "_under"]
    table = study.table.assign(group=names * 6)
    figures = figures_of(
        dlm.peak_inference(study.paths, None, table, "F:group", formula="group", **QUICK)
    )
    assert set(names) < set(texts_in(figures["subjects"]))
    for kind in ("glass", "montage"):
        assert {"L", "R", "F"} < set(texts_in(figures[kind]))


def test_every_main_peak_has_its_number_and_none_covers_another():
    result = many_peaks()
    canvas = FigureCanvasAgg(Figure((7, 7)))
    ax = report.plot_glass_brain(result, canvas.figure.add_axes((0, 0, 1, 1)))
    canvas.draw()
    labels = [text for text in ax.texts if text.get_text().isdecimal()]
    assert {int(text.get_text()) for text in labels} == set(result.table["peak"])
    assert len(result.table) > 40
    boxes = [text.get_window_extent().padded(-1.5) for text in labels]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_a_montage_says_how_many_of_the_peaks_it_shows():
    result = many_peaks()
    ax = report.plot_montage(result, Figure().add_subplot())
    (dots,) = [drawn.get_offsets() for drawn in ax.collections if drawn.get_gid() == "peaks"]
    assert len(dots) < len(result.table)
    start = f"Dots: {len(dots)} of the {len(result.table)} main peaks"
    assert any(text.get_text().startswith(start) for text in ax.texts)
    assert "Dots: main peaks" in " ".join(texts_in(figures_of(result)["glass"]))


def test_figures_by_family_wise_error_number_only_its_peaks():
    result = many_peaks(height=1.5)
    table = result.table
    by_fwe = set(table["peak"][table["p_fwe"] <= 0.05])
    assert set() < by_fwe < set(table["peak"])
    result.save("out")
    assert set(pd.read_table(f"out/contrast-{result.label}_desc-fwe_table.tsv")["peak"]) == by_fwe
    assert main(["report", "out", "--fwe"]) == 0
    for kind, criterion, peaks in (("", "FDR", set(table["peak"])), ("desc-fwe_", "FWE", by_fwe)):
        svg = Path(f"out/figures/contrast-{result.label}_{kind}glass.svg").read_bytes()
        labels = ElementTree.fromstring(svg).iterfind(".//{*}text")
        assert {int(label.text) for label in labels if "6.5px" in label.get("style")} == peaks
        assert f"significant at {criterion} 0.05" in " ".join(texts_in(svg))
    assert published_labels(Path("out")) == [result.label]


def test_meshes_and_voxels_share_the_figures(spheres):
    result = analyse(spheres.ciftis(*spheres.grayordinates()), spheres.meshes, alpha=0.4)
    figures = figures_of(result)
    assert {"Left cortex, lateral", "Right cortex, medial", "1", "L"} < set(
        texts_in(figures["montage"])
    )
    assert {"Left hemisphere", "Axial", "1"} < set(texts_in(figures["glass"]))


def test_each_groups_line_is_its_own_regression(study):
    result = dlm.peak_inference(
        study.paths, None, study.table, "F:group:age", formula="group * age", **QUICK
    )
    ax = report.plot_subjects(result, Figure().add_subplot(), peak=2)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["control", "patient"]
    for line, (_, own) in zip(ax.lines, study.table.groupby("group"), strict=True):
        fit = stats.linregress(own["age"], result.subject_values["peak_2"][own.index])
        np.testing.assert_allclose(line.get_ydata(), fit.intercept + fit.slope * line.get_xdata())
    with pytest.raises(dlm.InputError, match="peak 9999"):
        report.plot_subjects(result, peak=9999)


@pytest.mark.parametrize("scale", [1e-7, 1, 3e3, 1e9])
@pytest.mark.parametrize("name", ["a", "patients with a long history of migraine, group "])
def test_no_label_is_clipped(study, scale, name):
    table = study.table[["group"]].assign(group=[f"{name}{n}" for n in range(3)] * 4)
    result = dlm.peak_inference(study.images(-scale * study.data), None, table, "F:group", **QUICK)
    figure = subjects_figure(result)
    FigureCanvasAgg(figure).draw()
    drawn = figure.get_tightbbox()
    assert (drawn.min >= 0).all()
    assert (drawn.max <= figure.get_size_inches()).all()


def test_contrasts_share_the_pages_rows_by_their_need(baseline):
    large = many_peaks()
    assert large.summary["counts"]["n_significant"] > 1500 / 4
    rows = listed_peaks([large, baseline, baseline, baseline])
    assert (
        list(map(len, rows))
        == [min(len(large.peaks), 1500 - 3 * len(baseline.peaks))] + [len(baseline.peaks)] * 3
    )


def test_figures_follow_their_contrast_through_the_folder(study, capsys):
    def run(contrast, images=study.paths, **options):
        dlm.peak_inference(images, None, study.table, contrast, **QUICK, **options).save("out")

    run("mean")
    assert figure_names() == [f"contrast-mean_{kind}.svg" for kind in KINDS]
    glass = Path("out/figures/contrast-mean_glass.svg")
    original = glass.read_bytes()
    glass.write_text("my edits")
    with pytest.raises(dlm.InputError, match=r"figures/contrast-mean_glass\.svg, which"):
        run("mean")
    run("age")
    assert glass.read_text() == "my edits"

    assert main(["report", "out", "--figures", "pdf", "PNG"]) == 0
    assert glass.read_bytes() == original
    assert Path("out/figures/earlier-1-contrast-mean_glass.svg").read_text() == "my edits"
    assert b"/FontFile2" in glass.with_suffix(".pdf").read_bytes()
    assert len(figure_names()) == 1 + 2 * 3 * 3

    glass.with_suffix(".png").write_text("my edits")
    run("mean")
    assert not glass.with_suffix(".png").exists()
    assert not glass.with_suffix(".pdf").exists()
    assert Path("out/figures/contrast-age_glass.pdf").exists()
    with pytest.warns(dlm.AnalysisWarning, match="earlier-1"):
        run("mean", smooth=4, no_report=True)
    assert len(figure_names("out/earlier-1")) == 3 + 9
    assert figure_names() == [f"earlier-1-contrast-mean_glass.{end}" for end in ("png", "svg")]


def test_a_file_called_figures_is_refused_before_the_work(study, refused):
    Path("out").mkdir()
    Path("out/figures").write_text("mine")
    assert "out/figures is not a folder" in refused("run", *study.paths)
