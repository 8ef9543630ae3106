"""What a surface file's name and metadata say of its hemisphere."""

import os
import re
from collections.abc import Mapping

from nibabel.cifti2 import BrainModelAxis

from ...domains.layout import UNNAMED, side_of
from ...errors import InputError

_WORD = r"(?<![A-Za-z0-9]){}(?![A-Za-z0-9])"
# As BIDS, the HCP and FreeSurfer write a hemisphere. The first that fits a name decides.
_HEMISPHERE = [r"hemi-(?i:l|r)[A-Za-z]*", r"(?<=\.)[LR](?=\.)", _WORD.format("[lr]h")]
# These could be a condition as well, so they yield to the file's metadata.
_LOOSE = [r"(?<!contrast-)(?<!task-)" + _WORD.format("(?i:left|right)"), _WORD.format("[LR]H?")]
STRUCTURE_KEY = "AnatomicalStructurePrimary"


def structure_name(path: str, metadata: Mapping[str, str]) -> str:
    """From GIFTI's metadata, else from the file's name, else from its folder's.

    >>> structure_name("sub-01_contrast-left_hemi-R.func.gii", {})
    'CORTEX_RIGHT'
    """
    name = os.path.basename(path)
    folder = os.path.basename(os.path.dirname(path))
    named_side = _side(name, _HEMISPHERE)
    declared = _declared(metadata.get(STRUCTURE_KEY, ""))
    if side_of(declared):
        if named_side not in (None, side_of(declared)):
            raise InputError(
                f"{path} is named as the {named_side} hemisphere, but its metadata say {declared}. "
                "Correct whichever is wrong (wb_command -set-structure)."
            )
        return declared
    if side := named_side or _side(folder, _HEMISPHERE):
        return f"CORTEX_{side.upper()}"
    is_a_side = any(re.fullmatch(pattern, folder) for pattern in _LOOSE)
    side = _side(name, _LOOSE) or (_side(folder, _LOOSE) if is_a_side else None)
    return side.upper() if side else declared or UNNAMED


def without_side(path: str) -> str:
    """What the paths of one subject's two hemispheres have in common."""
    for patterns in (_HEMISPHERE, _LOOSE):
        for part in (os.path.basename(path), os.path.basename(os.path.dirname(path))):
            for pattern in patterns:
                if re.search(pattern, part):
                    return re.sub(pattern, "*", path)
    return path


def gifti_name(structure: str) -> dict[str, str]:
    """The metadata that name a hemisphere, such as CortexLeft."""
    is_known = bool(_declared(structure))
    return {STRUCTURE_KEY: structure.title().replace("_", "")} if is_known else {}


def _declared(text: str) -> str:
    try:
        name = BrainModelAxis.to_cifti_brain_structure_name(text)
    except (ValueError, IndexError):  # nibabel raises the latter for a bare "left".
        return ""
    return "" if name.endswith(("OTHER", "INVALID")) else name.removeprefix("CIFTI_STRUCTURE_")


def _side(name: str, patterns: list[str]) -> str | None:
    for pattern in patterns:
        if words := re.findall(pattern, name):
            sides = {word.removeprefix("hemi-")[0].lower() for word in words}
            return None if len(sides) > 1 else {"l": "left", "r": "right"}[sides.pop()]
    return None
