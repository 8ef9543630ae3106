"""The subjects' plot and table."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import nipype_dlm as dlm
from nipype_dlm.report.embedded import EmbeddedData
from nipype_dlm.report.subject_plots import Arrangement, outlying, plot_data
from nipype_dlm.report.tables import subject_table
from nipype_dlm.summary import merge

TABLE = pd.DataFrame(
    {
        "group": ["patient"] * 6 + ["control"] * 6,
        "time": ["pre", "post"] * 6,
        "age": [31.0, 45, 27, 52, 38, 41, 29, 60, 33, 47, 36, 55],
    }
)
PEOPLE = [f"p{number // 2}" for number in range(12)]
BY_DOSE = [f"I(dose > 0) = {is_dosed}" for is_dosed in (0, 1, 1, 1) * 3]


def analyse(study, table, formula, contrast):
    options = {"rtol": 0.2, "no_report": True, "no_assumption_check": True}
    return dlm.peak_inference(study.paths, None, table, contrast, formula=formula, **options)


def plot_of(result):
    return plot_data(result, result.peaks, PEOPLE, EmbeddedData())


def assert_plots(plot, covariate):
    """To within a pixel of the plot."""
    middle, step = plot["covariateAxis"]
    drawn = [middle + step * steps for steps in plot["covariateSteps"]]
    assert drawn == pytest.approx(covariate.tolist(), abs=(covariate.max() - covariate.min()) / 399)


@pytest.mark.parametrize("formula", ["group + age", "0 + group"])
def test_groups_are_named_however_they_are_coded(study, formula):
    plot = plot_of(analyse(study, TABLE, formula, "patient - control"))
    assert [plot["groupNames"][group] for group in plot["group"]] == TABLE["group"].tolist()
    assert plot["covariateSteps"] is None
    assert not plot["paired"]


def test_a_covariate(study):
    plot = plot_of(analyse(study, TABLE, "group + age", "age"))
    assert_plots(plot, TABLE["age"])


THREE = TABLE.assign(group=["aphasia", "control", "neglect"] * 4, code=[0, 1] * 6)


@pytest.mark.parametrize("formula", ["group", "group + time + age", "C(group, contr.sum)", None])
@pytest.mark.parametrize("contrast", ["F:group", "neglect - control"])
def test_three_groups_keep_their_names(study, formula, contrast):
    plot = plot_of(analyse(study, THREE[["group", "time", "age"]], formula, contrast))
    assert [plot["groupNames"][group] for group in plot["group"]] == THREE["group"].tolist()


@pytest.mark.parametrize(
    ("formula", "contrast", "names"),
    [
        ("group * age", "F:group:age", THREE["group"]),
        ("time * age", "time[T.pre]:age", THREE["time"]),
        ("0 + time + time:age", "time[pre]:age - time[post]:age", THREE["time"]),
        ("code * age", "code:age", [f"code = {code}" for code in THREE["code"]]),
        ("I(dose > 0) * age", "I(dose > 0):age", BY_DOSE),
        ("I(dose > 0):age + age", "I(dose > 0):age", BY_DOSE),
        ("age + age:I(dose > 0)", "age:I(dose > 0)", BY_DOSE),
        (
            "age + C(dose > 0):age",
            [0, 0, 1],
            [f"C(dose > 0)[True] = {is_dosed}" for is_dosed in (0, 1, 1, 1) * 3],
        ),
    ],
)
def test_an_interaction_has_a_slope_for_each_group(study, formula, contrast, names):
    plot = plot_of(analyse(study, THREE.assign(dose=[0, 1, 2, 3] * 3), formula, contrast))
    assert_plots(plot, THREE["age"])
    assert [plot["groupNames"][group] for group in plot["group"]] == list(names)


def test_without_the_tables_columns_the_matrix_tells_an_interaction(study):
    result = analyse(study, THREE, "group * age", "F:group:age")
    del result.summary["arrangement"]
    plot = plot_of(result)
    assert_plots(plot, THREE["age"])
    assert plot["groupNames"] == ["not control or neglect", "control", "neglect"]


def test_a_cell_without_weight_keeps_its_columns_name(study):
    cells = pd.get_dummies(THREE["group"], dtype=float)
    result = analyse(study, cells, None, "aphasia - neglect")
    del result.summary["arrangement"]
    assert plot_of(result)["groupNames"] == ["aphasia", "control", "neglect"]


def test_a_function_of_covariates_is_plotted_as_it_was_fitted(study):
    table = TABLE.assign(iq=np.arange(100.0, 112))
    plot = plot_of(analyse(study, table, "I(age / iq)", "0 1"))
    assert_plots(plot, table["age"] / table["iq"])
    assert plot["groupNames"] == [""]


def test_one_group_is_shown_against_its_null_value(study):
    images = study.images(0.5 + study.data / 100)
    result = dlm.peak_inference(images, null_value=0.5, rtol=0.2, no_assumption_check=True)
    assert plot_of(result)["nullValue"] == 0.5
    ax = dlm.report.plot_subjects(result, Figure().add_subplot())
    (line,) = [line for line in ax.lines if line.get_gid() == "null value"]
    assert list(line.get_ydata()) == [0.5, 0.5]
    assert ax.get_ylim()[0] > 0.4


def test_pairs(study):
    table = TABLE[["time"]].assign(image=study.paths, participant_id=PEOPLE)
    result = analyse(study, table, "time + participant_id", "post - pre")
    plot = plot_of(result)
    assert plot["paired"]
    assert [plot["groupNames"][group] for group in plot["group"]] == TABLE["time"].tolist()
    assert subject_table([result], PEOPLE)["subject"].sort_values().tolist() == PEOPLE[::2]


def test_outlying_is_judged_within_groups_and_pairs():
    groups = np.tile([0, 1], 10)
    arrangement = Arrangement(groups, ["a", "b"])
    values = (np.sin(np.arange(20)) + 50 * groups)[:, None]
    assert not outlying(values, arrangement, None).any()
    values[4:6] += 20
    assert np.flatnonzero(outlying(values, arrangement, None)).tolist() == [4, 5]
    assert not outlying(values, arrangement, np.arange(20) // 2).any()


def test_unusual_subjects_are_marked_and_come_first(baseline):
    paths = baseline.design["image"].tolist()
    assert set(subject_table([baseline], paths)["remark"]) == {""}
    changes = {
        "model": {"residual_spread": [1] * 11 + [2.5]},
        "subjects": {"coverage": [1] * 10 + [0.8, 1], "agreement": [0.5] * 9 + [-0.4, 0.5, 0.5]},
    }
    table = subject_table([replace(baseline, summary=merge(baseline.summary, changes))], paths)
    assert table["remark"].tolist()[:4] == ["unlike the others", "low coverage", "noisy", ""]
    assert table["subject"].tolist()[:3] == paths[9:]
