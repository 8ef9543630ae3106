"""Read a table as people save it: as text with any separator, a workbook or a DataFrame."""

import csv
import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise, takewhile, zip_longest
from typing import Final

import pandas as pd

from ..design.table import ID_NAME, ROW_LABEL, Table, cell_text, fold, is_missing, is_number, tidy
from ..errors import InputError, listing
from ..utils.files import PathLike, as_path, read_bytes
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
# Row numbers begin no later than this, even after some rows were dropped.
_LAST_FIRST_ROW = 5


def split_text(text: str, name: str) -> tuple[Rows, str]:
    """Split the lines by the separator that most of them have. Also return that."""
    # Comments and Excel's "sep=;" are emptied, to keep the rows' numbers. AFNI ends lines in " \".
    lines = [re.sub(r'^(# |"?sep=).*|\s+\\\s*$', "", line) for line in text.split("\n")]
    separator = _separator([line.strip(" ") for line in lines if line.strip()])
    # A lone quotation mark is a character, and must not swallow the rows after it.
    has_lone_quote = sum(line.count('"') for line in lines) % 2
    quoting: Final = csv.QUOTE_NONE if has_lone_quote else csv.QUOTE_MINIMAL
    lines = [f"{line.strip() if separator == ' ' else line}\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, quoting=quoting)
    try:
        rows = {n: [tidy(cell) for cell in row] for n, row in enumerate(reader, 1)}
    except csv.Error as error:
        raise InputError(f"{name} is not a table ({error}). Save it as TSV or CSV.") from None
    return {n: row for n, row in rows.items() if any(row)}, separator


def _separator(lines: list[str]) -> str:
    bare = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    n_lines = {mark: sum(mark in line for line in bare) for mark in "\t;,| "}
    usual = [mark for mark, count in n_lines.items() if count > len(lines) / 2]
    # Commas that only ever stand between digits mark decimals, but for a bare matrix's own.
    is_bare_matrix = usual == [","] and n_lines[","] == len(lines)
    if not is_bare_matrix and not any(re.search(r"\D,|,\D", line) for line in bare):
        usual = [mark for mark in usual if mark != ","]
    # Spaces are within cells too, and so are those of a lone column's levels.
    if usual == [" "] and (" " in bare[0] or len(set(lines)) == len(lines)):
        return " "
    marks = [mark for mark in usual if mark != " "]
    return "\t" if "\t" in usual or not marks else max(marks, key=n_lines.__getitem__)


def is_numeric(cell: str) -> bool:
    """Tell whether a cell is a number, with a decimal point or comma."""
    return is_number(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))


def is_workbook(path: PathLike) -> bool:
    return read_bytes(path).startswith(_SIGNATURES)


def _read_sheet(path: PathLike, n_rows: int) -> tuple[Rows, str]:
    """Read the one visible sheet that has rows enough. Also return its name, for messages."""
    try:
        with pd.ExcelFile(as_path(path), engine="openpyxl") as file:
            visible = [sheet.title for sheet in file.book if sheet.sheet_state == "visible"]
            sheets = pd.read_excel(file, visible, header=None, dtype=object, na_filter=False)
    except Exception:  # openpyxl lets its parsers' own errors through.
        raise InputError(f"{path} is not a readable xlsx file. Save it as xlsx or CSV.") from None
    filled = {}
    for title, sheet in sheets.items():
        rows = {n: list(map(cell_text, row)) for n, row in enumerate(sheet.to_numpy(), 1)}
        rows = {n: row for n, row in rows.items() if any(row) and not row[0].startswith("# ")}
        if rows:
            filled[title] = rows
    if len(filled) < 2:
        return next(iter(filled.values()), {}), str(path)
    long_enough = [title for title, rows in filled.items() if len(rows) >= n_rows] or list(filled)
    if len(long_enough) > 1:
        raise InputError(
            f"{path} has several sheets that could be the table: {listing(long_enough)}. Save the "
            "right one as a file of its own."
        )
    return filled[long_enough[0]], f"{path} (sheet {long_enough[0]})"


