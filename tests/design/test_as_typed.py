"""The model is the one that was typed, from the numbers that were meant."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nipype_dlm import InputError
from nipype_dlm.inputs.designs import load_design

FRAMES = [f"/d/stack.nii,{n + 1}" for n in range(20)]
AGE = np.random.default_rng(0).uniform(20, 80, 20).round(1)
TABLE = pd.DataFrame({"age": AGE, "age2": AGE**2, "group": ["a", "b"] * 10, "iq score": AGE[::-1]})


def messages(formula, contrast, kind="warnings", table=TABLE):
    return " ".join(load_design(FRAMES, table, formula, contrast).summaries[0][kind])


@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("group + age + age^2", "I(age**2)"),
        ("age + age ** 3", "I(age**3)"),
        ("age + (age)^2", "I((age)**2)"),
        ("age + I(age^2)", "I(age**2)"),
        ("group * center(age)**2", "I(center(age)**2)"),
        ("age + age:age", "I(age**2)"),
        ("age + (age):( (age) )", "I(age**2)"),
        ("age * group * age", "I(age**2)"),
        ("iq score^2", "I(`iq score`**2)"),
    ],
)
def test_a_power_that_would_vanish_is_refused_with_its_spelling(formula, spelling):
    with pytest.raises(InputError, match="would not be fitted as a power") as error:
        load_design(FRAMES, TABLE, formula, "mean")
    assert spelling in str(error.value)


@pytest.mark.parametrize(
    ("formula", "n_columns"),
    [
        ("(age + group)**2", 4),
        ("age + I(age**2)", 3),
        ("age + {age**2}", 3),
        ("group * age - group", 3),
    ],
)
def test_other_powers_are_fitted(formula, n_columns):
    design = load_design(FRAMES, TABLE, formula, "mean")
    assert design.matrix.shape[1] == n_columns
    assert design.summaries[0]["warnings"] == []


@pytest.mark.parametrize("formula", ["age + (1|group)", "age + (1 + age || group)"])
def test_a_random_effect_is_answered(formula):
    with pytest.raises(InputError, match=r"give --subject group.*--blocks group"):
        load_design(FRAMES, TABLE, formula, "age")


def test_a_term_that_is_lost_is_named():
    with pytest.raises(InputError, match="names age, but does not model it"):
        load_design(FRAMES, TABLE, "group - age", "a - b")
    assert "the term site has no column" in messages(
        "age + site", "age", "notes", TABLE.assign(site="x")
    )


@pytest.mark.parametrize(
    ("formula", "contrast", "is_moved"),
    [
        ("age + I(age**2)", "age", True),
        ("age + age2", "age", True),
        ("center(age) + age2", "center(age)", True),
        ("age + age2 + I(age**3)", "age2", True),
        ("0 + group + group:age + group:age2", "group[a]:age", True),
        ("group * (age + age2)", "a - b", False),
        ("age + age2", "age2", False),
        ("age + age2", "age; age2", False),
        ("age + I(center(age)**2)", "age", False),
        ("poly(age, 3)", "0 1 0 0", False),
        ("age + age2 + iq score", "iq score", False),
    ],
)
def test_a_slope_that_hangs_on_an_uncentred_power(formula, contrast, is_moved):
    assert ("taken at the mean" in messages(formula, contrast, "notes")) == is_moved


@given(
    st.lists(st.integers(1, 3 * 10**7), min_size=20, max_size=20),
    st.sampled_from(";\t"),
    st.booleans(),
)
def test_points_beside_decimal_commas_mark_thousands(tenths, separator, has_decimals):
    values = np.array(tenths) / 10 if has_decimals else np.array(tenths)
    german = str.maketrans(",.", ".,")
    rows = [
        f"{age:.1f}{separator}{value:,}".translate(german)
        for age, value in zip(AGE, values, strict=True)
    ]
    Path("t.csv").write_text("\n".join([f"age{separator}volume", *rows]))
    np.testing.assert_allclose(
        load_design(FRAMES, "t.csv", contrast="age").matrix["volume"], values
    )


def test_points_without_that_evidence_are_decimals_or_refused():
    Path("t.csv").write_text("\n".join(["group;time", *(f"a;1.{n:03}" for n in range(20))]))
    assert load_design(FRAMES, "t.csv", "time", "time").matrix["time"].max() == 1.019
    Path("t.csv").write_text("\n".join(["group;time", *["a;870", "b;1.040"] * 10]))
    with pytest.raises(InputError, match="may mark decimals or thousands"):
        load_design(FRAMES, "t.csv", "time", "time")


def test_a_list_of_runs_is_no_decimal_comma():
    TABLE.assign(runs="1,2", icv=1.523 + np.arange(20)).to_csv(
        "t.tsv", sep="\t", index=False, float_format="%.3f"
    )
    assert load_design(FRAMES, "t.tsv", "icv", "icv").matrix["icv"].min() == 1.523
