import numpy as np
import pytest
from scipy import stats

import nipype_dlm as dlm
from nipype_dlm.classical.worsley import log_expected_peaks
from nipype_dlm.domains.lattice import Lattice
from nipype_dlm.inference.theory import PeakCount
from nipype_dlm.model.statistic import Statistic
from nipype_dlm.noise.noise_model import NoiseModel
from nipype_dlm.noise.smoothness import Smoothness
from nipype_dlm.options import Options

Covariance = dlm.NeighborhoodCovariance


WORSLEYS_TABLE_1 = np.array(
    [
        (5.71, 0.0015, 0.0009),
        (5.29, 0.0098, 0.0057),
        (5.18, 0.0158, 0.0092),
        (5.17, 0.0162, 0.0095),
        (5.17, 0.0164, 0.0096),
        (5.15, 0.0178, 0.0104),
        (5.13, 0.0192, 0.0111),
        (5.11, 0.0211, 0.0123),
        (5.09, 0.0227, 0.0132),
        (4.92, 0.0470, 0.0272),
        (4.77, 0.0862, 0.0495),
        (4.59, 0.1805, 0.1031),
        (4.54, 0.2241, 0.1277),
    ]
)


@pytest.mark.slow
def test_worsleys_table_1_in_an_ellipsoid_of_his_size():
    mask = (((np.indices((64, 80, 14)).T - [31.5, 39.5, 6.5]) / [30, 38, 6.5]) ** 2).sum(-1).T < 1
    assert mask.sum() == pytest.approx(31_000, rel=0.01)
    t, bonferroni, averaged = WORSLEYS_TABLE_1.T
    rho = Smoothness.uniform(np.array([0.87, 0.89, 0.27]), mask).rho
    np.testing.assert_allclose(mask.sum() * stats.t.sf(t, 110), bonferroni, rtol=0.1)
    ours = np.exp(log_expected_peaks(Statistic.from_df(110), t, mask, rho, averaged=True))
    cov = Covariance.from_rho([0.87, 0.89, 0.27])
    noise = NoiseModel(cov, Lattice(mask, np.eye(4)))
    exact = PeakCount(noise, Statistic.from_df(110), Options(connectivity=6, rtol=0.003))
    np.testing.assert_allclose(ours, np.exp(exact.log_above(t)), rtol=0.02)
    # No mask gives the printed DLM column: edges only raise the bound, and even without any it
    # is more than 10% above the paper's highest rows. docs/validation.md has the figures.
    law = dlm.mcdlm(cov, 110, "partial", rtol=0.003)
    least = law.peak_rate * law.sf(t) / stats.t.sf(t, 110)
    assert (least[:9] > 1.1 * (averaged / bonferroni)[:9]).all()


def test_worsleys_voxelwise_bound_is_a_sum_of_adlm_laws():
    rng, mask, u = np.random.default_rng(0), np.ones((3, 4), bool), np.array([2.5, 4])
    rho = rng.uniform(0.2, 0.9, (2, 12))
    counts = [[2 - (i in (0, 2)), 2 - (j in (0, 3))] for i, j in np.argwhere(mask)]
    expected = sum(law.peak_rate * law.sf(u) for law in map(dlm.adlm, rho.T, counts))
    np.testing.assert_allclose(
        np.exp(log_expected_peaks(Statistic(), u, mask, rho, False)), expected, rtol=0.003
    )
