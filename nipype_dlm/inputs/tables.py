"""Read a table as people save it: as text with any separator, a workbook or a DataFrame."""

import csv
import io
import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import takewhile, zip_longest
from typing import NamedTuple

import pandas as pd

from ..design.table import ID_NAME, MISSING, ROW_LABEL, Table, cell_text, fold, is_number, tidy
from ..errors import InputError, listing
from ..files import PathLike, read_bytes
from .text import read_text

#: The cells of each row, by its line in the file.
Rows = dict[int, list[str]]


# How a ZIP file (xlsx) and an OLE file (xls) begin.
_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

# What pandas and readr call a column that has no name.
_UNNAMED = re.compile(r"Unnamed: \d+(\.\d+)*|Unnamed\.\.\d+(\.\d+)*|\.\.\.\d+|row_label")
# Those of these names that stand for a file's first column.
_FIRST = re.compile(r"Unnamed(: |\.\.)0(\.\d+)*|\.\.\.1|row_label")
# What pandas' reset_index and R's read.csv call the old row labels.
_RESET_INDEX = re.compile(r"index|level_\d+")
_READ_CSV = re.compile(r"X(\.\d+)?")


@dataclass(frozen=True)
class Split:
    """A file's rows, and what separated their cells."""

    rows: Rows
    separator: str
    warnings: list[str] = field(default_factory=list)


def split_text(text: str, name: str) -> Split:
    """Find the separator. A header that R left one cell short gets an empty first name."""
    # Excel's way to name the separator, in a first line of its own.
    if declared := re.match(r'"?sep=(.)"?\s*?\n', text):
        rows = _split(text, declared[1], name)
        return Split({n: row for n, row in rows.items() if n > 1}, declared[1])
    # Commas that only ever stand between digits are likelier to mark decimals.
    commas_separate = re.search(r"\D,|,\D", text)
    separators = "\t;,| " if commas_separate else "\t;| ,"
    for separator in separators:
        rows = _split(text, separator, name)
        width = _usual_width(rows)
        if width < 2:
            continue
        if is_matrix(rows):
            return Split(rows, separator)
        if named := _with_row_names(rows, separator, text, name):
            return named
        # The right separator splits most rows alike, the header included.
        alike = [row for row in rows.values() if len(row) == width]
        header_splits = any(not all(map(is_number, row)) for row in alike)
        if header_splits and (separator != " " or len(alike) == len(rows)):
            return Split(rows, separator)
    return Split(_split(text, "\t", name), "\t")


def is_numeric(cell: str) -> bool:
    """Tell whether a cell is a number, with a decimal point or comma."""
    return is_number(cell.replace(",", "."))


def is_matrix(rows: Rows) -> bool:
    """Tell whether there are numbers only, with no header."""
    cells = [cell for row in rows.values() for cell in row if cell.casefold() not in MISSING]
    return bool(cells) and all(map(is_numeric, cells))


def _split(text: str, separator: str, name: str) -> Rows:
    # Comments become empty lines, so that rows keep their line numbers.
    lines = ["\n" if line.startswith("# ") else line for line in io.StringIO(text)]
    if separator == " ":
        lines = [line.strip() + "\n" for line in lines]
    # A lone quotation mark is a character, and must not swallow the rows after it.
    has_lone_quote = sum(line.count('"') for line in lines) % 2
    reader = csv.reader(
        lines,
        delimiter=separator,
        skipinitialspace=True,
        quoting=csv.QUOTE_NONE if has_lone_quote else csv.QUOTE_MINIMAL,
    )
    try:
        rows = {n: [tidy(cell) for cell in row] for n, row in enumerate(reader, 1)}
    except csv.Error as error:
        raise InputError(f"{name} is not a table ({error}). Save it as TSV or CSV.") from None
    return {n: row for n, row in rows.items() if any(row)}


