"""Tables as people save them, read into cells of text and then into numbers."""

import csv
import io
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..files import read_bytes
from .text import fold, read_text, tidy

MISSING = frozenset(("", "n/a", "na", "nan", "null", "#n/a", ".", "-", "?", "<na>", "nat"))
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_STARTS_AS_NUMBER = re.compile(r"[(<>~$€£]?\s?[+-]?[$€£]?[.,]?\d")
_SEPARATORS = ("\t", ";", ",", "|", " ")


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as tidy text. The index holds each row's line in the file."""

    name: str
    cells: pd.DataFrame
    separator: str = ""
    #: Columns that a DataFrame declared to be categories, however numeric they look, each with
    #: its categories in their declared order.
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def find(self, *names: str) -> str | None:
        """The first of these columns that the table has, in any spelling."""
        columns = {fold(column).replace("-", "_"): column for column in self.cells}
        return next((columns[name] for name in names if name in columns), None)

    def numbers(self, column: str) -> np.ndarray | None:
        """A column as numbers, or None if it is text. A mixture is refused."""
        cells = self.cells[column].str.replace("\N{MINUS SIGN}", "-")
        dotted = cells.str.replace(",", ".")
        numeric = np.array([bool(_NUMBER.fullmatch(cell)) for cell in dotted])
        # Mostly distinct values such as "23 yrs" are a covariate, not as many groups.
        with_units = all(map(_STARTS_AS_NUMBER.match, cells)) and cells.nunique() > max(
            3, len(cells) / 2
        )
        if column in self.categories or not (numeric.any() or with_units):
            return None
        if not numeric.all():
            raise InputError(
                f"{self.name}: the column {column} is neither all numbers nor all names: see "
                f"{self._cite(cells[~numeric])}. Write plain numbers, without units or thousands "
                "separators, or names that begin with a letter."
            )
        commas = cells[cells.str.contains(",")]
        unclear = self.separator != ";" and all(map(_MAYBE_THOUSANDS.fullmatch, commas))
        if len(commas) and (unclear or cells.str.contains(".", regex=False).any()):
            raise InputError(
                f"{self.name}: in the column {column}, the comma in {self._cite(commas[:1])} may "
                "mark decimals or thousands. Write every number with a decimal point only."
            )
        values = np.array([float(cell) for cell in dotted])
        if not np.isfinite(values).all():
            raise InputError(f"{self.name}: the column {column} holds a number that is too large.")
        return values

    @staticmethod
    def _cite(cells: pd.Series) -> str:
        return listing((f"{cell!r} (row {line})" for line, cell in cells.items()), most=3)


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def read_table(source: Any, n_rows: int | None = None) -> Table:
    """From a DataFrame, or a text or xlsx file."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    name, separator = str(source), ""
    if read_bytes(source)[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        rows, notes = _sheet_rows(source)
    else:
        text, notes = read_text(source)
        separator, rows = _text_rows(text, name)
    return Table(name, _with_header(rows, name), separator, notes=notes)


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    return "" if value is None else tidy(str(value))


def _from_frame(frame: pd.DataFrame) -> Table:
    if frame.index.name and frame.index.name not in frame:
        frame = frame.reset_index()
    elif len(frame) and all(str(label).startswith("sub-") for label in frame.index):
        frame = frame.assign(participant_id=frame.get("participant_id", frame.index))
    names = [_cell(column) for column in frame]
    _check_names(names, "The design table")
    rows = [[_cell(value) for value in row] for row in frame.itertuples(index=False)]
    categories = {
        name: tuple(map(_cell, kind.categories))
        for name, kind in zip(names, frame.dtypes, strict=True)
        if isinstance(kind, pd.CategoricalDtype)
    }
    cells = pd.DataFrame(rows, columns=names, index=range(1, len(rows) + 1), dtype=object)
    return Table("The design table", cells, categories=categories)


def _sheet_rows(path: Any) -> tuple[dict[int, list[str]], list[str]]:
    from openpyxl import load_workbook

    try:
        book = load_workbook(io.BytesIO(Path(path).read_bytes()), data_only=True)
    except Exception:  # openpyxl lets its parsers' own errors through.
        raise InputError(f"{path} is not a readable xlsx file. Save it as xlsx or CSV.") from None
    sheets = {}
    for sheet in book.worksheets:
        rows = {n: [_cell(value) for value in row] for n, row in enumerate(sheet.values, 1)}
        if any(map(any, rows.values())):
            sheets[sheet.title] = rows
    notes = [f"{path} has several sheets; the first, {next(iter(sheets), '')}, was read."]
    return next(iter(sheets.values()), {}), notes if len(sheets) > 1 else []


def _text_rows(text: str, name: str) -> tuple[str, dict[int, list[str]]]:
    declared = re.match(r'"?sep=(.)"?\s*?[\r\n]', text)
    # A lone quotation mark is a character, and must not swallow the rows after it.
    quoting: Any = csv.QUOTE_NONE if text.count('"') % 2 else csv.QUOTE_MINIMAL
    splits = {}
    for separator in [declared[1]] if declared else _SEPARATORS:
        lines = io.StringIO(text)
        source = (line.strip() + "\n" for line in lines) if separator == " " else lines
        reader = csv.reader(source, delimiter=separator, skipinitialspace=True, quoting=quoting)
        try:
            rows = {n: [tidy(cell) for cell in row] for n, row in enumerate(reader, 1)}
        except csv.Error as error:
            raise InputError(f"{name} is not a table ({error}). Save it as TSV or CSV.") from None
        rows = {n: row for n, row in rows.items() if any(row) and not (declared and n == 1)}
        splits[separator] = rows
        # The right separator splits most rows alike, the header included.
        width = _usual_width(rows)
        alike = [row for row in rows.values() if len(row) == width]
        header_splits = any(not all(map(is_number, row)) for row in alike)
        if width > 1 and header_splits and (separator != " " or len(alike) == len(rows)):
            return separator, rows
    separator = next(iter(splits))
    return separator, splits[separator]


def _usual_width(rows: dict[int, list[str]]) -> int:
    widths = Counter(len(row) for row in rows.values())
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _with_header(rows: dict[int, list[str]], name: str) -> pd.DataFrame:
    """Skip blank rows, comments and titles: the header is the first row that fills the table."""
    rows = {n: row for n, row in rows.items() if any(row) and not row[0].startswith("# ")}
    if len(rows) < 2:
        raise InputError(f"{name} has no rows under a header. Check the file.")
    filled = Counter(index for row in rows.values() for index, cell in enumerate(row) if cell)
    usual = {index for index, count in filled.items() if count > len(rows) / 2}
    # R and pandas write their row labels under an empty name.
    needed = usual - {0} if len(usual) > 2 else usual
    complete = [n for n, row in rows.items() if needed <= {i for i, c in enumerate(row) if c}]
    # A title that fills the width, such as "Study;2020", has a number and the header has none.
    numbers = [any(is_number(c.replace(",", ".")) for c in rows[n]) for n in complete[:3]]
    if numbers == [True, False, True] and not MISSING & {
        cell.casefold() for cell in rows[complete[1]]
    }:
        complete = complete[1:]
    first = next(iter(rows))
    unnamed_first = len(rows[first]) > 1 and not rows[first][0] and all(rows[first][1:])
    start = first if unnamed_first or not complete else complete[0]
    header, body = rows[start], {n: row for n, row in rows.items() if n > start}
    if all(is_number(cell.replace(",", ".")) for cell in header if cell):
        raise InputError(f"{name} has no header. Add a first row that names each column.")
    for line, row in body.items():
        if stray := [c for i, c in enumerate(row) if c and i and not "".join(header[i : i + 1])]:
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
    labels = cells.iloc[:, 0].tolist()
    counted = labels in ([str(n + base) for n in range(len(labels))] for base in (0, 1))
    if not header[0] and any(labels) and not counted:
        cells.columns = pd.Index(["row_label", *header[1:]])
    cells = cells.loc[:, cells.columns != ""]
    _check_names(list(cells.columns), name)
    return cells


def _check_names(names: list[str], table: str) -> None:
    if repeated := [name for name, n in Counter(map(fold, names)).items() if n > 1]:
        raise InputError(f"{table} has several columns named {listing(repeated)}. Rename them.")
