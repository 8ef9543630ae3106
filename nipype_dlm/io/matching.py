"""Which row of a design table belongs to which image."""

import os
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import takewhile
from operator import eq

from ..errors import InputError, listing
from .paths import split_frame
from .tables import MISSING, Table
from .text import tidy

_ID_COLUMNS = ("participant_id", "participantid", "subject_id", "subject_label", "subjectid")
# These may also just number the pairs of a paired design.
_LOOSE_ID_COLUMNS = ("participant", "subject", "subj", "sub", "id", "row_label")
_FILE_COLUMNS = ("image", "file", "filename", "file_name", "path", "effects_map_path")
_EXTENSION = re.compile(r"\.(nii|img|hdr|mgh|mgz)(\.gz)?(?=(,\d+)?$)", re.IGNORECASE)


@dataclass(frozen=True)
class Pairing:
    """For each image, the position of its row."""

    rows: list[int]
    id_column: str | None
    file_column: str | None
    notes: list[str]
    warnings: list[str]


def pair_rows(table: Table, images: list[str], allow_extra_rows: bool) -> Pairing:
    """By a file-name column, else by an id column, and only without either by position."""
    cells = table.cells
    id_column = table.find(*_ID_COLUMNS, *_LOOSE_ID_COLUMNS) or _column_of(table, _is_bids_id)
    file_column = _column_of(table, _EXTENSION.search) or table.find(*_FILE_COLUMNS)
    column, matches = file_column, _rows_by_file
    if file_column is None and id_column is not None:
        repeats = cells[id_column].map(plain_id).duplicated().any()
        if not repeats or id_column != table.find(*_LOOSE_ID_COLUMNS):
            column, matches = id_column, _rows_by_id
    if column is None:
        if len(cells) != len(images):
            raise InputError(
                f"{table.name} has {len(cells)} rows for {len(images)} images. Give one row per "
                "image, or add a participant_id column."
            )
        note = f"{table.name}: rows were matched to images by position. Check design.tsv."
        return Pairing(list(range(len(images))), id_column, None, [note], [])
    keys = cells[column].tolist()
    if blank := [n for n, key in cells[column].items() if key.casefold() in MISSING]:
        raise InputError(f"{table.name}: row {listing(blank)} has no {column}. Fill it in.")
    rows = _one_row_each(table, column, images, matches(keys, images))
    extra = [keys[row] for row in sorted(set(range(len(keys))) - set(rows))]
    message = f"{table.name}: no image matches the {column} {listing(extra, most=30)}."
    if extra and not allow_extra_rows:
        raise InputError(f"{message} Add the images, remove the rows, or use --allow-extra-rows.")
    warnings = [f"{message} Those rows were left out."] if extra else []
    return Pairing(rows, id_column, file_column, [], warnings)


def plain_id(text: str) -> str:
    """An id without ``sub-``, letter case, or the leading zeros that spreadsheets drop.

    >>> plain_id("Sub-007") == plain_id("7")
    True
    """
    label = tidy(text).casefold().removeprefix("sub-")
    return str(int(label.removesuffix(".0"))) if re.fullmatch(r"\d+(\.0)?", label) else label


def _is_bids_id(text: str) -> bool:
    return text.casefold().startswith("sub-")


def _column_of(table: Table, looks_right: Callable[[str], object]) -> str | None:
    return next((name for name, cells in table.cells.items() if all(map(looks_right, cells))), None)


def _one_row_each(
    table: Table, column: str, images: list[str], candidates: list[list[int]]
) -> list[int]:
    keys, lines = table.cells[column].tolist(), table.cells.index
    if unmatched := [image for image, rows in zip(images, candidates, strict=True) if not rows]:
        unused = [key for row, key in enumerate(keys) if not any(row in c for c in candidates)]
        raise InputError(
            f"{table.name}: no {column} matches {listing(unmatched, most=5)}"
            + (f" (unused: {listing(unused, most=5)})" if unused else "")
            + ". Add or correct the rows, add a column of file names, or remove the column "
            f"{column} to match by position."
        )
    fix = "For several images per participant, add a column of file names."
    for image, rows in zip(images, candidates, strict=True):
        if len(rows) > 1:
            found = listing(f"{keys[row]} (row {lines[row]})" for row in rows)
            raise InputError(
                f"{table.name}: {image} matches duplicate or similar rows: {found}. Keep one. {fix}"
            )
    rows = [only for (only,) in candidates]
    row, count = Counter(rows).most_common(1)[0]
    if count > 1:
        sharing = listing(image for image, own in zip(images, rows, strict=True) if own == row)
        raise InputError(f"{table.name}: the {column} {keys[row]} matches {sharing}. {fix}")
    return rows


def _parts(path: str) -> list[str]:
    name, frame = split_frame(tidy(path))
    name = _EXTENSION.sub("", name) + (f",{frame + 1}" if frame else "")
    return [part for part in re.split(r"[/\\]", name.casefold()) if part not in ("", ".", "..")]


def _rows_by_file(keys: list[str], images: list[str]) -> list[list[int]]:
    """The rows that share the longest ending with each image's path, if that is all of one."""
    endings = [_parts(key)[::-1] for key in keys]
    candidates = []
    for image in images:
        own = _parts(os.path.abspath(image))[::-1]
        shared = [sum(takewhile(bool, map(eq, own, ending))) for ending in endings]
        most = max(shared)
        rows = [row for row, length in enumerate(shared) if length == most > 0]
        # A table from another machine has other folders, but one subject is not another.
        candidates.append([row for row in rows if _same_subject(keys[row], image)])
    return candidates


def _bids_id(path: str) -> str | None:
    found = re.findall(r"(?<![^\W_])sub-([^\W_]+)", path, re.IGNORECASE)
    return plain_id(found[-1]) if found else None


def _same_subject(key: str, image: str) -> bool:
    return None in (ids := (_bids_id(key), _bids_id(image))) or ids[0] == ids[1]


def _rows_by_id(keys: list[str], images: list[str]) -> list[list[int]]:
    """By each path's ``sub-`` label; without one, by a word that tells the paths apart."""
    ids = [plain_id(key) for key in keys]
    words = [_words(image) for image in images]
    common = set.intersection(*words)
    labels = [_bids_id(image) for image in images]
    if len(set(labels)) == 1:  # A folder above them all, whose name happens to begin so.
        labels = [None] * len(images)
    candidates = []
    for label, own in zip(labels, words, strict=True):
        known = own - common if label is None or label not in ids else {label}
        if label is not None:  # Such as sub-pilot_01: the id must still begin with the label.
            known = {
                word
                for word in known
                if word.startswith(label) and not word[len(label) :][:1].isalnum()
            }
        candidates.append([row for row, own_id in enumerate(ids) if own_id in known])
    return candidates


def _words(image: str) -> set[str]:
    """Every run of whole words in a path. A volume's number in a stack is no id."""
    words = set()
    for part in _parts(split_frame(image)[0]):
        pieces = re.split(r"([\W_]+)", part)
        spans = ((a, b) for a in range(0, len(pieces), 2) for b in range(a + 1, len(pieces) + 1, 2))
        words |= {plain_id("".join(pieces[a:b])) for a, b in spans}
        words |= {plain_id(n) for n in re.findall(r"(?<![a-z])(?:s|sub|subj|subject)(\d+)", part)}
    return words