def read_table(source: PathLike | pd.DataFrame, n_rows: int | None = None) -> Table:
    """Read a design table. ``n_rows``, the number of images, helps to choose among sheets.

    Of the columns that only label the rows, one at most is kept, under the name row_label.
    """
    table = read_cells(source, n_rows)
    unnamed = list(filter(_UNNAMED.fullmatch, table.cells))
    empty = [name for name in unnamed if all(map(is_missing, table.cells[name]))]
    cells = table.cells.drop(columns=empty)
    # The last column is never a row label: there would be nothing left to model.
    leading = list(takewhile(lambda name: _labels_rows(name, cells[name]), cells.columns[:-1]))
    further = [name for name in unnamed if name not in empty + leading]
    found = leading + list(filter(_FIRST.fullmatch, further))
    lost = [name for name in further if name not in found]
    # A plain count says no more than the rows' order does.
    useful = [name for name in found if not (name in unnamed and _counts(cells[name]))]
    # Text is the likeliest to be the subjects' ids.
    useful.sort(key=lambda name: cells[name].str.isdecimal().all())
    kept = [ROW_LABEL] if ROW_LABEL in found else useful[:1]
    dropped = [name for name in found + lost if name not in kept]
    if lost:
        table.warnings.append(
            f"{table.name}: the column {listing(lost)} has no name of its own and is not modelled. "
            "To model it, name it."
        )
    if found and found != [ROW_LABEL]:
        shown = ["the unnamed first column" if _FIRST.fullmatch(name) else name for name in found]
        note = f"{table.name}: row labels ({listing(dict.fromkeys(shown))}) are not modelled."
        table.notes.append(f"{note} A formula can name them as {ROW_LABEL}." if kept else note)
    cells = cells.drop(columns=dropped).rename(columns=dict.fromkeys(kept, ROW_LABEL))
    return replace(table, cells=cells)


def _labels_rows(name: str, column: pd.Series) -> bool:
    if _UNNAMED.fullmatch(name):
        return True
    numbers = _distinct_numbers(column)
    if _RESET_INDEX.fullmatch(name):
        # Tables that were joined end to end count from 0 several times.
        restarts = column.str.isdecimal().all() and {"0", "1", "2"} <= set(column)
        return bool(numbers or restarts)
    # X is also a fair name for a covariate, so its values must be as small as row numbers.
    are_small = numbers and min(numbers) <= _LAST_FIRST_ROW and max(numbers) <= 3 * len(numbers)
    return bool(are_small and _READ_CSV.fullmatch(name))


def _distinct_numbers(column: pd.Series) -> list[int]:
    """Return the cells if they are whole numbers that all differ, else nothing."""
    return list(map(int, column)) if column.is_unique and all(map(str.isdecimal, column)) else []


def _counts(column: pd.Series) -> bool:
    return _distinct_numbers(column) in [list(range(n, n + len(column))) for n in (0, 1)]


