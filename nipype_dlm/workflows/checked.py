"""A workflow that refuses bad arguments before its first node runs."""

import os
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from uuid import uuid4

from nipype import Workflow
from nipype.pipeline.engine.nodes import NodeExecutionError

from ..arguments import Start
from ..errors import InputError
from ..inputs.images import headers_remembered
from ..pipeline import check_first


class RefusalError(InputError, NodeExecutionError):
    """Bad input to a workflow. Whoever catches a node's failure catches this too."""


@dataclass(frozen=True, eq=False)
class _AsWired:
    start: Start
    folder: str
    #: By node and trait.
    values: dict[tuple[str, str], object]


def working_folder(base_dir: str | None, name: str) -> Path:
    """Return where a workflow's nodes will work or, without a base, a new folder's like."""
    return Path(base_dir, name) if base_dir else Path(tempfile.gettempdir(), str(uuid4()))


class CheckedWorkflow(Workflow):
    """Checks the arguments that it was made from, for as long as they are what its nodes get.

    A user may set or connect any node's input. Each step then refuses what is wrong in its turn.
    """

    _as_wired: _AsWired | None = None

    def check_first(self, start: Start) -> "CheckedWorkflow":
        """Have :meth:`run` check these arguments."""
        self._as_wired = _AsWired(start, os.getcwd(), self._input_values())
        return self

    @headers_remembered()
    def run(
        self,
        plugin: object = None,
        plugin_args: dict[str, object] | None = None,
        updatehash: bool = False,
    ) -> object:
        """Run as any workflow does."""
        if self._as_wired and self._is_unchanged(self._as_wired):
            given, options = self._as_wired.start
            # A request remembers the files that it opened, and they may have changed since.
            fresh = replace(
                given,
                images_request=given.images_request and replace(given.images_request),
                design_request=given.design_request and replace(given.design_request),
                map_request=given.map_request and replace(given.map_request),
            )
            try:
                check_first(fresh, options, working_folder(self.base_dir, self.name))
            except InputError as error:
                raise RefusalError(str(error)) from None
        return super().run(plugin, plugin_args, updatehash)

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
