"""A Nipype graph from the pipeline's list of steps."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from nipype import IdentityInterface, MapNode, Node, Workflow
from nipype.interfaces.base import SimpleInterface

from .. import interfaces
from ..files import PathLike
from ..interfaces.base import StepInterface
from ..interfaces.products import PORTS
from ..options import RULES, Options
from ..steps import Scope, Step

# Ample for 2 mm images; memory does not grow with the number of subjects.
_MEMORY_GB = 1.0
_OUTPUTS = ["out_files", "peaks_files", "summary_files"]
_INTERFACE_OF = {
    interface.step: interface
    for interface in (getattr(interfaces, name) for name in interfaces.__all__)
    if issubclass(interface, StepInterface)
}


@dataclass(frozen=True)
class _Giver:
    """The output that last gave a product. It lists every contrast's once the model is fitted."""

    node: Node
    #: Its name, or that and a function that rearranges it.
    output: str | tuple[str, object]
    is_list: bool


def input_node(**values: object) -> Node:
    """An inputnode whose fields start with the values that are not None."""
    node = Node(IdentityInterface(fields=list(values), mandatory_inputs=False), name="inputnode")
    for name, value in values.items():
        if value is not None:
            # Nipype copies its inputs, which a generator does not survive.
            setattr(node.inputs, name, list(value) if isinstance(value, Iterator) else value)
    return node


def wire(
    name: str,
    steps: Sequence[Step],
    options: Options,
    constants: Mapping[str, Mapping[str, object]],
    out_dir: PathLike | None,
) -> Workflow:
    """A node for each step that the options call for, then the report and the output folder.

    ``constants`` has, by node, inputs that are neither options nor products.
    """
    workflow = Workflow(name=name)
    givers: dict[str, _Giver] = {}
    for step in steps:
        if not step.when(options):
            continue
        interface = _configured(_INTERFACE_OF[step](), options, constants.get(step.name, {}))
        links = _links(step, interface, givers)
        iterated = [into for giver, into in links if giver.is_list and step.scope is Scope.CONTRAST]
        if step.scope is Scope.BATCH:
            iterated = ["batch"]
        node = _node(interface, step.name, options, iterated)
        if step.scope is Scope.BATCH:
            node.inputs.batch = list(range(options.flip_jobs))
        workflow.add_nodes([node])
        for giver, into in links:
            workflow.connect(giver.node, giver.output, node, into)
        givers |= _given_by(step, node)
    if not options.no_report:
        report = _node(interfaces.PeakReport(optional=True), "report", options)
        workflow.connect(node, "out_files", report, "in_files")
        node = report
    publisher = _configured(interfaces.PublishResults(), options, {"out_dir": out_dir})
    publish = _node(publisher, "publish", options)
    outputnode = Node(IdentityInterface(fields=_OUTPUTS), name="outputnode")
    workflow.connect([
        (node, publish, [("out_files", "in_files")]),
        (publish, outputnode, [(field, field) for field in _OUTPUTS]),
    ])  # fmt: skip
    return workflow


def _links(
    step: Step, interface: SimpleInterface, givers: Mapping[str, _Giver]
) -> list[tuple[_Giver, str]]:
    """For each product that reaches a step, its giver and the input that takes it."""
    wanted = [*step.needs, "summary"]
    # A map's file needs the mask beside it to say which of its values count.
    if "stat_map" in wanted:
        wanted.append("domain")
    links = []
    for product in dict.fromkeys(wanted):
        if product not in givers:
            continue
        giver, port = givers[product], PORTS[product]
        takes_list = giver.is_list and step.scope is not Scope.CONTRAST
        into = port.each if takes_list else port.received_as or port.one
        if into and into in interface.inputs.editable_traits():
            links.append((giver, into))
    return links


def _given_by(step: Step, node: Node) -> dict[str, _Giver]:
    declared = node.interface.output_spec().editable_traits()
    givers = {}
    for product in (*step.gives, "summary"):
        if (port := PORTS.get(product)) is None:
            continue
        if port.each and port.each in declared:
            output = (port.each, _by_contrast) if step.scope is Scope.BATCH else port.each
            givers[product] = _Giver(node, output, is_list=True)
        elif port.one in declared:
            givers[product] = _Giver(node, port.one, is_list=isinstance(node, MapNode))
    return givers


def _by_contrast(by_job: list[list[str]]) -> list[list[str]]:
    return [list(files) for files in zip(*by_job, strict=True)]


def _configured(
    interface: SimpleInterface, options: Options, constants: Mapping[str, object]
) -> SimpleInterface:
    names = interface.inputs.editable_traits()
    values = {name: getattr(options, name) for name in RULES if name in names}
    for name, value in {**values, **constants}.items():
        if value is not None:
            setattr(interface.inputs, name, value)
    return interface


def _node(
    interface: SimpleInterface, name: str, options: Options, iterated: Sequence[str] = ()
) -> Node:
    """A node that declares its memory and threads."""
    n_procs = (options.n_procs or 1) if hasattr(interface.inputs, "num_threads") else 1
    if iterated:
        node = MapNode(interface, list(iterated), name=name, mem_gb=_MEMORY_GB, n_procs=n_procs)
    else:
        node = Node(interface, name=name, mem_gb=_MEMORY_GB, n_procs=n_procs)
    # The cache of a moved or copied working directory must not point to the old place.
    node.config = {"execution": {"use_relative_paths": True}}
    return node
