"""A workflow that refuses bad arguments before its first node runs, and works on its own."""

import logging
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from nipype import Node, Workflow, config
from nipype.pipeline.engine.nodes import NodeExecutionError

from ..errors import InputError
from ..inputs.images import inputs_remembered
from ..pipeline.arguments import Start
from ..pipeline.steps import check_first
from ..utils.cleanup import make_temporary_folder
from .nodes import fills_out_dir, keep_last_result, only_submits
from .own_folder import Analysis

_LOGGER = logging.getLogger("nipype.workflow")
_NO_PLACE = (
    "%s has neither an out_dir nor a base_dir, so it works in a temporary folder, which goes with "
    "its results when Python ends."
)


class RefusalError(InputError, NodeExecutionError):
    """Bad input to a workflow. Whoever catches a node's failure catches this too."""


@dataclass(frozen=True, eq=False)
class _AsWired:
    start: Start
    folder: str
    #: By node and trait.
    values: dict[tuple[str, str], object]


class CheckedWorkflow(Workflow):
    """Checks the arguments that it was made from, for as long as they are what its nodes get.

    A user may set or connect any node's input. Each step then refuses what is wrong in its turn.
    """

    base_dir: str | None
    _as_wired: _AsWired | None = None

    def check_first(self, start: Start) -> "CheckedWorkflow":
        """Have :meth:`run` check these arguments."""
        self._as_wired = _AsWired(start, os.getcwd(), self._input_values())
        return self

    def run(
        self,
        plugin: object = None,
        plugin_args: dict[str, object] | None = None,
        updatehash: bool = False,
    ) -> object:
        """Run as any workflow does, but in a subfolder of ``base_dir`` that no other run uses."""
        with self.running(plugin, plugin_args, updatehash) as graph:
            return graph

    @contextmanager
    def running(
        self, plugin: object, plugin_args: dict[str, object] | None, updatehash: bool = False
    ) -> Iterator[Iterable[Node]]:
        """Run, and keep the working files from other runs until the block ends."""
        base_dir = self.base_dir
        is_queued = only_submits(plugin or config.get("execution", "plugin"))
        delivers = self._delivers()
        with ExitStack() as stack:
            stack.enter_context(inputs_remembered())
            self._check_arguments()
            if base_dir is None and is_queued:
                raise RefusalError(f"Set the base_dir of {self.name}: queued jobs must share it.")
            shared: str | Path | None = base_dir
            if shared is None:
                shared, remove = make_temporary_folder()
                if delivers:
                    stack.callback(remove)
                else:
                    _LOGGER.warning(_NO_PLACE, self.name)
            folder, release = self._analysis().claim(shared, is_queued)
            self.base_dir = str(folder)
            try:
                graph = super().run(plugin, plugin_args, updatehash)
                if delivers and not is_queued:
                    keep_last_result(graph)
                yield graph
            finally:
                self.base_dir = base_dir
                # Otherwise the results are yet to be made, or to be read from there.
                if delivers and not is_queued:
                    release()

    def working_folder(self, base_dir: str | None) -> Path:
        """Return where the nodes are likely to work."""
        return self._analysis().folder(base_dir or tempfile.gettempdir()) / self.name

    def _analysis(self) -> Analysis:
        return Analysis.of([self.get_node(name) for name in self.list_node_names()], self.name)

    def _delivers(self) -> bool:
        """Tell whether some node copies the results out of the working folder."""
        return any(fills_out_dir(self.get_node(name)) for name in self.list_node_names())

    def _check_arguments(self) -> None:
        if not (self._as_wired and self._is_unchanged(self._as_wired)):
            return
        given, options = self._as_wired.start
        # A request remembers the files that it opened, and they may have changed since.
        fresh = replace(
            given,
            images_request=given.images_request and replace(given.images_request),
            design_request=given.design_request and replace(given.design_request),
            map_request=given.map_request and replace(given.map_request),
        )
        try:
            check_first(fresh, options, self.working_folder(self.base_dir))
        except InputError as error:
            raise RefusalError(str(error)) from None

    def __getstate__(self) -> dict[str, object]:
        # Nipype copies a workflow to run it, and the arguments may hold whole images.
        return {**vars(self), "_as_wired": None}

    def _input_values(self) -> dict[tuple[str, str], object]:
        values: dict[tuple[str, str], object] = {}
        for name in self.list_node_names():
            node = self.get_node(name)
            values[name, "iterables"] = node.iterables
            for trait in node.inputs.editable_traits():
                values[name, trait] = getattr(node.inputs, trait)
        return values

    def _is_unchanged(self, as_wired: _AsWired) -> bool:
        now = self._input_values()
        if now.keys() != as_wired.values.keys() or os.getcwd() != as_wired.folder:
            return False
        return all(value is as_wired.values[key] for key, value in now.items())
