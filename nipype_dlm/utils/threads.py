"""Long work: threads that never change a result, and a bar for its progress."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

Item = TypeVar("Item")
Value = TypeVar("Value")

# Each thread holds a few volumes, and the disk limits the gain from more.
_MOST_DEFAULT_THREADS = 4
_PATIENCE_SECONDS = 2


def default_threads() -> int:
    """Return the number of threads used when none is asked for."""
    usable = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        # On a cluster, a job is given only some of the node's cores.
        usable = len(os.sched_getaffinity(0))
    return min(usable, _MOST_DEFAULT_THREADS)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[object]:
    """Hold BLAS to one thread: its rounding depends on how it splits a sum."""
    return _controller().limit(limits=1, user_api="blas")


def with_progress(items: Iterable[Item], work: str, total: int) -> Iterable[Item]:
    """Show a bar in a terminal, if going through some items turns out to take long."""
    return tqdm(items, work, total, leave=False, disable=None, delay=_PATIENCE_SECONDS)


def map_with_progress(
    function: Callable[[Item], Value], items: Sequence[Item], n_threads: int | None, work: str
) -> Iterable[Value]:
    """Do as :func:`ordered_map`, with a bar that names the ``work`` if it takes long."""
    return with_progress(ordered_map(function, items, n_threads), work, len(items))


def ordered_map(
    function: Callable[[Item], Value], items: Iterable[Item], n_threads: int | None
) -> Iterator[Value]:
    """Apply a function as ``map`` does, in threads, only a few items ahead to bound memory."""
    n_threads = n_threads or default_threads()
    if n_threads == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(n_threads) as pool:
        pending: deque[Future[Value]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > n_threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
