"""Region names for peaks, from the user's own atlas."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..facts import Facts
from ..inference.peak_table import with_columns
from .images import open_volume
from .tables import read_table
from .text import read_text, tidy

_NUMBER_COLUMNS = ("index", "id", "value", "number", "label_id", "roi", "label")
_NAME_COLUMNS = ("name", "region", "label_name", "roi_name", "label", "description")
_OUTSIDE = "unlabelled"


@dataclass(frozen=True, eq=False)
class Atlas:
    """An image of whole numbers, and their names."""

    values: np.ndarray
    affine: np.ndarray
    names: dict[int, str]
    facts: Facts

    def add_regions(self, table: pd.DataFrame) -> tuple[pd.DataFrame, Facts]:
        """Name each peak by the atlas voxel nearest to it, whatever the atlas's grid."""
        places = table[["x_mm", "y_mm", "z_mm"]].to_numpy(float)
        voxels = np.rint(nib.affines.apply_affine(np.linalg.inv(self.affine), places)).astype(int)
        inside = ((voxels >= 0) & (voxels < self.values.shape)).all(axis=1)
        numbers = np.zeros(len(table), int)
        numbers[inside] = self.values[tuple(voxels[inside].T)]
        facts = dict(self.facts)
        if len(table) and not numbers.any():
            facts["warnings"] = [
                "No peak lies in a region of the atlas. Is it in the data's space?"
            ]
        return with_columns(table, region=[self.names.get(n, _OUTSIDE) for n in numbers]), facts


def load_atlas(image: Any, labels: Any) -> Atlas:
    """``labels`` is a table with an index and a name, or a mapping from one to the other."""
    file, values = open_volume(image, "the atlas (labels, not probabilities)", "image")
    values = np.nan_to_num(values)
    numbers = np.rint(values).astype(int)
    if np.abs(values - numbers).max() > 0.01:
        raise InputError(
            f"The atlas {file.name} holds fractions. Give a label image, resampled (if at all) by "
            "nearest neighbour."
        )
    source = os.path.abspath(labels) if isinstance(labels, str) else "The table of atlas labels"
    pairs, notes = (list(labels.items()), []) if isinstance(labels, Mapping) else _pairs(labels)
    names: dict[int, str] = {}
    for number, name in pairs:
        if not re.fullmatch(r"\d+(\.0+)?", str(number)):
            raise InputError(f"{source}: the index {number!r} is not a whole number. Correct it.")
        if names.setdefault(int(float(number)), str(name)) != str(name):
            raise InputError(f"{source} names the index {number} twice. Keep one name.")
    if unnamed := [n for n in np.unique(numbers).tolist() if n and not names.get(n)]:
        raise InputError(
            f"{source} has no name for the value {listing(unnamed)} of the atlas {file.name}. Its "
            "indices must be the image's own values (FSL's XML files count from one less)."
        )
    facts = {"inputs": {"atlas": file.name, "atlas_labels": source}, "notes": notes}
    return Atlas(numbers, file.grid.affine, names, facts)


def _pairs(labels: Any) -> tuple[list[tuple[Any, str]], list[str]]:
    if isinstance(labels, str) and not labels.lower().endswith(".xlsx"):
        text, notes = read_text(labels)
        lines = [line.strip() for line in text.splitlines() if line.strip()[:1] not in ("", "#")]
        # AAL's list and FreeSurfer's colour table have no header, and numbers after the name.
        rows = [
            re.fullmatch(r"(\d+)[\s,;]+(.+?)(?:[\s,;]+\d+){4}|(\d+)[\s,;]+(.+?)(?:\t\d+)?", x)
            for x in lines
        ]
        if lines and all(rows):
            return [(r[1] or r[3], tidy(r[2] or r[4]).strip('"')) for r in rows if r], notes
    elif not isinstance(labels, str | pd.DataFrame):
        raise InputError("Give the atlas labels as a table, or as a dict from value to name.")
    table = read_table(labels)
    number = table.find(*_NUMBER_COLUMNS)
    name = table.find(*(column for column in _NAME_COLUMNS if table.find(column) != number))
    if number is None or name is None:
        raise InputError(
            f"{table.name} needs the columns index and name, but has {listing(table.cells)}."
        )
    return list(zip(table.cells[number], table.cells[name], strict=True)), table.notes
