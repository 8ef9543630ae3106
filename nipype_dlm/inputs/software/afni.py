"""AFNI: what it records about each sub-brick, and its selectors, as in stats+tlrc[2]."""

import html
import re
from dataclasses import dataclass

import nibabel as nib

from ...errors import InputError, listing
from ..surface_file import SurfaceFile
from ..surfaces import is_surface, open_surface
from ..volumes import ImageFile

# Patterns for a sub-brick's label, in lower case.
T_LABEL = r"[_:# ]t-?stat$|:t$"
F_LABEL = r"[_:# ]f-?stat$|[: ]f$"
Z_LABEL = r"[_:# ]zscr$|:z$"
R_SQUARED_LABEL = r"_r\^2$"
EFFECT_LABEL = r"[_:# ](coef|mean)$|:b$"

_EXTENSION_CODE = 4
_ATTRIBUTE = re.compile(r'<AFNI_atr\b[^>]*atr_name="(\w+)"[^>]*>([^<]*)<')

_RANGE = re.compile(r"(.+?)(?:\.\.|(?<=\d)[-:](?=[\d$]))(.+?)(?:\((-?[1-9]\d*)\))?")
_MOST_LISTED = 60


@dataclass(frozen=True)
class SubBrick:
    """``code`` is 0 unless AFNI marks it as a statistic. NIfTI's intent codes are the same."""

    label: str
    code: int
    parameters: tuple[float, ...]


def sub_bricks(file: ImageFile) -> list[SubBrick]:
    """Describe each volume, or none if the file has no record that fits its volumes."""
    label_text = _attribute(file, "BRICK_LABS")
    words = re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", _attribute(file, "BRICK_STATAUX"))
    numbers = list(map(float, words))
    if not label_text and not numbers:
        return []
    labels = label_text.rstrip("~").split("~") if label_text else [""] * file.n_volumes
    statistics = _statistics(numbers)
    # Other programs copy the extension unchanged when they cut volumes out of a dataset.
    if len(labels) != file.n_volumes or max(statistics, default=0) >= file.n_volumes:
        return []
    return [SubBrick(label, *statistics.get(index, (0, ()))) for index, label in enumerate(labels)]


def ran_paired(file: ImageFile) -> bool | None:
    """Tell from a file's history whether 3dttest++ was given -paired; None if it is not there."""
    _, program, arguments = _attribute(file, "HISTORY_NOTE").rpartition("3dttest++ ")
    return bool(re.search(r"(^|\s)-paired\b", arguments)) if program else None


def _attribute(file: ImageFile, name: str) -> str:
    """Return one of AFNI's attributes as text, from a .HEAD file or from NIfTI's extension."""
    header = file.image.header
    if isinstance(header, nib.brikhead.AFNIHeader):
        return str(header.info.get(name, ""))
    for extension in getattr(header, "extensions", []):
        if extension.get_code() == _EXTENSION_CODE:
            found = dict(_ATTRIBUTE.findall(extension.get_content().decode("latin-1")))
            # A long text is stored as several quoted pieces.
            pieces = re.findall(r'"([^"]*)"', found.get(name, ""))
            return html.unescape("".join(pieces)) if pieces else str(found.get(name, ""))
    return ""


def _statistics(numbers: list[float]) -> dict[int, tuple[int, tuple[float, ...]]]:
    """Parse BRICK_STATAUX, which repeats: sub-brick, code, number of parameters, parameters."""
    statistics = {}
    start = 0
    while start + 3 <= len(numbers):
        index, code, count = (int(number) for number in numbers[start : start + 3])
        end = start + 3 + max(count, 0)
        statistics[index] = code, tuple(numbers[start + 3 : end])
        start = end
    return statistics


def selected(path: str, selector: str) -> list[str]:
    """List the volumes or surface maps that the text between the brackets picks, as ``path,N``."""
    file = open_surface(path) if is_surface(path) else ImageFile(path)
    labels = labels_of(file)
    indices: list[int] = []
    # A label may itself hold a comma or a dash.
    for part in [selector] if _labelled(selector, labels) else selector.split(","):
        span = _RANGE.fullmatch(part.strip())
        if span is None or _labelled(part, labels):
            indices.append(_index(part, file, labels))
            continue
        first = _index(span[1], file, labels)
        last = _index(span[2], file, labels)
        direction = 1 if first <= last else -1
        picked = range(first, last + direction, int(span[3] or direction))
        if not picked:
            raise InputError(f"{path}[{part}] picks nothing. Change the sign of its step.")
        indices += picked
    return [f"{path},{index + 1}" for index in indices]


