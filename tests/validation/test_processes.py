import operator
import os
import pickle
import signal
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest

from validation.processes import in_processes

pytestmark = pytest.mark.slow
# The least that a pipe holds on Linux and macOS.
PIPE_BYTES = 4096


def test_results_keep_their_order_and_no_job_fills_a_pipe(monkeypatch, tmp_path):
    sizes = []
    submit = ProcessPoolExecutor.submit

    def measured(pool, *call):
        sizes.append(len(pickle.dumps(call)))
        return submit(pool, *call)

    monkeypatch.setattr(ProcessPoolExecutor, "submit", measured)
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    squares = np.arange(100_000) ** 2
    with in_processes(partial(operator.getitem, squares), [7, 3, 999, 0], 2) as results:
        assert list(results) == [49, 9, 998_001, 0]
    assert max(sizes) < PIPE_BYTES / 4
    assert not list(scratch.glob("nipype-dlm-*"))


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_only_the_workers_hold_back_ctrl_c():
    held_back = partial(signal.pthread_sigmask, signal.SIG_BLOCK)
    with in_processes(held_back, [()], 2) as results:
        assert signal.SIGINT not in held_back(())
        assert signal.SIGINT in next(results)
