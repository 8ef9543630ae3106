"""What a file's name says: its format, the volume that it picks, and its hemisphere.

Nothing heavy is imported here, because the command's parser uses it.
"""

import os
import re
from enum import Enum
from itertools import zip_longest
from typing import Literal

Side = Literal["left", "right"]
#: Files that lie beside an image, under the same stem.
SIDECAR_SUFFIXES = (".json", ".mat", ".minf", ".yaml", ".yml", ".dat")
#: Files that a wide pattern may catch.
NOT_IMAGE_SUFFIXES = (".json", ".mat", ".tsv", ".csv", ".xlsx", ".html", ".png", ".log")
LIST_SUFFIXES = (".txt", ".lst", ".list")
_SPM_FRAME = re.compile(r"(.+),\s*(\d+)")

_WHOLE_WORD = r"(?<![A-Za-z0-9]){}(?![A-Za-z0-9])"
#: As BIDS, the HCP and FreeSurfer write a hemisphere. The first that fits a name decides.
HEMISPHERE_TAGS = [r"hemi-(?i:l|r)[A-Za-z]*", r"(?<=\.)[LR](?=\.)", _WHOLE_WORD.format("[lr]h")]
#: These could be a condition as well, so they yield to the file's metadata.
SIDE_WORDS = [
    r"(?<!contrast-)(?<!task-)" + _WHOLE_WORD.format("(?i:left|right)"),
    _WHOLE_WORD.format("[LR]H?"),
]

_PAIR = re.compile(r"(.+)\.(?:img|hdr)(\.gz)?", re.IGNORECASE)
_AFNI_PAIR = re.compile(r"(.+)\.(?:HEAD|BRIK)(\.gz|\.bz2)?", re.IGNORECASE)

#: BIDS allows a "+" in a label. AFNI's "+tlrc" is no part of it.
BIDS_LABEL = r"[^\W_]+(?:\+(?!(?:tlrc|orig|acpc)\b)[^\W_]*)*"


class Format(Enum):
    """A format of images, and its suffixes in lower case. Any may be followed by .gz or .bz2.

    FreeSurfer's curv files and meshes have no suffix.
    """

    NIFTI = (".nii",)
    ANALYZE = (".hdr", ".img")
    AFNI = (".head", ".brik")
    MGH = (".mgh", ".mgz")
    GIFTI = (".gii", ".func.gii", ".shape.gii", ".label.gii", ".surf.gii")
    CIFTI = (".dscalar.nii", ".dtseries.nii", ".dlabel.nii")
    ANNOT = (".annot",)
    LABEL = (".label",)


#: An MGH or a plain .nii file may hold either kind, and only its header tells which.
SURFACE_FORMATS = (Format.GIFTI, Format.CIFTI, Format.ANNOT, Format.LABEL)

_FORMAT_BY_SUFFIX = {suffix: kind for kind in Format for suffix in kind.value}
_SUFFIX = re.compile(rf"(?i)({'|'.join(map(re.escape, _FORMAT_BY_SUFFIX))})(\.gz|\.bz2)?$")


def format_of(path: str) -> Format | None:
    """Return the format that a path's suffix stands for, if any.

    >>> format_of("a.dscalar.nii").name, format_of("a.NII.gz").name, format_of("lh.thickness")
    ('CIFTI', 'NIFTI', None)
    """
    match = _SUFFIX.search(path)
    return _FORMAT_BY_SUFFIX[match[1].lower()] if match else None


def image_stem(path: str) -> str:
    """Remove the suffix of an image format from a path."""
    return _SUFFIX.sub("", path)


def natural_order(text: str) -> list[str | int]:
    """Return a sort key that puts sub-2 before sub-10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", text)]


def split_frame(name: str) -> tuple[str, int | None]:
    """Split SPM's ``file.nii,1`` into the path and the volume that it picks, from 0."""
    match = _SPM_FRAME.fullmatch(name)
    # A file's own name may end in a comma and a number.
    if match is None or os.path.exists(name):
        return name, None
    return match[1], int(match[2]) - 1