def residual_sets(file: ImageFile) -> list[str]:
    """Say of each volume whether 3dttest++ labelled it a residual of set A, of B, or neither."""
    labels = labels_of(file) or [""] * file.n_volumes
    return [label[0] if re.fullmatch(r"[AB]res\d+", label) else "" for label in labels]


def tested_sets(file: ImageFile | SurfaceFile, index: int) -> str:
    """Tell from its label whether a map of 3dttest++ tests A, B or AB; empty if it is silent."""
    labels = labels_of(file)
    if not labels:
        return ""
    # The bucket begins with the difference, either way round. Then come A's own maps, and B's.
    difference = labels[0].rpartition("_")[0]
    if "-" not in difference:
        return ""
    if labels[index].startswith(f"{difference}_"):
        return "AB"
    of_one_set = [label for label in labels if not label.startswith(f"{difference}_")]
    name_of_a = of_one_set[0].rpartition("_")[0]
    name_of_b = difference.removeprefix(f"{name_of_a}-").removesuffix(f"-{name_of_a}")
    names = {"A": name_of_a, "B": name_of_b}
    fitting = [key for key, name in names.items() if labels[index].startswith(f"{name}_")]
    return max(fitting, key=lambda key: len(names[key]), default="")


def refuse_bucket(file: ImageFile) -> None:
    """Refuse a dataset of which one volume is needed, and none was picked."""
    if file.n_volumes > 1 and sub_bricks(file):
        raise InputError(
            f"{file.name} holds {file.n_volumes} volumes. Pick one by its number or label, as in "
            f"'{file.name}[0]'. {_contents(file)}"
        )


def is_mixed_bucket(file: ImageFile) -> bool:
    """Tell whether a file has statistics beside other things, as no stack of subjects does."""
    return len({brick.code for brick in sub_bricks(file)}) > 1


def labels_of(file: ImageFile | SurfaceFile) -> list[str]:
    """List the names of a file's sub-bricks or surface maps. Other volumes have none."""
    if isinstance(file, SurfaceFile):
        return [header.name for header in file.headers]
    return [brick.label for brick in sub_bricks(file)]


def _labelled(text: str, labels: list[str]) -> list[int]:
    """Find the sub-bricks of a label. As in AFNI, an underscore may stand for a space."""
    text = text.strip()
    exact = [index for index, label in enumerate(labels) if label == text]
    return exact or [index for index, label in enumerate(labels) if label.replace(" ", "_") == text]


def _index(text: str, file: ImageFile | SurfaceFile, labels: list[str]) -> int:
    text = text.strip()
    if text == "$":
        return file.n_volumes - 1
    # AFNI, too, tries the labels before it reads a number.
    found = _labelled(text, labels) if text else []
    if not found and isinstance(file, SurfaceFile) and not text.isdecimal():
        # The HCP puts the subject's id into each map's name, so a part of it must do.
        word = re.compile(rf"(?<![^_\s]){re.escape(text)}(?![^_\s])")
        found = [index for index, label in enumerate(labels) if text and word.search(label)]
    if len({labels[index] for index in found}) > 1:
        raise InputError(
            f"[{text}] fits several maps of {file.name}: {listing(labels[n] for n in found)}. Give "
            "more of the name."
        )
    if len(found) > 1:
        raise InputError(
            f"The {_noun(file)}s {listing(found)} of {file.name} are all labelled {text}. Pick one "
            "by its number."
        )
    if found:
        return found[0]
    if text.isdecimal() and int(text) < file.n_volumes:
        return int(text)
    raise InputError(f"{file.name} has no {_noun(file)} [{text}]. {_contents(file)}")


def _noun(file: ImageFile | SurfaceFile) -> str:
    return "map" if isinstance(file, SurfaceFile) else "sub-brick"


def _contents(file: ImageFile | SurfaceFile) -> str:
    entries = [f"[{index}] {label}".strip() for index, label in enumerate(labels_of(file))]
    if not entries:
        return f"Its sub-bricks have no labels, and run from 0 to {file.n_volumes - 1}."
    return f"Its {_noun(file)}s are {listing(entries, _MOST_LISTED)}."
