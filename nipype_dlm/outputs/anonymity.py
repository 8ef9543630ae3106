"""Word a summary so that it can be passed round: without the user's folders, or anybody's name.

A message marks what only it knows to be private (:func:`~nipype_dlm.errors.private`). The people
and the files of the analysis are known from its records, and are looked up by their exact names.
Any other path or ``sub-`` label is hidden too, so a message that forgets a mark cannot leak those.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import cast

import numpy as np
import pandas as pd

from ..design.arrangement import without_levels
from ..design.path_ids import subject_labels
from ..design.people import MANY_SETS, SMALL_SET, person_name
from ..errors import printable, without_private
from ..summary import Summary
from . import format_1
from .result import ContrastResult
from .short_paths import ELLIPSIS, ShortPaths

_ROW = "design row "
# Beside one of these, a name is a part of a file's name.
_JOINS = ("-", "_", "/")
# The user's own words for what was tested, and what holds no path or name.
_VERBATIM = ("contrast", "formula", "columns", "arrangement", "labels", "versions")
# Other entries name a person only within a file's name. An id such as HC2 can be a term of ours.
_ABOUT_PEOPLE = (
    *("warnings", "notes", "why_no_null_maps", "why_not_corrected"),
    *("participants", "outlying_images", "inputs", "command"),
)
_FEWEST_OWN_COLUMNS = 3


def row_name(row: int) -> str:
    """Name an image, given its number from 0, by its row in design.tsv."""
    return f"{_ROW}{row + 1}"


class Roster:
    """Who is in each row of a study's design, and how to speak of them without their names."""

    def __init__(self, results: Sequence[ContrastResult]) -> None:
        first = results[0]
        self.paths = ShortPaths([result.summary for result in results])
        inputs = first.summary.get("inputs", {})
        pairing = pd.DataFrame({"image": inputs.get("images", [])})
        if first.design is not None:
            pairing = first.design
        #: Each row's image, without its folders, and its participant or, failing that, the same.
        self.images = [self.paths.name(str(image)) for image in pairing["image"]]
        self.people = list(map(str, pairing.get("participant_id", self.images)))
        self._own_columns = _own_columns(first)
        labels = [label and f"sub-{label}" for label in subject_labels(list(pairing["image"]))]
        self._row_of: dict[str, int] = {}
        for names in (self.images, map(person_name, self.people), labels):
            for row, name in enumerate(names):
                if name:
                    self._row_of.setdefault(name, row)
        # Other files of single people: second hemispheres, and a fitted map's residuals.
        others = [*inputs.get("surface_files", []), *inputs.get("residuals", [])]
        self._others = {self.paths.name(path) for path in others} if len(others) > 2 else set()
        dropped = first.summary.get("model", {}).get("dropped", [])
        self._others |= {person_name(self.paths.name(who)) for who in dropped}

    def with_short_paths(self, summary: Summary) -> Summary:
        """Name files without the user's folders."""
        command = summary.get("command")
        if not command:
            return _reworded(summary, self.paths.text)
        short = _reworded(summary | {"command": None}, self.paths.text)
        return short | {"command": self.paths.command(command)}

    def without_names(self, summary: Summary) -> Summary:
        """Do that, and speak of people by their rows."""
        if summary.get("format_version") == 1:
            summary = _reworded(summary, format_1.public_wording)
        hidden = _reworded(self.with_short_paths(summary), self._hide)
        if "model" in hidden:
            model = hidden["model"]
            if "columns" in model:
                model["columns"] = [self._own_columns.get(name, name) for name in model["columns"]]
            if "dropped" in model:
                model["dropped"] = [ELLIPSIS] * len(model["dropped"])
        return hidden

    def with_names(self, summary: Summary) -> Summary:
        """Undo :meth:`without_names`, for those who are in the design."""
        n_images = pd.Series(self.people, dtype=str).value_counts().to_dict()

        def telling_name(row: int) -> str:
            who = self.people[row]
            is_image_clearer = who in self.images[row] or n_images[who] > 1
            return self.images[row] if is_image_clearer else person_name(who)

        named = _reworded(summary, lambda text: self._named(text, telling_name))
        model = summary.get("model", {})
        of_row = list(map(person_name, self.people)) if "participants" in model else self.images
        for key in ("participants", "outlying_images"):
            if key in model:
                named["model"][key] = [self._named(row, of_row.__getitem__) for row in model[key]]
        return named

    def _named(self, text: str, name_of: Callable[[int], str]) -> str:
        named, *pieces = text.split(_ROW)
        for piece in pieces:
            number = "".join(takewhile(str.isdecimal, piece))
            if number and 1 <= int(number) <= len(self.images):
                named += name_of(int(number) - 1) + piece.removeprefix(number)
            else:
                named += _ROW + piece
        return named

    def _hide(self, text: str) -> str:
        if text in self._row_of:
            return row_name(self._row_of[text])
        if text in self._others:
            return ELLIPSIS
        for column, public in self._own_columns.items():
            if "[" in column:
                text = text.replace(column, public)
        present = [name for name in (*self._row_of, *self._others) if name in text]
        for name in sorted([*present, *_labels_in(text)], key=len, reverse=True):
            public = row_name(self._row_of[name]) if name in self._row_of else ELLIPSIS
            text = _replace_name(text, name, public)
        return without_private(text)


