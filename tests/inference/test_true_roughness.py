"""The order of the deconvolved map's heights, against noise and truths that are known."""

import numpy as np
import pytest
from studies import smooth_noise

from nipype_dlm.domains.lattice import Lattice
from nipype_dlm.domains.smoothing import FWHM_PER_SIGMA, LocalMeans
from nipype_dlm.inference.deconvolution import noise_fwhm, without_rough_noise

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
    assert noise_fwhm(apart, apart.neighbors(26), np.ones((2, apart.n_voxels)), 1) == 0


SMOOTH = LocalMeans(LATTICE, 3.3)


def detail(values):
    return values - SMOOTH(values[None])[0]


def denoised(truth):
    own, *others = noise(5, 0.7)
    return without_rough_noise(truth + own, LATTICE, 3.3, lambda _: others), own


@pytest.mark.parametrize("sigma", [0.5, 1])
def test_a_rough_truth_keeps_its_roughness_without_the_noises(sigma):
    truth = 3 + noise(1, sigma, seed=1)[0]
    found, own = denoised(truth)
    assert detail(truth + own).std() > 1.2 * detail(truth).std()
    error = abs(detail(found).std() - detail(truth).std())
    assert error < 0.5 * (detail(truth + own).std() - detail(truth).std())


def test_the_roughness_is_that_of_the_truth_where_the_effects_are():
    is_active = np.indices(SHAPE)[0].ravel() < 12
    elsewhere = np.indices(SHAPE)[0].ravel() > 15
    rough = 3 * noise(1, 0.5, seed=1)[0] * elsewhere
    broad = 20 * np.exp(-np.square(np.indices(SHAPE)[0].ravel() / 8))
    found, own = denoised(broad + rough)
    assert (found - broad)[is_active].std() < 0.8 * own[is_active].std()


def test_one_sharp_effect_stays_beside_a_smooth_one():
    truth = 5 + noise(1, 4, seed=1)[0]
    truth[7000] += 10
    found, own = denoised(truth)
    assert found[7000] == pytest.approx(truth[7000] + own[7000], abs=0.5)
    assert np.mean((found - truth) ** 2) < 0.7 * np.mean(own**2)
