"""Ctrl-C or a queue's signal, which Nipype would report as a crash of the node that it stopped."""

import os
import signal
import sys
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from types import FrameType

from ..utils.cleanup import ENDING_SIGNALS, stop_workers, workers

# Signals often come in pairs, to the command and to its group. The second must not stop a cleanup.
_SECONDS_TO_CLEAN_UP = 5


class Interrupted(KeyboardInterrupt):
    """A signal has stopped the command."""

    def __init__(self, number: int) -> None:
        #: The shell's convention.
        self.status = 128 + number


@contextmanager
def clean_interrupt() -> Iterator[None]:
    """On a signal, stop the worker processes and raise Interrupted, whatever it became."""
    usual = {signal.SIGINT: signal.default_int_handler} | dict.fromkeys(
        ENDING_SIGNALS, signal.SIG_DFL
    )
    is_main = threading.current_thread() is threading.main_thread()
    handled = [number for number in usual if is_main and signal.getsignal(number) == usual[number]]
    not_ours = workers()
    interruption: Interrupted | None = None
    deaf_until = 0.0

    def stop(number: int, frame: FrameType | None) -> None:
        nonlocal interruption, deaf_until
        if time.monotonic() < deaf_until:
            return
        deaf_until = time.monotonic() + _SECONDS_TO_CLEAN_UP
        interruption = Interrupted(number)
        stop_workers_quietly(not_ours)
        raise interruption

    def leave_to_the_system() -> None:
        # Python's handler can miss a signal to a worker that is about to wait for a lock.
        for number in handled:
            if signal.getsignal(number) is stop:
                signal.signal(number, signal.SIG_DFL)

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=leave_to_the_system)
    for number in handled:
        signal.signal(number, stop)
    try:
        yield
    except Exception:
        if interruption is None:
            raise
    finally:
        for number in handled:
            signal.signal(number, usual[number])
    if interruption is not None:
        raise interruption


def stop_workers_quietly(spared: Collection[object]) -> None:
    """Stop the workers of a run that is over, without the complaints of their pool."""
    threading.excepthook = lambda _: None
    # Python complains too, when it wakes the pool's thread at the exit.
    sys.unraisablehook = lambda _: None
    if "logging" in sys.modules:  # Importing it would slow --help.
        sys.modules["logging"].getLogger("concurrent.futures").disabled = True
    stop_workers(spared)
