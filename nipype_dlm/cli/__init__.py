"""The ``nipype-dlm`` command."""

import atexit
import gc
import io
import os
import shlex
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from signal import SIGINT

from ..errors import InputError
from .interrupts import Interrupted, clean_interrupt
from .parser import parse

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 2 for bad input.

    It is 1 if the disk or the memory gave out, and 128 plus its number after a signal.
    """
    if argv is None:
        # The process is ours. Looking for cycles among the libraries' objects, as they are
        # imported and again at the exit, would take a tenth of a usual run.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    return exit_status(lambda: _run(list(sys.argv[1:] if argv is None else argv)))


def exit_status(command: Callable[[], None]) -> int:
    """Run a command, and turn whatever stops it into one line and an exit status."""
    try:
        with clean_interrupt():
            command()
    except InputError as error:
        print(f"nipype-dlm: error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # Whoever read the output has had enough.
        return 1
    except OSError as error:
        print(
            f"nipype-dlm: error: a file could not be written or read: {error}. If a disk or a "
            "quota is full, make room, or choose another --out, --work-dir or TMPDIR. Earlier "
            "results are unharmed.",
            file=sys.stderr,
        )
        return 1
    except MemoryError:
        print("nipype-dlm: error: out of memory. Give it more, or a smaller mask.", file=sys.stderr)
        return 1
    except KeyboardInterrupt as stopped:
        with suppress(OSError):  # The terminal may be gone.
            print("nipype-dlm: interrupted. Nothing was left half-written.", file=sys.stderr)
        return (stopped if isinstance(stopped, Interrupted) else Interrupted(SIGINT)).status
    return 0


def _run(words: list[str]) -> None:
    arguments = vars(parse(words))
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A name that the terminal cannot show must not crash a finished run.
            stream.reconfigure(errors="backslashreplace")
    # Nipype would otherwise wait for a telemetry host.
    os.environ.setdefault("NO_ET", "1")
    os.environ.setdefault("NIPYPE_NO_ET", "1")
    from .commands import COMMANDS

    command = COMMANDS[arguments.pop("subcommand")]
    command(arguments, shlex.join(["nipype-dlm", *words]))