def read_cells(source: PathLike | pd.DataFrame, n_rows: int | None = None) -> Table:
    """Read every column of a DataFrame, or of a text or xlsx file."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    name = str(source)
    separator = ""
    may_be_from_r = False
    if is_workbook(source):
        rows, name = _read_sheet(source, n_rows or 1)
    else:
        text = read_text(source)
        rows, separator = split_text(text, name)
        # Unless R has quoted them, rows of CSV may be longer for their decimal commas.
        may_be_from_r = separator != "," or text.startswith('"')
    if len(rows) < 2:
        raise InputError(f"{name} has no rows under a header. Check the file.")
    if all(_is_value(cell) for row in rows.values() for cell in row):
        return replace(_from_matrix(rows, name, n_rows), separator=separator)
    return Table(name, _under_header(rows, name, may_be_from_r), separator)


def _is_value(cell: str) -> bool:
    return is_numeric(cell) or is_missing(cell)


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
    return Table(name, cells, notes=[note], is_matrix=True)


def _header_line(rows: Rows) -> int:
    """Find the header: below any titles, a row of names that fills the table or tops the data."""
    # All numbers have one shape, and so have sub-01 and sub-02.
    shapes = {
        n: ["0" if is_numeric(cell) else re.sub(r"\d+", "0", cell) for cell in row]
        for n, row in rows.items()
    }
    columns = [Counter(column) for column in zip_longest(*shapes.values(), fillvalue="")]
    most = len(rows) / 2
    usual = {index for index, column in enumerate(columns) if column[""] < most}

    def n_words_over_numbers(line: int) -> int:
        pairs = zip(rows[line], columns, strict=False)
        return sum(not _is_value(cell) and column["0"] > most for cell, column in pairs)

    def is_data(line: int) -> bool:
        pairs = zip(shapes[line], columns, strict=False)
        n_like_others = sum(column[shape] > 1 for shape, column in pairs if shape)
        return n_like_others >= max(1, n_words_over_numbers(line))

    def could_be_names(line: int) -> bool:
        named = {index for index, shape in enumerate(shapes[line]) if shape}
        # R and pandas write their row labels under an empty name.
        is_full = usual <= named or (len(usual) > 1 and named == usual - {min(usual)})
        return is_full and "0" not in shapes[line]

    above = min(rows)
    for line, below in pairwise(rows):
        if is_data(line) and is_data(below):
            return above
        tops_names = could_be_names(below) and n_words_over_numbers(below) and not is_data(below)
        if could_be_names(line) and below == line + 1 and not tops_names:
            return line
        above = line
    return min(rows)


def _has_row_names(header: list[str], body: Rows, may_be_from_r: bool) -> bool:
    """Tell whether a header is one name short because R began each row with its name."""
    if any(len(row) != len(header) + 1 for row in body.values()) or not all(header):
        return False
    labels = [row[0] for row in body.values()]
    if len(set(labels)) < len(labels) or not any(row[-1] for row in body.values()):
        return False
    if all(label.isdecimal() for label in labels):
        return min(map(int, labels)) <= _LAST_FIRST_ROW
    names_ids = ID_NAME.fullmatch(fold(header[0]).replace(".", "_"))
    repeats_ids = all(row[0] == row[1] for row in body.values())
    return not any(map(is_numeric, labels)) and (repeats_ids or (may_be_from_r and not names_ids))


def _under_header(rows: Rows, name: str, may_be_from_r: bool) -> pd.DataFrame:
    start = _header_line(rows)
    header = list(rows[start])
    body = {n: row for n, row in rows.items() if n > start}
    words = [(n, cell) for n, row in rows.items() for cell in row if not _is_value(cell)]
    n_numbers = sum(map(is_numeric, header))
    if n_numbers == sum(map(bool, header)) or (n_numbers and len(words) <= n_numbers):
        raise InputError(
            f"{name} has no header, and is no matrix of numbers either: row {words[0][0]} has "
            f"{words[0][1]!r}. Correct that, or add a first row that names each column."
        )
    if _has_row_names(header, body, may_be_from_r):
        header.insert(0, "")
    first = min(i for row in (header, *body.values()) for i, cell in enumerate(row) if cell)
    if first < len(header) and not header[first]:
        # A table that pandas read and saved again has its old index under this name already.
        header[first] = "Unnamed: 0" if "Unnamed: 0" not in header else "Unnamed: 0.0"
    n_named = max(i for i, title in enumerate(header, 1) if title)
    # Where most rows are short, a program has dropped their empty last cells.
    is_ragged = sum(len(row) < n_named for row in body.values()) > len(body) / 2
    for line, row in body.items():
        if stray := [cell for cell, title in zip_longest(row, header) if cell and not title]:
            raise InputError(
                f"{name}: row {line} has {stray[0]!r} in a column that row {start}, the header, "
                "does not name. Name the column, or check that row's separators."
            )
        if len(row) < n_named and not is_ragged:
            raise InputError(
                f"{name}: row {line} ({listing(map(repr, row), 4)}) has only {len(row)} of the "
                f"header's {n_named} cells. Check its separators; for a missing value, write n/a."
            )
    width = len(header)
    padded = [(row + [""] * width)[:width] for row in body.values()]
    cells = pd.DataFrame(padded, index=list(body), columns=header, dtype=object)
    cells = cells.loc[:, cells.columns != ""]
    _check_names(list(cells.columns), name)
    return cells


def _check_names(names: list[str], table: str) -> None:
    if repeated := [name for name, n in Counter(map(fold, names)).items() if n > 1]:
        raise InputError(f"{table} has several columns named {listing(repeated)}. Rename them.")
