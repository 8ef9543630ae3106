"""Whether the images' order is sure enough for a design whose rows go by position."""

import os
import re
from collections.abc import Callable
from itertools import groupby

import pandas as pd

from ..design.base import Design
from ..doubts import Doubt
from ..errors import listing
from ..summary import Summary
from ..utils.filenames import natural_order, split_frame
from .images import Listed, is_list_file
from .types import ImageSource


def check_order(given: list[ImageSource], images: list[str], design: Design) -> Summary:
    """Doubt an order that came from sorting. ``images`` are what was ``given``, spelled out."""
    files = list(dict.fromkeys(split_frame(image)[0] for image in images))
    is_one_file = len({file.partition(".gii#")[0].partition(".nii#")[0] for file in files}) == 1
    paths = [item for item in given if isinstance(item, str | os.PathLike)]
    is_listed = all(isinstance(path, Listed) or is_list_file(os.fspath(path)) for path in paths)
    if is_one_file or (paths and is_listed) or not all(map(os.path.isabs, images)):
        return {}
    # No shell puts 2 before 10, so whoever names the files in that order means it.
    is_meant = len(given) >= len(images) and files == _each_sorted(_patterns(files), natural_order)
    rows = design.matrix.set_axis([split_frame(image)[0] for image in design.images])
    if design.block_of_image.max() + 1 < len(rows):
        rows["who belongs together"] = design.block_of_image
    reason = (not is_meant and _sorting_doubt(files, rows)) or _folder_doubt(files, rows)
    if not reason:
        return {}
    return Doubt.ROW_ORDER.raised(
        f"{design.positional}: rows go by position, but the images' order is in doubt: {reason}. "
        "List the images in the rows' order in a .txt file and give that, or add a participant_id."
    )


def _patterns(files: list[str]) -> list[list[str]]:
    """Split the files by pattern. Each, as in "patients/* controls/*", is sorted on its own."""
    return [list(run) for _, run in groupby(files, _without_numbers)]


def _sorting_doubt(files: list[str], rows: pd.DataFrame) -> str | None:
    """Say if the files are sorted, and another usual sort would give some another row."""
    # An image that was left out has no row here, and so is unlike every other.
    row_of = {file: file for file in files}
    row_of.update(zip(rows.index, map(repr, rows.values.tolist()), strict=True))
    root = os.path.commonpath(files)
    for groups in ([files], _patterns(files)):
        natural = _each_sorted(groups, natural_order)
        shells = [_each_sorted(groups, str), _each_sorted(groups, _dictionary_order)]
        if files not in (natural, *shells):
            continue
        for other in (natural, *shells):
            for row, (used, rival) in enumerate(zip(files, other, strict=True), 1):
                if row_of[used] != row_of[rival]:
                    return (
                        "a shell and a quoted pattern can sort these names differently, so that "
                        f"row {row} went to {os.path.relpath(used, root)} and could be meant for "
                        f"{os.path.relpath(rival, root)}"
                    )
    return None


def _folder_doubt(files: list[str], rows: pd.DataFrame) -> str | None:
    """Say if sorting by folder has broken up one series of numbered names."""
    # A design whose groups are the folders is in their order.
    if ((rows.groupby(os.path.dirname).nunique().max() == 1) & (rows.nunique() > 1)).any():
        return None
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
    """Return a key that sorts as a shell does in many locales: blind to case and punctuation."""
    return re.sub(r"[\W_]", "", path).casefold()
