"""Which row of a design table belongs to which image."""

import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from ..errors import InputError, listing
from ..filenames import format_of, split_frame
from .candidate_rows import Candidates, by_file
from .cells import MISSING
from .id_columns import FILE_COLUMNS, declared_id, evident_id, find_id
from .path_words import looks_like_path, plain_id, subject_labels
from .position import position_messages
from .table import ROW_LABEL, Table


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
    id_column = declared_id(table)
    match = _file_match(table, images, id_column is not None)
    if match is not None:
        return _pair_by_file(table, match, images, id_column, allow_extra_rows)
    search = find_id(table, images)
    match = search.match
    if match is None or _only_numbers_pairs(table, match):
        if len(table.cells) != len(images):
            raise InputError(
                f"{table.name} has {len(table.cells)} rows for {len(images)} images. Give one row "
                "per image, or add a participant_id column."
            )
        notes, warnings = position_messages(table.name, images)
        return Pairing(list(range(len(images))), id_column, None, notes, search.warnings + warnings)
    rows, warnings = _matched_rows(table, match, images, allow_extra_rows)
    # Beside a participant's id, the column that matches, such as a scan's code, names the file.
    id_column = id_column or match.column
    file_column = None if match.column == id_column else match.column
    return Pairing(rows, id_column, file_column, match.notes, match.warnings + warnings)


def _pair_by_file(
    table: Table, match: Candidates, images: list[str], declared: str | None, allow_extra_rows: bool
) -> Pairing:
    """File names settle the rows, but an id is still needed to see who has several images."""
    rows, warnings = _matched_rows(table, match, images, allow_extra_rows)
    if declared is not None:
        _check_ids_agree(table, declared, images, rows)
        return Pairing(rows, declared, match.column, [], warnings)
    evident = evident_id(table, images, rows, match.column)
    if evident is None:
        return Pairing(rows, None, match.column, [], warnings + _id_hints(table, images))
    note = f"{table.name}: the column {evident} was taken as the id."
    return Pairing(rows, evident, match.column, [note], warnings)


def _only_numbers_pairs(table: Table, match: Candidates) -> bool:
    """A column may just number the pairs of a paired design, whose files carry no id."""
    repeats = table.cells[match.column].map(plain_id).duplicated().any()
    return repeats and not any(match.rows) and match.column != table.find("participant_id")


def _file_match(table: Table, images: list[str], has_ids: bool) -> Candidates | None:
    """By the column that names these images, and not others such as anatomies."""
    columns = [name for name, cells in table.cells.items() if all(map(looks_like_path, cells))]
    named = table.find(*FILE_COLUMNS)
    columns += filter(None, [named])
    matches = [by_file(table, name, images) for name in dict.fromkeys(columns)]
    # A date or a ratio has a slash too, so without a suffix only a match shows a column of files.
    matches = [
        match
        for match in matches
        if any(match.rows) or match.column == named or _has_suffixes(table.cells[match.column])
    ]
    fitting = [match for match in matches if any(match.rows)]
    if fitting or has_ids or not matches:
        return next(iter(fitting), None)
    # With no id to go by either, the file column's misfits make the clearest message.
    return None if find_id(table, images).match else matches[0]


def _has_suffixes(cells: Iterable[str]) -> bool:
    return all(format_of(split_frame(cell)[0]) for cell in cells)


def _matched_rows(
    table: Table, match: Candidates, images: list[str], allow_extra_rows: bool
) -> tuple[list[int], list[str]]:
    """Each image's row, and a warning about the rows that are left over."""
    column = match.column
    keys = table.cells[column].tolist()
    if blank := [n for n, key in table.cells[column].items() if key.casefold() in MISSING]:
        raise InputError(f"{table.name}: row {listing(blank)} has no {column}. Fill it in.")
    rows = _one_row_each(table, column, images, match.rows)
    extra = [keys[row] for row in sorted(set(range(len(keys))) - set(rows))]
    message = f"{table.name}: no image matches the {column} {listing(extra, most=30)}."
    if extra and not allow_extra_rows:
        raise InputError(f"{message} Add the images, remove the rows, or use --allow-extra-rows.")
    return rows, [f"{message} Those rows were left out."] if extra else []


def _check_ids_agree(table: Table, column: str, images: list[str], rows: list[int]) -> None:
    ids = table.cells[column].iloc[rows]
    labels = subject_labels(images)
    # A table may use other ids than the paths do. Only the same ids can contradict them.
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
        if name != ROW_LABEL and set(cells.map(plain_id)) == labels
    ]


def _one_row_each(
    table: Table, column: str, images: list[str], candidates: list[list[int]]
) -> list[int]:
    keys = table.cells[column].tolist()
    lines = table.cells.index
    if not all(map(os.path.isabs, images)):
        raise InputError(
            f"{table.name} has the column {column}, but images in memory have no file names to "
            "match it to. Give paths, or put the rows in the images' order and remove the column "
            f"{column}."
        )
    if unmatched := [image for image, rows in zip(images, candidates, strict=True) if not rows]:
        used = set().union(*candidates)
        unused = [key for row, key in enumerate(keys) if row not in used]
        hint = f" (unused: {listing(unused, most=5)})" if unused else ""
        raise InputError(
            f"{table.name}: no {column} matches {listing(unmatched, most=5)}{hint}. Add or correct "
            f"the rows, add a column of file names, or remove the column {column} to match by "
            "position."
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
