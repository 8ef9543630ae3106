"""Absorbed columns for people, and covariates with a large offset, against plain algebra."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from studies import Study, assert_same_peaks, smooth_noise

import nipype_dlm as dlm
from nipype_dlm.design import linear_model
from nipype_dlm.design.linear_model import LinearModel

QUICK = {"flips": 200, "rtol": 0.2, "no_report": True}


def people_columns(person, coding):
    own = np.eye(person.max() + 1)[person]
    constant = np.ones((len(person), 1))
    return {
        "each": own,
        "each and a constant": np.hstack([constant, own]),
        "treatment": np.hstack([constant, own[:, 1:]]),
        "sum": np.hstack([constant, own[:, :-1] - own[:, -1:]]),
        "sum without a constant": own[:, :-1] - own[:, -1:],
    }[coding]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from(["each", "each and a constant", "treatment", "sum", "sum without a constant"]),
    st.integers(0, 1000),
    st.booleans(),
)
def test_absorbed_people_give_the_pseudo_inverses_answers(coding, seed, has_group):
    rng = np.random.default_rng(seed)
    person = np.repeat(np.arange(45), rng.integers(1, 4, 45))
    others = [rng.integers(0, 2, len(person)), rng.normal(40, 10, len(person))]
    matrix = np.column_stack([*others, *[person % 2] * has_group, people_columns(person, coding)])
    model = LinearModel(matrix)
    inverse = np.linalg.pinv(matrix, 1e-10)
    assert model.rank == np.linalg.matrix_rank(matrix)
    np.testing.assert_allclose(model.basis @ model.basis.T, matrix @ inverse, atol=1e-9)
    estimable = rng.standard_normal((2, len(person))) @ matrix
    assert model.can_estimate(estimable)
    np.testing.assert_allclose(model.estimators(estimable), estimable @ inverse, atol=1e-8)
    dependencies = linalg.null_space(matrix)
    for weights in np.eye(matrix.shape[1])[:6]:
        assert model.can_estimate(weights) == np.allclose(weights @ dependencies, 0)


def repeated_study(n_people):
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(n_people), 3)[:-1]
    noise = smooth_noise(len(person), (8, 9, 8), 0.85)
    noise += smooth_noise(n_people, (8, 9, 8), 0.85, seed=1)[person]
    table = pd.DataFrame(
        {
            "participant_id": [f"p{number}" for number in person],
            "time": (["first", "second", "third"] * n_people)[:-1],
            "group": np.where(person % 3, "a", "b"),
            "motion": rng.random(len(person)),
        }
    )
    return [nib.Nifti1Image(volume, np.diag([3, 3, 3, 1])) for volume in noise], table


MODELS = [
    ("participant_id + time + motion", ["second - first", "F:time", "mean", "motion"]),
    ("participant_id + group * time", ["F:group:time", "a - b"]),
    ("C(participant_id, contr.sum) + time", ["third - first", "mean"]),
]


@pytest.mark.parametrize(("formula", "contrasts"), MODELS)
def test_absorbing_people_changes_no_result(monkeypatch, formula, contrasts):
    images, table = repeated_study(36)
    given = {"formula": formula, "subject": "participant_id", **QUICK}
    absorbed = dlm.peak_inference(images, None, table, contrasts, **given)
    monkeypatch.setattr(linear_model, "_FEWEST_ABSORBED", 10**6)
    for label, expected in dlm.peak_inference(images, None, table, contrasts, **given).items():
        exact = [
            name for name in ("stat", "effect", "effect_se", "p_fwe") if name in expected.peaks
        ]
        assert_same_peaks(absorbed[label].peaks[exact], expected.peaks[exact], rtol=1e-7)
        assert_same_peaks(absorbed[label].peaks, expected.peaks, rtol=1e-3)


@pytest.mark.parametrize(("formula", "contrasts"), MODELS)
def test_no_decomposition_is_as_wide_as_the_people(monkeypatch, formula, contrasts):
    images, table = repeated_study(60)
    sizes = []
    svd = np.linalg.svd

    def measured(matrix, *arguments, **options):
        if len(matrix) > 100:
            sizes.append(min(matrix.shape))
        return svd(matrix, *arguments, **options)

    monkeypatch.setattr(np.linalg, "svd", measured)
    dlm.peak_inference(
        images, None, table, contrasts, formula=formula, subject="participant_id", **QUICK
    )
    assert 0 < max(sizes) < 12


@pytest.mark.parametrize("offset", [2020, 1.7e9, -1e11])
@pytest.mark.parametrize("formula", [None, "group + age", "group * age", "C(group, Sum) * age"])
def test_a_covariates_offset_changes_nothing(tmp_path, offset, formula):
    study = Study(tmp_path / "study", n=16)
    table = study.table.assign(age=study.table["age"].round())
    contrasts = ["age", "patient - control", "mean", "patient"]

    def analysed(table):
        return dlm.peak_inference(study.paths, None, table, contrasts, formula=formula, **QUICK)

    shifted = analysed(table.assign(age=table["age"] + offset))
    for label, expected in analysed(table).items():
        assert shifted[label].summary["statistic"] == expected.summary["statistic"]
        columns = ["stat", "effect", "effect_se", "p_fwe", "p_peak"]
        assert_same_peaks(shifted[label].peaks[columns], expected.peaks[columns], rtol=1e-3)


@pytest.mark.parametrize("formula", ["group + age * ts", "C(group, Sum) * ts + age"])
def test_a_timestamp_in_a_product_changes_nothing(tmp_path, formula):
    study = Study(tmp_path / "study", n=16)
    seconds = np.random.default_rng(1).integers(0, 3000, 16)
    contrasts = ["patient - control", "ts", "age"]
    plain, shifted = (
        dlm.peak_inference(
            study.paths, None, study.table.assign(ts=ts), contrasts, formula=formula, **QUICK
        )
        for ts in (seconds, 1_700_000_000 + seconds)
    )
    for label, expected in plain.items():
        assert shifted[label].summary["statistic"]["df"] == [11]
        columns = ["stat", "effect", "p_fwe"]
        assert_same_peaks(shifted[label].peaks[columns], expected.peaks[columns], rtol=1e-3)


def test_a_timestamps_slope_is_scipys(study):
    seconds = 1.7e9 + 60.0 * np.array([3, 9, 1, 14, 7, 30, 22, 5, 18, 11, 26, 2])
    table = pd.DataFrame({"participant_id": study.ids, "scanned": seconds})
    peak = dlm.peak_inference(study.paths, None, table, "scanned", **QUICK).peaks.iloc[0]
    line = stats.linregress(seconds, study.data[tuple(peak[["i", "j", "k"]])].astype(float))
    assert [peak["effect"], peak["stat"]] == pytest.approx([line.slope, line.slope / line.stderr])


def test_timestamps_that_do_depend_on_each_other_are_still_found():
    rng = np.random.default_rng(0)
    start, length = 1.7e9 + rng.integers(0, 5000, 20), rng.integers(100, 900, 20)
    model = LinearModel(np.column_stack([np.ones(20), start, length, start + length]))
    assert model.rank == 3
    assert not model.can_estimate(np.array([0, 1, 0, 0]))
    assert model.can_estimate(np.array([0, 1, 0, 1]))
