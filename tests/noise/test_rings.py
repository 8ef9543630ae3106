"""The law on a mesh, against peaks counted in whole simulated fields."""

import numpy as np
import pytest
from meshes import domain_of, flat_mesh, neighbor_sets, smoothing_kernel

from nipype_dlm.domains.stack import Stack
from nipype_dlm.inference.theory import TheoryNull
from nipype_dlm.model.stat_map import StatMap
from nipype_dlm.model.statistic import Statistic
from nipype_dlm.noise.noise_model import NoiseModel
from nipype_dlm.noise.surface_noise import SurfaceCovariance, estimate_on_surface, load_covariance
from nipype_dlm.options import Options


def fields(kernel, rng, *shape):
    return rng.standard_normal((*shape, len(kernel)), np.float32) @ kernel


def statistic_maps(kernel, rng, df, n_maps):
    if not df:
        return fields(kernel, rng, n_maps)
    variance = np.mean([fields(kernel, rng, n_maps) ** 2 for _ in range(df[-1])], axis=0)
    if len(df) == 1:
        return fields(kernel, rng, n_maps) / np.sqrt(variance)
    return np.mean(fields(kernel, rng, df[0], n_maps) ** 2, axis=0) / variance


@pytest.mark.slow
def test_the_estimate_is_unbiased_with_few_subjects(tmp_path):
    mesh = flat_mesh(12)
    kernel = smoothing_kernel(mesh, 0.7)
    inner = np.array([len(around) == 6 for around in neighbor_sets(mesh)])
    domain = domain_of(mesh).restrict(inner)
    rng = np.random.default_rng(0)
    estimates = [
        estimate_on_surface(Stack(fields(kernel, rng, 5)[:, inner]), domain, df=5)[0]
        for _ in range(300)
    ]
    ring = np.insert(mesh.rings[:6, 66], 3, 66)
    mean = np.mean([one.rings[0] for one in estimates], axis=0)
    np.testing.assert_allclose(mean, (kernel.T @ kernel)[np.ix_(ring, ring)], atol=0.015)
    saved = load_covariance(estimates[0].save(tmp_path / "covariance.json"))
    assert saved.to_dict() == estimates[0].to_dict()


def true_covariance(mesh, kernel, has_data):
    """A class for each vertex. A slot beyond the border gets independent noise."""
    rings = []
    for vertex in np.flatnonzero(has_data):
        size = mesh.ring_sizes[vertex]
        ring = np.insert(mesh.rings[:size, vertex], (size + 1) // 2, vertex)
        columns = kernel[:, ring].astype(float) * (ring >= 0)
        rings.append(columns.T @ columns)
        np.fill_diagonal(rings[-1], 1)
    return SurfaceCovariance(tuple(rings), np.arange(1, len(rings) + 1), None, {})


def counted(jitter, df, side, n_maps, estimated):
    """The p-values of all peaks, which are on an edge, and the peaks per map with p_fwe < 0.2."""
    mesh = flat_mesh(side, jitter)
    # A hole, as the medial wall is, besides the open border.
    has_data = np.linalg.norm(mesh.coordinates - mesh.coordinates.mean(axis=0), axis=1) > side / 8
    domain = domain_of(mesh).restrict(has_data)
    kernel = smoothing_kernel(mesh, 1.0)
    rng = np.random.default_rng(1)
    covariance = true_covariance(mesh, kernel, has_data)
    if estimated:
        residuals = Stack(fields(kernel, rng, 500)[:, has_data])
        covariance, _ = estimate_on_surface(residuals, domain, 500)
    maps = statistic_maps(kernel, rng, df, n_maps)
    maps[:, ~has_data] = -np.inf
    around = [sorted(others) for others in neighbor_sets(mesh)]
    highest = np.column_stack([maps[:, own].max(axis=1, initial=-np.inf) for own in around])
    heights = maps[:, has_data]
    is_peak = (maps > highest)[:, has_data]
    voxel = np.nonzero(is_peak)[1]
    peaks = domain.addresses(voxel).assign(stat=heights[is_peak])
    stat_map = StatMap(heights[0], Statistic(df), domain)
    options = Options(rtol=0.02 if estimated else 0.1, alpha=0.2)
    null = TheoryNull(stat_map, NoiseModel(covariance, domain), options)
    n_neighbors = np.array([has_data[own].sum() for own in around])[has_data]
    on_edge = (n_neighbors < mesh.ring_sizes[has_data])[voxel]
    assert min(on_edge.sum(), (~on_edge).sum()) > 10_000
    n_above = np.sum(peaks["stat"] > null.p_fwe(peaks[:0]).height)
    return null.p_peak(peaks).p, on_edge, n_above / n_maps


@pytest.mark.slow
@pytest.mark.parametrize("df", [(), (8,), (3, 10)], ids=["z", "t", "F"])
@pytest.mark.parametrize(
    "case", [(0, 20, 4000, True), (0.35, 9, 15_000, False)], ids=["regular", "irregular"]
)
def test_the_law_agrees_with_counted_peaks(case, df):
    jitter, *size = case
    p, on_edge, per_map = counted(jitter, df, *size)
    for chosen in (on_edge, ~on_edge):
        assert np.mean(p[chosen] <= 0.5) == pytest.approx(0.5, rel=0.04)
        assert np.mean(p[chosen] <= 0.05) == pytest.approx(0.05, rel=0.12)
    assert per_map == pytest.approx(0.2, rel=0.12)


@pytest.mark.slow
def test_classes_of_averaged_rings_approximate_an_irregular_mesh():
    """Averaging a ring over its rotations is not exact there: docs/validation.md has the size."""
    p, on_edge, per_map = counted(0.35, (8,), 20, 4000, estimated=True)
    assert np.mean(p <= 0.05) == pytest.approx(0.05, rel=0.1)
    for chosen in (on_edge, ~on_edge):
        assert np.mean(p[chosen] <= 0.05) == pytest.approx(0.05, rel=0.15)
    assert 0.15 < per_map < 0.2