def _usual_width(rows: Rows) -> int:
    widths = Counter(len(row) for row in rows.values())
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _with_row_names(rows: Rows, separator: str, text: str, name: str) -> Split | None:
    """Read a table as R's write.table saves it, if it is one: each row begins with its name."""
    header, *body = rows.values()
    if len(body) < 2 or any(len(row) != len(header) + 1 for row in body):
        return None
    labels = [row[0] for row in body]
    ends_in_separator = not any(row[-1] for row in body)
    if len(set(labels)) < len(labels) or ends_in_separator or not all(header):
        return None
    if _begins_with_header(body):
        return None
    warnings = []
    quoted = all(line.startswith('"') for line in text.splitlines() if line.strip())
    counted = labels == [str(n) for n in range(1, len(labels) + 1)]
    if not quoted and not counted:
        # Decimal commas, or a last column without a name, make the rows longer too.
        numbered = all(label.isdecimal() for label in labels)
        if numbered and separator == "," and len(header) == 1:
            return None
        if not numbered and any(map(is_numeric, labels)):
            return None
        repeats_labels = labels == [row[1] for row in body]
        if (
            not numbered
            and ID_NAME.fullmatch(fold(header[0]).replace(".", "_"))
            and not repeats_labels
        ):
            return None
        if numbered and labels != sorted(labels, key=int):
            warnings.append(
                f"{name}: the header is one name short, so the first column was taken for R's row "
                f"names, and {header[0]} begins with {body[0][1]}. If that is wrong, name every "
                "column."
            )
    return Split(rows | {min(rows): ["", *header]}, separator, warnings)


def _begins_with_header(rows: list[list[str]]) -> bool:
    """Tell whether the first row is unlike the rest, so that a title stands above it."""
    resembles = False
    for first, *others in zip(*rows, strict=True):
        values = [cell for cell in others if cell.casefold() not in MISSING]
        if not values or first.casefold() in MISSING:
            continue
        if all(map(is_numeric, values)):
            if not is_numeric(first):
                return True
            resembles = True
        # sub-01 and sub-02 have one pattern.
        patterns = {re.sub(r"\d+", "0", cell) for cell in values}
        resembles |= re.sub(r"\d+", "0", first) in patterns
    return not resembles


class SheetFit(NamedTuple):
    """How much a sheet is like a table of subjects, weightiest sign first."""

    has_values: bool
    has_enough_rows: bool
    has_ids: bool
    has_row_per_image: bool


def is_workbook(data: bytes) -> bool:
    return data.startswith(_SIGNATURES)


def read_sheets(data: bytes, name: str) -> dict[str, Rows]:
    """Read the visible sheets that are not empty, by title."""
    from openpyxl import load_workbook

    try:
        book = load_workbook(io.BytesIO(data), data_only=True)
    except Exception:  # openpyxl lets its parsers' own errors through.
        raise InputError(f"{name} is not a readable xlsx file. Save it as xlsx or CSV.") from None
    sheets = {}
    for sheet in book.worksheets:
        rows = {n: [cell_text(value) for value in row] for n, row in enumerate(sheet.values, 1)}
        if sheet.sheet_state == "visible" and any(map(any, rows.values())):
            sheets[sheet.title] = rows
    return sheets


def sheet_fit(cells: pd.DataFrame, n_rows: int | None) -> SheetFit:
    """Rate a sheet. A cover sheet has prose, where a table has numbers or repeated levels."""
    has_values = False
    has_ids = False
    for name, column in cells.items():
        values = [cell for cell in column if cell.casefold() not in MISSING]
        if len(values) <= len(column) / 2:
            continue
        mostly_numbers = sum(map(is_numeric, values)) > 0.7 * len(values)
        levels_repeat = len(set(values)) <= len(values) / 2
        has_values |= mostly_numbers or levels_repeat
        in_bids_form = all(cell.casefold().startswith("sub-") for cell in values)
        has_ids |= in_bids_form or bool(ID_NAME.fullmatch(fold(str(name))))
    return SheetFit(
        has_values=has_values or has_ids,
        has_enough_rows=len(cells) >= (n_rows or 0),
        has_ids=has_ids,
        has_row_per_image=len(cells) == n_rows,
    )


def likely_sheets(fits: Mapping[str, SheetFit]) -> list[str]:
    """Return the best sheet, then any others that could be the table."""
    best = max(fits, key=fits.__getitem__)
    rivals = []
    for title, fit in fits.items():
        # The number of rows alone is too weak a sign to rule a sheet out.
        is_as_good = fit._replace(has_row_per_image=fits[best].has_row_per_image) == fits[best]
        if title != best and (is_as_good or (fit.has_values and fit.has_row_per_image)):
            rivals.append(title)
    return [best, *rivals]


def set_aside(cells: pd.DataFrame, table: str) -> tuple[pd.DataFrame, list[str], list[str]]:
    """Drop the columns of row numbers but one, named row_label. Also return notes and warnings."""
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
    """Return the cells if they are whole numbers that all differ, else nothing."""
    if column.is_unique and all(cell.isdecimal() for cell in column):
        return [int(cell) for cell in column]
    return []


