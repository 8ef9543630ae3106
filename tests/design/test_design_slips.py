"""Designs and tables that would mislead in silence, and the options that mend them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import stats
from studies import accepted, assert_same_peaks, doubted, said

import nipype_dlm as dlm
from nipype_dlm.cli import main
from nipype_dlm.inputs.designs import load_design

IMAGES = [f"/data/sub-{n:02d}.nii" for n in range(1, 13)]
AGES = [21, 34, 45, 29, 61, 38, 52, 25, 67, 43, 31, 58]


def warnings_of(design, formula=None, contrast="mean"):
    (summary,) = load_design(IMAGES, design, formula, contrast).summaries
    return " ".join(summary["warnings"]) + doubted(summary)


def weights_of(columns, contrast, formula=None):
    (parsed,) = load_design(IMAGES, pd.DataFrame(columns), formula, contrast).contrasts
    return parsed.weights[0].round(12).tolist()


def write_vest(name, rows):
    Path(name).write_text("/Matrix\n" + "\n".join(" ".join(map(str, row)) for row in rows))


def test_variance_groups_are_never_ignored():
    write_vest("design.mat", np.repeat(np.eye(2), [4, 8], axis=0))
    write_vest("design.grp", [[1]] * 12)
    assert warnings_of("design.mat") == ""
    write_vest("design.grp", [[1]] * 4 + [[2]] * 8)
    assert "design.grp declares 2 variance groups" in warnings_of("design.mat")
    write_vest("design.grp", [[1]] * 11)
    with pytest.raises(dlm.InputError, match=r"design\.grp has 11 rows"):
        warnings_of("design.mat")


def test_a_binary_matlab_file_is_named():
    scipy.io.savemat("X.mat", {"X": np.ones((12, 1))})
    with pytest.raises(dlm.InputError, match="binary MATLAB"):
        warnings_of("X.mat")


@pytest.mark.parametrize(
    ("values", "stray"),
    [
        *((AGES, code) for code in (-9999, 999, -99, -1, 888, 4500)),
        ([0, 1] * 6, 9),
        (["M", "F"] * 6, "male"),
        (["control", "patient"] * 6, "contrl"),
        (["control", "patient"] * 6, "patients"),
        (["control", "patient"] * 6, "unknown"),
        (["control", "patient"] * 6, "*patient*"),
        (["M", "F"] * 6, "F 26"),
    ],
)
def test_a_stray_value_is_named(values, stray):
    assert warnings_of(pd.DataFrame({"x": values})) == ""
    design = load_design(IMAGES, pd.DataFrame({"x": [stray, *values[1:]]}), "x", "mean")
    assert str(stray) in doubted(design.summaries[0])


@pytest.mark.parametrize(
    "values",
    [
        [99, *range(100, 133, 3)],
        [-1, 0, 1] * 4,
        [-1, 1] * 6,
        [9, *range(14, 36, 2)],
        [0, 0, 0, 1, 1, 2, 2, 3, 5, 9, 14, 30],
        ["male"] * 10 + ["female"] * 2,
        ["siteA"] * 10 + ["siteB"] * 2,
        ["responder"] * 10 + ["nonresponder"] * 2,
        ["responder"] * 11 + ["non-responder"],
        ["site_1"] * 11 + ["site_10"],
        ["ND", "T2D"] * 6,
        ["M"] * 7 + ["D"] * 4 + ["F"],
    ],
)
def test_ordinary_values_get_no_warning(values):
    assert warnings_of(pd.DataFrame({"x": values}), "x") == ""


@pytest.mark.parametrize(("formula", "expected"), [(None, [-1, 1]), ("time", [0, 1])])
def test_categories_keep_their_declared_order(formula, expected):
    time = pd.Categorical(["pre", "post"] * 6, ["never", "pre", "post"])
    assert weights_of({"time": time}, "post - pre", formula) == expected


@pytest.mark.parametrize(
    "text", ["patient > control", "control<patient", "patient >= control", "patient-control > 0"]
)
def test_comparisons_as_contrasts(text):
    assert weights_of({"group": ["control", "patient"] * 6}, text) == [-1, 1]


def test_a_comparison_with_a_number_points_to_the_option():
    with pytest.raises(dlm.InputError, match="--null-value"):
        weights_of({"age": AGES}, "mean > 0.5")


@pytest.mark.parametrize("name", ["age at scan", "BDI-II", "age (years)"])
@pytest.mark.parametrize("quote", ["", "`", '"'])
def test_names_with_spaces_and_dashes(name, quote):
    columns, written = {name: AGES, "other": np.arange(12) ** 2}, f"{quote}{name}{quote}"
    assert weights_of(columns, f"-{written}") == [-1, 0, 0]
    assert weights_of(columns, written, f"{written} + other") == [0, 1, 0]


@pytest.mark.slow
def test_a_null_value(study, cli):
    accuracy = 0.5 + study.data / 50
    paths = [study.save(accuracy[..., n], f"acc{n:02d}.nii") for n in range(12)]
    result = cli("run", *paths, "--null-value", 0.5, "--rtol", 0.2)["intercept"]
    expected = stats.ttest_1samp(accuracy.astype(float), 0.5, axis=-1).statistic
    np.testing.assert_allclose(result.stat_img.get_fdata(), expected, atol=1e-8)
    assert said(result) == ""
    assert "subtracted 0.5" in dlm.report.methods_text(result)
    assert "--null-value" in said(accepted("accuracies", dlm.peak_inference, paths, rtol=0.2))
    assert said(dlm.peak_inference(paths, null_value=0, rtol=0.2)) == ""
    with pytest.raises(dlm.InputError, match="fitted map"):
        dlm.peak_inference_from_map(result.stat_img, fwhm=6, null_value=0.5)


@pytest.mark.slow
def test_incomplete_subjects_are_left_out_by_name(study, cli, refused, capsys):
    # What only a subject who is left out lacks must stay in the mask.
    study.save(np.where(study.mask, study.data[..., 2], np.nan), "sub-03_con.nii.gz")
    table = study.table.assign(unused=np.nan)
    table.loc[2, "age"] = np.nan
    table.to_csv("gaps.tsv", sep="\t", index=False, na_rep="n/a")
    words = ["run", *study.paths, "--design", "gaps.tsv", "--formula", "age", "--contrast", "age"]
    assert "--drop-incomplete" in refused(*words)
    result = cli(*words, "--drop-incomplete", "--rtol", 0.2)["age"]
    others = study.paths[:2] + study.paths[3:]
    expected = dlm.peak_inference(others, None, table.drop(index=2), "age", formula="age", rtol=0.2)
    assert_same_peaks(result.peaks, expected.peaks)
    assert "were left out (sub-03)." in capsys.readouterr().err
    options = {"formula": "age", "drop_incomplete": True, "rtol": 0.2}
    direct = dlm.peak_inference(study.paths, None, table, "age", **options)
    assert_same_peaks(direct.peaks, expected.peaks)


def test_several_masks_are_refused(study, capsys):
    with pytest.raises(SystemExit):
        main(["run", *study.paths, "--mask", *study.paths[:3], "--out", "out"])
    assert "one group mask, but 3 files" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [{"smooth": True}, {"seed": True}, {"covariance": np.eye(27)}, {"method": np.ones(2)}],
)
def test_wrong_kinds_of_argument(options):
    with pytest.raises(dlm.InputError, match=f"{next(iter(options))} must be"):
        dlm.peak_inference(["never-opened.nii"], **options)


@pytest.mark.slow
def test_messages_name_the_file(study, cli, refused, capsys):
    study.save(5 * study.data[..., 6], "sub-07_con.nii.gz")
    expected = "study/sub-07_con.nii.gz are"
    assert expected in said(dlm.peak_inference("study/sub-*.nii.gz", rtol=0.2))
    with pytest.raises(dlm.InputError, match=r"/study/none\.nii does not exist"):
        dlm.peak_inference(["./study/none.nii"])
    assert f"error: {Path.cwd()}/study/none.nii does not" in refused("run", "study/none.nii")
    cli("run", "study/sub-*.nii.gz", "--rtol", 0.2)
    assert expected in capsys.readouterr().err
