"""Match the rows of a table to the images: by file name, by id, or failing both by position."""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..doubts import Doubt
from ..errors import InputError, listing, private
from ..summary import Summary, merge
from ..utils.filenames import Format, format_of, split_frame
from .path_ids import Candidates, PathWords, looks_like_path, plain_id
from .table import ID_NAME, ROW_LABEL, Table, fold, is_missing, is_number

FILE_COLUMNS = ("image", "file", "filename", "file_name", "path", "effects_map_path")
_FEWEST_IDS = 3


@dataclass(frozen=True)
class Pairing:
    """For each image, the position of its row."""

    rows: list[int]
    id_column: str | None
    file_column: str | None
    summary: Summary
    is_by_position: bool = False


def pair_rows(
    table: Table,
    images: list[str],
    allow_extra_rows: bool,
    subject: str | None = None,
    blocks: str | None = None,
    covariates: Collection[str] = (),
) -> Pairing:
    """Match rows to images by file name, else by id, and only without either by position.

    ``subject`` and ``blocks`` are the columns that the user named as such, and ``covariates`` are
    those in the formula or a contrast.
    """
    declared = declared_id(table)
    if blocks is not None and blocks not in (subject, declared):
        table = replace(table, cells=table.cells.drop(columns=blocks))
    paths = PathWords(images)
    if by_files := _file_match(table, paths, covariates):
        rows, summary = _matched_rows(table, by_files, images, allow_extra_rows)
        if declared is not None:
            _check_ids_agree(table, declared, paths, rows)
            return Pairing(rows, declared, by_files.column, summary)
        evident = _evident_id(table, paths, rows, [*covariates, by_files.column])
        notes = [f"{table.name}: the column {evident} was taken as the id."] if evident else []
        return Pairing(rows, evident, by_files.column, merge(summary, {"notes": notes}))

    match = _id_match(table, paths, covariates, subject)
    if match and not any(match.rows):
        # A column of ids may be there only to pair images whose names do not hold them.
        should_be_in_paths = any(paths.own) and match.column == table.find("participant_id")
        if match.column == subject or (_repeats(table, match.column) and not should_be_in_paths):
            match = None
    if match is None:
        if len(table.cells) != len(images):
            raise InputError(
                f"{table.name} has {len(table.cells)} rows for {len(images)} images. Give one row "
                "per image, or add a participant_id column."
            )
        doubts = _check_positions(table, paths, covariates)
        return Pairing(list(range(len(images))), declared, None, doubts, is_by_position=True)
    rows, summary = _matched_rows(table, match, images, allow_extra_rows)
    if match.column not in (declared, subject):
        note = f"{table.name}: rows were matched to images by the column {match.column}."
        summary = merge({"notes": [note]}, summary)
    # Beside a participant's id, the column that matches, such as a scan's code, names the file.
    id_column = declared or match.column
    return Pairing(rows, id_column, None if match.column == id_column else match.column, summary)


def _repeats(table: Table, column: str) -> bool:
    return bool(table.cells[column].map(plain_id).duplicated().any())


def _file_match(table: Table, paths: PathWords, covariates: Collection[str]) -> Candidates | None:
    """Match by the column that names these images, and not others such as anatomies."""
    named = table.find(*FILE_COLUMNS)
    matches = [paths.by_file(table, named)] if named else []
    for name, cells in table.cells.items():
        if name != named and all(map(looks_like_path, cells)):
            matches.append(paths.by_file(table, name))
    if fitting := [match for match in matches if any(match.rows)]:
        return fitting[0] if fitting[0].column == named else _likeliest(table, fitting, paths)
    # A date or a ratio has a slash too, so without a match only a suffix shows a column of files.
    for match in matches:
        if match.column == named or _names_images(table.cells[match.column], paths.images):
            # With no id to go by either, the file column's misfits make the clearest message.
            return None if _id_match(table, paths, covariates) else match
    return None


