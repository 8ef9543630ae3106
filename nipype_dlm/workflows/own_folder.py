"""Give each run a folder of its own within a working directory that others may share.

Nipype's nodes hand on their results by fixed paths, so two runs in one folder take each other's.
A folder is named after the analysis's data, so that a rerun finds its cache. If a run is still at
work there, the next takes another. Nobody waits.
"""

import os
import re
import socket
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout
from nipype import MapNode, Node
from nipype.interfaces.base import InterfaceResult, isdefined
from nipype.pipeline import plugins
from nipype.pipeline.plugins.base import GraphPluginBase

from ..cleanup import Cleanup, make_temporary_folder
from ..interfaces import PublishResults
from ..interfaces.hashing import digest

_NAME = re.compile(r"analysis-[0-9a-f]{12}-\d+")
# The inputs that say what is analysed. A change in any other one reuses the first steps' cache.
_DATA = {"images", "in_files", "stat_img", "stat_file", "select", "design", "formula", "contrast"}
_INCIDENTAL = {"num_threads", "facts"}
# A lock frees itself when its process dies, but may not reach other machines. So this file names
# the machine that holds it, or says that jobs are queued which no process waits for.
_IN_USE = "in-use"
_QUEUED = "by queued jobs"
_LAST_RUN = "last-run"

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
    if folder in _held:
        _held.pop(folder)()  # This process's earlier run is over.
    folder.mkdir(parents=True, exist_ok=True)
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
        with marker.open("x", encoding="utf-8") as file:
            file.write(_QUEUED if is_queued else machine)
    except FileExistsError:
        lock.release()
        return None

    def release() -> None:
        marker.unlink(missing_ok=True)
        lock.release()

    if is_queued:
        lock.release()
        return release
    _held[folder] = Cleanup(release)
    return _held[folder]


def _text_of(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8")
    except FileNotFoundError:
        return ""


def only_submits(plugin: object) -> bool:
    """Tell whether a plugin hands over all the jobs at once, and never learns how they end."""
    kind = getattr(plugins, f"{plugin}Plugin", object) if isinstance(plugin, str) else type(plugin)
    return issubclass(kind, GraphPluginBase)


def fills_out_dir(node: Node) -> bool:
    return isinstance(node.interface, PublishResults) and isdefined(node.inputs.out_dir)


def keep_last_result(nodes: Iterable[Node]) -> None:
    """Read what the last node gave, before its folder goes or is another run's."""
    for node in nodes:
        if isinstance(node, OwnNode) and fills_out_dir(node):
            node.kept_result = node.result


class OwnNode(Node):
    """A node that moves its workflow to a folder of its own, if that is nested in a user's.

    Nipype asks where each node will work before it runs the first. A nested workflow does not learn
    when the run ends, so its folder stays taken as long as the process lasts.
    """

    #: All the nodes of its workflow, until they have their folder.
    siblings: list[Node]
    kept_result: InterfaceResult | None = None

    @property
    def result(self) -> InterfaceResult:
        return self.kept_result or super().result

    def output_dir(self) -> str:
        siblings = vars(self).get("siblings", [])
        if siblings and not _NAME.fullmatch(os.path.basename(self.base_dir or "")):
            last = siblings[-1]
            analysis = Analysis.of(siblings, [last.fullname, last.parameterization])
            used_plugins = [getattr(node, "use_plugin", [None])[0] for node in siblings]
            is_queued = any(map(only_submits, used_plugins))
            folder, _ = analysis.claim(self.base_dir or make_temporary_folder()[0], is_queued)
            for node in siblings:
                node.base_dir = str(folder)
        siblings.clear()
        return super().output_dir()

    def run(self, updatehash: bool = False) -> object:
        result = super().run(updatehash)
        marker = Path(self.base_dir, _IN_USE)
        if fills_out_dir(self) and _text_of(marker) == _QUEUED:
            marker.unlink()
        return result


class OwnMapNode(OwnNode, MapNode):
    """The same, for a step that is done for each contrast."""


def share_folder(nodes: list[OwnNode]) -> None:
    """Have these nodes work in one folder. The last one is that which delivers the results."""
    for node in nodes:
        node.siblings = nodes
