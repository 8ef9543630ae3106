from itertools import product
from unittest.mock import patch

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from nipype_dlm.domains import stack as stack_module


def test_a_stack_on_disk_holds_what_was_put_in(monkeypatch):
    monkeypatch.setattr(stack_module, "MOST_BYTES_IN_MEMORY", 0)
    values = np.random.default_rng(0).random((70, 5000))
    keep = values[0] > 0.3
    for by_rows, part in product((True, False), (slice(0, 9), slice(2000, 3000))):
        stack = stack_module.Stack.empty(values.shape, float)
        assert isinstance(stack, stack_module.FileStack)
        if by_rows:
            for index, row in enumerate(values):
                stack.set_row(index, row)
        else:
            for columns in stack.slices():
                stack.set_chunk(columns, values[:, columns])
        np.testing.assert_array_equal(list(stack), values)
        np.testing.assert_array_equal(stack.select(keep).chunk(part), values[:, keep][:, part])


@given(keep=arrays(bool, 12), keep_again=arrays(bool, 12), on_disk=st.booleans())
def test_a_selection_has_the_rows_of_its_columns(keep, keep_again, on_disk):
    values = np.arange(36.0).reshape(3, 12)
    with patch.object(stack_module, "MOST_BYTES_IN_MEMORY", 0 if on_disk else values.nbytes):
        stack = stack_module.Stack.empty(values.shape, float)
    stack.set_chunk(slice(0, 12), values)
    selected = stack.select(keep)
    np.testing.assert_array_equal(list(selected), values[:, keep])
    np.testing.assert_array_equal(
        list(selected.select(keep_again[keep])), values[:, keep & keep_again]
    )
