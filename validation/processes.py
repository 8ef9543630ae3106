"""Jobs in worker processes that Ctrl-C can stop at any moment."""

import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from nipype_dlm.utils.cleanup import temporary_folder

Job = TypeVar("Job")
Result = TypeVar("Result")


@contextmanager
def in_processes(
    work: Callable[[Job], Result], jobs: Iterable[Job], n_procs: int | None
) -> Iterator[Iterator[Result]]:
    """Yield the results, in order. The jobs must be small; ``work`` may hold a whole cohort."""
    if n_procs == 1:
        yield map(work, jobs)
        return
    with temporary_folder() as folder:
        # Sent with each job, it would fill the pool's pipe. Once Ctrl-C had stopped the workers,
        # Python could then wait for ever at its exit for one of them to read it.
        saved = Path(folder, "work.pickle")
        with saved.open("wb") as file:
            pickle.dump(work, file, pickle.HIGHEST_PROTOCOL)
        # Ctrl-C is for this process to answer.
        deaf = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)
        pool = ProcessPoolExecutor(n_procs, get_context("spawn"), deaf)
        try:
            with _interrupt_held_back():
                results = pool.map(partial(_run_saved, saved), jobs)
            yield results
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def _interrupt_held_back() -> Iterator[None]:
    """Block Ctrl-C in this thread, so that the workers it starts are deaf from the first."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _run_saved(saved: Path, job: object) -> Any:  # noqa: ANN401 (what the saved work returns)
    # tqdm's own lock is a semaphore, which a stopped worker would leave behind with a warning.
    tqdm.set_lock(threading.RLock())
    with saved.open("rb") as file:
        return pickle.load(file)(job)
