"""A named effect is that of the average subject, against models that are centred by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from studies import doubted

from nipype_dlm.inputs.designs import load_design

FRAMES = [f"/d/stack.nii,{n + 1}" for n in range(40)]


def sample(seed=0, youngest=20):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"group": np.repeat(list("abc"), [8, 12, 20]), "sex": ["f", "m"] * 20})
    return table.assign(age=rng.uniform(youngest, 80, 40), iq=rng.normal(100, 15, 40))


def design_of(table, formula, contrast):
    return load_design(FRAMES, table, formula, contrast)


def estimator(table, formula, contrast):
    design = design_of(table, formula, contrast)
    return design.estimators_of(design.contrasts[0])[0]


@given(st.integers(0, 100), st.sampled_from(["group * age", "0 + group * age", "age + age:group"]))
def test_a_slope_is_the_mean_of_the_groups_own(seed, formula):
    table = sample(seed)
    if ":" in formula:
        formula += " + group"
    y = np.random.default_rng(seed).normal(size=40)
    slopes = [
        len(own) / 40 * np.polyfit(own["age"], y[own.index], 1)[0]
        for _, own in table.groupby("group")
    ]
    assert estimator(table, formula, "age") @ y == pytest.approx(sum(slopes))


@pytest.mark.parametrize("youngest", [20, 70])
@pytest.mark.parametrize(
    ("formula", "contrast", "centred", "its_contrast"),
    [
        ("age + I(age**2)", "age", "a + I(a**2)", "a"),
        ("age + age2", "age2", "a + I(a**2)", "I(a**2)"),
        ("age + age2 + I(age**3)", "age", "a + I(a**2) + I(a**3)", "a"),
        ("age + age2 + I(age**3)", "age2", "a + I(a**2) + I(a**3)", "I(a**2)"),
        ("age * iq", "age", "a * q", "a"),
        ("age + iq + I(age * iq)", "age", "a * q", "a"),
        ("sex * (age + age2)", "age", "s * (a + I(a**2))", "a"),
        ("sex * age * iq", "-iq", "s * a * q", "-q"),
    ],
)
def test_a_slope_is_taken_at_the_means(youngest, formula, contrast, centred, its_contrast):
    table = sample(youngest=youngest).assign(age2=lambda t: t["age"] ** 2)
    by_hand = pd.DataFrame({"a": table["age"], "q": table["iq"], "s": table["sex"] == "m"})
    by_hand = by_hand - by_hand.mean()
    expected = estimator(by_hand, centred, its_contrast)
    if formula.count("*") == 2 and "iq" in formula:
        # The average of the slopes takes in the mean of the others' product, too.
        share = (by_hand["s"] * by_hand["a"]).mean()
        expected = estimator(by_hand, centred, [0, 0, 0, -1, 0, 0, 0, -share])
    np.testing.assert_allclose(estimator(table, formula, contrast), expected, atol=1e-6)


@pytest.mark.parametrize("contrast", ["0 0 0 1 0 0", "age + group[T.b]:age"])
def test_weights_and_coefficients_stay_as_they_were_given(contrast):
    (parsed,) = design_of(sample(), "group * age", contrast).contrasts
    assert parsed.weights[0, 3] == 1
    assert parsed.weights[0, 5] == 0


def test_weights_for_a_slope_at_age_zero_are_doubted():
    (summary,) = design_of(sample(), "age + I(age**2)", "0 1 0").summaries
    assert "at a value of 0 for age" in doubted(summary, "uncentred")
    (summary,) = design_of(sample(), "age + I((age - 50)**2)", "0 1 0").summaries
    assert not doubted(summary)
    assert "0 for iq" in doubted(design_of(sample(), "age * iq", "0 1 0 0").summaries[0])


def test_odd_names_and_three_levels_are_averaged_too():
    table = sample().assign(time=[10, 20, 30, 20] * 10)
    renamed = table.replace({"a": "9:00", "b": "13:00"})
    expected = estimator(table, "group * age", "age")
    np.testing.assert_allclose(estimator(renamed, "group * age", "age"), expected, atol=1e-9)
    (parsed,) = design_of(table, "time + I(time**2)", "time").contrasts
    np.testing.assert_allclose(parsed.weights, [[0, 1, 40]])


def test_a_square_of_the_unrounded_age_is_one_too():
    table = sample().assign(age2=lambda t: t["age"] ** 2).round()
    (parsed,) = design_of(table, "age + age2", "age").contrasts
    np.testing.assert_allclose(parsed.weights, [[0, 1, 2 * table["age"].mean()]], rtol=0.02)


def test_participants_need_no_centring():
    table = sample()[::2].loc[lambda t: t.index.repeat(2)].assign(visit=["x", "y"] * 20)
    table["participant_id"] = [f"p{n // 2}" for n in range(40)]
    (summary,) = design_of(table, "participant_id + visit + iq", "iq").summaries
    assert (summary["warnings"], doubted(summary)) == ([], "")
