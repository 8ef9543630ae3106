"""The subcommands: check the input from its headers, run the workflow, print the answer."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from nipype import Workflow

from .. import demo
from ..errors import InputError, listing
from ..facts import merge
from ..files import read_json, replace_text
from ..heights.lookup import TABLE_NAME, build_table
from ..inference.noise import check_noise_source
from ..io.atlas import load_atlas
from ..io.bids import selection
from ..io.design import build_design
from ..io.images import open_images
from ..io.masks import MASK_NAMES, load_mask
from ..io.outputs import load_table
from ..io.publish import (
    check_destination,
    check_writable,
    describe_move,
    earlier_folders,
    published_labels,
)
from ..io.result_folder import usual_file_names
from ..io.stat_maps import contrast_of, open_map
from ..options import RULES, Options
from ..results import headline
from ..workflows import init_second_level_wf, init_stat_map_wf
from .engine import Engine

_TOP_PEAKS = 10
_SHOWN = {
    "peak": "d",
    "x_mm": ".1f",
    "y_mm": ".1f",
    "z_mm": ".1f",
    "stat": ".2f",
    "p_peak": ".2g",
    "q_fdr": ".2g",
    "p_fwe": ".2g",
    "significant": "",
    "region": "",
}


def run(arguments: dict[str, Any], command: str) -> None:
    _analyse(Engine.take_from(arguments), arguments, command)


def _analyse(engine: Engine, arguments: dict[str, Any], command: str) -> None:
    out = arguments.pop("out")
    options, get = _options(arguments), arguments.get
    check_noise_source(True, None, options)
    wanted = selection(get("task"), get("space"), get("input_contrast"), get("select"))
    images = open_images(arguments["images"], select=wanted, resample=options.resample)
    design = build_design(
        images.names,
        get("design"),
        get("formula"),
        get("contrast"),
        bool(get("allow_extra_rows")),
        drop_incomplete=bool(get("drop_incomplete")),
    )
    if get("mask") not in (None, *MASK_NAMES) and not Path(arguments["mask"]).is_file():
        load_mask(arguments["mask"], images.grid)
    labels = [contrast.label for contrast in design.contrasts]
    inputs = [*images.names, get("mask"), get("design"), get("covariance")]
    check_destination(
        out, usual_file_names(labels, True, not options.no_report), filter(None, inputs)
    )
    print(f"Analysing {len(design.pairing)} images", file=sys.stderr)
    workflow = init_second_level_wf(**arguments, out_dir=out, command=command)
    if _complete(engine, workflow, Path(out)):
        _print_results(Path(out), labels)


def fitted_map(arguments: dict[str, Any], command: str) -> None:
    engine, out = Engine.take_from(arguments), arguments.pop("out")
    options, get = _options(arguments), arguments.get
    check_noise_source(get("residuals") is not None, get("fwhm"), options)
    source = open_map(get("stat_img"), get("df"), get("stat"), get("residuals"))
    labels = [contrast_of(source.file)["label"]]
    inputs = [get("stat_img"), get("mask"), get("covariance"), *(get("residuals") or [])]
    check_destination(
        out, usual_file_names(labels, False, not options.no_report), filter(None, inputs)
    )
    print(f"Analysing {get('stat_img')}", file=sys.stderr)
    workflow = init_stat_map_wf(**arguments, out_dir=out, command=command)
    if _complete(engine, workflow, Path(out)):
        _print_results(Path(out), labels)


def run_demo(arguments: dict[str, Any], command: str) -> None:
    engine = Engine.take_from(arguments)
    out = Path(arguments["out"])
    seed = _options(arguments).seed
    print(f"Simulating a cohort in {out / 'cohort'}", file=sys.stderr)
    images, mask = demo.write_cohort(out / "cohort", seed)
    _analyse(engine, {**arguments, "images": images, "mask": mask}, command)
    if engine.only_submits:
        return
    print("\nPlanted effects, and the distance to the nearest significant peak:")
    peaks = load_table(out / "contrast-intercept_peaks.tsv")
    for name, distance in demo.distances_to_planted(peaks).items():
        verdict = f"found, {distance:.0f} mm" if distance <= 10 else "not found"
        print(f"  {name} at {demo.PLANTED[name]}: {verdict}")


def validate(arguments: dict[str, Any], command: str) -> None:
    from ..validation import init_validation_wf

    engine, out = Engine.take_from(arguments), Path(arguments["out"])
    if list(out.glob("contrast-*")):
        raise InputError(f"{out} holds the results of an analysis. Choose another --out.")
    check_destination(out, ["validation.md", "validation.json"], [])
    seed = _options(arguments).seed
    workflow = init_validation_wf(out, parts=arguments["only"], quick=arguments["quick"], seed=seed)
    if not _complete(engine, workflow, out):
        return
    tables = (out / "validation.md").read_text(encoding="utf-8")
    print(f"{tables}\nTables and figures are in {out.absolute()}")


def build_lookup(arguments: dict[str, Any], command: str) -> None:
    out, rtol = Path(arguments["out"]), _options(arguments).rtol
    check_writable(out)
    table = build_table(rtol)
    out.mkdir(parents=True, exist_ok=True)
    print(f"Wrote {replace_text(out / TABLE_NAME, table)}")


COMMANDS: dict[str, Callable[[dict[str, Any], str], None]] = {
    "run": run,
    "map": fitted_map,
    "demo": run_demo,
    "validate": validate,
    "build-lookup": build_lookup,
}


def _options(arguments: dict[str, Any]) -> Options:
    options = Options(**{name: value for name, value in arguments.items() if name in RULES})
    if options.atlas is not None:
        load_atlas(options.atlas, options.atlas_labels)
    return options


def _complete(engine: Engine, workflow: Workflow, out: Path) -> bool:
    """Run a workflow, and say whether what is in ``out`` is known to be its work."""
    before = earlier_folders(out)
    engine.run(workflow)
    if engine.only_submits:
        print(
            f"The jobs were submitted. --plugin {engine.plugin} does not report how they end, so "
            f"no results are shown.\nThe last job puts them in {out.absolute()}. Until then, "
            "anything there is from an earlier run."
        )
        return False
    for subfolder in sorted(earlier_folders(out) - before):
        print(f"warning: {describe_move(subfolder)}", file=sys.stderr)
    return True


def _print_results(out: Path, labels: list[str]) -> None:
    summaries = [read_json(out / f"contrast-{label}_summary.json") for label in labels]
    messages = merge(*summaries)
    for kind in ("note", "warning"):
        for message in messages[f"{kind}s"]:
            print(f"{kind}: {message}", file=sys.stderr)
    mask = summaries[0]["mask"]
    print(
        f"\nMask: {mask['n_voxels']:,} voxels, after leaving out {mask['n_nan']:,} with NaN, "
        f"{mask['n_constant']:,} constant and {mask['n_zero_filled']:,} zero-filled."
    )
    for label, summary in zip(labels, summaries, strict=True):
        print(f"\n{headline(summary)}")
        if check := summary.get("calibration"):
            for nominal, share, se in zip(*check["all"].values(), strict=True):
                print(f"Null peaks below {nominal:g} ({check['null']}): {share:.2%} +/- {se:.2%}")
        top = load_table(out / f"contrast-{label}_peaks.tsv").head(_TOP_PEAKS)
        shown = {
            name: [format(v, form) for v in top[name]]
            for name, form in _SHOWN.items()
            if name in top
        }
        if len(top):
            print(pd.DataFrame(shown).to_string(index=False))
    if kept := [label for label in published_labels(out) if label not in labels]:
        print(f"\nEarlier results of the same model were kept beside these: {listing(kept)}")
    start = "; start with report.html" if (out / "report.html").exists() else ""
    print(f"\nResults are in {out.absolute()}{start}")
