"""Means within a mask: against SciPy in voxels, and by their width and weights on meshes."""

import numpy as np
import pytest
from brute_flips import within_mask
from hypothesis import given
from hypothesis import strategies as st
from meshes import domain_of, flat_mesh

from nipype_dlm import InputError
from nipype_dlm.domains.lattice import Lattice
from nipype_dlm.domains.mesh import finite_elements
from nipype_dlm.domains.smoothing import LocalMeans

FWHM_PER_SD = 2.3548200450309493


@given(st.sampled_from([(6, 5, 4), (7, 1, 5), (600, 2, 1)]), st.floats(0.1, 30), st.integers(0, 99))
def test_voxels_agree_with_scipy(shape, fwhm, seed):
    rng = np.random.default_rng(seed)
    mask = rng.random(shape) < 0.8
    values = rng.lognormal(size=shape)
    sizes = np.array([1.0, 2.0, 3.5])
    (found,) = LocalMeans(Lattice(mask, np.diag([*sizes, 1])), fwhm)(values[mask][None])
    expected = within_mask(mask, fwhm / FWHM_PER_SD / sizes)(values)[mask.ravel()]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("jitter", [0, 0.25])
def test_on_a_mesh_the_kernel_has_its_width_and_no_negative_weight(jitter):
    mesh = flat_mesh(45, jitter)
    centre = 22 * 45 + 22
    weights = LocalMeans(domain_of(mesh), 6)(np.eye(mesh.n_vertices))
    assert weights.min() >= 0
    np.testing.assert_allclose(weights.sum(axis=0), 1)
    squares = np.square(mesh.coordinates - mesh.coordinates[centre]).sum(axis=1)
    assert FWHM_PER_SD * np.sqrt(weights[:, centre] @ squares / 2) == pytest.approx(6, rel=0.02)
    gaussian = np.exp(-squares / (2 * (6 / FWHM_PER_SD) ** 2)) * finite_elements(mesh)[0]
    assert np.abs(weights[:, centre] - gaussian / gaussian.sum()).sum() < 0.1


def test_a_width_that_would_take_hours_is_refused():
    with pytest.raises(InputError, match="too wide for this mesh"):
        LocalMeans(domain_of(flat_mesh(8)), 500)


def test_such_a_width_may_be_narrowed_instead():
    mesh = flat_mesh(8)
    weights = LocalMeans(domain_of(mesh), 500, may_narrow=True)(np.eye(mesh.n_vertices))
    np.testing.assert_allclose(weights.sum(axis=0), 1)
    assert weights.min() > 0
