"""Text split into rows of cells, whichever separator it uses."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, field

from ..design.cells import MISSING, is_number, tidy
from ..errors import InputError

#: The cells of each row, by its line in the file.
Rows = dict[int, list[str]]

_ID_NAME = re.compile(r"(participant|subject|subj|sub)[ _.-]?(id)?|id", re.IGNORECASE)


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
    """Whether a cell is a number, with a decimal point or comma."""
    return is_number(cell.replace(",", "."))


def is_matrix(rows: Rows) -> bool:
    """Whether there are numbers only, with no header."""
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
    """The table as R's write.table saves it, if it is one: each row begins with its name."""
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
        if not numbered and _ID_NAME.fullmatch(header[0]) and not repeats_labels:
            return None
        if numbered and labels != sorted(labels, key=int):
            warnings.append(
                f"{name}: the header is one name short, so the first column was taken for R's row "
                f"names, and {header[0]} begins with {body[0][1]}. If that is wrong, name every "
                "column."
            )
    return Split(rows | {min(rows): ["", *header]}, separator, warnings)


def _begins_with_header(rows: list[list[str]]) -> bool:
    """Whether the first row is unlike the rest, so that what stands above it is a title."""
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
