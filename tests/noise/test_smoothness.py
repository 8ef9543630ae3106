import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from studies import smooth_noise

from nipype_dlm.domains.stack import Stack
from nipype_dlm.noise.smoothness import estimate_smoothness, resel_counts


@given(st.lists(st.tuples(st.integers(2, 9), st.floats(0.5, 8)), min_size=1, max_size=3))
def test_resel_counts_of_a_box(axes):
    shape, fwhm = zip(*axes, strict=True)
    sides = (np.array(shape) - 1) / fwhm
    counts = resel_counts(np.pad(np.ones(shape, bool), 1), np.array(fwhm))
    np.testing.assert_allclose(counts, np.poly(-sides), atol=1e-9)


def test_a_hollow_box_has_euler_characteristic_two():
    assert (
        resel_counts(np.pad(np.zeros((3, 3, 3), bool), 2, constant_values=True), np.ones(3))[0] == 2
    )


@pytest.mark.slow
def test_the_fwhm_of_simulated_noise_is_recovered():
    fwhm, shape = np.array([5.0, 7, 6]), (64, 64, 64)
    noise = smooth_noise(21, shape, fwhm / np.sqrt(8 * np.log(2)))
    mask = np.linalg.norm(np.indices(shape) - 31.5, axis=0) < 31
    estimate = estimate_smoothness(Stack((noise - noise.mean(axis=0))[:, mask]), mask)
    np.testing.assert_allclose(estimate.fwhm, fwhm, rtol=0.04)
    np.testing.assert_allclose(np.nanmean(estimate.rho, axis=1), 4 ** -(fwhm**-2), atol=0.005)
