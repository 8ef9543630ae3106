"""The columns of row numbers and row names that pandas and R add to a table."""

import re
from itertools import takewhile

import pandas as pd

from ..design.cells import MISSING
from ..design.table import ROW_LABEL
from ..errors import listing

# What pandas and readr call a column that has no name.
_UNNAMED = re.compile(r"Unnamed: \d+(\.\d+)*|Unnamed\.\.\d+(\.\d+)*|\.\.\.\d+|row_label")
# Those of these names that stand for a file's first column.
_FIRST = re.compile(r"Unnamed(: |\.\.)0(\.\d+)*|\.\.\.1|row_label")
# What pandas' reset_index and R's read.csv call the old row labels.
_RESET_INDEX = re.compile(r"index|level_\d+")
_READ_CSV = re.compile(r"X(\.\d+)?")


def set_aside(cells: pd.DataFrame, table: str) -> tuple[pd.DataFrame, list[str], list[str]]:
    """The cells with at most one such column, named row_label, then notes and warnings."""
    empty = [name for name in cells if _UNNAMED.fullmatch(name) and _is_empty(cells[name])]
    cells = cells.drop(columns=empty)
    # The last column is never a row label: there would be nothing left to model.
    leading = list(takewhile(lambda name: _labels_rows(name, cells[name]), cells.columns[:-1]))
    further = [name for name in cells.columns[len(leading) :] if _UNNAMED.fullmatch(name)]
    warnings = []
    if lost := [name for name in further if not _FIRST.fullmatch(name)]:
        warnings.append(
            f"{table}: the column {listing(lost)} has no name of its own and is not modelled. "
            "To model it, name it."
        )
    # Rising numbers under X that are too large to be sure of.
    first_kept = cells.columns[len(leading) : -1][:1]
    for name in first_kept:
        numbers = _distinct_numbers(cells[name])
        if _READ_CSV.fullmatch(name) and numbers and numbers == sorted(numbers):
            warnings.append(
                f"{table}: the column {name} may be R's row numbers. If it is, remove it; if not, "
                "rename it."
            )
    found = leading + [name for name in further if name not in lost]
    if not found:
        return cells.drop(columns=lost), [], warnings
    # A plain count says no more than the rows' order does.
    useful = [name for name in found if not (_UNNAMED.fullmatch(name) and _counts(cells[name]))]
    # Text is the likeliest to be the subjects' ids.
    useful.sort(key=lambda name: cells[name].str.isdecimal().all())
    kept = [ROW_LABEL] if ROW_LABEL in found else useful[:1]
    dropped = [name for name in found + lost if name not in kept]
    cells = cells.drop(columns=dropped).rename(columns=dict.fromkeys(kept, ROW_LABEL))
    if found == [ROW_LABEL]:
        return cells, [], warnings
    shown = ["the unnamed first column" if _FIRST.fullmatch(name) else name for name in found]
    note = f"{table}: row labels ({listing(dict.fromkeys(shown))}) are not modelled."
    if kept:
        note += f" A formula can name them as {ROW_LABEL}."
    return cells, [note], warnings


def _labels_rows(name: str, column: pd.Series) -> bool:
    if _UNNAMED.fullmatch(name):
        return True
    numbers = _distinct_numbers(column)
    if _RESET_INDEX.fullmatch(name):
        # Tables that were joined end to end count from 0 several times.
        restarts = column.str.isdecimal().all() and {"0", "1", "2"} <= set(column)
        return bool(numbers or restarts)
    # X is also a fair name for a covariate, so its values must be as small as row numbers.
    is_small = bool(numbers) and min(numbers) <= 5 and max(numbers) <= 3 * len(numbers)
    return is_small and bool(_READ_CSV.fullmatch(name))


def _distinct_numbers(column: pd.Series) -> list[int]:
    """The cells if they are whole numbers that all differ, else nothing."""
    if column.is_unique and all(cell.isdecimal() for cell in column):
        return [int(cell) for cell in column]
    return []


def _counts(column: pd.Series) -> bool:
    from_zero = list(range(len(column)))
    from_one = list(range(1, len(column) + 1))
    return _distinct_numbers(column) in (from_zero, from_one)


def _is_empty(column: pd.Series) -> bool:
    return all(cell.casefold() in MISSING for cell in column)
