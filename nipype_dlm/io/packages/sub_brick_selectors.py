"""AFNI's way to pick volumes, as in stats+tlrc[2] or stats.nii[faces#0_Coef]."""

import re

from ...errors import InputError, listing
from ..image_file import ImageFile
from .afni import sub_bricks

_RANGE = re.compile(r"(.+?)(?:\.\.|(?<=\d)[-:](?=[\d$]))(.+?)(?:\((-?[1-9]\d*)\))?")
_MOST_LISTED = 60


def selected(path: str, selector: str) -> list[str]:
    """The volumes that the text between the brackets picks, each as ``path,N`` with N from 1."""
    file = ImageFile(path)
    labels = [brick.label for brick in sub_bricks(file)]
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


def refuse_bucket(file: ImageFile) -> None:
    """For a dataset of which one volume is needed, and none was picked."""
    if file.n_volumes > 1 and sub_bricks(file):
        raise InputError(
            f"{file.name} holds {file.n_volumes} volumes. Pick one by its number or label, as in "
            f"'{file.name}[0]'. {_contents(file)}"
        )


def is_mixed_bucket(file: ImageFile) -> bool:
    """Whether it has statistics beside other things, as no stack of subjects does."""
    return len({brick.code for brick in sub_bricks(file)}) > 1


def _labelled(text: str, labels: list[str]) -> list[int]:
    """As in AFNI, an underscore may stand for a label's space."""
    text = text.strip()
    exact = [index for index, label in enumerate(labels) if label == text]
    return exact or [index for index, label in enumerate(labels) if label.replace(" ", "_") == text]


def _index(text: str, file: ImageFile, labels: list[str]) -> int:
    text = text.strip()
    if text == "$":
        return file.n_volumes - 1
    # AFNI, too, tries the labels before it reads a number.
    found = _labelled(text, labels) if text else []
    if len(found) > 1:
        raise InputError(
            f"The sub-bricks {listing(found)} of {file.name} are all labelled {text}. Pick one by "
            "its number."
        )
    if found:
        return found[0]
    if text.isdecimal() and int(text) < file.n_volumes:
        return int(text)
    raise InputError(f"{file.name} has no sub-brick [{text}]. {_contents(file)}")


def _contents(file: ImageFile) -> str:
    entries = [f"[{index}] {brick.label}".strip() for index, brick in enumerate(sub_bricks(file))]
    if not entries:
        return f"Its sub-bricks have no labels, and run from 0 to {file.n_volumes - 1}."
    return f"Its sub-bricks are {listing(entries, _MOST_LISTED)}."
