"""Ctrl-C, which Nipype would report as a crash of the node that it stopped."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

#: The shell's convention: 128 plus the signal's number.
INTERRUPTED = 128 + signal.SIGINT


@contextmanager
def clean_interrupt() -> Iterator[None]:
    """On Ctrl-C, stop the worker processes and raise KeyboardInterrupt, whatever it became."""
    is_ours_to_handle = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not is_ours_to_handle or threading.current_thread() is not threading.main_thread():
        yield
        return
    command_process = os.getpid()
    was_interrupted = False

    def stop(number: int, frame: FrameType | None) -> None:
        nonlocal was_interrupted
        if os.getpid() != command_process:  # A forked worker inherits this handler.
            os._exit(INTERRUPTED)
        was_interrupted = True
        # A pool's own thread complains of the workers that it loses.
        threading.excepthook = lambda _: None
        # So can Python, when it wakes that thread at the exit.
        sys.unraisablehook = lambda _: None
        # Neither module is imported here, which would slow --help.
        if "logging" in sys.modules:
            sys.modules["logging"].getLogger("concurrent.futures").disabled = True
        if "multiprocessing" in sys.modules:
            for worker in sys.modules["multiprocessing"].active_children():
                worker.kill()
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, stop)
    try:
        yield
    except Exception:
        if not was_interrupted:
            raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if was_interrupted:
        raise KeyboardInterrupt
