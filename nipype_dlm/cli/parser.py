"""The command's arguments. Nothing heavy is imported here, so that --help is instant."""

import json
import sys
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Collection
from os.path import expanduser
from typing import Any

from .. import __version__
from ..options import DEFAULTS, LAWS, MOST_CONTRASTS, MOST_FWHM, ONLY_FOR_IMAGES, RULES
from ..utils.filenames import are_hemispheres
from .help_page import AddFlag, sectioned, with_examples

#: What argparse made of the command line, by name.
Arguments = dict[str, Any]


# These take a file for each hemisphere: repeated, or as a pattern that the shell has expanded.
_PER_HEMISPHERE = ("--mesh", "--mask", "--atlas", "--atlas-labels")
# A fitted map has no subjects to flip. Its command still takes these, but does not offer them.
_NEED_SUBJECTS = ("flips", "flip_jobs", "no_assumption_check", "no_effect_correction")
# These share one line of the help.
_FOR_DEVELOPERS = ("validate",)


def parse(words: list[str]) -> Namespace:
    """Parse the command line. Exits with status 2 if it makes no sense."""
    parser = build_parser()
    # Before the images, only its name tells the other hemisphere's file from the first image.
    words, with_twins = _repeat_flags(words, are_hemispheres)
    _, strays = parser.parse_known_args(words)
    words, with_strays = _repeat_flags(words, lambda value, word: word in strays)
    arguments = parser.parse_args(words)
    for flag in (*_PER_HEMISPHERE, "--design", "--covariance"):
        name = flag.removeprefix("--").replace("-", "_")
        values = getattr(arguments, name, None)
        if values is None:
            continue
        if len(set(values)) > 1 and _is_per_hemisphere(flag, values, arguments):
            continue
        is_halved = len(values) > 1 and flag in _PER_HEMISPHERE and are_hemispheres(*values[-2:])
        if is_halved or flag in with_twins | with_strays:
            parser.error(_too_many_files(flag, len(values)))
        setattr(arguments, name, _last_of(flag, values))
    if degrees := getattr(arguments, "df", None):
        texts = [" ".join(given) for given in degrees]
        is_halved = len(texts) == 2 and are_hemispheres(*texts)
        if is_halved:
            arguments.df = [*degrees[0], *degrees[1]]
        else:
            arguments.df = degrees[texts.index(_last_of("--df", texts))]
    return arguments


def _last_of(flag: str, values: list[str]) -> str:
    if len(set(values)) > 1:
        print(
            f"warning: {flag} was given {len(values)} times, and only the last, {values[-1]}, "
            "is used.",
            file=sys.stderr,
        )
    return values[-1]


def _repeat_flags(
    words: list[str], goes_with: Callable[[str, str], bool]
) -> tuple[list[str], set[str]]:
    """Repeat a flag for each word that goes with its value. Also return those flags."""
    repeated: list[str] = []
    flags = set()
    for word in words:
        flag, value = repeated[-2:] if len(repeated) > 1 else ("", "")
        if flag in _PER_HEMISPHERE and not word.startswith("-") and goes_with(value, word):
            repeated.append(flag)
            flags.add(flag)
        repeated.append(word)
    return repeated, flags


def _is_per_hemisphere(flag: str, values: list[str], arguments: Namespace) -> bool:
    if flag == "--atlas-labels":
        return isinstance(getattr(arguments, "atlas", None), list) or are_hemispheres(*values[-2:])
    if flag not in ("--mask", "--atlas"):
        return flag == "--mesh"
    from ..inputs.masks import MASK_NAMES
    from ..inputs.surfaces import is_surface

    if set(values) & set(MASK_NAMES):
        return False
    return hasattr(arguments, "mesh") or any(map(is_surface, values))


def _too_many_files(flag: str, count: int) -> str:
    if flag != "--mask":
        return f"{flag} takes one file, or one for each hemisphere, but {count} follow it."
    return (
        f"--mask takes one group mask, but {count} files follow it. Combine them into one "
        "(nilearn.masking.intersect_masks, with threshold=0 for two sides of the brain), or leave "
        "--mask out to use the voxels where every image has data."
    )


