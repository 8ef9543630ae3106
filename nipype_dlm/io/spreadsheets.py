"""Tables as people save them, read into cells of text."""

import os
from collections import Counter
from dataclasses import replace
from itertools import zip_longest

import pandas as pd

from ..design.cells import MISSING, cell_text, fold, is_number
from ..design.table import ROW_LABEL, Table
from ..errors import InputError, listing
from ..files import PathLike, read_bytes
from .decoding import read_text
from .delimited import Rows, is_matrix, is_numeric, split_text
from .row_labels import set_aside
from .workbooks import is_workbook, likely_sheets, read_sheets, sheet_fit


def read_table(source: PathLike | pd.DataFrame, n_rows: int | None = None) -> Table:
    """A design table. ``n_rows``, the number of images, helps to choose among sheets."""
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
    """Every column of a DataFrame, or of a text or xlsx file."""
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
    """Numbers without names, as MATLAB and NumPy save them."""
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
    """Below any titles, the header is the first row that fills the table."""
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