def _labels_in(text: str) -> list[str]:
    """Find the subjects that a text names as BIDS does, whether or not they are in the design."""
    labels = ["".join(takewhile(str.isalnum, piece)) for piece in text.split("sub-")[1:]]
    return [f"sub-{label}" for label in labels if any(map(str.isdecimal, label))]


def _replace_name(text: str, name: str, public: str) -> str:
    """Replace a name where it is a whole word. Within a file's name, it leaves an ellipsis.

    >>> _replace_name("P1, P10 and P1_con.nii", "P1", "design row 3")
    'design row 3, P10 and …_con.nii'
    """
    done, *pieces = text.split(name)
    for after in pieces:
        has_extension = after.startswith(".") and after[1:2].isalnum()
        if done[-1:].isalnum() or after[:1].isalnum():
            done += name + after
        elif done.endswith((*_JOINS, ".")) or after.startswith(_JOINS) or has_extension:
            done += ELLIPSIS + after
        else:
            done += public + after
    return done


def for_readers(results: Sequence[ContrastResult]) -> tuple[list[ContrastResult], list[str]]:
    """Return the results as a report may word them, and what it may call each row."""
    roster = Roster(results)
    if all(result.report_ids for result in results):
        worded, names = roster.with_short_paths, roster.people
    else:
        worded = roster.without_names
        n_rows = max(len(roster.images), results[0].summary.get("inputs", {}).get("n_images", 0))
        names = [row_name(row).removeprefix("design ") for row in range(n_rows)]
    return [replace(result, summary=worded(result.summary)) for result in results], names


def _own_columns(result: ContrastResult) -> dict[str, str]:
    """Rename the design's columns that stand for a person or a family, and so bear their ids."""
    names = result.summary.get("model", {}).get("columns", [])
    if result.design is None or not names:
        return {}
    design = result.design
    person = pd.factorize(design.get("participant_id", design["image"]))[0]
    subjects = result.summary.get("subjects", {})
    if "participant_id" not in design and len(subjects.get("person", [])) == len(design):
        person = np.array(subjects["person"])
    by_factor: dict[str, dict[str, np.ndarray]] = {}
    for name, column in zip(names, result.design_matrix.T, strict=True):
        term = without_levels(name)
        factor = "" if term == name else term
        rows = np.flatnonzero(column > 0)
        if len(rows):
            by_factor.setdefault(factor, {})[name] = rows
    renamed: dict[str, str] = {}
    for factor, columns in by_factor.items():
        n_people = {name: len(set(person[rows])) for name, rows in columns.items()}
        # Columns without levels, as in a model of nilearn's, are told apart one by one.
        own = [name for name in columns if factor or n_people[name] == 1]
        if len(own) < _FEWEST_OWN_COLUMNS:
            continue
        if len(own) >= MANY_SETS or np.median([n_people[name] for name in own]) <= SMALL_SET:
            label = factor or "person"
            renamed |= {name: f"{label} of row {columns[name][0] + 1}" for name in own}
    return renamed


def _reworded(summary: Summary, reword: Callable[[str], str]) -> Summary:
    """Return a copy in which each text that may name a file or a person has been reworded."""

    def walked(value: object, keys: set[str]) -> object:
        if isinstance(value, Mapping):
            return {key: walked(own, keys | {key}) for key, own in value.items()}
        if isinstance(value, list):
            return [walked(item, keys) for item in value]
        if not isinstance(value, str):
            return value
        may_name = not keys.isdisjoint(_ABOUT_PEOPLE) or any(mark in value for mark in "./\\")
        return reword(value) if may_name and keys.isdisjoint(_VERBATIM) else printable(value)

    return cast(Summary, walked(summary, set()))
