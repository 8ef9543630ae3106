"""Excel workbooks, and which of their sheets holds the table."""

import io
import re
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from ..design.cells import MISSING, cell_text, fold
from ..errors import InputError
from .delimited import Rows, is_numeric

_ID_NAME = re.compile(r"(participant|subject|subj|sub)[_-]?(id|label|code|number|nr|no)?|p?id")
# How a ZIP file (xlsx) and an OLE file (xls) begin.
_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class Fit(NamedTuple):
    """How much a sheet is like a table of subjects, weightiest sign first."""

    has_values: bool
    has_enough_rows: bool
    has_ids: bool
    has_row_per_image: bool


def is_workbook(data: bytes) -> bool:
    return data.startswith(_SIGNATURES)


def read_sheets(data: bytes, name: str) -> dict[str, Rows]:
    """The visible sheets that are not empty, by title."""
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


def sheet_fit(cells: pd.DataFrame, n_rows: int | None) -> Fit:
    """A cover sheet or a code book has prose, where a table has numbers or repeated levels."""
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
        has_ids |= in_bids_form or bool(_ID_NAME.fullmatch(fold(str(name))))
    return Fit(
        has_values=has_values or has_ids,
        has_enough_rows=len(cells) >= (n_rows or 0),
        has_ids=has_ids,
        has_row_per_image=len(cells) == n_rows,
    )


def likely_sheets(fits: Mapping[str, Fit]) -> list[str]:
    """The best sheet, then any others that could be the table."""
    best = max(fits, key=fits.__getitem__)
    rivals = []
    for title, fit in fits.items():
        # The number of rows alone is too weak a sign to rule a sheet out.
        is_as_good = fit._replace(has_row_per_image=fits[best].has_row_per_image) == fits[best]
        if title != best and (is_as_good or (fit.has_values and fit.has_row_per_image)):
            rivals.append(title)
    return [best, *rivals]
