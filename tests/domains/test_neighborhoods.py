import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage

import nipype_dlm as dlm
from nipype_dlm.domains.domain import patterns_of
from nipype_dlm.domains.lattice import LatticeNeighbors
from nipype_dlm.domains.maxima import find_peaks
from nipype_dlm.domains.neighborhoods import neighbor_offsets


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
    neighbors = LatticeNeighbors(mask, offsets)
    voxels = find_peaks(field[mask], neighbors)
    peaks = np.argwhere(mask)[voxels]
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
    patterns = patterns_of(neighbors, voxels).present
    assert np.bitwise_count(patterns).tolist() == counts[tuple(peaks.T)].tolist()
