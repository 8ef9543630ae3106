"""AFNI: what it records about each sub-brick, and its selectors, as in stats+tlrc[2]."""

import html
import re

from nibabel.brikhead import AFNIHeader
from nibabel.spatialimages import SpatialHeader

from ...errors import InputError, listing
from ..input_file import InputFile, MapHeader, SurfaceFile

_EXTENSION_CODE = 4
_ATTRIBUTE = re.compile(r'<AFNI_atr\b[^>]*atr_name="(\w+)"[^>]*>([^<]*)<')

_RANGE = re.compile(r"(.+?)(?:\.\.|(?<=\d)[-:](?=[\d$]))(.+?)(?:\((-?[1-9]\d*)\))?")


def sub_bricks(header: SpatialHeader, n_volumes: int) -> list[MapHeader]:
    """Describe each volume, or none if the header has no record that fits its volumes.

    AFNI marks only statistics with a code, and its codes are NIfTI's intent codes.
    """
    label_text = _attribute(header, "BRICK_LABS")
    words = re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", _attribute(header, "BRICK_STATAUX"))
    numbers = list(map(float, words))
    if not label_text and not numbers:
        return []
    labels = label_text.rstrip("~").split("~") if label_text else [""] * n_volumes
    statistics = {}
    # BRICK_STATAUX repeats: sub-brick, code, number of parameters, parameters.
    start = 0
    while start + 3 <= len(numbers):
        index, code, count = (int(number) for number in numbers[start : start + 3])
        end = start + 3 + max(count, 0)
        statistics[index] = code, tuple(numbers[start + 3 : end])
        start = end
    # Other programs copy the extension unchanged when they cut volumes out of a dataset.
    if len(labels) != n_volumes or max(statistics, default=0) >= n_volumes:
        return []
    return [MapHeader(label, *statistics.get(n, (0, ()))) for n, label in enumerate(labels)]


def ran_paired(header: SpatialHeader) -> bool | None:
    """Tell from a file's history whether 3dttest++ was given -paired; None if it is not there."""
    _, program, arguments = _attribute(header, "HISTORY_NOTE").rpartition("3dttest++ ")
    return bool(re.search(r"(^|\s)-paired\b", arguments)) if program else None


def _attribute(header: SpatialHeader, name: str) -> str:
    """Return one of AFNI's attributes as text, from a .HEAD file or from NIfTI's extension."""
    if isinstance(header, AFNIHeader):
        return str(header.info.get(name, ""))
    for extension in getattr(header, "extensions", []):
        if extension.get_code() == _EXTENSION_CODE:
            found = dict(_ATTRIBUTE.findall(extension.get_content().decode("latin-1")))
            # A long text is stored as several quoted pieces.
            pieces = re.findall(r'"([^"]*)"', found.get(name, ""))
            return html.unescape("".join(pieces)) if pieces else str(found.get(name, ""))
    return ""


def selected(file: InputFile, selector: str) -> list[int]:
    """List the volumes or surface maps that the text between the brackets picks."""
    labels = file.labels
    indices: list[int] = []
    # A label may itself hold a comma or a dash.
    for part in [selector] if _labelled(selector, labels) else selector.split(","):
        span = _RANGE.fullmatch(part.strip())
        if span is None or _labelled(part, labels):
            indices.append(_index(part, file))
            continue
        first, last = _index(span[1], file), _index(span[2], file)
        direction = 1 if first <= last else -1
        picked = range(first, last + direction, int(span[3] or direction))
        if not picked:
            raise InputError(f"{file.name}[{part}] picks nothing. Change the sign of its step.")
        indices += picked
    return indices


def tested_sets(file: InputFile, index: int) -> str:
    """Tell from its label whether a map of 3dttest++ tests A, B or AB; empty if it is silent."""
    labels = file.labels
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


def _labelled(text: str, labels: list[str]) -> list[int]:
    """Find the sub-bricks of a label. As in AFNI, an underscore may stand for a space."""
    text = text.strip()
    exact = [index for index, label in enumerate(labels) if label == text]
    return exact or [index for index, label in enumerate(labels) if label.replace(" ", "_") == text]


def _index(text: str, file: InputFile) -> int:
    text = text.strip()
    labels = file.labels
    if text == "$":
        return file.n_volumes - 1
    # AFNI, too, tries the labels before it reads a number.
    found = _labelled(text, labels) if text else []
    if text and not found and isinstance(file, SurfaceFile) and not text.isdecimal():
        # The HCP puts the subject's id into each map's name, so a part of it must do.
        word = re.compile(rf"(?<![^_\s]){re.escape(text)}(?![^_\s])")
        found = [index for index, label in enumerate(labels) if word.search(label)]
    if len(found) > 1:
        rivals = listing(f"[{index}] {labels[index]}" for index in found)
        raise InputError(
            f"[{text}] fits several {file.noun}s of {file.name}: {rivals}. Give more of the name, "
            "or pick one by its number."
        )
    if found:
        return found[0]
    if text.isdecimal() and int(text) < file.n_volumes:
        return int(text)
    raise InputError(f"{file.name} has no {file.noun} [{text}]. {file.contents()}")
