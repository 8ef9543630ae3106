"""The ways in which people name image files, and the file that a name stands for."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError
from ..utils.filenames import LIST_SUFFIXES, format_of, natural_order, split_frame
from .input_file import InputFile
from .software.afni import selected
from .surfaces import is_surface, open_surface
from .text import read_text
from .types import ImageSource
from .volumes import ImageFile

# AFNI's stats+tlrc[2], with or without quotes around the brackets.
_SELECTOR = re.compile(r"""(.+?)['"]?\[([^][]+)\]['"]?""")
# Tab completion leaves AFNI's names as stats+tlrc., with the dot.
_AFNI_NAME = re.compile(r"(.+\+(?:tlrc|orig|acpc))\.?")


class Listed(str):
    """A path from a list file, whose order is the user's own."""


def open_file(source: ImageSource, unnamed: str = "", on_mesh: bool = False) -> InputFile:
    """Open volumes or surface maps, whichever a file holds. See :func:`.surfaces.is_surface`."""
    opener = open_surface if is_surface(source, on_mesh) else ImageFile
    return opener(source, unnamed)


def _afni_datasets(name: str) -> tuple[list[str], str | None]:
    """Return the files, and the text of the selector."""
    selector = _SELECTOR.fullmatch(name)
    base = selector[1] if selector else name
    short = _AFNI_NAME.fullmatch(base)
    # Brackets that belong to a file's name, or to a pattern that matches, are no selector.
    if not (selector or short) or _matches(name):
        return [], None
    paths = _matches(f"{short[1]}.HEAD" if short else base)
    return [path for path in paths if format_of(path)], selector[2] if selector else None


def _matches(pattern: str) -> list[str]:
    if os.path.lexists(pattern):
        return [pattern]
    return sorted(glob.glob(pattern, recursive=True), key=natural_order)


def is_list_file(name: str) -> bool:
    return name.lower().endswith(LIST_SUFFIXES)


def expand(name: str) -> Iterator[str]:
    """Yield the images that a path, a glob or a text file of those stands for."""
    name = os.path.expanduser(name)
    path, frame = split_frame(name)
    datasets, selector = _afni_datasets(name)
    if datasets and selector:
        for dataset in datasets:
            indices = selected(open_file(dataset), selector)
            yield from (f"{dataset},{index + 1}" for index in indices)
    elif datasets:
        yield from datasets
    elif not os.path.exists(path) and re.search(r"[*?[]", path):
        matches = _matches(path)
        if not matches:
            raise InputError(f"No file matches {name}. Check the pattern, and its ending.")
        yield from (match if frame is None else f"{match},{frame + 1}" for match in matches)
    elif is_list_file(name):
        yield from _listed(name)
    else:
        yield name


def _listed(list_file: str) -> Iterator[str]:
    lines = [line.strip().strip("\"'") for line in read_text(list_file).splitlines()]
    for line in lines:
        if not line or line.startswith("#"):
            continue
        if is_list_file(line):
            raise InputError(f"{list_file} lists the list {line}. List the images themselves.")
        line = os.path.expanduser(line)
        beside = os.path.join(Path(list_file).parent, line)
        # Relative to the list first, then to the working directory.
        found = [place for place in (beside, line) if _exists(place)]
        if not found:
            raise InputError(
                f"{list_file} lists {line}, which does not exist. Give one image a line, with "
                "its ending, by paths that are absolute or relative to the list."
            )
        yield from expand(found[0])


def _exists(name: str) -> bool:
    return bool(_matches(split_frame(name)[0]) or _afni_datasets(name)[0])
