"""What a surface file's name and metadata say of its hemisphere."""

import os
import re
from collections.abc import Mapping

from nibabel.cifti2 import BrainModelAxis

from ...domains.layout import UNNAMED, side_of
from ...errors import InputError
from ...filenames import HEMISPHERE_TAGS, SIDE_WORDS, side_in

STRUCTURE_KEY = "AnatomicalStructurePrimary"


def structure_name(path: str, metadata: Mapping[str, str]) -> str:
    """From GIFTI's metadata, else from the file's name, else from its folder's.

    >>> structure_name("sub-01_contrast-left_hemi-R.func.gii", {})
    'CORTEX_RIGHT'
    """
    name = os.path.basename(path)
    folder = os.path.basename(os.path.dirname(path))
    named_side = side_in(name, HEMISPHERE_TAGS)
    declared = _declared(metadata.get(STRUCTURE_KEY, ""))
    if side_of(declared):
        if named_side not in (None, side_of(declared)):
            raise InputError(
                f"{path} is named as the {named_side} hemisphere, but its metadata say {declared}. "
                "Correct whichever is wrong (wb_command -set-structure)."
            )
        return declared
    if side := named_side or side_in(folder, HEMISPHERE_TAGS):
        return f"CORTEX_{side.upper()}"
    is_a_side = any(re.fullmatch(pattern, folder) for pattern in SIDE_WORDS)
    side = side_in(name, SIDE_WORDS) or (side_in(folder, SIDE_WORDS) if is_a_side else None)
    return side.upper() if side else declared or UNNAMED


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
