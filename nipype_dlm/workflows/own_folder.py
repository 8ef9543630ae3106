"""Give each run a folder of its own within a working directory that others may share.

Nipype's nodes hand on their results by fixed paths, so two runs in one folder take each other's.
A folder is named after the analysis's data, so that a rerun finds its cache. If a run is still at
work there, the next takes another.
"""

import logging
import os
import re
import socket
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout
from nipype import Node
from nipype.interfaces.base import isdefined

from ..interfaces.hashing import digest
from ..utils.cleanup import Cleanup
from ..utils.files import replace_text

_NAME = re.compile(r"analysis-[0-9a-f]{12}-\d+")
# The inputs that say what is analysed. A change in any other one reuses the first steps' cache.
_DATA = {"images", "in_files", "stat_img", "stat_file", "select", "design", "formula", "contrast"}
_INCIDENTAL = {"num_threads", "facts"}
# A lock frees itself when its process dies, but may not reach other machines. So this file names
# the machine that holds it, or says that jobs are queued which no process waits for.
_IN_USE = "in-use"
_QUEUED = "by queued jobs"
_LAST_RUN = "last-run"
# This lists the results of a user's own nodes that the run is yet to read.
_AWAITED = "awaited"
_LATE = "late"
_WAITING = "Waiting until the run in %s has read its input. If that run has failed, delete %s."
_POLL_SECONDS = 0.2
_LOGGER = logging.getLogger("nipype.workflow")

_held: dict[Path, Cleanup] = {}


@dataclass(frozen=True)
class Analysis:
    """Digests of what some nodes are given: their data, and all else."""

    data: str
    settings: str

    @classmethod
    def of(cls, nodes: Sequence[Node], place: object) -> "Analysis":
        """``place`` tells apart the analyses of one graph."""
        given = [
            (name, value)
            for node in nodes
            for name, value in sorted(node.inputs.trait_get().items())
            if isdefined(value) and name not in _INCIDENTAL
        ]
        return cls(
            data=digest([place, [item for item in given if item[0] in _DATA]])[:12],
            settings=digest([item for item in given if item[0] not in _DATA]),
        )

    def folder(self, base_dir: str | Path, number: int = 1) -> Path:
        return Path(base_dir, f"analysis-{self.data}-{number}").absolute()

    def claim(self, base_dir: str | Path, is_queued: bool) -> tuple[Path, Callable[[], None]]:
        """Take a free folder. Return it, and what frees it before the process ends."""
        used = sorted(self.folder(base_dir).parent.glob(f"analysis-{self.data}-*"))
        cached = [folder for folder in used if _text_of(folder / _LAST_RUN) == self.settings]
        numbered = (self.folder(base_dir, number) for number in count(1))
        while True:
            folder = cached.pop(0) if cached else next(numbered)
            if release := _take(folder, is_queued):
                (folder / _LAST_RUN).write_text(self.settings, encoding="utf-8")
                return folder, release


def _take(folder: Path, is_queued: bool) -> Callable[[], None] | None:
    """Return what frees a folder again, or None if it is not ours to take."""
    if folder in _held:
        _held.pop(folder)()  # This process's earlier run is over.
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):  # It is a colleague's.
        return None
    lock = FileLock(folder / "lock", thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return None
    marker = folder / _IN_USE
    machine = f"on {socket.gethostname()}"
    if _text_of(marker) == machine:
        marker.unlink()  # Its run was killed, or the lock would not have been free.
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        lock.release()
        return None

    def release() -> None:
        end_turn(folder)
        marker.unlink(missing_ok=True)
        lock.release()

    try:
        end_turn(folder)
        marker.write_text(_QUEUED if is_queued else machine, encoding="utf-8")
    except OSError:
        release()
        raise
    if is_queued:
        lock.release()
        return release
    _held[folder] = Cleanup(release)
    return _held[folder]


def is_own_folder(folder: str | None) -> bool:
    return _NAME.fullmatch(os.path.basename(folder or "")) is not None


def release_queued(folder: Path) -> None:
    """Free a folder that queued jobs hold, once the last of them has run."""
    if _text_of(folder / _IN_USE) == _QUEUED:
        (folder / _IN_USE).unlink()


def wait_turn(folder: Path, results: Collection[str], is_read_late: bool) -> None:
    """Wait until no other run is yet to read these results of nodes that we cannot move.

    No node has run yet. Whoever waits gives up all their turns, so no two wait for each other.
    """
    own = {held: _awaited(held) for held in _held if held.parent == folder.parent}
    own[folder] = _awaited(folder) | {*results, *[_LATE] * is_read_late}
    wanted = set().union(*own.values()) - {_LATE}
    for attempt in count():
        with FileLock(folder.parent / "turns.lock"):
            others = (path.parent for path in folder.parent.glob(f"analysis-*/{_AWAITED}"))
            rivals = [other for other in others if wanted & _awaited(other) and _is_anothers(other)]
            for held, awaited in own.items():
                replace_text(held / _AWAITED, "" if rivals else " ".join(awaited))
        if not rivals:
            return
        if not attempt:
            _LOGGER.warning(_WAITING, rivals[0], rivals[0] / _AWAITED)
        time.sleep(_POLL_SECONDS)


def end_turn(folder: Path, is_early: bool = False) -> None:
    """Let the next run go on: once the first steps are done, unless later ones read input too."""
    if not (is_early and _LATE in _awaited(folder)):
        (folder / _AWAITED).unlink(missing_ok=True)


def _awaited(folder: Path) -> set[str]:
    return set(_text_of(folder / _AWAITED).split())


def _is_anothers(folder: Path) -> bool:
    """Tell whether another process is at work in a folder."""
    try:
        with FileLock(folder / "lock").acquire(blocking=False):
            return False
    except Timeout:
        return folder not in _held


def _text_of(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8")
    except FileNotFoundError:
        return ""
