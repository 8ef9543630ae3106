"""What both workflows do once they have maps and residuals."""

from collections.abc import Iterator, Sequence
from typing import Any

from nipype import IdentityInterface, MapNode, Node, Workflow

from .. import interfaces
from ..facts import Facts
from ..files import PathLike
from ..options import RULES, Options
from ..spelling import Spellings

# Ample for 2 mm images; memory does not grow with the number of subjects.
_MEMORY_GB = 1.0
_OUTPUTS = ["out_files", "peaks_files", "summary_files"]
_OWN_TO_A_CONTRAST = (
    *("stat_file", "peaks_file", "facts"),
    *("residuals", "covariance_file", "smoothness_file"),
)


def configured(interface_class: Any, options: Options, **inputs: Any) -> Any:
    """An interface with those of the options that it takes, and the inputs that are not None."""
    interface = interface_class()
    names = interface.inputs.editable_traits()
    values = {name: getattr(options, name) for name in RULES if name in names} | inputs
    interface.inputs.trait_set(**{name: v for name, v in values.items() if v is not None})
    return interface


def step_node(interface_class: Any, name: str, options: Options, **inputs: Any) -> Node:
    """A node that declares its memory and threads."""
    interface = configured(interface_class, options, **inputs)
    n_procs = (options.n_procs or 1) if hasattr(interface.inputs, "num_threads") else 1
    return _movable(Node(interface, name=name, mem_gb=_MEMORY_GB, n_procs=n_procs))


def _movable(node: Node) -> Node:
    """The cache of a moved or copied working directory must not point to the old place."""
    node.config = {"execution": {"use_relative_paths": True}}
    return node


def input_node(**values: Any) -> Node:
    """An inputnode whose fields start with the values that are not None."""
    # Nipype copies its inputs, which a generator does not survive.
    values = {name: list(v) if isinstance(v, Iterator) else v for name, v in values.items()}
    node = Node(IdentityInterface(fields=list(values), mandatory_inputs=False), name="inputnode")
    node.inputs.trait_set(**{name: value for name, value in values.items() if value is not None})
    return node


def add_inference(
    workflow: Workflow,
    maps: Node,
    options: Options,
    out_dir: PathLike | None,
    facts: Facts,
    spellings: Spellings,
    fwhm: float | Sequence[float] | None = None,
) -> Node:
    """Add every step after ``maps`` (FitModel or LoadStatMap), fanned out over its contrasts.

    Returns the node that writes the results, for the caller to connect what only it has.
    """

    def per_contrast(interface_class: Any, name: str) -> MapNode:
        interface = configured(interface_class, options)
        names = interface.inputs.editable_traits()
        fields = [field for field in _OWN_TO_A_CONTRAST if field in names]
        node = _movable(MapNode(interface, fields, name=name, mem_gb=_MEMORY_GB, n_procs=1))
        shared = [
            (maps, "stat_files", "stat_file"),
            (maps, "mask_file", "mask_file"),
            (maps, "contrast_residuals", "residuals"),
            (covariance, "covariance_files", "covariance_file"),
            (smoothness, "smoothness_files", "smoothness_file"),
        ]
        workflow.connect([(s, node, [(out, into)]) for s, out, into in shared if into in names])
        return node

    recorded = {"options": options.to_dict(), **facts}
    covariance = step_node(
        interfaces.EstimateCovariance, "covariance", options, fwhm=fwhm, facts=recorded
    )
    smoothness = step_node(interfaces.EstimateSmoothness, "smoothness", options)
    if options.needs_smoothness:
        workflow.connect([
            (maps, smoothness, [("contrast_residuals", "contrast_residuals"),
                                ("mask_file", "mask_file")]),
            (covariance, smoothness, [("covariance_file", "covariance_file")]),
        ])  # fmt: skip
    write = step_node(interfaces.WriteResults, "write_results", options, spellings=spellings)
    gaussianize = per_contrast(interfaces.Gaussianize, "gaussianize")
    last = find_peaks = per_contrast(interfaces.FindPeaks, "find_peaks")
    for name, interface_class, wanted in [
        ("peak_pvalues", interfaces.MCDLMPValues, True),
        ("fdr", interfaces.FDRCorrect, True),
        ("fwe", interfaces.FWECorrect, True),
        ("compare", interfaces.CompareMethods, options.compare),
        ("clusters", interfaces.ClusterTable, options.cluster_threshold),
        ("calibration", interfaces.CheckCalibration, options.check_calibration),
        ("regions", interfaces.LabelPeaks, options.atlas is not None),
    ]:
        if wanted:
            node = per_contrast(interface_class, name)
            workflow.connect([(last, node, [("peaks_file", "peaks_file"), ("facts", "facts")])])
            last = node
    if options.cluster_threshold:
        workflow.connect(workflow.get_node("clusters"), "clusters_file", write, "clusters_files")
    finished = write
    if not options.no_report:
        finished = step_node(interfaces.PeakReport, "report", options)
        workflow.connect(write, "out_files", finished, "in_files")
    publish = step_node(interfaces.PublishResults, "publish", options, out_dir=out_dir)
    outputnode = Node(IdentityInterface(fields=_OUTPUTS), name="outputnode")
    workflow.connect([
        (maps, covariance, [("contrast_residuals", "contrast_residuals"),
                            ("contrast_dfs", "contrast_dfs"), ("mask_file", "mask_file")]),
        (maps, gaussianize, [("facts", "facts")]),
        (maps, find_peaks, [("facts", "facts")]),
        (maps, write, [("stat_files", "stat_files"), ("mask_file", "mask_file"),
                       ("effect_files", "effect_files"), ("residuals", "residuals")]),
        (covariance, write, [("covariance_files", "covariance_file"), ("facts", "facts")]),
        (gaussianize, write, [("z_file", "z_files")]),
        (last, write, [("peaks_file", "peaks_files"), ("facts", "contrast_facts")]),
        (finished, publish, [("out_files", "in_files")]),
        (publish, outputnode, [(field, field) for field in _OUTPUTS]),
    ])  # fmt: skip
    return write