def _likeliest(table: Table, fitting: list[Candidates], paths: PathWords) -> Candidates | None:
    """Choose among columns that have the images' names, of which one may be each twin's."""
    of_images = [one for one in fitting if _names_images(table.cells[one.column], paths.images)]
    if not of_images and (by_ids := _id_match(table, paths, ())) and by_ids.complete:
        return next((match for match in fitting if match.rows == by_ids.rows), None)
    complete = [match for match in of_images or fitting if match.complete]
    for other in complete[1:]:
        if other.rows != complete[0].rows:
            raise InputError(
                f"{table.name}: the columns {complete[0].column} and {other.column} both name the "
                "images, but in different rows. Name the right one file."
            )
    return (complete or of_images or fitting)[0]


def _names_images(cells: Iterable[str], images: list[str]) -> bool:
    """Tell whether each cell has the suffix of a usual volume, or of these images."""
    formats = {Format.NIFTI, Format.ANALYZE, format_of(split_frame(images[0])[0])} - {None}
    return all(format_of(split_frame(cell)[0]) in formats for cell in cells)


def _matched_rows(
    table: Table, match: Candidates, images: list[str], allow_extra_rows: bool
) -> tuple[list[int], Summary]:
    """Return each image's row, and say which rows are left over."""
    column = match.column
    table.check_filled(column)
    rows = _one_row_each(table, match, images)
    extra = np.delete(table.cells[column].to_numpy(), rows).tolist()
    if not extra:
        return rows, {"warnings": []}
    start = f"{table.name}: no image matches the {column}"
    named = listing(extra, most=30)
    if not allow_extra_rows:
        raise InputError(
            f"{start} {named}. Add the images, remove the rows, or use --allow-extra-rows."
        )
    return rows, {"warnings": [f"{start} of some rows {private(named)}. Those rows were left out."]}


def _check_ids_agree(table: Table, column: str, paths: PathWords, rows: list[int]) -> None:
    ids = table.cells[column].iloc[rows]
    # A table may use other ids than the paths do. Only the same ids can contradict them.
    if set(paths.labels) == set(ids.map(plain_id)):
        for image, label, (line, who) in zip(paths.images, paths.labels, ids.items(), strict=True):
            if label != plain_id(who):
                conflict = f"row {line} gives {image} the {column} {who}"
                raise InputError(f"{table.name}: {conflict}. Correct one of them.")


