"""The simulator, against the laws that it should follow."""

import numpy as np
import pytest
from scipy import stats

import nipype_dlm as dlm

Covariance = dlm.NeighborhoodCovariance


@pytest.mark.parametrize(
    ("smoothness", "expected"),
    [
        ({"rho": 0.99}, Covariance.from_rho(0.99, 2).matrix),
        ({"fwhm": [1.2, 4]}, Covariance.from_fwhm([1.2, 4]).matrix),
        (
            {"rho": [[0.9, 0.3], [0.3, 0.9]]},
            sum(Covariance.from_rho(r).matrix for r in ([0.9, 0.3], [0.3, 0.9])) / 2,
        ),
    ],
)
def test_simulated_fields_have_their_covariance_even_in_a_corner(smoothness, expected):
    corner = dlm.simulate_fields((5, 4), 100_000, **smoothness)[:, :3, :3].reshape(-1, 9)
    np.testing.assert_allclose(np.cov(corner.T), expected, atol=0.02)


@pytest.mark.parametrize(
    ("df", "law"), [(None, stats.norm), (4, stats.t(4)), ((3, 6), stats.f(3, 6))]
)
def test_simulated_voxels_have_their_law(df, law):
    assert (
        stats.kstest(
            dlm.simulate_fields((3, 3, 3), 20_000, rho=0.8, df=df)[:, 0, 1, 2], law.cdf
        ).pvalue
        > 0.001
    )


def test_periodic_fields_wrap_round():
    fields = dlm.simulate_fields((16,), 50_000, rho=0.8, periodic=True)
    assert np.corrcoef(fields[:, 0], fields[:, -1])[0, 1] == pytest.approx(0.8, abs=0.01)
