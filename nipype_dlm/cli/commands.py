"""The subcommands: check the input from its headers, run the workflow, print the answer."""

import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from nipype import Workflow

from .. import demo, pipeline
from ..errors import AnalysisWarning, InputError
from ..files import replace_text
from ..heights.lookup import TABLE_NAME, build_table
from ..inputs.hemispheres import SurfaceSet
from ..inputs.masks import MASK_NAMES, load_mask
from ..inputs.meshes import BUNDLED
from ..inputs.request import GroupRequest, MapRequest, method_for
from ..inputs.software.bids import selection
from ..options import DEFAULT_METHOD, Options
from ..outputs.folder import (
    check_destination,
    check_writable,
    describe_move,
    earlier_folders,
    publish,
    replace_reports,
    usual_file_names,
)
from ..outputs.result import reportable
from ..outputs.tsv import load_table
from ..results import load_results, write_reports
from ..steps import Products
from ..threads import default_threads
from ..workflows import init_second_level_wf, init_stat_map_wf
from .engine import Engine
from .parser import Arguments
from .printing import print_results


def run(arguments: Arguments, command: str) -> None:
    _analyse(Engine.take_from(arguments), arguments, command)


def _analyse(engine: Engine, arguments: Arguments, command: str) -> None:
    out = arguments.pop("out")
    get = arguments.get
    arguments["method"] = method_for(
        arguments["images"], get("design"), get("method", DEFAULT_METHOD)
    )
    options = Options.among(arguments)
    request = GroupRequest(
        images=arguments["images"],
        mask=get("mask"),
        design=get("design"),
        contrast=get("contrast"),
        formula=get("formula"),
        allow_extra_rows=get("allow_extra_rows", False),
        drop_incomplete=get("drop_incomplete", False),
        select=selection(get("task"), get("space"), get("input_contrast"), get("select")),
        resample=options.resample,
        has_mesh="mesh" in arguments,
        data_root=get("data_root"),
    )
    start = Products(group=request)
    pipeline.check_early(start, options)
    # The design needs only the headers, so most bad input is refused before the graph runs.
    design = pipeline.design.run([start], options)[0].design
    assert design is not None
    is_unusual = get("mask") not in (None, *MASK_NAMES) and not Path(str(get("mask"))).is_file()
    if is_unusual and not isinstance(request.opened, SurfaceSet):
        load_mask(arguments["mask"], request.opened.grid)
    labels = [contrast.label for contrast in design.contrasts]
    inputs = [*design.images, get("mask"), get("design"), get("covariance")]
    names = usual_file_names(labels, has_design=True, has_report=not options.no_report)
    check_destination(out, names, [path for path in inputs if isinstance(path, str)])
    print(f"Analysing {len(design.images)} images", file=sys.stderr)
    workflow = init_second_level_wf(**arguments, out_dir=out, command=command)
    if _complete(engine, workflow, Path(out)):
        print_results(Path(out), labels)


def fitted_map(arguments: Arguments, command: str) -> None:
    engine = Engine.take_from(arguments)
    out = arguments.pop("out")
    options = Options.among(arguments)
    get = arguments.get
    maps = arguments["stat_img"]
    arguments["stat_img"] = maps[0] if len(maps) == 1 else maps
    request = MapRequest(
        maps, get("df"), get("stat"), get("residuals"), has_mesh="mesh" in arguments
    )
    pipeline.check_early(Products(fitted_map=request, fwhm=get("fwhm")), options)
    labels = [request.label]
    inputs = [*maps, get("mask"), get("covariance"), *(get("residuals") or [])]
    names = usual_file_names(labels, has_design=False, has_report=not options.no_report)
    check_destination(out, names, [path for path in inputs if isinstance(path, str)])
    print(f"Analysing {' and '.join(maps)}", file=sys.stderr)
    workflow = init_stat_map_wf(**arguments, out_dir=out, command=command)
    if _complete(engine, workflow, Path(out)):
        print_results(Path(out), labels)


def report(arguments: Arguments, command: str) -> None:
    folder = Path(arguments["folder"])
    outcomes = [reportable(result) for result in load_results(folder).values()]
    check_writable(folder, "Copy the results to a folder of your own, and give that.")
    with tempfile.TemporaryDirectory() as scratch:
        for path in replace_reports(write_reports(outcomes, Path(scratch)), folder):
            print(f"Report: {path.absolute()}")