def side_in(name: str, patterns: list[str]) -> Side | None:
    """Return the hemisphere that the first fitting pattern finds in a name, if it finds one."""
    for pattern in patterns:
        if words := re.findall(pattern, name):
            initials = {word.removeprefix("hemi-")[0].lower() for word in words}
            if len(initials) > 1:
                return None
            return "left" if initials == {"l"} else "right"
    return None


def folders_of(path: str) -> list[str]:
    """List a path's folders, the nearest first. The home folder may be anyone's initials."""
    folder = os.path.dirname(path)
    home = os.path.expanduser("~") + os.sep
    return folder.removeprefix(home).split(os.sep)[::-1] if folder + os.sep != home else []


def side_clue(path: str) -> tuple[Side, str] | None:
    """Find the hemisphere that a path names, and the pattern that shows it.

    The file's name and its own folder come before the other folders, and tags before words.

    >>> side_clue("task.sm5.rh/faces/ces.mgh")[0], side_clue("lh/left/hemi-R_con.gii")[0]
    ('right', 'right')
    """
    name = os.path.basename(path)
    folders = folders_of(path)
    side_word = re.compile("|".join(SIDE_WORDS))
    named_for_a_side = [folder if side_word.fullmatch(folder) else "" for folder in folders]
    for parts, patterns in (
        ([name, *folders[:1]], HEMISPHERE_TAGS),
        ([name, *named_for_a_side[:1]], SIDE_WORDS),
        (folders[1:], HEMISPHERE_TAGS),
        (named_for_a_side[1:], SIDE_WORDS),
    ):
        for part in parts:
            if side := side_in(part, patterns):
                return side, next(pattern for pattern in patterns if re.search(pattern, part))
    return None


def without_side(path: str) -> str:
    """Return what the paths of one subject's two hemispheres have in common.

    >>> without_side("sub-01/lh.thickness")
    'sub-01/*.thickness'
    """
    if clue := side_clue(path):
        return re.sub(clue[1], "*", path)
    # Where the metadata name the side, a folder such as left_maps may differ with them.
    return re.sub("|".join(SIDE_WORDS), "*", path)


def are_hemispheres(first: str, second: str) -> bool:
    """Tell whether two paths differ only in their side.

    >>> are_hemispheres("lh.mask", "rh.mask"), are_hemispheres("maskL.gii", "maskR.gii")
    (True, True)
    """
    if first == second:
        return False
    differences = {(a + b).lower() for a, b in zip_longest(first, second, fillvalue="") if a != b}
    return differences <= {"lr", "rl"} or without_side(first) == without_side(second)


def companions(path: str) -> list[str]:
    """List all the files that make up an image."""
    if match := _PAIR.fullmatch(path):
        endings = [".hdr", ".img", ".mat", ".hdr.gz", ".img.gz", ".HDR", ".IMG"]
    elif match := _AFNI_PAIR.fullmatch(path):
        endings = [".HEAD", ".BRIK", ".BRIK.gz", ".BRIK.bz2", ".head", ".brik", ".brik.gz"]
    elif path.endswith(".gii") and os.path.lexists(external := path.removesuffix("gii") + "dat"):
        return [path, external]  # SPM keeps the values in a file of their own.
    else:
        return [path]
    return [match[1] + ending for ending in endings if os.path.lexists(match[1] + ending)]


def entities(path: str) -> dict[str, str]:
    """Read the key-value pairs in a path; the file's name outranks its folders.

    >>> entities("node-run/sub-01/sub-01_task-a_stat-effect_statmap.nii.gz")
    {'node': 'run', 'sub': '01', 'task': 'a', 'stat': 'effect'}
    """
    return dict(re.findall(rf"(?:^|[/\\_])([a-z]+)-({BIDS_LABEL})", path))
