"""Which column of a table says whose row it is: by its name, or by what its values match."""

import os
import re
from collections import Counter
from dataclasses import dataclass, replace
from enum import IntEnum

from ..errors import InputError, listing
from .candidate_rows import Candidates, by_id
from .cells import MISSING, fold, is_number
from .path_words import PathWords, plain_id
from .table import ROW_LABEL, Table

FILE_COLUMNS = ("image", "file", "filename", "file_name", "path", "effects_map_path")
_ID_NAME = re.compile(r"(participant|subject|subj|sub)[_-]?(id|label|code|number|nr|no)?|p?id")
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
    """The column that is called an id, or is written as BIDS writes them."""
    in_bids_form = [
        name for name, cells in table.cells.items() if cells.str.fullmatch(r"(?i)sub-[\w+-]+").all()
    ]
    named = [name for name in table.cells if _ID_NAME.fullmatch(fold(name))]
    # A bare "id" is the likeliest to be a mere row count.
    named.sort(key=lambda name: fold(name) == "id")
    file_column = table.find(*FILE_COLUMNS)
    not_files = [name for name in in_bids_form if name != file_column]
    wanted = [table.find("participant_id"), *not_files, *named]
    return next(filter(None, wanted), None)


def find_id(table: Table, images: list[str]) -> IdSearch:
    """The most trusted of the columns whose values match the images' paths."""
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
    """The column that is plainly an id of the images, whose ``rows`` file names have settled."""
    paths = PathWords(images)
    for name in table.cells:
        if name == file_column or not _could_be_ids(table, name):
            continue
        # Of the columns that repeat, a condition is in the paths just as a participant is.
        if table.cells[name].duplicated().any() and not _LIKE_AN_ID.search(fold(name)):
            continue
        if _trust(table, name, None, len(images)) == _Trust.TELLING:
            found = by_id(table, name, paths).rows
            if all(row in own for row, own in zip(rows, found, strict=True)):
                return name
    return None


def _could_be_ids(table: Table, name: str) -> bool:
    """Not measurements with decimals, nor a few groups."""
    counts = Counter(plain_id(c) for c in table.cells[name] if c.casefold() not in MISSING)
    if len(counts) < _FEWEST_IDS or any(
        is_number(value) and not value.isdecimal() for value in counts
    ):
        return False
    # A group has more members than there are groups; a participant seldom has so many images.
    most_images_each = min(max(len(counts), 12), 100)
    return max(counts.values()) <= most_images_each


def _numbers(table: Table, name: str) -> list[int]:
    """The column's whole numbers, or none if it has text."""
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
    """A column of small numbers stays a covariate where position gives the same pairs."""
    if trust >= _Trust.BARE_ID:
        return True
    same_pairs = n_rows == len(match.rows) and not _misplaced(match.rows)
    return trust != _Trust.COVARIATE and not same_pairs


def _misplaced(found: list[list[int]]) -> list[int]:
    """The images that match some row, but not the one at their position."""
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
    """Such as a row of a control at the position of patients/s01.nii."""
    values = [plain_id(cell) for cell in table.cells[name]]
    if len(values) != len(paths.images) or any(map(is_number, values)):
        return []
    levels = set(values)
    named = [levels & words for words in paths.own_words]
    wrong = [
        image
        for image, value, own in zip(paths.images, values, named, strict=True)
        if value not in own
    ]
    if not wrong or not all(named):
        return []
    return [
        f"{start} {name} then contradicts the paths of {listing(wrong, most=3)}. Put the rows in "
        "the images' order, or add a column of file names."
    ]
