"""What a file's name says: its format, the volume that it picks, and its hemisphere.

Nothing heavy is imported here, because the command's parser uses it.
"""

import os
import re
from enum import Enum, auto
from itertools import zip_longest
from typing import Literal

Side = Literal["left", "right"]
#: Files that lie beside an image, under the same stem.
SIDECAR_SUFFIXES = (".json", ".mat", ".minf", ".yaml", ".yml")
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
    """A format of images. FreeSurfer's curv files and meshes have no suffix."""

    NIFTI = auto()
    ANALYZE = auto()
    AFNI = auto()
    MGH = auto()
    GIFTI = auto()
    CIFTI = auto()
    ANNOT = auto()
    LABEL = auto()


#: The suffixes of each format, in lower case. Any may be followed by .gz or .bz2.
SUFFIXES = {
    Format.NIFTI: (".nii",),
    Format.ANALYZE: (".hdr", ".img"),
    Format.AFNI: (".head", ".brik"),
    Format.MGH: (".mgh", ".mgz"),
    Format.GIFTI: (".gii", ".func.gii", ".shape.gii", ".label.gii", ".surf.gii"),
    Format.CIFTI: (".dscalar.nii", ".dtseries.nii", ".dlabel.nii"),
    Format.ANNOT: (".annot",),
    Format.LABEL: (".label",),
}
#: An MGH or a plain .nii file may hold either kind, and only its header tells which.
SURFACE_FORMATS = (Format.GIFTI, Format.CIFTI, Format.ANNOT, Format.LABEL)

_FORMAT_BY_SUFFIX = {suffix: kind for kind, suffixes in SUFFIXES.items() for suffix in suffixes}
_SUFFIX = re.compile(
    rf"({'|'.join(map(re.escape, _FORMAT_BY_SUFFIX))})(\.gz|\.bz2)?$", re.IGNORECASE
)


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


def without_side(path: str) -> str:
    """Return what the paths of one subject's two hemispheres have in common.

    >>> without_side("sub-01/lh.thickness")
    'sub-01/*.thickness'
    """
    for patterns in (HEMISPHERE_TAGS, SIDE_WORDS):
        for part in (os.path.basename(path), os.path.basename(os.path.dirname(path))):
            for pattern in patterns:
                if re.search(pattern, part):
                    return re.sub(pattern, "*", path)
    return path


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
    else:
        return [path]
    return [match[1] + ending for ending in endings if os.path.exists(match[1] + ending)]


def entities(path: str) -> dict[str, str]:
    """Read the key-value pairs in a path; the file's name outranks its folders.

    >>> entities("node-run/sub-01/sub-01_task-a_stat-effect_statmap.nii.gz")
    {'node': 'run', 'sub': '01', 'task': 'a', 'stat': 'effect'}
    """
    return dict(re.findall(rf"(?:^|[/\\_])([a-z]+)-({BIDS_LABEL})", path))
