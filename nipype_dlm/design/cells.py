"""The text in a table's cells: how names are compared, and how numbers and gaps are written."""

import re
import unicodedata

import numpy as np

#: What people and programs write for a missing value, in lower case.
MISSING = frozenset(("", "n/a", "na", "nan", "null", "#n/a", ".", "-", "?", "<na>", "nat"))
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


def tidy(text: str) -> str:
    """Without stray or invisible spaces, and with accents in one normal form."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())


def fold(text: str) -> str:
    """The form in which names are compared.

    >>> fold(" Participant  ID") == fold("participant_id")
    True
    """
    return unicodedata.normalize("NFKC", tidy(text)).casefold().replace(" ", "_")


def is_number(text: str) -> bool:
    """Whether this is a plain number. Python's float would take "inf" and "1_000" too."""
    return bool(_NUMBER.fullmatch(text))


def cell_text(value: object) -> str:
    """A DataFrame's or a spreadsheet's value as a text file would hold it."""
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    return "" if value is None else tidy(str(value))
