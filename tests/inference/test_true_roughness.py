"""The order of the stand-in's heights, against noise and truths that are known."""

import numpy as np
import pytest
from studies import smooth_noise

from nipype_dlm.domains.lattice import Lattice
from nipype_dlm.domains.local_means import FWHM_PER_SIGMA, LocalMeans
from nipype_dlm.inference.true_roughness import noise_fwhm, without_rough_noise

SHAPE = (24, 24, 24)
LATTICE = Lattice(np.ones(SHAPE, bool), np.diag([2, 2, 2, 1]))


def noise(n, sigma, seed=0):
    return smooth_noise(n, SHAPE, sigma, seed).reshape(n, -1)


@pytest.mark.parametrize("sigma", [1, 2])
def test_the_noises_fwhm_is_that_of_its_kernel(sigma):
    errors = noise(20, sigma)
    found = noise_fwhm(LATTICE, LATTICE.neighbors(26), errors, errors.std())
    assert found == pytest.approx(2 * sigma * FWHM_PER_SIGMA, rel=0.05)


def test_voxels_that_do_not_touch_have_no_fwhm():
    apart = Lattice((np.indices(SHAPE) % 2 == 0).all(axis=0), np.eye(4))
    assert noise_fwhm(apart, apart.neighbors(26), np.ones((2, apart.n_sites)), 1) == 0


@pytest.mark.parametrize(("sigma", "most_error_left"), [(4, 0.5), (0.5, 1.1)])
def test_noise_is_smoothed_away_but_a_rough_truth_is_not(sigma, most_error_left):
    truth = 3 * noise(1, sigma, seed=1)[0]
    own, *others = noise(5, 0.7)
    found = without_rough_noise(truth + own, LocalMeans(LATTICE, 3.3), lambda _: others)
    assert np.mean((found - truth) ** 2) < most_error_left * np.mean(own**2)
