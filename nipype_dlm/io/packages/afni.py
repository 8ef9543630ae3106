"""What AFNI records about each sub-brick, in a .HEAD file or in its NIfTI extension."""

import html
import re
from dataclasses import dataclass

import nibabel as nib
import numpy as np

from ..image_file import ImageFile

# Patterns for a sub-brick's label, in lower case.
T_LABEL = r"[_:# ]t-?stat$|:t$"
F_LABEL = r"[_:# ]f-?stat$|[: ]f$"
Z_LABEL = r"[_:# ]zscr$|:z$"
R_SQUARED_LABEL = r"_r\^2$"
EFFECT_LABEL = r"[_:# ](coef|mean)$|:b$"

_EXTENSION_CODE = 4
_ATTRIBUTE = re.compile(r'<AFNI_atr\b[^>]*atr_name="(BRICK_LABS|BRICK_STATAUX)"[^>]*>([^<]*)<')


@dataclass(frozen=True)
class SubBrick:
    """``code`` is 0 unless AFNI marks it as a statistic. NIfTI's intent codes are the same."""

    label: str
    code: int
    parameters: tuple[float, ...]


def sub_bricks(file: ImageFile) -> list[SubBrick]:
    """One for each volume, or none if the file has no record that fits its volumes."""
    label_text, numbers = _attributes(file)
    if not label_text and not numbers:
        return []
    labels = label_text.rstrip("~").split("~") if label_text else [""] * file.n_volumes
    statistics = _statistics(numbers)
    # Other programs copy the extension unchanged when they cut volumes out of a dataset.
    if len(labels) != file.n_volumes or max(statistics, default=0) >= file.n_volumes:
        return []
    return [SubBrick(label, *statistics.get(index, (0, ()))) for index, label in enumerate(labels)]


def _attributes(file: ImageFile) -> tuple[str, list[float]]:
    """The labels, joined by ~, and the numbers that say which sub-bricks are statistics."""
    header = file.image.header
    if isinstance(header, nib.brikhead.AFNIHeader):
        numbers = np.ravel(header.info.get("BRICK_STATAUX", [])).tolist()
        return str(header.info.get("BRICK_LABS", "")), numbers
    for extension in getattr(header, "extensions", []):
        if extension.get_code() == _EXTENSION_CODE:
            found = dict(_ATTRIBUTE.findall(extension.get_content().decode("latin-1")))
            # A long text is stored as several quoted pieces.
            labels = "".join(re.findall(r'"([^"]*)"', found.get("BRICK_LABS", "")))
            words = re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", found.get("BRICK_STATAUX", ""))
            return html.unescape(labels), [float(word) for word in words]
    return "", []


def _statistics(numbers: list[float]) -> dict[int, tuple[int, tuple[float, ...]]]:
    """BRICK_STATAUX repeats: sub-brick, code, number of parameters, the parameters."""
    statistics = {}
    start = 0
    while start + 3 <= len(numbers):
        index, code, count = (int(number) for number in numbers[start : start + 3])
        end = start + 3 + max(count, 0)
        statistics[index] = code, tuple(numbers[start + 3 : end])
        start = end
    return statistics
