"""What to tell someone who gave a folder where images are needed."""

import glob
import os
import re
from itertools import product

from .paths import natural_order

#: The most telling first, so that the advice leaves out masks and variances if it can.
_IMAGE_PATTERNS = (
    "cope1.feat/stats/cope1.nii*",
    "cope1.nii*",
    "*/con_0001.nii*",
    "*/con_0001.img",
    "*_cope*.nii*",
    "con_*.nii*",
    "con_*.img",
    "sub*.nii*",
    "*.nii*",
    "*.img",
    "*.mg[hz]",
    "*.HEAD",
)


def folder_advice(folder: str) -> str:
    """What to give in place of a folder that has no BIDS effect maps."""
    folder = os.path.normpath(folder)
    inside = glob.escape(folder)
    fsl = "one cope image per subject, with the number of your contrast"
    spm = "one con image per subject, with the number of your contrast"
    # Each is a pattern within the folder, what a folder that has it is, and what to give.
    kinds = [
        ("stats/cope*.nii*", "is an FSL FEAT folder", fsl),
        ("cope*.feat/stats/cope1.nii*", "is an FSL group (.gfeat) folder", fsl),
        ("con_[0-9]*.[ni][im][ig]*", "is an SPM folder", spm),
    ]
    for pattern, kind, what in kinds:
        own = sorted(glob.glob(os.path.join(inside, pattern)), key=natural_order)
        if own and (what == fsl or os.path.exists(os.path.join(folder, "SPM.mat"))):
            tail = glob.escape(os.path.relpath(own[0], folder))
            example = _across_subjects(inside, tail)
            advice = f"{folder} {kind}, not an image. Give {what}, such as '{example}'."
            return f"{advice} For a group model that is already fitted, use nipype-dlm map."
    for pattern, depth in product(_IMAGE_PATTERNS, range(5)):
        example = os.path.join(inside, *["*"] * depth, pattern)
        if len(glob.glob(example)) > 1:
            return (
                f"{folder} is a folder, not an image. Give a quoted pattern that matches one "
                f"effect image per subject, such as '{example}'. A folder will do only if it has "
                "the sub-*_stat-effect_statmap.nii[.gz] files of FitLins or nilearn."
            )
    example = _across_subjects(inside, "*.nii*")
    hint = f", such as '{example}'" if glob.glob(example) else ""
    return (
        f"{folder} is a folder with no sub-*_stat-effect_statmap.nii[.gz] files. Give the output "
        f"of FitLins or of nilearn's save_glm_to_bids, or name the images themselves{hint}."
    )


def _across_subjects(folder: str, tail: str) -> str:
    """A pattern for the same file in other subjects' folders, whose names have other numbers."""
    parts = folder.split(os.sep)
    for place in reversed(range(len(parts))):
        stem, extension = os.path.splitext(parts[place])
        for wild in (re.sub(r"\d+", "*", parts[place]), f"*{extension}"):
            pattern = os.path.join(os.sep.join([*parts[:place], wild, *parts[place + 1 :]]), tail)
            # Runs and sessions are one subject's.
            is_occasion = re.match(r"(?i)run|ses", stem)
            if stem and not is_occasion and len(glob.glob(pattern)) > 1:
                return pattern
        if len(parts) - place == 3:
            break
    return os.path.join(folder, tail)
