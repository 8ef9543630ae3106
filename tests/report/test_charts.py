"""Charts at the size that they have in the report."""

import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import nipype_dlm as dlm
from nipype_dlm.report import page
from nipype_dlm.report.style import CHART_SIZE


@pytest.fixture
def with_an_extreme_peak(baseline):
    peaks = baseline.peaks.assign(sign=1)
    peaks.loc[0, "stat"] = 200
    return replace(baseline, peaks=peaks)


def drawn(plot, result):
    return plot(result, Figure(CHART_SIZE).add_axes(page._CHART_AREA))


@pytest.mark.parametrize("name", ["plot_null_density", "plot_fdr"])
def test_no_label_is_clipped(with_an_extreme_peak, name):
    ax = drawn(getattr(dlm.report, name), with_an_extreme_peak)
    ax.figure.draw_without_rendering()
    for label in (ax.xaxis.label, ax.yaxis.label, ax.get_legend()):
        assert ax.figure.bbox.count_contains(label.get_window_extent().corners()) == 4


def test_the_last_bar_says_what_it_holds(with_an_extreme_peak):
    ax = drawn(dlm.report.plot_null_density, with_an_extreme_peak)
    (limit,) = re.findall(r"above (\S+)", ax.get_legend().get_title().get_text())
    right_edge = max(bar.get_x() + bar.get_width() for bar in ax.patches)
    assert float(limit) == pytest.approx(right_edge, rel=0.01)


@pytest.mark.parametrize("highest", [6, 200])
def test_the_legend_lies_above_the_bars(baseline, highest):
    heights = np.random.default_rng(0).normal(3, 0.3, len(baseline.peaks))
    heights[0] = highest
    raised = replace(baseline, peaks=baseline.peaks.assign(stat=heights))
    ax = drawn(dlm.report.plot_null_density, raised)
    ax.figure.draw_without_rendering()
    tallest = max(bar.get_window_extent().y1 for bar in ax.patches)
    assert ax.get_legend().get_window_extent().y0 > tallest