def _one_row_each(table: Table, match: Candidates, images: list[str]) -> list[int]:
    column, candidates = match.column, match.rows
    keys = table.cells[column].tolist()
    lines = table.cells.index
    # Without its ids, a table would lose its pairs.
    unmatch = "give --subject" if _repeats(table, column) else "remove the column"
    if not all(map(os.path.isabs, images)):
        raise InputError(
            f"{table.name} has the column {column}, but images in memory have no file names to "
            f"match it to. Give paths, or put the rows in the images' order and {unmatch} {column}."
        )
    if unmatched := [image for image, rows in zip(images, candidates, strict=True) if not rows]:
        used = set().union(*candidates)
        unused = [key for row, key in enumerate(keys) if row not in used]
        hint = f" (unused: {listing(unused, most=5)})" if unused else ""
        raise InputError(
            f"{table.name}: no {column} matches {listing(unmatched, most=5)}{hint}. Add or correct "
            f"the rows, add a column of file names, or {unmatch} {column} to match by position."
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


def declared_id(table: Table) -> str | None:
    """Return the column that is called an id, or is written as BIDS writes them."""
    if column := table.find("participant_id"):
        return column
    for name, cells in table.cells.items():
        if cells.str.fullmatch(r"(?i)sub-[\w+-]+").all() and name != table.find(*FILE_COLUMNS):
            return name
    named = [name for name in table.cells if ID_NAME.fullmatch(fold(name))]
    # A bare "id" is the likeliest to be a mere row count.
    return min(named, key=lambda name: fold(name) == "id", default=None)


def _id_match(
    table: Table, paths: PathWords, covariates: Collection[str], subject: str | None = None
) -> Candidates | None:
    """Match by the stated id, or else by the one column that the paths name one to one."""
    stated = [paths.by_id(table, name) for name in (subject, declared_id(table)) if name]
    own = next((match for match in stated if any(match.rows)), None)
    # A bare "id" may only count the rows, so it outranks no other column.
    is_count = own and own.column != subject and fold(own.column) == "id"
    is_sure = own is not None and not (is_count and table.counts_rows(own.column))
    if own and own.complete and is_sure:
        return own
    names = [name for name in _possible_ids(table, covariates) if name != ROW_LABEL or not own]
    matches = (paths.by_id(table, name) for name in names)
    complete = [match for match in matches if match.complete]
    if own and is_sure:
        # Another column may settle what the id leaves open, but not overrule it.
        for match in complete:
            if all(row in possible for (row,), possible in zip(match.rows, own.rows, strict=True)):
                return match
        return own
    usable = [match for match in complete if not _may_be_ranks(table, match.column)]
    for other in complete if usable else []:
        if other.rows != usable[0].rows and other.column != ROW_LABEL:
            raise InputError(
                f"{table.name}: the columns {usable[0].column} and {other.column} both match the "
                "images' paths, but differently. Give the right one as --subject."
            )
    return next(iter(usable + stated), None)


def _may_be_ranks(table: Table, name: str) -> bool:
    """Values alone cannot tell the subjects 1 to n from their ranks, so the name must."""
    return table.counts_rows(name) and not re.search(r"(?i:(^|[\W_])id$)|ID$", name)


def _evident_id(
    table: Table, paths: PathWords, rows: list[int], passed_over: Collection[str]
) -> str | None:
    """Find a column that names the person in each path, once the ``rows`` are settled."""
    for name in _possible_ids(table, passed_over):
        if _may_be_ranks(table, name):
            continue
        counts = table.cells[name].value_counts()
        # Of the columns that repeat, a site or a family may be in the paths as a person is.
        if counts.max() > 1 and (all(paths.labels) or len(counts) <= 1.5 * counts.max()):
            continue
        found = paths.rows_named(table.cells[name])
        if all(row in named for row, named in zip(rows, found, strict=True)):
            return name
    return None


def _possible_ids(table: Table, covariates: Collection[str]) -> list[str]:
    """List the columns that hold no measurements or groups, the most varied first."""
    n_values = {}
    for name, cells in table.cells.items():
        counts = Counter(plain_id(cell) for cell in cells if not is_missing(cell))
        has_decimals = any(is_number(value) and not value.isdecimal() for value in counts)
        if len(counts) < _FEWEST_IDS or has_decimals or max(counts.values()) > max(len(counts), 12):
            continue
        if name not in covariates or not cells.is_unique:
            n_values[name] = len(counts)
    return sorted(n_values, key=n_values.__getitem__, reverse=True)


def _check_positions(table: Table, paths: PathWords, covariates: Collection[str]) -> Summary:
    """Doubt the order if a column's ids or groups are in the paths, but of other rows' images."""
    for name, cells in table.cells.items():
        are_numbers = all(map(is_number, cells))
        are_distinct = cells.nunique() >= 0.9 * len(cells)
        if are_numbers and (name in covariates or not are_distinct):
            continue
        found = paths.rows_named(cells)
        if not are_numbers and not any(found):
            found = paths.rows_within_words(cells)
        if are_distinct and not any(found):
            found = paths.rows_named(cells.str.replace(r"\D+", " ", regex=True))
        # A group must be in every path. So must row numbers, most of which match by chance.
        needed = len(found) / 2 if are_distinct and name != ROW_LABEL else len(found) - 1
        wrong = [paths.images[n] for n, rows in enumerate(found) if rows and n not in rows]
        if wrong and sum(map(bool, found)) > needed:
            as_id = f"give --subject {name} if it is their id, " if are_distinct else ""
            return Doubt.ROW_ORDER.raised(
                f"{table.name}: by position, the column {name} contradicts the paths of "
                f"{listing(wrong, most=3)}. Put the rows in the images' order, {as_id}or add a "
                "column of file names."
            )
    return {}
