import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from studies import reference
from threadpoolctl import threadpool_limits

import nipype_dlm as dlm
from nipype_dlm.domains.neighborhoods import neighbor_offsets
from nipype_dlm.heights.mcdlm import tails_by_pattern
from nipype_dlm.heights.sampler import ThresholdSampler
from nipype_dlm.model.statistic import Statistic
from nipype_dlm.noise.noise_model import vicinity_of
from validation.algorithm1 import algorithm1

Covariance = dlm.NeighborhoodCovariance
FULL = neighbor_offsets("full", 3)
PARTS = {"wall": FULL[:, 0] >= 0, "corner": (FULL >= 0).all(axis=1), "sheet": FULL[:, 0] == 0}


@pytest.mark.parametrize("row", reference("peak_heights.json"))
def test_peaks_counted_in_whole_fields(row):
    cov = Covariance.from_matrix(
        sum(w * Covariance.from_rho(r).matrix for w, r in row["components"])
    )
    name, p = row["neighborhood"], np.array(row["p"])
    law = dlm.mcdlm(cov, row["df"], FULL[PARTS[name]] if name in PARTS else name)
    error = np.hypot(np.sqrt(p / row["n_peaks"]), law.sf_se(row["height"]))
    assert (np.abs(law.sf(row["height"]) - p) < 3.5 * error).all()
    rate_error = np.hypot(row["peak_rate"] / np.sqrt(row["n_peaks"]), law.peak_rate_se)
    assert abs(law.peak_rate - row["peak_rate"]) < 3.5 * rate_error


@pytest.mark.parametrize(
    "df", [None, 1, 2, 12, (1, 6), pytest.param((4, 3), marks=pytest.mark.slow)]
)
def test_algorithm_1_agrees_for_an_arbitrary_covariance(df):
    factors = np.random.default_rng(0).standard_normal((9, 12)) + 0.8
    cov, offsets = Covariance.from_matrix(factors @ factors.T), [[-1, -1], [0, 1], [1, 0], [1, 1]]
    heights, law = algorithm1(cov, 400_000, df, offsets), dlm.mcdlm(cov, df, offsets, rtol=0.002)
    assert law.peak_rate == pytest.approx(len(heights) / 400_000, rel=0.015)
    assert (
        stats.kstest(heights, lambda u: 1 - law.sf(u)).statistic < 2 / len(heights) ** 0.5 + 0.002
    )


@pytest.mark.parametrize(
    ("df", "marginal"),
    [(None, stats.norm), (4, stats.t(4)), (30.5, stats.t(30.5)), ((2, 9), stats.f(2, 9))],
)
def test_independent_voxels_give_the_law_of_a_maximum(df, marginal):
    law = dlm.mcdlm(Covariance.from_rho([0, 0]), df, rtol=0.003)
    u = marginal.isf([0.5, 0.1, 1e-3, 1e-9])
    np.testing.assert_allclose(law.sf(u), -np.expm1(9 * marginal.logcdf(u)), rtol=0.012)
    np.testing.assert_allclose(
        law.pdf(u[1:]), 9 * marginal.pdf(u[1:]) * marginal.cdf(u[1:]) ** 8, rtol=0.02
    )


@pytest.mark.slow
def test_the_far_tail_against_data_drawn_given_a_high_centre():
    cov, nu, u, n = Covariance.from_rho([0.95, 0.9]), 14, 12.0, 60_000
    rng, r = np.random.default_rng(0), np.delete(cov.matrix[4], 4)
    given_centre = np.delete(np.delete(cov.matrix, 4, 0), 4, 1) - np.outer(r, r)
    t = stats.t.isf(rng.random(n) * stats.t.sf(u, nu), nu)
    angle, length = np.arctan(t / nu**0.5), np.sqrt(rng.chisquare(nu + 1, n))
    data = rng.multivariate_normal(np.zeros(8), given_centre, (nu + 1, n))
    data[:2] += (length * [np.sin(angle), np.cos(angle)])[..., None] * r
    share = np.mean((data[0] / np.sqrt((data[1:] ** 2).mean(axis=0))).max(axis=1) < t)
    law = dlm.mcdlm(cov, nu, rtol=0.003)
    assert law.sf(u) * law.peak_rate == pytest.approx(share * stats.t.sf(u, nu), rel=0.015)


def test_a_voxel_without_neighbours_has_the_ordinary_law():
    law = dlm.mcdlm(Covariance.from_rho(0.8), 9, neighborhood=[])
    assert law.peak_rate == 1
    np.testing.assert_allclose(law.sf([-2, 0, 5]), stats.t.sf([-2, 0, 5], 9))


@pytest.mark.slow
def test_fractional_df_is_continuous_with_whole_df():
    cov = Covariance.from_rho([0.7, 0.7])
    low, above, middle, below, high = (
        dlm.mcdlm(cov, df, rtol=0.003).peak_rate for df in (3, 3.001, 3.5, 3.999, 4)
    )
    assert above == pytest.approx(low, rel=0.01)
    assert below == pytest.approx(high, rel=0.01)
    assert low > middle > high


@settings(max_examples=12)
@given(st.lists(st.floats(0, 0.97), min_size=1, max_size=3), st.sampled_from([None, 7, (2, 15)]))
def test_it_is_a_distribution(rho, df):
    law, u = dlm.mcdlm(Covariance.from_rho(rho), df, rtol=0.05), np.linspace(-5, 45, 1001)
    assert (np.diff(law.logsf(u)) <= 1e-12).all()
    assert np.isfinite(law.logsf(u)).all()
    assert law.sf([-np.inf, np.inf]).tolist() == [1, 0]
    p = np.array([0.9, 0.05, 1e-12])
    np.testing.assert_allclose(law.sf(law.isf(p)), p, rtol=1e-8)
    between = np.linspace(*law.isf([0.9, 0.05]), 2001)
    assert integrate.trapezoid(law.pdf(between), between) == pytest.approx(0.85, abs=0.003)


def test_the_seed_alone_fixes_the_answer():
    def p(seed, threads):
        with threadpool_limits(threads):
            return dlm.mcdlm(Covariance.from_rho(0.8), 20, seed=seed).sf(4)

    assert p(1, 1) == p(1, 4) != p(2, 1)


def test_the_cap_warns():
    with pytest.warns(dlm.AnalysisWarning, match="short of rtol"):
        assert not dlm.mcdlm(Covariance.from_rho(0.9), rtol=1e-4, max_draws=50_000).converged


@pytest.mark.slow
def test_reported_errors_match_the_spread_over_seeds():
    wall = int(sum(1 << bit for bit in np.flatnonzero(PARTS["wall"])))
    patterns = np.array([2 ** len(FULL) - 1, 2 ** len(FULL) - 1, wall, 0b1010110], np.uint32)
    vicinity = vicinity_of(Covariance.from_rho(0.86), FULL)
    heights = np.array([3.2, 9, 4, 3])
    t = Statistic.from_df(29)
    sampler = ThresholdSampler(vicinity, t, patterns)
    runs = [
        tails_by_pattern(sampler.rounds(seed), t, patterns, heights, rtol=0.02)
        for seed in range(80)
    ]
    spread = np.std([run.log_p for run in runs], axis=0, ddof=1)
    # The spread of 80 runs is itself known to 8%.
    np.testing.assert_allclose(
        spread / np.mean([run.relative_se for run in runs], axis=0), 1, atol=0.27
    )
    assert (spread < 0.02).all()
