"""The laws other than MCDLM."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from studies import reference

import nipype_dlm as dlm
from nipype_dlm.heights import gaussian_laws
from nipype_dlm.heights.gaussian_laws import axis_factor
from validation.command import main

Covariance = dlm.NeighborhoodCovariance


@pytest.mark.parametrize(
    "row",
    [
        r
        for r in reference("peak_heights.json")
        if r["neighborhood"] == "partial" or len(r["components"][0][1]) == 1
    ],
)
def test_adlm_against_peaks_counted_in_whole_fields(row):
    law, p = dlm.adlm(row["components"][0][1]), np.array(row["p"])
    assert (np.abs(law.sf(row["height"]) - p) < 3.5 * np.sqrt(p / row["n_peaks"])).all()
    assert law.peak_rate == pytest.approx(row["peak_rate"], rel=3.5 / np.sqrt(row["n_peaks"]))


@given(st.floats(0, 0.99), st.floats(-3, 8))
def test_q_is_the_papers_integral(rho, z):
    h, alpha = np.sqrt((1 - rho) / (1 + rho)), np.arcsin(np.sqrt((1 - rho**2) / 2))
    q, _ = integrate.quad(lambda a: np.exp(-0.5 * (h * z / np.sin(a)) ** 2) / np.pi, 0, alpha)
    expected = 1 - 2 * stats.norm.sf(h * max(z, 0)) + q
    assert axis_factor(rho, np.array(z), 2) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_adlm_is_worsleys_equation_11_for_independent_voxels(ndim):
    n, k, law = 32**3, 2 * ndim + 1, dlm.adlm([0] * ndim)
    for p in (0.5, 0.05, 1e-6):
        u = stats.norm.isf(-np.expm1(np.log1p(-p) / n))
        assert n * law.peak_rate * law.sf(u) == pytest.approx(
            -np.expm1(k / n * np.log1p(-p)) * n / k
        )


@pytest.mark.slow
def test_adlms_boundary_rule_is_mcdlms():
    rho, u = [0.9, 0.5, 0.7], [-1, 1, 3, 12]
    sampled = dlm.mcdlm(
        Covariance.from_rho(rho), None, [[1, 0, 0], [-1, 0, 0], [0, 1, 0]], rtol=0.003
    )
    np.testing.assert_allclose(dlm.adlm(rho, [2, 1, 0]).sf(u), sampled.sf(u), rtol=0.01)


@pytest.mark.parametrize(
    ("ndim", "kappa", "expected"),
    [
        (1, 1, [0.3765, 0.0791, 0.00643, 0.000194]),
        (2, 1, [0.638, 0.2015, 0.0233, 0.00093]),
        (3, 1, [0.844, 0.395, 0.0673, 0.00368]),
        (3, 0.7, [0.613, 0.2066, 0.0278, 0.00135]),
    ],
)
def test_continuous_reference_values(ndim, kappa, expected):
    # Good to 0.3%, and the last is rounded by up to 0.5%.
    np.testing.assert_allclose(
        dlm.continuous_rft(ndim, kappa).sf([1, 2, 3, 4]), expected, rtol=0.008
    )


@pytest.mark.parametrize(("ndim", "kappa"), [(1, 1.7), (2, 0.3), (2, 1.35), (3, 0), (3, 1.25)])
@pytest.mark.slow
def test_continuous_law_against_simulated_hessians(ndim, kappa):
    rng, n = np.random.default_rng(0), 400_000
    square, trace = rng.standard_normal((n, ndim, ndim)), rng.standard_normal(n)
    hessian = (square + square.transpose(0, 2, 1)) / 2**0.5 + trace[:, None, None] * np.eye(ndim)
    explained = kappa**2 * ndim / (ndim + 2)
    height = -kappa / (ndim + 2) * np.trace(hessian, axis1=1, axis2=2)
    height += np.sqrt(1 - explained) * rng.standard_normal(n)
    values = np.linalg.eigvalsh(hessian)
    weight = np.abs(values.prod(axis=1)) * (values.max(axis=1) < 0)
    for u in (0, 1, 2, 3):
        p = weight @ (height > u) / weight.sum()
        error = np.linalg.norm(weight * ((height > u) - p)) / weight.sum()
        assert dlm.continuous_rft(ndim, kappa).sf(u) == pytest.approx(p, abs=4 * error + 1e-4)


def test_continuous_column_of_lins_table_2():
    t = [3.151, 3.146, 3.144, 3.130, 3.124, 3.108, 3.104, 3.088, 3.081, 3.069]
    printed = [0.060, 0.061, 0.061, 0.063, 0.063, 0.066, 0.066, 0.069, 0.070, 0.071]
    np.testing.assert_allclose(
        dlm.continuous_rft(3).sf(dlm.gaussianize(t, 80)), printed, atol=0.001
    )


def test_the_continuous_far_tail_is_the_euler_characteristics():
    u = np.array([8.9, 9.1, 20, 60])
    ratio = dlm.continuous_rft(3).logsf(u) - np.log(u * u - 1) - stats.norm.logpdf(u)
    # Maxima per unit volume at unit roughness (Bardeen, Bond, Kaiser and Szalay 1986).
    maxima = (29 - 6 * 6**0.5) / (8 * np.pi**2 * 3**1.5)
    np.testing.assert_allclose(np.exp(ratio), (2 * np.pi) ** -1.5 / maxima, rtol=1e-6)


@pytest.mark.parametrize(("ndim", "name"), [(1, "full"), (2, 4), (2, 8), (3, 6), (3, 26)])
@pytest.mark.parametrize(
    "rho",
    [
        0.045,
        0.555,
        pytest.param(0.875, marks=pytest.mark.slow),
        pytest.param(0.985, marks=pytest.mark.slow),
    ],
)
def test_lookup_is_within_one_percent_of_mcdlm(ndim, name, rho):
    law = dlm.mcdlm(Covariance.from_rho(rho, ndim), None, name, seed=100, rtol=0.003)
    p, table = np.array([0.9, 0.5, 0.05, 1e-3, 1e-8, 1e-30]), dlm.lookup(rho, ndim, name)
    np.testing.assert_allclose(table.sf(law.isf(p)), p, rtol=0.01)
    assert table.peak_rate == pytest.approx(law.peak_rate, rel=0.01)


@given(st.floats(0.01, 0.989), st.integers(1, 3))
@pytest.mark.slow
def test_lookup_is_monotone_and_smooth(rho, ndim):
    u = np.linspace(-10, 40, 501)
    here, near = dlm.lookup(rho, ndim).logsf(u), dlm.lookup(rho + 1e-5, ndim).logsf(u)
    assert (np.diff(here) <= 0).all()
    np.testing.assert_allclose(here, near, atol=2e-3)


@pytest.mark.slow
def test_the_command_rebuilds_the_table(tmp_path, monkeypatch):
    shipped = dlm.lookup(0.8).sf([2, 4])
    assert main(["build-lookup", "--out", ".", "--rtol", "0.05"]) == 0
    rebuilt = json.loads((tmp_path / "lookup_table.json").read_text())
    monkeypatch.setattr(gaussian_laws, "_table", lambda: rebuilt)
    np.testing.assert_allclose(dlm.lookup(0.8).sf([2, 4]), shipped, rtol=0.05)


@pytest.mark.parametrize(
    "call",
    [
        lambda: dlm.lookup(0.995),
        lambda: dlm.lookup(0.0),
        lambda: dlm.lookup(0.5, 3, 18),
        lambda: dlm.continuous_rft(3, 1.3),
        lambda: dlm.continuous_rft(4),
        lambda: dlm.adlm([1.0]),
    ],
)
def test_outside_their_range_the_laws_refuse(call):
    with pytest.raises(dlm.InputError):
        call()


def test_laws_can_go_to_another_process():
    for law in (
        dlm.adlm(0.8),
        dlm.continuous_rft(3),
        dlm.lookup(0.8),
        dlm.mcdlm(Covariance.from_rho(0.8)),
    ):
        assert pickle.loads(pickle.dumps(law)).sf(3) == law.sf(3)


def test_arguments_of_the_wrong_kind():
    with pytest.raises(dlm.InputError, match="one rho for all axes"):
        dlm.lookup(np.array([0.5, 0.6, 0.7]))
    with pytest.raises(dlm.InputError, match="seed must be a whole number"):
        dlm.mcdlm(Covariance.from_rho(0.8), seed=None)
    assert dlm.simulate_fields(10, rho=0.5).shape == (1, 10)
