"""Which row of a design table belongs to which image."""

import os
import re
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile
from operator import eq

from ..errors import InputError, listing
from .paths import split_frame
from .tables import MISSING, Table, is_number
from .text import fold, tidy

_ID_NAME = re.compile(
    r"(participant|subject|subj|sub)[_-]?(id|label|code|number|nr|no)?|p?id|row_label"
)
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
    cells, id_column = table.cells, _id_column(table)
    file_column = _file_column(table, images, id_column is not None)
    column, candidates = file_column or id_column, []
    if file_column is not None:
        candidates = _rows_by_file(cells[file_column].tolist(), images)
    elif id_column is not None:
        candidates = _narrowed(_rows_by_id(cells[id_column].tolist(), images), table, images)
        # Such a column may just number the pairs of a paired design, whose files carry no id.
        repeats = cells[id_column].map(plain_id).duplicated().any()
        if repeats and not any(candidates) and id_column != table.find("participant_id"):
            column = None
    if column is None:
        if len(cells) != len(images):
            raise InputError(
                f"{table.name} has {len(cells)} rows for {len(images)} images. Give one row per "
                "image, or add a participant_id column."
            )
        note = f"{table.name}: rows were matched to images by position. Check design.tsv."
        return Pairing(list(range(len(images))), id_column, None, [note], _id_hints(table, images))
    keys = cells[column].tolist()
    if blank := [n for n, key in cells[column].items() if key.casefold() in MISSING]:
        raise InputError(f"{table.name}: row {listing(blank)} has no {column}. Fill it in.")
    rows = _one_row_each(table, column, images, candidates)
    if file_column and id_column:
        _check_ids_agree(table, id_column, images, rows)
    extra = [keys[row] for row in sorted(set(range(len(keys))) - set(rows))]
    message = f"{table.name}: no image matches the {column} {listing(extra, most=30)}."
    if extra and not allow_extra_rows:
        raise InputError(f"{message} Add the images, remove the rows, or use --allow-extra-rows.")
    warnings = [f"{message} Those rows were left out."] if extra else []
    if id_column is None:
        warnings += _id_hints(table, images)
    return Pairing(rows, id_column, file_column, [], warnings)


def plain_id(text: str) -> str:
    """An id without ``sub-``, letter case, or the leading zeros that spreadsheets drop.

    >>> plain_id("Sub-007") == plain_id("7")
    True
    """
    label = tidy(text).casefold().removeprefix("sub-")
    return str(int(label.removesuffix(".0"))) if re.fullmatch(r"\d+(\.0)?", label) else label


def subject_labels(images: list[str]) -> list[str | None]:
    """Each path's ``sub-`` label. One that all share is a folder's above them, and no id."""
    labels = [_bids_id(image) for image in images]
    return labels if len(set(labels)) > 1 else [None] * len(labels)


def _id_column(table: Table) -> str | None:
    in_bids_form = [
        n for n, cells in table.cells.items() if cells.str.fullmatch(r"(?i)sub-[\w-]+").all()
    ]
    named = [name for name in table.cells if _ID_NAME.fullmatch(fold(name))]
    # A bare "id" is the likeliest to be a mere row count.
    named.sort(key=lambda name: fold(name) in ("id", "row_label"))
    wanted = [
        table.find("participant_id"),
        *(n for n in in_bids_form if n != table.find(*_FILE_COLUMNS)),
        *named,
    ]
    return next(filter(None, wanted), None)


def _file_column(table: Table, images: list[str], has_ids: bool) -> str | None:
    """The column that names these images, and not others such as anatomies."""
    columns = [name for name, cells in table.cells.items() if all(map(_EXTENSION.search, cells))]
    columns += filter(None, [table.find(*_FILE_COLUMNS)])
    fitting = [name for name in columns if any(_rows_by_file(table.cells[name].tolist(), images))]
    return next(iter(fitting or ([] if has_ids else columns)), None)


def _narrowed(candidates: list[list[int]], table: Table, images: list[str]) -> list[list[int]]:
    """Among one participant's rows, the one whose condition the path names, as in sub-01_post."""
    if all(len(rows) < 2 for rows in candidates):
        return candidates
    columns, result = table.cells.map(plain_id).to_numpy().T, []
    for image, rows in zip(images, candidates, strict=True):
        words = {word for word in _words(image) if not is_number(word)}
        for values in columns:
            rows = [row for row in rows if values[row] in words] or rows
        result.append(rows)
    return result


def _check_ids_agree(table: Table, column: str, images: list[str], rows: list[int]) -> None:
    ids = table.cells[column].iloc[rows]
    labels = subject_labels(images)
    if set(labels) == set(ids.map(plain_id)):
        for image, label, (line, who) in zip(images, labels, ids.items(), strict=True):
            if label != plain_id(who):
                raise InputError(
                    f"{table.name}: row {line} gives {image} the {column} {who}. Correct one of "
                    "them."
                )


def _id_hints(table: Table, images: list[str]) -> list[str]:
    labels = set(subject_labels(images))
    return [
        f"{table.name}: the column {name} has the images' subject labels but is not taken as their "
        "id. If it is, rename it to participant_id."
        for name, cells in table.cells.items()
        if set(cells.map(plain_id)) == labels
    ]


def _one_row_each(
    table: Table, column: str, images: list[str], candidates: list[list[int]]
) -> list[int]:
    keys, lines = table.cells[column].tolist(), table.cells.index
    if not all(map(os.path.isabs, images)):
        raise InputError(
            f"{table.name} has the column {column}, but images in memory have no file names to "
            "match it to. Give paths, or put the rows in the images' order and remove the column "
            f"{column}."
        )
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
    labels = subject_labels(images)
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
    """Every run of whole words in a path. A place in a stack or a list is no id."""
    words: set[str] = set()
    if not os.path.isabs(image):
        return words
    for part in _parts(split_frame(image)[0]):
        pieces = re.split(r"([\W_]+)", part)
        spans = ((a, b) for a in range(0, len(pieces), 2) for b in range(a + 1, len(pieces) + 1, 2))
        words |= {plain_id("".join(pieces[a:b])) for a, b in spans}
        words |= {plain_id(n) for n in re.findall(r"(?<![a-z])(?:s|sub|subj|subject)(\d+)", part)}
    return words
