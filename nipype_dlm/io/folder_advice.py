"""What to tell someone who gave a folder where images are needed."""

import glob
import os
import re
from itertools import product

from ..filenames import natural_order
from .packages import spm

#: The most telling first, so that the advice leaves out masks and variances if it can.
_IMAGE_PATTERNS = (
    "cope1.feat/stats/cope1.nii*",
    "reg_standard/stats/cope1.nii*",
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
    own = sorted(glob.glob(os.path.join(inside, spm.EFFECT_GLOB)), key=natural_order)
    # Without its model, a folder of con images is more likely a collection of subjects.
    if own and os.path.exists(os.path.join(folder, spm.MODEL_FILE)):
        example = _across_subjects(inside, glob.escape(os.path.relpath(own[0], folder)))
        return (
            f"{folder} is an SPM folder, not an image. Give one con image per subject, with the "
            f"number of your contrast, such as '{example}'. For a finished group analysis, give "
            "its SPM.mat alone to nipype-dlm run."
        )
    if glob.glob(os.path.join(inside, "stats", "cope*.nii*")):
        return (
            f"{folder} looks like an FSL FEAT folder, but its name does not end in .feat. Give "
            "every subject's folder that ending, and pick their contrast with --input-contrast."
        )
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
    # The subject is named by one of the three innermost folders.
    for place in reversed(range(len(parts))[-3:]):
        stem, extension = os.path.splitext(parts[place])
        for wild in (re.sub(r"\d+", "*", parts[place]), f"*{extension}"):
            folders = [*parts[:place], wild, *parts[place + 1 :]]
            pattern = os.path.join(os.sep.join(folders), tail)
            # Runs and sessions are one subject's.
            is_occasion = re.match(r"(?i)run|ses", stem)
            if stem and not is_occasion and len(glob.glob(pattern)) > 1:
                return pattern
    return os.path.join(folder, tail)
