import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from nipype_dlm.inference.fdr import benjamini_hochberg


@given(arrays(float, st.integers(1, 40), elements=st.floats(0, 1)))
def test_benjamini_hochberg_is_scipys(p):
    np.testing.assert_allclose(benjamini_hochberg(p), stats.false_discovery_control(p), atol=1e-300)
