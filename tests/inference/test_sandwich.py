"""The robust standard error of an effect, against its textbook forms."""

import numpy as np
import pandas as pd
import pytest
from brute_flips import as_image, hat
from scipy import linalg, stats
from studies import smooth_noise

import nipype_dlm as dlm

SHAPE = (8, 8, 7)
QUICK = {"rtol": 0.2, "flips": 100, "no_effect_correction": True, "no_assumption_check": True}


def at_peaks(fields, *model, **options):
    """Return each peak's standard error, and the subjects' values there."""
    peaks = dlm.peak_inference(as_image(fields), None, *model, **QUICK | options).peaks
    return peaks["effect_se"], fields[:, peaks["i"], peaks["j"], peaks["k"]]


@pytest.mark.parametrize("null_value", [None, 0.5])
def test_that_of_a_plain_mean_is_the_usual_one(null_value):
    errors, values = at_peaks(smooth_noise(12, SHAPE, 0.7), null_value=null_value)
    np.testing.assert_allclose(errors, stats.sem(values), rtol=1e-5)


def test_that_of_two_groups_is_welchs():
    is_few = np.arange(24) < 6
    fields = smooth_noise(24, SHAPE, 0.7) * (1 + 2 * is_few)[:, None, None, None]
    errors, values = at_peaks(fields, np.column_stack([is_few, ~is_few]) * 1.0, [1, -1])
    expected = np.hypot(stats.sem(values[is_few]), stats.sem(values[~is_few]))
    np.testing.assert_allclose(errors, expected, rtol=1e-5)


def test_that_of_a_paired_test_is_that_of_the_differences():
    person, visit = np.divmod(np.arange(20), 2)
    fields = smooth_noise(20, SHAPE, 0.7) + 3 * smooth_noise(10, SHAPE, 0.7, seed=1)[person]
    table = pd.DataFrame({"who": person, "visit": visit})
    errors, values = at_peaks(fields, table, "visit", formula="who + visit", subject="who")
    np.testing.assert_allclose(errors, stats.sem(values[1::2] - values[::2]), rtol=1e-5)


def test_under_blocks_it_is_cr2():
    family = np.repeat(np.arange(10), [1, 2, 3, 2, 2, 1, 3, 2, 2, 2])
    age = np.random.default_rng(0).normal(size=20)
    fields = smooth_noise(20, SHAPE, 0.7) + smooth_noise(10, SHAPE, 0.7, seed=1)[family]
    table = pd.DataFrame({"age": age, "family": family})
    errors, values = at_peaks(fields, table, "age", formula="age", blocks="family")
    matrix = np.column_stack([age, np.ones(20)])
    freedom = np.eye(20) - hat(matrix)
    residuals = freedom @ values
    weights = np.linalg.pinv(matrix)[0]
    parts = [
        weights[own] @ linalg.inv(linalg.sqrtm(freedom[own][:, own])) @ residuals[own]
        for own in (family == number for number in range(10))
    ]
    np.testing.assert_allclose(errors, np.linalg.norm(parts, axis=0), rtol=1e-5)
