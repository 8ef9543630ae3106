import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import nipype_dlm as dlm
from nipype_dlm.model.statistic import Statistic


def log_tail_by_quadrature(distribution, u):
    top = distribution.logpdf(u)
    area, _ = integrate.quad(
        lambda x: np.exp(distribution.logpdf(x) - top), u, np.inf, epsrel=1e-11
    )
    return top + np.log(area)


@pytest.mark.parametrize(
    ("df", "u"), [(1384, 85), (1384, 45), (1e5, 36), (20, 40), ((3, 1384), 3000), ((20, 900), 500)]
)
def test_gaussianize_in_the_far_tail(df, u):
    distribution = stats.t(df) if np.isscalar(df) else stats.f(*df)
    z = dlm.gaussianize(u, df)
    assert special.log_ndtr(-z) == pytest.approx(log_tail_by_quadrature(distribution, u), rel=1e-9)
    if np.isscalar(df):
        assert dlm.gaussianize(-u, df) == -z


@given(st.floats(-6, 6), st.floats(1, 300), st.integers(1, 9))
def test_gaussianize_is_scipys_in_the_body(u, nu, p):
    expected = np.sign(u) * stats.norm.isf(stats.t.sf(abs(u), nu))
    assert dlm.gaussianize(u, nu) == pytest.approx(expected, abs=1e-7)
    f = abs(u) + 0.01
    assert stats.norm.cdf(dlm.gaussianize(f, (p, nu))) == pytest.approx(stats.f.cdf(f, p, nu))


@pytest.mark.parametrize("df", [5, 200, (1, 9), (4, 30)])
def test_z_turns_back_into_the_statistic(df):
    statistic = Statistic.from_df(df)
    values = np.linspace(-30 if np.isscalar(df) else 0.01, 60, 500)
    np.testing.assert_allclose(statistic.from_z(statistic.to_z(values)), values, rtol=1e-6)
