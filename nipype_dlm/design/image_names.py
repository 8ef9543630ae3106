"""How the names of images sort, and which volume a name picks."""

import os
import re

_SPM_FRAME = re.compile(r"(.+),\s*(\d+)")


def natural_order(text: str) -> list[str | int]:
    """A sort key that puts sub-2 before sub-10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", text)]


def split_frame(name: str) -> tuple[str, int | None]:
    """The path, and the volume (from 0) that SPM's ``file.nii,1`` picks."""
    match = _SPM_FRAME.fullmatch(name)
    # A file's own name may end in a comma and a number.
    if match is None or os.path.exists(name):
        return name, None
    return match[1], int(match[2]) - 1