def run_demo(arguments: Arguments, command: str) -> None:
    engine = Engine.take_from(arguments)
    out = Path(arguments["out"])
    seed = Options.among(arguments).seed
    print(f"Simulating a cohort in {out}", file=sys.stderr)
    if arguments.pop("surface", False):
        planted = demo.PLANTED_ON_SURFACE
        images = demo.write_surface_cohort(out / "cohort", seed)
        _analyse(engine, {**arguments, "images": images, "mesh": BUNDLED}, command)
    else:
        planted = demo.PLANTED
        images, mask = demo.write_cohort(out / "cohort", seed)
        _analyse(engine, {**arguments, "images": images, "mask": mask}, command)
    if engine.only_submits:
        return
    print("\nPlanted effects, and the distance to the nearest significant peak:")
    peaks = load_table(out / "contrast-intercept_peaks.tsv")
    for name, distance in demo.distances_to_planted(peaks, planted).items():
        verdict = f"found, {distance:.0f} mm" if distance <= 10 else "not found"
        print(f"  {name} at {planted[name]}: {verdict}")


def validate(arguments: Arguments, command: str) -> None:
    from ..validation import init_validation_wf

    engine = Engine.take_from(arguments)
    out = Path(arguments["out"])
    if list(out.glob("contrast-*")):
        raise InputError(f"{out} holds the results of an analysis. Choose another --out.")
    check_destination(out, ["validation.md", "validation.json"], [])
    seed = Options.among(arguments).seed
    workflow = init_validation_wf(out, parts=arguments["only"], quick=arguments["quick"], seed=seed)
    if not _complete(engine, workflow, out):
        return
    tables = (out / "validation.md").read_text(encoding="utf-8")
    print(f"{tables}\nTables and figures are in {out.absolute()}")


def null_studies(arguments: Arguments, command: str) -> None:
    from ..validation.real_cohort import as_json, read_cohort, run_studies
    from ..validation.scoreboard import score_tables

    out = Path(arguments["out"])
    if list(out.glob("contrast-*")):
        raise InputError(f"{out} holds the results of an analysis. Choose another --out.")
    check_destination(out, ["null-studies.md", "null-studies.json"], [])
    options = Options.among({"n_procs": default_threads(), **arguments, "method": "flips"})
    request = GroupRequest(arguments["images"], arguments["mask"])
    cohort = read_cohort(request, arguments["every"], options)
    print(f"{len(cohort.values)} subjects, {cohort.lattice.n_sites:,} voxels", file=sys.stderr)
    scores = run_studies(cohort, arguments["only"], arguments["studies"], options)
    tables = score_tables(scores)
    print(tables)
    with tempfile.TemporaryDirectory() as scratch:
        files = [
            replace_text(Path(scratch, "null-studies.md"), tables),
            replace_text(Path(scratch, "null-studies.json"), as_json(cohort, scores, options)),
        ]
        with _moves_announced(out):
            publish(files, out, [], replaces_earlier=False)
    print(f"The tables and their counts are in {out.absolute()}")


def build_lookup(arguments: Arguments, command: str) -> None:
    out = Path(arguments["out"])
    rtol = Options.among(arguments).rtol
    check_writable(out)
    table = build_table(rtol)
    out.mkdir(parents=True, exist_ok=True)
    print(f"Wrote {replace_text(out / TABLE_NAME, table)}")


COMMANDS: dict[str, Callable[[Arguments, str], None]] = {
    "run": run,
    "map": fitted_map,
    "report": report,
    "demo": run_demo,
    "validate": validate,
    "null-studies": null_studies,
    "build-lookup": build_lookup,
}


def _complete(engine: Engine, workflow: Workflow, out: Path) -> bool:
    """Run a workflow, and say whether what is in ``out`` is known to be its work."""
    with _moves_announced(out):
        engine.run(workflow)
    if engine.only_submits:
        print(
            f"The jobs were submitted. --plugin {engine.plugin} does not report how they end, so "
            f"no results are shown.\nThe last job puts them in {out.absolute()}. Until then, "
            "anything there is from an earlier run."
        )
    return not engine.only_submits


@contextmanager
def _moves_announced(out: Path) -> Iterator[None]:
    """Print a warning for earlier results that are moved aside, by whichever process."""
    before = earlier_folders(out)
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        yield
    for subfolder in sorted(earlier_folders(out) - before):
        print(f"warning: {describe_move(subfolder)}", file=sys.stderr)
