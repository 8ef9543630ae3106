"""The ways in which people name image files."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..design.image_names import natural_order, split_frame
from ..errors import InputError, listing
from .decoding import read_text

_PAIR = re.compile(r"(.+)\.(?:img|hdr)(\.gz)?", re.IGNORECASE)
_AFNI_PAIR = re.compile(r"(.+)\.(?:HEAD|BRIK)(\.gz|\.bz2)?", re.IGNORECASE)
_ENDING = re.compile(r"\.(?:nii|img|hdr|head|brik|mgh|mgz)(?:\.gz|\.bz2)?$", re.IGNORECASE)
# AFNI's stats+tlrc[2], with or without quotes around the brackets.
_SELECTOR = re.compile(r"""(.+?)['"]?\[([^][]+)\]['"]?""")
_LIST_SUFFIXES = (".txt", ".lst", ".list")


def some_files(names: Sequence[str]) -> str:
    """Count files and name a few.

    >>> some_files(["a", "b", "c", "d"])
    '4 files (a, b, c and 1 more)'
    """
    return names[0] if len(names) == 1 else f"{len(names)} files ({listing(names, 3)})"


def image_stem(path: str) -> str:
    """A path without the ending of its image format."""
    return _ENDING.sub("", path)


def companions(path: str) -> list[str]:
    """All the files that make up an image."""
    if match := _PAIR.fullmatch(path):
        endings = [".hdr", ".img", ".mat", ".hdr.gz", ".img.gz", ".HDR", ".IMG"]
    elif match := _AFNI_PAIR.fullmatch(path):
        endings = [".HEAD", ".BRIK", ".BRIK.gz", ".BRIK.bz2", ".head", ".brik", ".brik.gz"]
    else:
        return [path]
    return [match[1] + ending for ending in endings if os.path.exists(match[1] + ending)]


def refuse_shorthand(name: str, folder: str = "") -> None:
    """Explain a name that only AFNI or FSL would find: one with a selector, or with no ending."""
    selector = _SELECTOR.fullmatch(name)
    if selector:
        base = selector[1]
        frame = None
    else:
        base, frame = split_frame(name)
    # Tab completion leaves AFNI's names as stats+tlrc., with the dot.
    base = base.removesuffix(".")
    endings = ("", ".HEAD", ".nii.gz", ".nii", ".img")
    found = [base + end for end in endings if _exists(os.path.join(folder, base + end))]
    found = [path for path in found if _ENDING.search(path)]
    if not found:
        return
    if not selector:
        whole = found[0] if frame is None else f"{found[0]},{frame + 1}"
        raise InputError(f"{name} lacks its ending. Give {whole}.")
    if selector[2].isdecimal():
        advice = f"sub-brick {selector[2]} is {found[0]},{int(selector[2]) + 1}"
    else:
        advice = f"sub-brick 2 would be {found[0]},3 (3dinfo -verb lists them with their labels)"
    raise InputError(
        f"{name}: AFNI's sub-brick selectors are not supported. Put the volume's number, counted "
        f"from 1, after a comma: {advice}"
    )


def is_list_file(name: str) -> bool:
    return name.lower().endswith(_LIST_SUFFIXES)


def expand(name: str) -> Iterator[str]:
    """The images that a path, a glob or a text file of those stands for."""
    name = os.path.expanduser(name)
    path, frame = split_frame(name)
    if not os.path.exists(path) and re.search(r"[*?[]", path):
        matches = sorted(glob.glob(path, recursive=True), key=natural_order)
        if not matches:
            refuse_shorthand(name)
            raise InputError(f"No file matches {name}. Check the pattern.")
        yield from (match if frame is None else f"{match},{frame + 1}" for match in matches)
    elif is_list_file(name):
        yield from _listed(name)
    else:
        yield name


def _listed(list_file: str) -> Iterator[str]:
    lines = [line.strip().strip("\"'") for line in read_text(list_file)[0].splitlines()]
    for line in filter(None, lines):
        if line.startswith("#"):
            continue
        if is_list_file(line):
            raise InputError(f"{list_file} lists the list {line}. List the images themselves.")
        line = os.path.expanduser(line)
        beside = os.path.join(Path(list_file).parent, line)
        # Relative to the list first, then to the working directory.
        found = [place for place in (beside, line) if _exists(place)]
        if not found:
            refuse_shorthand(line, os.path.dirname(list_file))
            refuse_shorthand(line)
            raise InputError(
                f"{list_file} lists {line}, which does not exist. Give one image a line, with "
                "paths that are absolute or relative to the list."
            )
        yield from expand(found[0])


def _exists(name: str) -> bool:
    path = split_frame(name)[0]
    return os.path.exists(path) or bool(glob.glob(path, recursive=True))
