"""What to say when rows are paired with images by their order alone."""

import os
import re
from collections.abc import Callable
from itertools import groupby

from ..errors import listing
from ..filenames import natural_order, split_frame


def position_messages(design_name: str, images: list[str]) -> tuple[list[str], list[str]]:
    """A note that rows go by position, and a warning if the images' order is in doubt."""
    notes = [f"{design_name}: rows were matched to images by position. Check design.tsv."]
    # Images in memory have no paths that could have been sorted.
    if not all(map(os.path.isabs, images)):
        return notes, []
    files = list(dict.fromkeys(split_frame(image)[0] for image in images))
    # Nor were the named maps of one file, as in thickness.gii#sub-01.
    if len({file.partition(".gii#")[0].partition(".nii#")[0] for file in files}) == 1:
        return notes, []
    doubt = _sorting_doubt(files) or _folder_doubt(files)
    if doubt is None:
        return notes, []
    return notes, [
        f"{design_name}: rows were matched to images by position, but the images' order is in "
        f"doubt: {doubt}. Check in design.tsv that each image has its own row. If not, list the "
        "images in the rows' order in a .txt file, and give that."
    ]


def _sorting_doubt(files: list[str]) -> str | None:
    """Whether the files are sorted, and another usual sort would order them otherwise."""
    # Each of several patterns, as in "patients/* controls/*", is sorted on its own.
    patterns = [list(run) for _, run in groupby(files, _without_numbers)]
    for groups in ([files], patterns):
        natural = _each_sorted(groups, natural_order)
        shells = [_each_sorted(groups, str), _each_sorted(groups, _dictionary_order)]
        if files not in (natural, *shells):
            continue
        for other in (natural, *shells):
            if other != files:
                place = next(n for n, file in enumerate(files) if file != other[n])
                root = os.path.commonpath(files)
                used = os.path.relpath(files[place], root)
                rival = os.path.relpath(other[place], root)
                return (
                    f"a shell and a quoted pattern can sort these names differently, so that row "
                    f"{place + 1} went to {used} and could be meant for {rival}"
                )
    return None


def _folder_doubt(files: list[str]) -> str | None:
    """Whether sorting by folder has broken up one series of numbered names."""
    names = [os.path.basename(file) for file in files]
    folders = list(dict.fromkeys(map(os.path.dirname, files)))
    one_series = len(set(names)) == len(names) and len(set(map(_without_numbers, names))) == 1
    grouped = 1 < len(folders) <= len(files) / 2 and files == sorted(files, key=natural_order)
    if not (one_series and grouped) or names == sorted(names, key=natural_order):
        return None
    return (
        f"they come folder by folder ({listing(map(os.path.basename, folders), most=3)}), not in "
        "the order of the numbers in their names"
    )


def _each_sorted(groups: list[list[str]], key: Callable[[str], str | list[str | int]]) -> list[str]:
    return [file for group in groups for file in sorted(group, key=key)]


def _without_numbers(path: str) -> str:
    return re.sub(r"\d+", "0", path)


def _dictionary_order(path: str) -> str:
    """As a shell sorts in many locales: without regard to case or punctuation."""
    return re.sub(r"[\W_]", "", path).casefold()
