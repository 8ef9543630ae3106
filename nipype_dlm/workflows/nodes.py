"""Nodes that keep clear of other runs, even when their workflow is nested in a user's."""

import os
from collections.abc import Iterable
from pathlib import Path

from nipype import MapNode, Node
from nipype.interfaces.base import InterfaceResult, isdefined
from nipype.pipeline import plugins
from nipype.pipeline.plugins.base import GraphPluginBase

from ..interfaces import EstimateCovariance, PublishResults
from ..interfaces.hashing import digest
from ..utils.cleanup import make_temporary_folder
from .own_folder import Analysis, end_turn, is_own_folder, release_queued, wait_turn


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
    siblings: list[Node] = []  # noqa: RUF012 (it is only ever emptied)
    has_turn = False
    #: Whether it comes after the steps that read the images.
    is_late = False
    kept_result: InterfaceResult | None = None

    @property
    def result(self) -> InterfaceResult:
        return self.kept_result or super().result

    def output_dir(self) -> str:
        if self.siblings and not is_own_folder(self.base_dir):
            self._move_siblings()
        self.siblings.clear()
        # Two runs of a user's workflow do share the folders of its other nodes.
        sources = {path for path, _ in self.input_source.values()}
        own = os.path.realpath(self.base_dir) + os.sep
        theirs = [digest(path) for path in sources if not path.startswith(own)]
        if theirs and not self.has_turn:
            self.has_turn = True
            wait_turn(Path(self.base_dir), theirs, self.is_late)
        return super().output_dir()

    def _move_siblings(self) -> None:
        last = self.siblings[-1]
        analysis = Analysis.of(self.siblings, [last.fullname, last.parameterization])
        used_plugins = [getattr(node, "use_plugin", [None])[0] for node in self.siblings]
        is_queued = any(map(only_submits, used_plugins))
        folder, _ = analysis.claim(self.base_dir or make_temporary_folder()[0], is_queued)
        for node in self.siblings:
            node.base_dir = str(folder)

    def run(self, updatehash: bool = False) -> object:
        try:
            result = super().run(updatehash)
        except BaseException:
            end_turn(Path(self.base_dir))
            raise
        if isinstance(self.interface, EstimateCovariance):
            end_turn(Path(self.base_dir), is_early=True)
        if isinstance(self.interface, PublishResults):
            end_turn(Path(self.base_dir))
        if fills_out_dir(self):
            release_queued(Path(self.base_dir))
        return result


class OwnMapNode(OwnNode, MapNode):
    """The same, for a step that is done for each contrast."""


def share_folder(nodes: list[OwnNode]) -> None:
    """Have these nodes work in one folder. The last one is that which delivers the results."""
    is_late = False
    for node in nodes:
        node.siblings = nodes
        node.is_late = is_late
        is_late = is_late or isinstance(node.interface, EstimateCovariance)
