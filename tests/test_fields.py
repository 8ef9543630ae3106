from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import integrate, ndimage, special, stats

import nipype_dlm as dlm
from nipype_dlm.domains import stack as stack_module
from nipype_dlm.domains.maxima import find_peaks
from nipype_dlm.domains.neighborhoods import neighbor_offsets, neighbor_patterns
from nipype_dlm.inference.fdr import benjamini_hochberg
from nipype_dlm.model.statistic import Statistic


@pytest.mark.parametrize(
    ("name", "ndim", "reach"),
    [("full", 1, 1), (4, 2, 1), (8, 2, 2), ("partial", 3, 1), (18, 3, 2), ("full", 3, 3)],
)
def test_neighborhoods_are_scipys(name, ndim, reach):
    expected = np.argwhere(ndimage.generate_binary_structure(ndim, reach)) - 1
    assert neighbor_offsets(name, ndim).tolist() == expected[expected.any(axis=1)].tolist()


@pytest.mark.parametrize("bad", [18, "diagonal", [[0, 0]], [[2, 0]], [[1, 0, 0]]])
def test_bad_neighborhoods_are_refused(bad):
    with pytest.raises(dlm.InputError):
        neighbor_offsets(bad, 2)


@given(st.data(), array_shapes(max_dims=3, max_side=5), st.sampled_from(["full", "partial"]))
def test_each_regional_maximum_gives_one_peak(data, shape, name):
    field = data.draw(arrays(float, shape, elements=st.integers(-2, 2), fill=st.nothing()))
    mask = data.draw(
        arrays(bool, shape, elements=st.sampled_from([True, True, False]), fill=st.nothing())
    )
    offsets = neighbor_offsets(name, len(shape))
    peaks = find_peaks(field, mask, offsets)
    structure = ndimage.generate_binary_structure(len(shape), 3 if name == "full" else 1)
    n_expected = 0
    for level in np.unique(field):
        labels, n = ndimage.label(mask & (field == level), structure)
        for plateau in (labels == label for label in range(1, n + 1)):
            is_top = field[ndimage.binary_dilation(plateau, structure) & mask].max() == level
            assert plateau[tuple(peaks.T)].sum() == is_top
            n_expected += is_top
    assert len(peaks) == n_expected
    counts = ndimage.correlate(mask.astype(int), structure, mode="constant") - 1
    patterns = neighbor_patterns(mask, offsets, peaks)
    assert np.bitwise_count(patterns).tolist() == counts[tuple(peaks.T)].tolist()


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


@given(arrays(float, st.integers(1, 40), elements=st.floats(0, 1)))
def test_benjamini_hochberg_is_scipys(p):
    np.testing.assert_allclose(benjamini_hochberg(p), stats.false_discovery_control(p), atol=1e-300)


def test_a_stack_on_disk_holds_what_was_put_in(monkeypatch):
    monkeypatch.setattr(stack_module, "_MOST_BYTES_IN_MEMORY", 0)
    values = np.random.default_rng(0).random((70, 5000))
    keep = values[0] > 0.3
    for by_rows, part in product((True, False), (slice(0, 9), slice(2000, 3000))):
        stack = stack_module.Stack.empty(values.shape, float)
        assert isinstance(stack, stack_module.FileStack)
        for index in range(70 * by_rows):
            stack.set_row(index, values[index])
        for columns in stack.slices() * (not by_rows):
            stack.set_block(columns, values[:, columns])
        np.testing.assert_array_equal(list(stack), values)
        np.testing.assert_array_equal(stack.select(keep).block(part), values[:, keep][:, part])