def _counts(column: pd.Series) -> bool:
    from_zero = list(range(len(column)))
    from_one = list(range(1, len(column) + 1))
    return _distinct_numbers(column) in (from_zero, from_one)


def _is_empty(column: pd.Series) -> bool:
    return all(cell.casefold() in MISSING for cell in column)


def read_table(source: PathLike | pd.DataFrame, n_rows: int | None = None) -> Table:
    """Read a design table. ``n_rows``, the number of images, helps to choose among sheets."""
    table = read_cells(source, n_rows)
    cells, notes, warnings = set_aside(table.cells, table.name)
    return replace(
        table,
        cells=cells,
        categories={name: levels for name, levels in table.categories.items() if name in cells},
        notes=table.notes + notes,
        warnings=table.warnings + warnings,
    )


def read_cells(source: PathLike | pd.DataFrame, n_rows: int | None = None) -> Table:
    """Read every column of a DataFrame, or of a text or xlsx file."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    name = str(source)
    data = read_bytes(os.path.expanduser(source))
    if is_workbook(data):
        return _from_sheets(read_sheets(data, name), name, n_rows)
    text, notes = read_text(source)
    split = split_text(text, name)
    table = _from_rows(split.rows, name, n_rows)
    return replace(
        table,
        separator=split.separator,
        notes=notes + table.notes,
        warnings=split.warnings + table.warnings,
    )


def _from_frame(frame: pd.DataFrame) -> Table:
    # An index may hold the subjects' ids, so one that says something becomes a column.
    if named := [name for name in frame.index.names if name and name not in frame]:
        frame = frame.reset_index(named)
    elif len(frame) and all(str(label).startswith("sub-") for label in frame.index):
        frame = frame.assign(participant_id=frame.get("participant_id", frame.index))
    elif frame.index.inferred_type == "string" and not frame.index.name and ROW_LABEL not in frame:
        frame = frame.reset_index(names=ROW_LABEL)
    names = [cell_text(column) or f"Unnamed: {n}" for n, column in enumerate(frame)]
    _check_names(names, "The design table")
    rows = [[cell_text(value) for value in row] for row in frame.itertuples(index=False)]
    categories = {
        name: tuple(map(cell_text, kind.categories))
        for name, kind in zip(names, frame.dtypes, strict=True)
        if isinstance(kind, pd.CategoricalDtype)
    }
    cells = pd.DataFrame(rows, columns=names, index=range(1, len(rows) + 1), dtype=object)
    return Table("The design table", cells, categories=categories)


def _from_sheets(sheets: dict[str, Rows], name: str, n_rows: int | None) -> Table:
    if len(sheets) < 2:
        return _from_rows(next(iter(sheets.values()), {}), name, n_rows)
    tables = {}
    errors = {}
    for title, rows in sheets.items():
        try:
            tables[title] = _from_rows(rows, f"{name} (sheet {title})", n_rows)
        except InputError as error:
            errors[title] = error
    fits = {title: sheet_fit(table.cells, n_rows) for title, table in tables.items()}
    sizes = {title: sum(map(any, rows.values())) for title, rows in sheets.items()}
    # A fault in the table must not make its cover sheet the table.
    faulty = [title for title in errors if sizes[title] > (n_rows or 2)]
    is_found = any(fit.has_values and fit.has_enough_rows for fit in fits.values())
    if not tables or (faulty and not is_found):
        raise errors[max(errors, key=sizes.__getitem__)]
    best, *rivals = likely_sheets(fits)
    rivals += faulty
    table = tables[best]
    if not rivals:
        return replace(table, notes=[f"{name}: the sheet {best} was read.", *table.notes])
    warning = (
        f"{name}: the sheet {best} was read, but {listing(rivals)} could be the table too. To use "
        "another sheet, save it as a file of its own."
    )
    # A refusal shows no warnings, so the table's name tells of the choice too.
    full_name = f"{name} (sheet {best}, not {listing(rivals)})"
    return replace(table, name=full_name, warnings=[warning, *table.warnings])


def _from_rows(rows: Rows, name: str, n_rows: int | None) -> Table:
    rows = {n: row for n, row in rows.items() if any(row) and not row[0].startswith("# ")}
    if len(rows) < 2:
        raise InputError(f"{name} has no rows under a header. Check the file.")
    if is_matrix(rows):
        return _from_matrix(rows, name, n_rows)
    return Table(name, _under_header(rows, name))


def _from_matrix(rows: Rows, name: str, n_rows: int | None) -> Table:
    """Read numbers without names, as MATLAB and NumPy save them."""
    cells = pd.DataFrame(list(rows.values()), index=list(rows), dtype=object).fillna("")
    cells = cells.loc[:, (cells != "").any()]
    # Above such a matrix pandas writes 0, 1, 2..., and beside it its index under no name.
    top = cells.iloc[0].tolist()
    count = [str(n) for n in range(len(top))]
    if len(top) > 1 and top == ["", *count[:-1]]:
        cells = cells.iloc[1:, 1:]
    elif top == count and len(cells) - 1 == n_rows:
        if len(top) < 3:
            raise InputError(
                f"{name} has {len(cells)} rows for {n_rows} images. If its first row "
                f"({listing(top)}) is a header, give the columns names that begin with a letter."
            )
        cells = cells.iloc[1:]
    cells.columns = pd.Index([f"EV{n}" for n in range(1, cells.shape[1] + 1)])
    note = f"{name} has no header, so its columns are called {listing(cells)}."
    warnings = []
    first = [float(cell) for cell in cells["EV1"] if is_number(cell)]
    if cells.shape[1] > 1 and first == list(range(1, len(cells) + 1)):
        warnings.append(
            f"{name}: the column EV1 counts the rows. If it numbers the subjects, remove it, or "
            "add a header that calls it participant_id."
        )
    return Table(name, cells, notes=[note], warnings=warnings, is_matrix=True)


def _header_line(rows: Rows) -> int:
    """Find the header: below any titles, the first row that fills the table."""
    filled = {n: {i for i, cell in enumerate(row) if cell} for n, row in rows.items()}
    counts = Counter(index for indices in filled.values() for index in indices)
    usual = {index for index, count in counts.items() if count > len(rows) / 2}
    # R and pandas write their row labels under an empty name.
    named = usual - {min(usual, default=0)}
    needed = named if len(usual) > 2 else usual
    complete = [n for n in rows if needed <= filled[n]]
    # A title that fills the width, such as "Study;2020", has a number and the header has none.
    has_number = [any(map(is_numeric, rows[n])) for n in complete[:3]]
    if has_number == [True, False, True]:
        # A row of data may lack numbers too, where its values are missing.
        has_gaps = any(cell.casefold() in MISSING for cell in rows[complete[1]][1:])
        if not has_gaps:
            complete = complete[1:]
    first = next(iter(rows))
    unnamed_first = len(rows[first]) > 1 and not rows[first][0] and all(rows[first][1:])
    if unnamed_first or not complete:
        return first
    # A header without a name for its first column is not among the complete rows.
    above = [n for n in rows if n < complete[0]]
    if above and filled[above[-1]] == named and any(map(is_numeric, rows[complete[0]])):
        return above[-1]
    return complete[0]


def _under_header(rows: Rows, name: str) -> pd.DataFrame:
    start = _header_line(rows)
    header = list(rows[start])
    body = {n: row for n, row in rows.items() if n > start}
    if all(is_numeric(cell) for cell in header if cell):
        raise InputError(f"{name} has no header. Add a first row that names each column.")
    first = min(i for row in (header, *body.values()) for i, cell in enumerate(row) if cell)
    if not header[first]:
        # A table that pandas read and saved again has its old index under this name already.
        header[first] = "Unnamed: 0" if "Unnamed: 0" not in header else "Unnamed: 0.0"
    for line, row in body.items():
        if stray := [cell for cell, title in zip_longest(row, header) if cell and not title]:
            raise InputError(
                f"{name}: row {line} has {stray[0]!r} in a column that row {start}, the header, "
                "does not name. Name the column, or check that row's separators."
            )
    width = len(header)
    cells = pd.DataFrame(
        [(row + [""] * width)[:width] for row in body.values()],
        index=list(body),
        columns=header,
        dtype=object,
    )
    cells = cells.loc[:, cells.columns != ""]
    _check_names(list(cells.columns), name)
    return cells


def _check_names(names: list[str], table: str) -> None:
    if repeated := [name for name, n in Counter(map(fold, names)).items() if n > 1]:
        raise InputError(f"{table} has several columns named {listing(repeated)}. Rename them.")
