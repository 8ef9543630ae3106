import json
from itertools import product

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from studies import smooth_noise

import nipype_dlm as dlm
from nipype_dlm.domains.stack import Stack
from nipype_dlm.noise.lags import expected_correlation, half_lags, lag_sums

Covariance = dlm.NeighborhoodCovariance


@given(st.lists(st.floats(0, 0.99), min_size=1, max_size=3))
def test_from_rho_is_the_product_over_axes(rho):
    offsets = np.array(list(product((-1, 0, 1), repeat=len(rho))))
    expected = np.prod(np.array(rho) ** (offsets[:, None] - offsets) ** 2, axis=-1)
    np.testing.assert_allclose(Covariance.from_rho(rho).matrix, expected, atol=1e-12)
    np.testing.assert_allclose(Covariance.from_rho(rho).rho, rho, atol=1e-12)


def test_from_fwhm_is_the_overlap_of_shifted_kernels():
    x, y = np.mgrid[-20:21, -20:21]
    kernels = [
        (2.0 ** (-4 * ((x - i) / 1.2) ** 2 - 4 * ((y - j) / 4) ** 2)).ravel()
        for i, j in product((-1, 0, 1), repeat=2)
    ]
    expected = np.inner(kernels, kernels) / np.inner(kernels[0], kernels[0])
    np.testing.assert_allclose(Covariance.from_fwhm([2.4, 12], [2, 3]).matrix, expected, atol=1e-10)


def test_lag_sums_equal_a_loop_over_pairs():
    rng = np.random.default_rng(0)
    mask, values = rng.random((5, 4, 6)) > 0.3, rng.standard_normal((7, 5, 4, 6))
    unit = values / np.linalg.norm(values, axis=0)
    inside = set(map(tuple, np.argwhere(mask)))
    for lag, total, count in zip(
        half_lags(3), *lag_sums(Stack(values[:, mask]), mask), strict=True
    ):
        pairs = [(a, tuple(a + lag)) for a in inside if tuple(a + lag) in inside]
        assert count == len(pairs)
        assert total == pytest.approx(sum(unit[:, *a] @ unit[:, *b] for a, b in pairs), abs=1e-4)


@pytest.mark.parametrize("df", [2, 7, pytest.param(150, marks=pytest.mark.slow)])
def test_expected_correlation_matches_simulation(df):
    x, e = np.random.default_rng(0).standard_normal((2, 40_000, df))
    y = 0.8 * x + 0.6 * e
    r = (x * y).sum(1) / np.linalg.norm(x, axis=1) / np.linalg.norm(y, axis=1)
    assert expected_correlation(np.array([0.8]), df)[0] == pytest.approx(
        r.mean(), abs=4 * r.std() / 200
    )


def test_few_subjects_give_an_unbiased_estimate():
    sigma = np.array([0.8, 1.5, 1.1])
    noise = smooth_noise(6, (64, 64, 64), sigma)
    estimate = Covariance.from_residuals(noise - noise.mean(axis=0))
    assert estimate.info["df"] == 5
    # Uncorrected, the error would reach 0.04.
    truth = Covariance.from_fwhm(sigma * np.sqrt(8 * np.log(2)))
    np.testing.assert_allclose(estimate.matrix, truth.matrix, atol=0.01)


def test_isotropic_estimate_pools_the_axes():
    noise = smooth_noise(20, (60, 60), (0.8, 1.5))
    apart, pooled = (Covariance.from_residuals(noise, isotropic=flag).rho for flag in (False, True))
    np.testing.assert_allclose(pooled, apart.mean(), atol=0.005)


def test_repair_gives_a_correlation_matrix_and_is_recorded():
    estimate = Covariance.from_residuals(smooth_noise(5, (20, 20, 20), 3)[:, :4, :4, :4])
    assert estimate.info["repair"] > 0
    assert np.linalg.eigvalsh(estimate.matrix)[0] > -1e-12
    np.testing.assert_allclose(np.diag(estimate.matrix), 1)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.eye(4), "3x3"),
        (np.ones((3, 3)), "perfectly correlated"),
        ([[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]], "negative eigenvalue"),
        ([[1, 0.5, 0], [0, 1, 0], [0, 0, 1]], "symmetric"),
        (np.full((3, 3), np.nan), "finite"),
    ],
)
def test_bad_matrices_are_refused(matrix, cause):
    with pytest.raises(dlm.InputError, match=cause):
        Covariance.from_matrix(matrix)


def test_saving_keeps_everything_and_a_later_format_is_refused():
    original = Covariance.from_residuals(smooth_noise(8, (12, 12, 12), 1))
    path = original.save("covariance.json")
    loaded = Covariance.load(path)
    np.testing.assert_allclose(loaded.matrix, original.matrix, rtol=0, atol=1e-15)
    assert loaded.info == original.info
    path.write_text(json.dumps({**original.to_dict(), "format_version": 99}))
    with pytest.raises(dlm.InputError, match=r"covariance\.json has format version 99"):
        Covariance.load(path)


def test_residuals_in_the_order_of_nifti():
    noise = smooth_noise(12, (12, 14, 16), (1, 1.5, 2))
    last = np.moveaxis(noise, 0, -1)
    mask = nib.Nifti1Image(np.ones(noise.shape[1:]), np.eye(4))
    from_image = Covariance.from_residuals(nib.Nifti1Image(last, np.eye(4)), mask)
    np.testing.assert_allclose(from_image.matrix, Covariance.from_residuals(noise).matrix)
    with pytest.raises(dlm.InputError, match="along the last axis"):
        Covariance.from_residuals(last)
    with pytest.raises(dlm.InputError, match="df must be finite"):
        Covariance.from_residuals(noise, df=np.inf)
