"""Clean up after a run however it ends: working folders hold copies of the subjects' data."""

import atexit
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING
from weakref import WeakSet

if TYPE_CHECKING:
    from multiprocessing.pool import Pool

#: What kill, a closed terminal or a queue's limits send. Each ends a process on the spot.
ENDING_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGALRM")
    if hasattr(signal, name)
]

_pending: list["Cleanup"] = []
#: Pools of the multiprocessing module. One whose worker is killed would hang at the exit.
POOLS: "WeakSet[Pool]" = WeakSet()


class Cleanup:
    """An action that is done once: when it is called, or else as the process ends."""

    def __init__(self, action: Callable[[], object]) -> None:
        self._action = action
        _pending.append(self)
        if (module := sys.modules.get("multiprocessing")) and module.parent_process():
            # A worker of the user's own pool ends without atexit.
            import_module("multiprocessing.util").Finalize(None, self, exitpriority=0)
        _replace_handlers(signal.SIG_DFL, _end_by_signal)

    def __call__(self) -> None:
        if self in _pending:
            self._action()
            _pending.remove(self)
        if not _pending:
            _replace_handlers(_end_by_signal, signal.SIG_DFL)


def make_temporary_folder() -> tuple[Path, Cleanup]:
    """Make a folder that goes with the process, or when its cleanup is called."""
    folder = Path(tempfile.mkdtemp(prefix="nipype-dlm-"))
    return folder, Cleanup(partial(shutil.rmtree, folder, ignore_errors=True))


@contextmanager
def temporary_folder() -> Iterator[Path]:
    folder, remove = make_temporary_folder()
    try:
        yield folder
    finally:
        remove()


def workers() -> list[object]:
    """List the processes that this one has started."""
    # Importing multiprocessing would slow --help, and without it there are none.
    module = sys.modules.get("multiprocessing")
    return module.active_children() if module else []


def stop_workers(spared: Collection[object] = ()) -> None:
    """End this process's workers, and wait until they can write no more."""
    for pool in POOLS:
        pool.terminate()
    if module := sys.modules.get("multiprocessing"):
        doomed = [worker for worker in module.active_children() if worker not in spared]
        for worker in doomed:
            worker.kill()
        for worker in doomed:
            worker.join(timeout=5)


@atexit.register
def _clean_up_all() -> None:
    for cleanup in _pending[::-1]:
        cleanup()


def _end_by_signal(number: int, frame: FrameType | None) -> None:
    stop_workers()
    _clean_up_all()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def _replace_handlers(old: object, new: Callable[[int, FrameType | None], None] | int) -> None:
    """Leave alone any signal that the user's program handles or ignores, as under nohup."""
    if threading.current_thread() is threading.main_thread():
        for number in ENDING_SIGNALS:
            if signal.getsignal(number) == old:
                signal.signal(number, new)


def _forget_parent() -> None:
    _pending.clear()
    POOLS.clear()
    _replace_handlers(_end_by_signal, signal.SIG_DFL)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parent)
