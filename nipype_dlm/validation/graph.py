"""One node per simulation, joined into tables and figures."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import cast

from nipype import JoinNode, Node
from nipype.interfaces.base import File, TraitedSpec, traits

from ..errors import InputError, listing
from ..interfaces import PublishResults
from ..interfaces.base import FolderInterface, Outputs, StepInputSpec, without_telemetry
from ..interfaces.products import Inputs
from ..interfaces.traits import option
from ..utils.files import PathLike, read_json, replace_text
from ..workflows.checked import CheckedWorkflow
from ..workflows.nodes import OwnNode
from .cases import PARTS, all_cases
from .markdown import markdown
from .measurements import Record

FORMAT_VERSION = 1


class _SimulateInputSpec(StepInputSpec):
    case = traits.Str(mandatory=True, desc="the name of the simulation")
    quick = traits.Bool(False, usedefault=True, desc="run it at a small size")
    seed = option("seed")


class _SimulateOutputSpec(TraitedSpec):
    record_file = File(exists=True, desc="its settings and results, as JSON")


class _Simulate(FolderInterface):
    input_spec = _SimulateInputSpec
    output_spec = _SimulateOutputSpec

    def work(self, inputs: Inputs, folder: Path) -> Outputs:
        case = all_cases(quick=False)[inputs["case"]]
        record = case.run(inputs["quick"], inputs["seed"])
        return {"record_file": replace_text(folder / "record.json", json.dumps(record))}


class _SummariseInputSpec(StepInputSpec):
    record_files = traits.List(File(exists=True), mandatory=True, desc="every simulation's record")


class _SummariseOutputSpec(TraitedSpec):
    out_files = traits.List(File(exists=True), desc="the tables, the figures and all the records")


class _Summarise(FolderInterface):
    input_spec = _SummariseInputSpec
    output_spec = _SummariseOutputSpec

    def work(self, inputs: Inputs, folder: Path) -> Outputs:
        # Here, so that the nodes that simulate do not load matplotlib.
        from .figures import draw_all

        records = [cast(Record, read_json(file)) for file in inputs["record_files"]]
        content = json.dumps({"format_version": FORMAT_VERSION, "records": records})
        files = [
            replace_text(folder / "validation.md", markdown(records)),
            replace_text(folder / "validation.json", content),
        ]
        return {"out_files": files + draw_all(records, folder)}


@without_telemetry()
def init_validation_wf(
    out_dir: PathLike,
    *,
    parts: Sequence[str] | None = None,
    quick: bool = False,
    seed: int = 0,
    name: str = "validation_wf",
) -> CheckedWorkflow:
    """Build the validation study.

    Parameters
    ----------
    out_dir
        Where validation.md, validation.json and the figures go.
    parts
        Which parts to run; by default, all.
    quick
        One small case of each part: a test of the machinery, not of the p-values.
    seed
        Added to each simulation's own seed.
    name
        The workflow's name.

    Returns
    -------
    nipype.Workflow
        With a node for each simulation, ready to run.

    Raises
    ------
    InputError
        If ``parts`` names one that the study does not have.
    """
    if unknown := set(parts or ()) - set(PARTS):
        raise InputError(
            f"The study has no part {listing(unknown)}. Choose from {', '.join(PARTS)}."
        )
    names = [key for key, case in all_cases(quick).items() if case.part in (parts or PARTS)]
    simulate = Node(
        _Simulate(quick=quick, seed=seed),
        "simulate",
        iterables=("case", names),
        mem_gb=1.5,
        n_procs=1,
    )
    summarise = JoinNode(_Summarise(), "summarise", "simulate", "record_files", mem_gb=1, n_procs=1)
    publish = OwnNode(PublishResults(out_dir=out_dir), "publish", mem_gb=1, n_procs=1)
    workflow = CheckedWorkflow(name=name)
    workflow.connect([
        (simulate, summarise, [("record_file", "record_files")]),
        (summarise, publish, [("out_files", "in_files")]),
    ])  # fmt: skip
    return workflow
