import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import domain_of, flat_mesh, neighbor_sets

from nipype_dlm.domains.layout import CIFTI, Layout, Structure
from nipype_dlm.domains.mesh import Mesh
from nipype_dlm.domains.smoothing import SurfaceSmoother
from nipype_dlm.domains.surface import SurfaceDomain
from nipype_dlm.errors import InputError

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


@settings(max_examples=15)
@given(st.integers(0, 1000), st.floats(0, 0.4))
def test_rings_hold_each_neighbour_once_and_go_round(seed, jitter):
    plain = flat_mesh(6, jitter, seed)
    mesh = Mesh.of(plain.coordinates, np.random.default_rng(seed).permuted(plain.triangles, axis=1))
    triangles = {frozenset(corners) for corners in mesh.triangles.tolist()}
    for vertex, expected in enumerate(neighbor_sets(mesh)):
        ring = [int(other) for other in mesh.rings[:, vertex] if other >= 0]
        assert sorted(ring) == sorted(expected)
        n_triangles = sum(vertex in corners for corners in triangles)
        is_closed = n_triangles == len(ring) > 0
        assert (mesh.ring_sizes[vertex] == len(ring)) == is_closed
        steps = zip(ring, ring[1:] + ring[:1], strict=True)
        assert len({frozenset([vertex, *step]) for step in steps} & triangles) == n_triangles


def test_a_triangle_that_names_no_vertex_is_refused():
    with pytest.raises(InputError, match=r"lh\.pial is damaged"):
        Mesh.of(np.eye(3), np.array([[0, 1, 3]]), "lh.pial")


@pytest.mark.parametrize("jitter", [0, 0.35])
@pytest.mark.parametrize("fwhm", [5, 9])
def test_smoothing_gives_the_fwhm_asked_for(jitter, fwhm):
    mesh = flat_mesh(51, jitter)
    # Rolled into half a tube, so that distance along the surface is not distance in space.
    x, y, _ = mesh.coordinates.T
    rolled = Mesh.of(np.column_stack([x, 14 * np.cos(y / 14), 14 * np.sin(y / 14)]), mesh.triangles)
    centre = mesh.n_vertices // 2
    impulse = np.arange(mesh.n_vertices) == centre
    smoother = SurfaceSmoother(domain_of(rolled), fwhm / FWHM_PER_SIGMA)
    kernel = smoother.smooth(impulse * 1.0, np.ones(mesh.n_vertices, bool))
    squares = (x - x[centre]) ** 2 + (y - y[centre]) ** 2
    assert np.sqrt(np.average(squares, weights=kernel) / 2) == pytest.approx(
        fwhm / FWHM_PER_SIGMA, rel=0.05
    )
    # A kernel only a few edges wide has the right variance, but a top that is a little too sharp.
    if fwhm > 5 or not jitter:
        near = squares < (0.7 * fwhm) ** 2
        slope = np.polyfit(squares[near], np.log(kernel[near]), 1)[0]
        assert np.sqrt(-4 * np.log(2) / slope) == pytest.approx(fwhm, rel=0.05)


def test_the_medial_wall_does_not_leak_in():
    mesh = flat_mesh(12)
    has_data = mesh.coordinates[:, 1] > 4
    smoothed = SurfaceSmoother(domain_of(mesh), 2.0).smooth(has_data * 3.0, has_data)
    np.testing.assert_allclose(smoothed, has_data * 3.0)


def test_voxels_are_smoothed_within_their_structure():
    voxels = np.argwhere(np.ones((30, 15, 15)))
    halves = [Structure(name, own) for name, own in zip("AB", np.split(voxels, 2), strict=True)]
    domain = SurfaceDomain(Layout(CIFTI, tuple(halves), np.diag([2, 2, 2, 1]), (30, 15, 15)), {})
    smoother = SurfaceSmoother(domain, 4 / FWHM_PER_SIGMA)
    impulses = np.zeros((30, 15, 15))
    impulses[[6, 14], 7, 7] = 1
    smoothed = smoother.smooth(impulses.ravel(), np.ones(len(voxels), bool)).reshape(30, 15, 15)
    assert smoothed[6, 8, 7] / smoothed[6, 7, 7] == pytest.approx(0.5, rel=1e-3)
    assert not smoothed[15:].any()
