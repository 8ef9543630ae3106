"""The ways in which people name image files."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError
from .text import read_text

_SPM_FRAME = re.compile(r"(.+),\s*(\d+)")
_PAIR = re.compile(r"(.+)\.(?:img|hdr)(\.gz)?", re.IGNORECASE)
_LIST_SUFFIXES = (".txt", ".lst", ".list")


def natural_order(text: str) -> list[str | int]:
    """A sort key that puts sub-2 before sub-10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", text)]


def split_frame(name: str) -> tuple[str, int | None]:
    """The path, and the volume (from 0) that SPM's ``file.nii,1`` picks."""
    match = None if os.path.exists(name) else _SPM_FRAME.fullmatch(name)
    return (match[1], int(match[2]) - 1) if match else (name, None)


def pair_stem(path: str) -> str | None:
    """The common part of the names of a .hdr/.img pair."""
    match = _PAIR.fullmatch(path)
    return match[1] if match else None


def companions(path: str) -> list[str]:
    """All the files that make up an image."""
    if (stem := pair_stem(path)) is None:
        return [path]
    endings = (".hdr", ".img", ".mat", ".hdr.gz", ".img.gz", ".HDR", ".IMG")
    return [stem + ending for ending in endings if os.path.exists(stem + ending)]


def is_list_file(name: str) -> bool:
    return name.lower().endswith(_LIST_SUFFIXES)


def expand(name: str) -> Iterator[str]:
    """The images that a path, a glob or a text file of those stands for."""
    name = os.path.expanduser(name)
    path, frame = split_frame(name)
    if not os.path.exists(path) and re.search(r"[*?[]", path):
        matches = sorted(glob.glob(path, recursive=True), key=natural_order)
        if not matches:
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
        found = [place for place in (beside, line) if _exists(place)]
        if not found:
            raise InputError(
                f"{list_file} lists {line}, which does not exist. Give one image a line, with "
                "paths that are absolute or relative to the list."
            )
        yield from expand(found[0])


def _exists(name: str) -> bool:
    path = split_frame(name)[0]
    return os.path.exists(path) or bool(glob.glob(path, recursive=True))
