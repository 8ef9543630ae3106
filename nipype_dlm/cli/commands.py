"""The subcommands: check the input from its headers, run the workflow, print the answer."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import pandas as pd
from nipype.interfaces.base import InterfaceResult

from ..errors import AnalysisWarning
from ..inputs.images import inputs_remembered
from ..inputs.meshes import BUNDLED
from ..interfaces.packing import unpacked
from ..options import Options
from ..outputs.folder import (
    check_study_folder,
    check_writable,
    describe_move,
    earlier_folders,
    is_figure,
    replace_reports,
)
from ..outputs.result import reportable
from ..pipeline import steps as pipeline
from ..pipeline.arguments import start_group, start_one_map
from ..pipeline.early_checks import refuse_lattice_options
from ..results import load_results, write_figures, write_reports
from ..utils.cleanup import temporary_folder
from ..workflows.checked import CheckedWorkflow
from ..workflows.wiring import wire
from . import demo
from .engine import Engine
from .parser import Arguments
from .printing import print_results


def run(arguments: Arguments, command: str) -> None:
    """Analyse the subjects' images."""
    _analyse(Engine.take_from(arguments), arguments, command)


@inputs_remembered()
def _analyse(engine: Engine, arguments: Arguments, command: str) -> list[pd.DataFrame]:
    out = Path(arguments["out"])
    start = start_group({**arguments, "out_dir": out})
    workflow = wire(start, "second_level_wf", command, packs_facts=True)
    # Here rather than in the graph, so that nothing is submitted or cached for bad input.
    pipeline.check_first(*start, work_dir=workflow.working_folder(engine.work_dir))
    (checked,) = pipeline.run_steps(pipeline.steps_named("design"), *start)
    assert checked.design is not None
    print(f"Analysing {len(checked.design.images)} images", file=sys.stderr)
    return _run_and_print(engine, workflow, out)


def fitted_map(arguments: Arguments, command: str) -> None:
    """Analyse a map that was fitted elsewhere."""
    engine = Engine.take_from(arguments)
    out = Path(arguments["out"])
    start = start_one_map({**arguments, "out_dir": out})
    pipeline.check_first(*start)
    print(f"Analysing {' and '.join(arguments['stat_img'])}", file=sys.stderr)
    _run_and_print(engine, wire(start, "stat_map_wf", command), out)


def _run_and_print(engine: Engine, workflow: CheckedWorkflow, out: Path) -> list[pd.DataFrame]:
    """Return each contrast's peaks, unless the jobs were only submitted."""
    # By now, another run may have put its own results in the output folder.
    with _published(engine, workflow, out) as published:
        if published is None:
            return []
        files = [Path(name) for name in published.inputs["in_files"]]
        return print_results(unpacked(published.inputs["contrast_facts"]), files, out)


def report(arguments: Arguments, command: str) -> None:
    """Make the report and the figures again from saved results."""
    folder = Path(arguments["folder"])
    results = [
        replace(reportable(result), report_ids="report_ids" in arguments)
        for result in load_results(folder).values()
    ]
    check_writable(folder, "Copy the results to a folder of your own, and give that.")
    if any(result.summary["format_version"] == 1 for result in results):
        print(
            "warning: an earlier release wrote these summaries and tables, with whole paths and "
            "ids. To share more than the report, save them anew: load_results(old).save(new).",
            file=sys.stderr,
        )
    with temporary_folder() as scratch:
        files = write_reports(results, scratch, arguments["fwe"])
        for file_format in sorted(set(arguments["figures"] or ()) - {"svg"}):
            files += write_figures(results, scratch, file_format, arguments["fwe"])
        for path in replace_reports(files, folder):
            print(f"{'Figure' if is_figure(path.name) else 'Report'}: {path.absolute()}")


def run_demo(arguments: Arguments, command: str) -> None:
    """Simulate a cohort, analyse it, and say which planted effects were found."""
    engine = Engine.take_from(arguments)
    out = Path(arguments["out"])
    options = Options.among(arguments)
    on_surface = arguments.pop("surface")
    check_writable(out)
    if on_surface:
        refuse_lattice_options(options, demo.SURFACE_LAYOUT)
    print("Simulating a cohort", file=sys.stderr)
    if on_surface:
        planted = demo.PLANTED_ON_SURFACE
        images = demo.write_surface_cohort(out / "cohort", options.seed)
        tables = _analyse(engine, {**arguments, "images": images, "mesh": BUNDLED}, command)
    else:
        planted = demo.PLANTED
        images, mask = demo.write_cohort(out / "cohort", options.seed)
        tables = _analyse(engine, {**arguments, "images": images, "mask": mask}, command)
    if engine.only_submits:
        return
    print(f"The simulated cohort is in {Path(images[0]).parent.absolute()}")
    print("\nPlanted effects, and the distance to the nearest significant peak:")
    for name, distance in demo.distances_to_planted(tables[0], planted).items():
        verdict = f"found, {distance:.0f} mm" if distance <= 10 else "not found"
        print(f"  {name} at {planted[name]}: {verdict}")


def validate(arguments: Arguments, command: str) -> None:
    """Run the simulation study."""
    from ..validation import init_validation_wf

    engine = Engine.take_from(arguments)
    out = Path(arguments["out"])
    check_study_folder(out, ["validation.md", "validation.json"])
    seed = Options.among(arguments).seed
    workflow = init_validation_wf(out, parts=arguments["only"], quick=arguments["quick"], seed=seed)
    with _published(engine, workflow, out) as published:
        if published is not None:
            tables = Path(published.inputs["in_files"][0]).read_text(encoding="utf-8")
            print(f"{tables}\nTables and figures are in {out.absolute()}")


COMMANDS: dict[str, Callable[[Arguments, str], None]] = {
    "run": run,
    "map": fitted_map,
    "report": report,
    "demo": run_demo,
    "validate": validate,
}


@contextmanager
def _published(
    engine: Engine, workflow: CheckedWorkflow, out: Path
) -> Iterator[InterfaceResult | None]:
    """Run a workflow, and yield the result of its last node, unless that is yet to run."""
    with ExitStack() as stack:
        with _moves_announced(out):
            nodes = stack.enter_context(engine.running(workflow))
        if not engine.only_submits:
            yield next(node.result for node in nodes if node.name == "publish")
            return
    print(
        f"The jobs were submitted. --plugin {engine.plugin} does not report how they end, so "
        f"no results are shown.\nThe last job puts them in {out.absolute()}. Until then, "
        "anything there is from an earlier run."
    )
    yield None


@contextmanager
def _moves_announced(out: Path) -> Iterator[None]:
    """Print a warning for earlier results that are moved aside, by whichever process."""
    before = earlier_folders(out)
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        yield
    for subfolder in sorted(earlier_folders(out) - before):
        print(f"warning: {describe_move(subfolder)}", file=sys.stderr)
