"""Match the rows of a table to the images: by file name, by id, or failing both by position."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import groupby

from ..errors import InputError, listing
from ..filenames import Format, format_of, natural_order, split_frame
from .path_ids import (
    Candidates,
    PathWords,
    by_file,
    by_id,
    looks_like_path,
    plain_id,
    subject_labels,
)
from .table import ID_NAME, MISSING, ROW_LABEL, Table, fold, is_number

FILE_COLUMNS = ("image", "file", "filename", "file_name", "path", "effects_map_path")
# Values alone cannot tell the subjects 1 to n from their ranks, so these names break the tie.
_LIKE_AN_ID = re.compile(
    r"(^|[\W_])([a-z]?id|vpn?|case|code|pp|ppt|ptid)$"
    r"|subj|participant|proband|patient|person|record|teilnehmer|sujet|volunteer|animal"
)
_LIKE_A_COVARIATE = re.compile(
    r"score|order|rank|trial|rating|dose|sequence|position|duration|severity"
    r"|(^|[\W_])(age|iq|years?|months?|weeks?|days?|time|level|count|total|group)($|[\W_])"
)

_FEWEST_IDS = 3
# Numbers this large do not turn up in every path by chance.
_LARGE_NUMBER = 100
# A column with a covariate's name may still be an id if its numbers are as large as this.
_LARGER_THAN_A_COVARIATE = 1000


@dataclass(frozen=True)
class Pairing:
    """For each image, the position of its row."""

    rows: list[int]
    id_column: str | None
    file_column: str | None
    notes: list[str]
    warnings: list[str]


def pair_rows(
    table: Table,
    images: list[str],
    allow_extra_rows: bool,
    subject: str | None = None,
    blocks: str | None = None,
) -> Pairing:
    """Match rows to images by file name, else by id, and only without either by position.

    ``subject`` and ``blocks`` are the columns that the user named as such.
    """
    if blocks is not None and blocks not in (subject, declared_id(table)):
        table = replace(table, cells=table.cells.drop(columns=blocks))
    id_column = declared_id(table)
    match = _file_match(table, images, id_column is not None)
    if match is not None:
        return _pair_by_file(table, match, images, id_column, allow_extra_rows)
    search = find_id(table, images)
    if subject is not None and not (search.match and search.match.complete):
        by_subject = by_id(table, subject, PathWords(images))
        search = IdSearch(by_subject, []) if any(by_subject.rows) or not search.match else search
    match = search.match
    if match is None or _only_says_whose(table, match, images, subject):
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
    """Match by file name, and look for an id too, which shows who has several images."""
    rows, warnings = _matched_rows(table, match, images, allow_extra_rows)
    if declared is not None:
        _check_ids_agree(table, declared, images, rows)
        return Pairing(rows, declared, match.column, [], warnings)
    evident = evident_id(table, images, rows, match.column)
    if evident is None:
        return Pairing(rows, None, match.column, [], warnings + _id_hints(table, images))
    note = f"{table.name}: the column {evident} was taken as the id."
    return Pairing(rows, evident, match.column, [note], warnings)


def _only_says_whose(
    table: Table, match: Candidates, images: list[str], subject: str | None
) -> bool:
    """Tell whether a column of ids is there to pair images whose names do not hold them."""
    if any(match.rows):
        return False
    if match.column == subject:
        return True
    is_nameless = not any(PathWords(images).own_words)
    return _repeats(table, match.column) and (
        is_nameless or match.column != table.find("participant_id")
    )


def _repeats(table: Table, column: str) -> bool:
    return bool(table.cells[column].map(plain_id).duplicated().any())


def _file_match(table: Table, images: list[str], has_ids: bool) -> Candidates | None:
    """Match by the column that names these images, and not others such as anatomies."""
    columns = [name for name, cells in table.cells.items() if all(map(looks_like_path, cells))]
    named = table.find(*FILE_COLUMNS)
    names = dict.fromkeys([*filter(None, [named]), *columns])
    matches = [by_file(table, name, images) for name in names]
    if fitting := [match for match in matches if any(match.rows)]:
        return fitting[0] if fitting[0].column == named else _likeliest(table, fitting, images)
    # A date or a ratio has a slash too, so without a match only a suffix shows a column of files.
    misfits = [
        match
        for match in matches
        if match.column == named or _names_images(table.cells[match.column], images)
    ]
    if has_ids or not misfits or find_id(table, images).match:
        return None
    # With no id to go by either, the file column's misfits make the clearest message.
    return misfits[0]


def _likeliest(table: Table, fitting: list[Candidates], images: list[str]) -> Candidates | None:
    """Choose among columns that have the images' names, of which one may be each twin's."""
    of_images = [match for match in fitting if _names_images(table.cells[match.column], images)]
    if not of_images and (by_ids := find_id(table, images).match) and by_ids.complete:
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
) -> tuple[list[int], list[str]]:
    """Return each image's row, and a warning about the rows that are left over."""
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
    # Without its ids, a table would lose its pairs.
    unmatch = (
        f"give --subject {column}" if _repeats(table, column) else f"remove the column {column}"
    )
    if not all(map(os.path.isabs, images)):
        raise InputError(
            f"{table.name} has the column {column}, but images in memory have no file names to "
            "match it to. Give paths, or put the rows in the images' order and "
            f"{unmatch}."
        )
    if unmatched := [image for image, rows in zip(images, candidates, strict=True) if not rows]:
        used = set().union(*candidates)
        unused = [key for row, key in enumerate(keys) if row not in used]
        hint = f" (unused: {listing(unused, most=5)})" if unused else ""
        raise InputError(
            f"{table.name}: no {column} matches {listing(unmatched, most=5)}{hint}. Add or correct "
            f"the rows, add a column of file names, or {unmatch} to match by position."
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
        sharing = listing(
            image for image, matched in zip(images, rows, strict=True) if matched == row
        )
        raise InputError(f"{table.name}: the {column} {keys[row]} matches {sharing}. {fix}")
    return rows


class _Trust(IntEnum):
    """How sure it is that a column which matches the files is their id."""

    COVARIATE = 0
    ROW_NUMBERS = 1
    SMALL_NUMBERS = 2
    BARE_ID = 3
    TELLING = 4
    DECLARED = 5


@dataclass(frozen=True)
class IdSearch:
    """The column to match by or, if there is none, the doubts about going by position."""

    match: Candidates | None
    warnings: list[str]


def declared_id(table: Table) -> str | None:
    """Return the column that is called an id, or is written as BIDS writes them."""
    in_bids_form = [
        name for name, cells in table.cells.items() if cells.str.fullmatch(r"(?i)sub-[\w+-]+").all()
    ]
    named = [name for name in table.cells if ID_NAME.fullmatch(fold(name))]
    # A bare "id" is the likeliest to be a mere row count.
    named.sort(key=lambda name: fold(name) == "id")
    file_column = table.find(*FILE_COLUMNS)
    not_files = [name for name in in_bids_form if name != file_column]
    wanted = [table.find("participant_id"), *not_files, *named]
    return next(filter(None, wanted), None)


def find_id(table: Table, images: list[str]) -> IdSearch:
    """Return the most trusted of the columns whose values match the images' paths."""
    paths = PathWords(images)
    declared = declared_id(table)
    names = [name for name in table.cells if name == declared or _could_be_ids(table, name)]
    matches = {name: by_id(table, name, paths) for name in names}
    trust = {name: _trust(table, name, declared, len(images)) for name in names}
    complete = [name for name in names if matches[name].complete]
    complete.sort(key=lambda name: (trust[name], table.cells[name].nunique()), reverse=True)
    best = complete[0] if complete else None
    if declared is not None:
        # A declared id gives way only if it does not fit and another column plainly does.
        fits = trust[declared] == _Trust.DECLARED and any(matches[declared].rows)
        if fits or best is None or trust[best] < _Trust.TELLING:
            best = declared
    elif best is None or not _is_usable(matches[best], trust[best], len(table.cells)):
        return _without_an_id(table, paths, matches, trust)
    match = matches[best]
    notes = list(match.notes)
    warnings = list(match.warnings)
    used = f"{table.name}: rows were matched to images by the column {best}"
    if trust[best] < _Trust.BARE_ID:
        warnings.append(
            f"{used}, whose numbers are those in the paths. If it is their id, name it "
            "participant_id; if it is not, add a participant_id column."
        )
    elif best != declared:
        notes.insert(0, f"{used}, whose values are in the paths.")
    for other in complete:
        if trust[other] < _Trust.SMALL_NUMBERS or matches[other].rows == match.rows:
            continue
        clash = f"the columns {best} and {other} both match the images' paths, but differently"
        if trust[other] == trust[best]:
            raise InputError(f"{table.name}: {clash}. Name the right one participant_id.")
        warnings.append(
            f"{table.name}: {clash}. {best} was used; if {other} is the id, remove {best}."
        )
    return IdSearch(replace(match, notes=notes, warnings=warnings), [])


def evident_id(table: Table, images: list[str], rows: list[int], file_column: str) -> str | None:
    """Find the column that is plainly an id of the images, whose ``rows`` are settled."""
    paths = PathWords(images)
    for name in table.cells:
        if name == file_column or not _could_be_ids(table, name):
            continue
        # Of the columns that repeat, a condition is in the paths just as a participant is.
        if table.cells[name].duplicated().any() and not _LIKE_AN_ID.search(fold(name)):
            continue
        if _trust(table, name, None, len(images)) == _Trust.TELLING:
            found = by_id(table, name, paths).rows
            if all(row in candidates for row, candidates in zip(rows, found, strict=True)):
                return name
    return None


def _could_be_ids(table: Table, name: str) -> bool:
    """Tell whether a column holds neither measurements with decimals nor a few groups."""
    counts = Counter(plain_id(c) for c in table.cells[name] if c.casefold() not in MISSING)
    if len(counts) < _FEWEST_IDS or any(
        is_number(value) and not value.isdecimal() for value in counts
    ):
        return False
    # A group has more members than there are groups; a participant seldom has so many images.
    most_images_each = min(max(len(counts), 12), 100)
    return max(counts.values()) <= most_images_each


def _numbers(table: Table, name: str) -> list[int]:
    """Return the column's whole numbers, or none if it has text."""
    values = [plain_id(cell) for cell in table.cells[name] if cell.casefold() not in MISSING]
    return [int(value) for value in values] if all(v.isdecimal() for v in values) else []


def _trust(table: Table, name: str, declared: str | None, n_images: int) -> _Trust:
    folded = fold(name)
    numbers = set(_numbers(table, name))
    if folded == "id" and numbers:
        return _Trust.BARE_ID
    if name == declared:
        return _Trust.DECLARED
    like_a_covariate = _LIKE_A_COVARIATE.search(folded) and not folded.endswith("id")
    repeats = table.cells[name].duplicated().any()
    if like_a_covariate and (repeats or (numbers and min(numbers) < _LARGER_THAN_A_COVARIATE)):
        return _Trust.COVARIATE
    if not numbers or min(numbers) >= _LARGE_NUMBER or _LIKE_AN_ID.search(folded):
        return _Trust.TELLING
    if name == ROW_LABEL:
        return _Trust.ROW_NUMBERS
    # A count has few gaps, and a long column holds any few small numbers by chance.
    has_gaps = max(numbers) - min(numbers) >= 1.5 * len(numbers)
    return _Trust.TELLING if has_gaps and len(numbers) == n_images else _Trust.SMALL_NUMBERS


def _is_usable(match: Candidates, trust: _Trust, n_rows: int) -> bool:
    """Tell whether to match by a column. Small numbers stay a covariate if position agrees."""
    if trust >= _Trust.BARE_ID:
        return True
    same_pairs = n_rows == len(match.rows) and not _misplaced(match.rows)
    return trust != _Trust.COVARIATE and not same_pairs


def _misplaced(found: list[list[int]]) -> list[int]:
    """Return the images that match some row, but not the one at their position."""
    return [image for image, rows in enumerate(found) if rows and image not in rows]


def _without_an_id(
    table: Table, paths: PathWords, matches: dict[str, Candidates], trust: dict[str, _Trust]
) -> IdSearch:
    """Refuse by an id that fits most images; else say what speaks against their position."""
    images = paths.images
    warnings = []
    if not all(map(os.path.isabs, images)) or not any(paths.own_words):
        return IdSearch(None, [])
    start = f"{table.name}: rows were matched to images by position, but the column"
    for name, cells in table.cells.items():
        if name not in matches:
            warnings += _contradicted_groups(table, name, paths, start)
            continue
        match = matches[name]
        numbers = _numbers(table, name)
        misfits = [image for image, rows in zip(images, match.rows, strict=True) if not rows]
        fits_most = len(misfits) < len(images) / 2
        distinct = cells.nunique() >= 0.9 * len(cells)
        like_an_id = trust[name] == _Trust.TELLING and bool(_LIKE_AN_ID.search(fold(name)))
        all_large = min(numbers, default=0) >= _LARGE_NUMBER
        distinct_text = distinct and not numbers
        telling = trust[name] == _Trust.TELLING and (like_an_id or all_large or distinct_text)
        position_fails = _misplaced(match.rows) or len(cells) != len(images)
        if fits_most and telling and position_fails:
            # Matching by this column goes on to name the images that it lacks.
            return IdSearch(match, [])
        if match.complete:
            if _misplaced(match.rows) or trust[name] == _Trust.SMALL_NUMBERS:
                warnings.append(
                    f"{start} {name} has the numbers in the paths and is not taken as their id. "
                    "If it is, rename it to participant_id."
                )
        elif trust[name] < _Trust.SMALL_NUMBERS:
            continue
        elif fits_most and (telling or distinct):
            but = f" except {listing(misfits, most=3)}" if misfits else ", some of them twice"
            warnings.append(
                f"{start} {name} matches all the images{but}. If it is their id, correct it and "
                "rename it to participant_id."
            )
        elif distinct and (like_an_id or (not numbers and cells.str.contains(r"\d").all())):
            warnings.append(
                f"{start} {name} looks like an id and does not match the paths. Check the order in "
                "design.tsv, or add a column of file names."
            )
        else:
            warnings += _contradicted_groups(table, name, paths, start)
    return IdSearch(None, warnings)


def _contradicted_groups(table: Table, name: str, paths: PathWords, start: str) -> list[str]:
    """Warn of such as a control's row at the position of patients/s01.nii."""
    values = [plain_id(cell) for cell in table.cells[name]]
    if len(values) != len(paths.images) or any(map(is_number, values)):
        return []
    levels = set(values)
    named = [levels & words for words in paths.own_words]
    wrong = [
        image
        for image, value, in_path in zip(paths.images, values, named, strict=True)
        if value not in in_path
    ]
    if not wrong or not all(named):
        return []
    return [
        f"{start} {name} then contradicts the paths of {listing(wrong, most=3)}. Put the rows in "
        "the images' order, or add a column of file names."
    ]


def position_messages(design_name: str, images: list[str]) -> tuple[list[str], list[str]]:
    """Note that rows go by position, and warn if the images' order is in doubt."""
    notes = [f"{design_name}: rows were matched to images by position. Check design.tsv."]
    # Images in memory have no paths that could have been sorted.
    if not all(map(os.path.isabs, images)):
        return notes, []
    files = list(dict.fromkeys(split_frame(image)[0] for image in images))
    # Nor were the named maps of one file, as in thickness.gii#sub-01.
    if len({file.partition(".gii#")[0].partition(".nii#")[0] for file in files}) == 1:
        return notes, []
    doubt = _sorting_doubt(files) or _folder_doubt(files)
    if doubt is None:
        return notes, []
    return notes, [
        f"{design_name}: rows were matched to images by position, but the images' order is in "
        f"doubt: {doubt}. Check in design.tsv that each image has its own row. If not, list the "
        "images in the rows' order in a .txt file, and give that."
    ]


def _sorting_doubt(files: list[str]) -> str | None:
    """Say if the files are sorted, and another usual sort would order them otherwise."""
    # Each of several patterns, as in "patients/* controls/*", is sorted on its own.
    patterns = [list(run) for _, run in groupby(files, _without_numbers)]
    for groups in ([files], patterns):
        natural = _each_sorted(groups, natural_order)
        shells = [_each_sorted(groups, str), _each_sorted(groups, _dictionary_order)]
        if files not in (natural, *shells):
            continue
        for other in (natural, *shells):
            if other != files:
                place = next(n for n, file in enumerate(files) if file != other[n])
                root = os.path.commonpath(files)
                used = os.path.relpath(files[place], root)
                rival = os.path.relpath(other[place], root)
                return (
                    f"a shell and a quoted pattern can sort these names differently, so that row "
                    f"{place + 1} went to {used} and could be meant for {rival}"
                )
    return None


def _folder_doubt(files: list[str]) -> str | None:
    """Say if sorting by folder has broken up one series of numbered names."""
    names = [os.path.basename(file) for file in files]
    folders = list(dict.fromkeys(map(os.path.dirname, files)))
    one_series = len(set(names)) == len(names) and len(set(map(_without_numbers, names))) == 1
    grouped = 1 < len(folders) <= len(files) / 2 and files == sorted(files, key=natural_order)
    if not (one_series and grouped) or names == sorted(names, key=natural_order):
        return None
    return (
        f"they come folder by folder ({listing(map(os.path.basename, folders), most=3)}), not in "
        "the order of the numbers in their names"
    )


def _each_sorted(groups: list[list[str]], key: Callable[[str], str | list[str | int]]) -> list[str]:
    return [file for group in groups for file in sorted(group, key=key)]


def _without_numbers(path: str) -> str:
    return re.sub(r"\d+", "0", path)


def _dictionary_order(path: str) -> str:
    """Return a key that sorts as a shell does in many locales: blind to case and punctuation."""
    return re.sub(r"[\W_]", "", path).casefold()