def build_parser() -> ArgumentParser:
    """Make the parser of the command and its subcommands."""
    parser = ArgumentParser(
        prog="nipype-dlm",
        description="Valid p-values for the peaks of group fMRI maps.",
        epilog=f"to check the method: {', '.join(_FOR_DEVELOPERS)}",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(dest="subcommand", required=True, metavar="COMMAND")

    with_examples(parser, "nipype-dlm")

    def command(name: str, help: str, writes_folder: bool = True) -> AddFlag:
        # Abbreviations would break as soon as a later option shares their start.
        settings: Arguments = {
            "description": f"{help[0].upper()}{help[1:]}.",
            "allow_abbrev": False,
        }
        if name not in _FOR_DEVELOPERS:
            settings["help"] = help
        sub = subparsers.add_parser(name, **settings)
        with_examples(sub, name)
        add = sectioned(sub)
        if writes_folder:
            add("--out", required=True, type=expanduser, metavar="DIR", help="the results' folder")
        return add

    run = command("run", "fit a group model to the subjects' images, and test its peaks")
    _add_run_inputs(run)
    fitted = command("map", "test the peaks of a t, F or z map that was fitted elsewhere")
    _add_map_inputs(fitted)
    report = command(
        "report", "make the report and the figures again from saved results", writes_folder=False
    )
    report("folder", type=expanduser, metavar="DIR", help="an earlier run's --out")
    report(
        "--figures",
        nargs="+",
        action="extend",
        type=str.lower,
        choices=("pdf", "png", "svg"),
        help="write the figures in these formats too, beside SVG; PNG has 300 dots per inch",
    )
    report(
        "--fwe",
        action="store_true",
        help="add a montage and a glass brain of the peaks that are significant by FWE, not FDR",
    )
    report("--report-ids", action="store_true", help=RULES["report_ids"].help)
    demo = command("demo", "simulate a cohort with planted effects, and analyse it")
    demo("--surface", action="store_true", help="on fsaverage5, not in a volume")
    for add in (run, fitted):
        add(
            "--mask",
            action="append",
            metavar="FILE|gm|brain|auto",
            help="where to search: an image, MNI152's grey matter or brain, or (default) wherever "
            "all images have data",
        )
    _add_options(run, hide=("check_calibration",))
    _add_options(fitted, skip=(*ONLY_FOR_IMAGES, "method"), hide=_NEED_SUBJECTS)
    _add_options(demo, hide=("mesh", "check_calibration"))
    for add in (run, fitted, demo):
        _add_engine(add)
    study = command("validate", "run the simulation study that tests the p-values")
    study("--quick", action="store_true", help="one small case of each part")
    study(
        "--only",
        nargs="+",
        action="extend",
        metavar="PART",
        help="only these parts, such as table1",
    )
    add_options(study, ["seed", "n_procs"])
    _add_engine(study)
    return parser


def _add_run_inputs(add: AddFlag) -> None:
    add(
        "images",
        nargs="+",
        metavar="IMAGE",
        help="contrast images, a 4D stack, a quoted glob, a text file of paths, a BIDS folder, or "
        "a finished analysis: SPM.mat or a .gfeat",
    )
    _add_image_choices(add)
    add(
        "--design",
        action="append",
        metavar="FILE",
        help="a table with a row for each image (TSV, CSV or xlsx), FSL's design.mat, or "
        "FreeSurfer's FSGD file",
    )
    add("--formula", metavar="F", help="the columns to model, such as 'age + group'")
    add(
        "--contrast",
        action="append",
        metavar="EXPR",
        help="a column, 'patient > control', 'label=a - b', weights such as '1 -1 0', an F-test "
        "such as 'F:group' or 'a - b; b - c', a name or number in SPM.mat or a .gfeat, or a "
        f".con, .mtx or .csv file; may be repeated, for up to {MOST_CONTRASTS:,} contrasts",
    )
    add(
        "--subject",
        metavar="COLUMN",
        help="the table's column that says whose image each row is, if not participant_id",
    )
    add(
        "--blocks",
        metavar="COLUMN",
        help="the table's column of families, twins or other people who are not independent",
    )
    add("--allow-extra-rows", action="store_true", help="leave out rows that match no image")
    add(
        "--drop-incomplete",
        action="store_true",
        help="leave out, by name, subjects who lack a value in a modelled column",
    )


def _add_image_choices(add: AddFlag) -> None:
    add("--data-root", metavar="DIR", help="where to look for an SPM.mat's images, if they moved")
    add("--task", help="in a BIDS folder: the task")
    add("--space", help="in a BIDS folder: the template space")
    add(
        "--input-contrast",
        metavar="NAME",
        help="the first-level contrast in a BIDS folder, or the cope's number in FEAT folders",
    )
    add("--select", action="append", type=_pair, metavar="KEY=VALUE", help="any other BIDS entity")


def _add_map_inputs(add: AddFlag) -> None:
    add(
        "stat_img", nargs="+", metavar="STAT_IMAGE", help="the unthresholded map, or its two halves"
    )
    add(
        "--residuals",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="Res_*.nii, res4d, eres, or the errorts map",
    )
    add(
        "--fwhm",
        nargs="+",
        type=float,
        metavar="MM",
        help=f"the noise's FWHM, up to {MOST_FWHM}; a last resort",
    )
    add(
        "--df",
        nargs="+",
        action="append",
        metavar="N",
        help="N for t, P N for F (each from 1 to 1e9), or FSL's dof or tdof file",
    )
    add(
        "--stat",
        choices=("t", "F", "z", "sig"),
        help="the kind of map, if nothing else says so; sig is FreeSurfer's signed -log10 p",
    )
    # Sign flips are not offered, but are refused with their reason.
    add(
        "--method",
        choices=RULES["method"].choices,
        metavar=f"{{{','.join(LAWS)}}}",
        default=SUPPRESS,
        help=RULES["method"].help,
    )


def add_options(add: AddFlag, names: Collection[str]) -> None:
    """Give another command some of the flags of ``run``, by their names in Python.

    They may be options, or the flags that choose among images: ``data_root``, ``task``,
    ``space``, ``input_contrast`` and ``select``.
    """
    flags = {f"--{name.replace('_', '-')}" for name in names}

    def add_if_named(flag: str, **settings: object) -> None:
        if flag in flags:
            add(flag, **settings)

    _add_image_choices(add_if_named)
    _add_options(add_if_named)


def _add_options(add: AddFlag, skip: Collection[str] = (), hide: Collection[str] = ()) -> None:
    for name, rule in RULES.items():
        if name in skip:
            continue
        flag = f"--{name.replace('_', '-')}"
        has_default = DEFAULTS[name] is not None and rule.kind not in (bool, tuple)
        help_text = rule.help_with_range + f" (default: {DEFAULTS[name]})" * has_default
        if name in hide:
            help_text = SUPPRESS
        if rule.kind is bool:
            add(flag, action="store_true", default=SUPPRESS, help=help_text)
            continue
        add(
            flag,
            action="append" if rule.is_repeated else "store",
            type=str if rule.is_repeated else rule.kind,
            choices=rule.choices or None,
            metavar=rule.metavar,
            default=SUPPRESS,
            help=help_text,
        )


def _add_engine(add: AddFlag) -> None:
    add(
        "--work-dir",
        type=expanduser,
        metavar="DIR",
        help="keep Nipype's cache here, so that a rerun reuses it",
    )
    add(
        "--plugin",
        default="Linear",
        metavar="NAME",
        help="how Nipype runs the steps, such as MultiProc or SLURM",
    )
    add("--plugin-args", type=_json_object, default={}, metavar="JSON", help="the plugin's options")


def _pair(text: str) -> tuple[str, str]:
    key, _, value = text.partition("=")
    if not (key and value):
        raise ArgumentTypeError(f"write KEY=VALUE, such as run=1, not {text!r}")
    return key, value


def _json_object(text: str) -> dict[str, object]:
    try:
        return {**json.loads(text)}
    except (ValueError, TypeError):
        raise ArgumentTypeError('write a JSON object, such as {"sbatch_args": "-t 30"}') from None
