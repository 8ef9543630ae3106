"""The command's arguments. Nothing heavy is imported here, so that --help is instant."""

import json
from argparse import SUPPRESS, Action, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Collection
from itertools import pairwise
from os.path import expanduser
from typing import Any

from .. import __version__
from ..options import DEFAULTS, ONLY_FOR_IMAGES, RULES, may_be_surface
from .help_page import AddFlag, sectioned, with_examples

#: What argparse made of the command line, by name.
Arguments = dict[str, Any]


class _OnePerHemisphere(Action):
    """A flag that is repeated gathers its surface files. Otherwise the last value counts."""

    def __call__(
        self, parser: ArgumentParser, found: Namespace, value: object, flag: str | None = None
    ) -> None:
        earlier = getattr(found, self.dest, None)
        if earlier and (self.dest == "mesh" or may_be_surface([earlier, value])):
            value = [*earlier, value] if isinstance(earlier, list) else [earlier, value]
        setattr(found, self.dest, value)


def parse(words: list[str]) -> Namespace:
    """The command line's arguments. Exits with status 2 if they make no sense."""
    parser = build_parser()
    arguments, strays = parser.parse_known_args(words)
    if not strays:
        return arguments
    # The shell turns --mesh ?h.pial into one value and a stray.
    mesh = getattr(arguments, "mesh", None)
    if len(strays) == 1 and (mesh, strays[0]) in list(pairwise(words)) and strays[0][:1] != "-":
        arguments.mesh = [mesh, *strays]
        return arguments
    # The shell turns --mask sub-*_mask.nii into one value and many strays.
    follows_mask = (getattr(arguments, "mask", ""), strays[0]) in list(pairwise(words))
    if follows_mask and not strays[0].startswith("-"):
        parser.error(
            f"--mask takes one group mask, but {1 + len(strays)} files follow it. Combine the "
            "subjects' masks into one (nilearn.masking.intersect_masks), or leave --mask out "
            "to use the voxels where every image has data."
        )
    parser.error(f"unrecognized arguments: {' '.join(strays)}")


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="nipype-dlm", description="Valid p-values for the peaks of group fMRI maps."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(dest="subcommand", required=True, metavar="COMMAND")

    with_examples(parser, "nipype-dlm")

    def command(name: str, help: str, writes_folder: bool = True) -> AddFlag:
        # Abbreviations would break as soon as a later option shares their start.
        sub = subparsers.add_parser(
            name, help=help, description=f"{help[0].upper()}{help[1:]}.", allow_abbrev=False
        )
        with_examples(sub, name)
        add = sectioned(sub)
        if writes_folder:
            add("--out", required=True, type=expanduser, metavar="DIR", help="the results' folder")
        return add

    run = command("run", "fit a group model to the subjects' images, and test its peaks")
    _add_run_inputs(run)
    fitted = command("map", "test the peaks of a t, F or z map that was fitted elsewhere")
    _add_map_inputs(fitted)
    report = command("report", "make the report again from saved results", writes_folder=False)
    report("folder", type=expanduser, metavar="DIR", help="an earlier run's --out")
    demo = command("demo", "simulate a cohort with planted effects, and analyse it")
    demo("--surface", action="store_true", help="on fsaverage5, not in a volume")
    for add in (run, fitted):
        add(
            "--mask",
            action=_OnePerHemisphere,
            metavar="FILE|gm|brain|auto",
            help="where to search: an image, MNI152's grey matter or brain, or (default) wherever "
            "all images have data",
        )
    for add in (run, fitted, demo):
        _add_options(add, skip=ONLY_FOR_IMAGES if add is fitted else ())
        _add_engine(add)
    study = command("validate", "run the simulation study that tests the p-values")
    study("--quick", action="store_true", help="one small case of each part")
    study("--only", nargs="+", metavar="PART", help="only these parts, such as table1")
    _add_options(study, skip=[name for name in RULES if name not in ("seed", "n_procs")])
    _add_engine(study)
    nulls = command("null-studies", "count false findings in null studies made from a real cohort")
    _add_null_studies(nulls)
    table = command("build-lookup", "compute the look-up table that ships with the package")
    table("--rtol", type=float, default=0.002, metavar="R", help="each law's error")
    return parser


def _add_run_inputs(add: AddFlag) -> None:
    add(
        "images",
        nargs="+",
        metavar="IMAGE",
        help="contrast images, a 4D stack, a quoted glob, a text file of paths, a BIDS folder, or "
        "a finished analysis: SPM.mat or a .gfeat",
    )
    add("--data-root", metavar="DIR", help="where to look for an SPM.mat's images, if they moved")
    add(
        "--design",
        metavar="FILE",
        help="a table with a row for each image (TSV, CSV or xlsx), or FSL's design.mat",
    )
    add("--formula", metavar="F", help="the columns to model, such as 'age + group'")
    add(
        "--contrast",
        action="append",
        metavar="EXPR",
        help="a column, 'patient > control', 'label=a - b', weights such as '1 -1 0', an F-test "
        "such as 'F:group' or 'a - b; b - c', or a name or number in SPM.mat or a .gfeat; may be "
        "repeated",
    )
    add("--allow-extra-rows", action="store_true", help="leave out rows that match no image")
    add(
        "--drop-incomplete",
        action="store_true",
        help="leave out, by name, subjects who lack a value in a modelled column",
    )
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
    add("--residuals", nargs="+", metavar="FILE", help="Res_*.nii, res4d, or the errorts map")
    add("--fwhm", nargs="+", type=float, metavar="MM", help="the noise's FWHM; a last resort")
    add("--df", nargs="+", metavar="N", help="N for t, P N for F, or FSL's dof or tdof file")
    add("--stat", choices=("t", "F", "z"), help="the kind of map, if nothing else says so")


def _add_null_studies(add: AddFlag) -> None:
    add("images", nargs="+", metavar="IMAGE", help="one contrast image for each of 16 or more")
    add("--mask", metavar="FILE|gm|brain|auto", help="as for run")
    add("--studies", type=_count, default=1000, metavar="N", help="of each kind (default: 1000)")
    add("--only", nargs="+", metavar="KIND", help="only these kinds, such as unequal or skewed")
    add("--every", type=_count, default=1, metavar="N", help="take every Nth voxel, to save time")
    add("--flips", type=int, default=500, metavar="N", help="in each study (default: 500)")
    _add_options(add, skip=[name for name in RULES if name not in ("seed", "n_procs")])


def _add_options(add: AddFlag, skip: Collection[str]) -> None:
    for name, rule in RULES.items():
        if name in skip:
            continue
        flag = f"--{name.replace('_', '-')}"
        if rule.kind is bool:
            add(flag, action="store_true", default=SUPPRESS, help=rule.help)
            continue
        default = "" if DEFAULTS[name] is None else f" (default: {DEFAULTS[name]})"
        add(
            flag,
            action=_OnePerHemisphere if name in ("mesh", "atlas") else "store",
            type=str if rule.kind is object else rule.kind,
            choices=rule.choices or None,
            metavar=rule.metavar,
            default=SUPPRESS,
            help=rule.help + default,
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


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"write a whole number of at least 1, not {text!r}")
    return int(text)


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
