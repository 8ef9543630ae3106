"""A table of subjects, whatever it was read from, and how its cells are compared."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..errors import InputError, listing

# What people and programs write for a missing value, in lower case.
_MISSING = frozenset(("", "n/a", "na", "nan", "null", "#n/a", ".", "-", "?", "<na>", "nat"))
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)

#: Our name for the column of row numbers or row names that pandas and R add.
ROW_LABEL = "row_label"
#: What people call the column of ids, once it is folded.
ID_NAME = re.compile(r"(participant|subject|subj|sub)[_-]?(id|label|code|number|nr|no)?|p?id")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_THOUSANDS_POINTS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?")
_DECIMAL_COMMA = re.compile(r"[+-]?[\d.]*\d,\d+")
_FEWEST_DECIMALS = 5
_STARTS_AS_NUMBER = re.compile(r"[(<>~$€£]?\s?[+-]?[$€£]?[.,]?\d")


def tidy(text: str) -> str:
    """Remove stray or invisible spaces, and put accents in one normal form."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())


def fold(text: str) -> str:
    """Return the form in which names are compared.

    >>> fold(" Participant  ID") == fold("participant_id")
    True
    """
    return unicodedata.normalize("NFKC", tidy(text)).casefold().replace(" ", "_")


def is_number(text: str) -> bool:
    """Tell whether this is a plain number. Python's float would take "inf" and "1_000" too."""
    return bool(_NUMBER.fullmatch(text))


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty, or says n/a in one of the usual ways."""
    return cell.casefold() in _MISSING


def cell_text(value: object) -> str:
    """Write a DataFrame's or a spreadsheet's value as a text file would hold it."""
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    return "" if value is None else tidy(str(value))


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
    #: Whether the file was a bare matrix of numbers, whose columns are called EV1, EV2...
    is_matrix: bool = False

    def find(self, *names: str) -> str | None:
        """Return the first of these columns that the table has, in any spelling."""
        columns = {fold(column).replace("-", "_"): column for column in self.cells}
        return next((columns[name] for name in names if name in columns), None)

    def check_filled(self, column: str, advice: str = "") -> None:
        """Refuse the lines on which a column has no value."""
        if blank := listing(line for line, cell in self.cells[column].items() if is_missing(cell)):
            raise InputError(f"{self.name}: row {blank} has no {column}. Fill it in{advice}.")

    def counts_rows(self, column: str) -> bool:
        """Tell whether a column holds each whole number from 0 or 1 once, in any order."""
        n_rows = len(self.cells)
        counts = [set(map(str, range(first, first + n_rows))) for first in (0, 1)]
        return set(self.cells[column]) in counts

    def has_thousands_points(self, column: str) -> bool:
        """Tell whether a column has numbers such as 1.040, in a text file with decimal commas."""
        if not self.separator or not _may_mark_thousands(self.cells[column]):
            return False
        return any(self._has_decimal_commas(cells) for _, cells in self.cells.items())

    def _has_decimal_commas(self, cells: pd.Series) -> bool:
        values = {cell.lstrip("\N{MINUS SIGN}") for cell in cells if not is_missing(cell)}
        with_comma = set(filter(_DECIMAL_COMMA.fullmatch, values))
        are_numbers = all(is_number(cell.replace(".", "")) for cell in values - with_comma)
        if not (with_comma and are_numbers):
            return False
        # Unless semicolons separate the cells, 1,234 says nothing and 1,2 may be a list.
        telling = [cell for cell in with_comma if not _MAYBE_THOUSANDS.fullmatch(cell)]
        return self.separator == ";" or len(telling) >= _FEWEST_DECIMALS

    def numbers(self, column: str) -> np.ndarray | None:
        """Read a column as numbers, or return None if it is text. A mixture is refused."""
        cells = self.cells[column].str.replace("\N{MINUS SIGN}", "-")
        if self.has_thousands_points(column):
            cells = cells.str.replace(".", "", regex=False)
        dotted = cells.str.replace(",", ".")
        numeric = np.array([is_number(cell) for cell in dotted])
        # Mostly distinct values such as "23 yrs" are a covariate, not as many groups.
        mostly_distinct = cells.nunique() > max(3, len(cells) / 2)
        with_units = mostly_distinct and all(map(_STARTS_AS_NUMBER.match, cells))
        if column in self.categories or not (numeric.any() or with_units):
            return None
        if not numeric.all():
            odd = numeric if numeric.mean() < 0.5 and not with_units else ~numeric
            raise InputError(
                f"{self.name}: the column {column} is neither all numbers nor all names: see "
                f"{_cite(cells[odd])}. Write plain numbers, without units or thousands "
                "separators, or names that begin with a letter; and n/a for a missing value."
            )
        commas = cells[cells.str.contains(",")]
        # 1,234 may be either, except between semicolons, which go with decimal commas.
        unclear = self.separator != ";" and all(map(_MAYBE_THOUSANDS.fullmatch, commas))
        has_point = cells.str.contains(".", regex=False).to_numpy(bool)
        if len(commas) and (unclear or has_point.any()):
            raise InputError(
                f"{self.name}: in the column {column}, the comma in {_cite(commas[:1])} may "
                "mark decimals or thousands. Write every number with a decimal point only."
            )
        values = np.array([float(cell) for cell in dotted])
        if not np.isfinite(values).all():
            raise InputError(f"{self.name}: the column {column} holds a number that is too large.")
        whole = np.abs(values[~has_point])
        # Such as 870 beside 1.040, in a table that shows no decimal comma.
        may_be_thousands = self.separator and _may_mark_thousands(cells) and len(whole) > 1
        if may_be_thousands and whole.min() > max(99, 10 * np.abs(values[has_point]).max()):
            raise InputError(
                f"{self.name}: in the column {column}, the point in {_cite(cells[has_point][:1])} "
                "may mark decimals or thousands. Write every number without separators of "
                "thousands."
            )
        return values


def _cite(cells: pd.Series) -> str:
    return listing((f"{cell!r} (row {line})" for line, cell in cells.items()), most=3)


def _may_mark_thousands(cells: pd.Series) -> bool:
    """Tell whether some cells have points, and all those are followed by just three digits."""
    pointed = [cell.replace("\N{MINUS SIGN}", "-") for cell in cells if "." in cell]
    return bool(pointed) and all(map(_THOUSANDS_POINTS.fullmatch, pointed))
