"""Look in a table's modelled columns for slips, and for numbers that are no measurements."""

import re
from collections.abc import Collection
from difflib import SequenceMatcher
from itertools import permutations

import numpy as np
import pandas as pd

from ..doubts import Doubt
from ..errors import listing, private
from ..summary import Summary, merge
from .table import Table, fold

# Codes such as 99, -999, 9998, 888 and -1.
_MISSING_NUMBER = re.compile(r"-?(9{2,}[78]?|8{2,}|7{2,})(\.9+)?|9|-[1-9]")
_MISSING_WORDS = frozenset(
    (
        *("unknown", "missing", "n.a.", "n.a", "nd", "n.d.", "tbd", "--", "??", "refused"),
        *("not_available", "not_reported", "#value!", "#div/0!", "#ref!", "#null!"),
    )
)
# A value this many times the others' range away from them is named, whatever its digits.
_FAR_OUT = 10
# Whole numbers with at most this many values may be codes for groups.
_MOST_CODES = 6
_TYPO_LIKENESS = 0.8
_MOST_TYPOS = 3
_NAMES_GROUPS = re.compile(r"(site|scanner|cent(re|er)|group)_?(id|nr|no|number|code)?")


def check_values(
    variables: pd.DataFrame, table: Table, labels: list[str], id_column: str | None
) -> Summary:
    """Doubt codes for "missing", slips and second spellings. ``labels`` name the rows."""
    found: list[Summary] = []
    # Ids are names, so two that are alike are no slip.
    for name, values in variables.drop(columns=[id_column], errors="ignore").items():
        if values.dtype == "category":
            shares = values.value_counts(normalize=True)
            rare = shares.index[shares < 0.4]
            strays = [level for level in rare if fold(level) in _MISSING_WORDS]
            for first, second in _alike_levels(values):
                message = f"the column {name} has both {first!r} and {second!r}. Spell them alike."
                found.append(Doubt.ALIKE_LEVELS.raised(f"{table.name}: {message}"))
            if values.nunique() < table.cells[name].nunique():
                note = f"in {name}, spellings that differ only in letter case count as one level."
                found.append({"notes": [f"{table.name}: {note}"]})
        else:
            strays = _stray_numbers(values.to_numpy())
            if table.has_thousands_points(name):
                note = f"beside decimal commas, the points in {name} separate thousands."
                found.append({"notes": [f"{table.name}: {note}"]})
        for stray in strays:
            whose = listing(np.array(labels)[(values == stray).to_numpy()], 3)
            shown = repr(stray) if isinstance(stray, str) else f"{stray:.10g}"
            message = (
                f"{table.name}: the column {name} is unusual {private(shown)} for {whose}. Correct "
                "it or, for a missing value, write n/a and use --drop-incomplete."
            )
            found.append(Doubt.STRAY_VALUE.raised(message))
    return merge(*found)


def check_slopes(slopes: pd.DataFrame, table: Table, chosen: Collection[str]) -> Summary:
    """Doubt codes and row numbers that enter as a straight line, unless they were ``chosen``."""
    found: list[Summary] = []
    for name, values in slopes.items():
        if (values % 1).any():
            continue
        n_levels = values.nunique()
        is_few = 2 < n_levels <= min(_MOST_CODES, len(values) / 3) and not table.is_matrix
        names_groups = 2 < n_levels <= len(values) / 2 and _NAMES_GROUPS.fullmatch(fold(name))
        # R's read.csv calls row names X, and they rise where rows were dropped.
        is_from_r = name == "X" and values.is_monotonic_increasing and values.is_unique
        as_line = (
            f"{table.name}: {name} is fitted as a covariate, with the values "
            f"{listing(f'{code:g}' for code in np.unique(values))}. If those are codes for groups, "
            f"write C({name}) in --formula."
        )
        if names_groups or (is_few and name not in chosen and values.min() in (0, 1)):
            found.append(Doubt.CODES_AS_SLOPE.raised(as_line))
        elif is_few:
            found.append({"notes": [as_line]})
        elif name not in chosen and (table.counts_rows(name) or is_from_r):
            message = (
                f"{table.name}: the column {name} numbers the rows, but would be modelled. Remove "
                "it, call it participant_id, or choose the columns with --formula."
            )
            found.append(Doubt.ROW_NUMBERS.raised(message))
    return merge(*found)


def _stray_numbers(values: np.ndarray) -> list[float]:
    distinct = np.unique(values)
    is_code = np.array([bool(_MISSING_NUMBER.fullmatch(f"{v:.10g}")) for v in distinct])
    ordinary = distinct[~is_code]
    if len(ordinary) < 2:
        return []
    strays = []
    width = np.ptp(ordinary)
    for code in distinct[is_code]:
        gap = np.abs(ordinary - code).min()
        # A negative value stands out sooner among values that are all positive.
        wrong_sign = code < 0 < ordinary.min() and len(ordinary) > 3
        if wrong_sign:
            widest_gap = width / 4
        elif abs(code) < 10:  # One digit is often a real value.
            widest_gap = 2 * width
        else:
            widest_gap = width
        if gap > widest_gap:
            strays.append(float(code))
    if len(ordinary) > 5:
        for extreme, others in ((ordinary[0], ordinary[1:]), (ordinary[-1], ordinary[:-1])):
            if np.abs(others - extreme).min() > _FAR_OUT * np.ptp(others):
                strays.append(float(extreme))
    return strays


def _alike_levels(values: pd.Series) -> list[tuple[str, str]]:
    counts = values.value_counts(sort=False)
    # Levels that hardly repeat are names rather than groups.
    if len(counts) > max(len(values) / 2, 3):
        return []
    pairs: dict[frozenset[str], tuple[str, str]] = {}
    for level, other in permutations(counts.index, 2):
        is_rare = counts[level] <= min(_MOST_TYPOS, counts[other] / 3)
        is_marred = counts[level] == 1 < counts[other] and _holds(level, other)
        if is_marred or _is_variant(fold(level), fold(other), is_rare):
            pairs.setdefault(frozenset((level, other)), (level, other))
    return list(pairs.values())


def _holds(level: str, other: str) -> bool:
    """Tell whether a level is another with something beside it, as "F 26" or "*patient*" is."""
    beside = level.replace(other, "", 1)
    is_whole = len(other) > 2 or other in level.split()
    return beside != level and is_whole and not re.fullmatch(r"[\w-]+|(?i:no[nt]?) ", beside)


def _is_variant(level: str, other: str, is_rare: bool) -> bool:
    """Tell whether a level looks like another's initial or plural or, if it is rare, a typo."""
    is_initial = len(other) > 2 and level == other[0]
    is_plural = level == f"{other}s"
    if other.isalpha() and (is_initial or is_plural):
        return True
    if level.replace("-", "_") == other.replace("-", "_") and level[-1].isalpha():
        return True
    if not is_rare or re.search(r"\d", level + other):
        return False
    shorter, longer = sorted((level, other), key=len)
    if longer.startswith(shorter):
        return len(shorter) > 2 and longer.isalpha()
    # Such as siteA and siteB, or male and female.
    if level[:-1] == other[:-1] or longer.endswith(shorter):
        return False
    return SequenceMatcher(None, level, other).ratio() >= _TYPO_LIKENESS
