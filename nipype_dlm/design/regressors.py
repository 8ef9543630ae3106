"""From the columns of a table to a design matrix, with a look for slips among their values."""

import keyword
import re
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from difflib import SequenceMatcher
from functools import cached_property
from itertools import compress, permutations

import numpy as np
import pandas as pd

from ..doubts import Doubt
from ..errors import InputError, listing, private
from ..summary import Summary, merge
from .linear_model import LinearModel
from .path_ids import plain_id
from .table import Table, fold, is_missing

QUOTED = r"""'[^']*'|"[^"]*"|`[^`]*`"""
# A name that is followed by ( or = is a function or its argument.
_BARE_NAME = r"[^\W\d][\w.]*+(?!\s*[(=])"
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


@dataclass(frozen=True, eq=False)
class Regressors:
    """A design matrix, and what a contrast may call things."""

    matrix: pd.DataFrame
    #: Per factor and level, the weights of the level's mean, adjusted to the sample's covariates.
    levels: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    #: The numbers of the columns of each term of a formula.
    terms: dict[str, list[int]] = field(default_factory=dict)
    added_intercept: bool = False
    #: The notes and doubts about the columns.
    summary: Summary = field(default_factory=Summary)
    #: The table's modelled columns, before coding. A matrix that was given as it is has none.
    variables: pd.DataFrame | None = None
    #: What a formula computes within its products, such as I(dose > 1) in I(dose > 1):age.
    computed_parts: pd.DataFrame = field(default_factory=pd.DataFrame)
    #: False if the user may have the columns in mind in another order, so that weights need names.
    is_order_sure: bool = True

    @cached_property
    def model(self) -> LinearModel:
        return LinearModel(self.matrix.to_numpy())


def code_columns(
    table: Table, columns: list[str], formula: str | None, names: list[str], id_column: str | None
) -> Regressors:
    """Make regressors of some columns, by a formula if there is one. ``names`` are the rows'."""
    lines = [private(f"row {n}") for n in table.cells.index]
    labels = [f"{who} {line}" for who, line in zip(names, lines, strict=True)]
    variables = _read_variables(table, columns, labels, id_column)
    said = _check_values(variables, table, labels, id_column)
    if formula is None:
        return replace(_from_columns(table, variables, id_column), summary=said)
    from .formula import from_formula  # formulaic is slow to import.

    regressors = from_formula(table, formula, variables, id_column)
    return replace(regressors, summary=merge(said, regressors.summary))


def _from_columns(table: Table, variables: pd.DataFrame, id_column: str | None) -> Regressors:
    """Make every column a regressor: text is dummy-coded, and an intercept completes them."""
    factors = [name for name in variables if variables[name].dtype == "category"]

    def encode(rows: pd.DataFrame) -> pd.DataFrame:
        coded: dict[str, pd.Series] = {}
        for name, values in rows.items():
            if name not in factors:
                coded[name] = values
            elif name == factors[0]:
                # The first factor's levels span the intercept.
                for level in values.cat.categories:
                    coded[f"{name}[{level}]"] = values == level
            else:
                # Differences from the first level, named as formulaic names such columns.
                for level in values.cat.categories[1:]:
                    coded[f"{name}[T.{level}]"] = values == level
        return pd.DataFrame(coded, index=rows.index, dtype=float)

    ones = np.ones(len(variables))
    needs_intercept = not LinearModel(encode(variables).to_numpy()).spans(ones)
    intercept_name = "added_intercept" if table.find("intercept") else "intercept"
    intercept = {intercept_name: ones} if needs_intercept else {}

    def encode_whole(rows: pd.DataFrame) -> pd.DataFrame:
        return encode(rows).assign(**intercept)

    levels = level_means(variables, factors, encode_whole, id_column)
    matrix = encode_whole(variables)
    return Regressors(matrix, levels, added_intercept=needs_intercept, variables=variables)


def spell_formula(table: Table, formula: str) -> tuple[str, list[str]]:
    """Spell a formula as formulaic needs it, and list the columns that it uses.

    Column names may be in any letter case, and need no quotes around their spaces or dashes.
    """
    known = {fold(column): column for column in table.cells}
    # Names that are not valid Python, the longest first so that none is found inside another.
    names = sorted(table.cells, key=len, reverse=True)
    awkward = [name for name in names if not name.isidentifier() and re.search(r"[^\W\d]", name)]
    awkward_names = [rf"(?<![\w.]){re.escape(column)}(?![\w.])" for column in awkward]
    used = []

    def spell(match: re.Match[str]) -> str:
        column = known.get(fold(match[0].strip("`")))
        is_quoted_name = match[0][0] in "'\"" and match[0][1:-1] in awkward
        # formulaic's own Q("name") needs its quotes.
        follows_q = formula[: match.start()].rstrip().endswith("Q(")
        if is_quoted_name and not follows_q:
            column = match[0][1:-1]
        elif is_quoted_name:
            used.append(match[0][1:-1])
        if column is None:
            return match[0]
        used.append(column)
        is_plain = column.isidentifier() and not keyword.iskeyword(column)
        return column if is_plain else f"`{column}`"

    pattern = "|".join([QUOTED, *awkward_names, _BARE_NAME])
    spelled = re.sub(pattern, spell, formula, flags=re.IGNORECASE)
    return spelled, list(dict.fromkeys(used))


def level_means(
    variables: pd.DataFrame,
    factors: list[str],
    encode: Callable[[pd.DataFrame], pd.DataFrame],
    id_column: str | None,
) -> dict[str, dict[str, np.ndarray]]:
    """Weight each level's mean as the design's mean row, had everyone been at that level."""
    levels: dict[str, dict[str, np.ndarray]] = {}
    for factor in factors:
        if factor == id_column:
            continue
        levels[factor] = {}
        for level in variables[factor].drop_duplicates().sort_values():
            everyone = variables.copy()
            everyone.loc[:, factor] = level
            name = level if isinstance(level, str) else f"{level:g}"
            levels[factor][name] = np.asarray(encode(everyone), float).mean(axis=0)
    return levels


def _read_variables(
    table: Table, columns: list[str], labels: list[str], id_column: str | None
) -> pd.DataFrame:
    """Read columns as floats or categories. ``labels`` name the rows in messages."""
    variables: dict[str, np.ndarray | pd.Categorical] = {}
    for column in columns:
        cells = table.cells[column]
        if missing := list(compress(labels, map(is_missing, cells))):
            raise InputError(
                f"{table.name}: the column {column} is empty or n/a for {listing(missing, 30)}. "
                "Fill it in, leave those subjects out with --drop-incomplete, or choose other "
                "columns with --formula."
            )
        numbers = None if column == id_column else table.numbers(column)
        is_logical = set(cells.str.casefold()) <= {"true", "false"}
        if numbers is not None:
            variables[column] = numbers
        elif is_logical and column not in table.categories:
            variables[column] = (cells.str.casefold() == "true").to_numpy(float)
        else:
            variables[column] = _categorical(table, column, is_id=column == id_column)
    return pd.DataFrame(variables, index=range(len(table.cells)))


def _categorical(table: Table, column: str, is_id: bool) -> pd.Categorical:
    """Order a column's levels as a DataFrame declares, or else alphabetically."""
    cells = table.cells[column]
    key_of = plain_id if is_id else fold
    keys = cells.map(key_of)
    # Reversed, so that the first spelling of a level wins.
    spelling = dict(zip(keys[::-1], cells[::-1], strict=True))
    if not is_id:
        _check_spelling(table, column, list(spelling.values()))
    declared = [key_of(level) for level in table.categories.get(column, ())]
    order = dict.fromkeys([*declared, *sorted(spelling)])
    return pd.Categorical(keys.map(spelling), [spelling[key] for key in order if key in spelling])


def _check_spelling(table: Table, column: str, levels: list[str]) -> None:
    """Refuse levels of which only the user can say whether they are one group or two."""
    fix = "Spell them alike if they are one group, or give them clearly different names."
    seen: dict[str, str] = {}
    for level in levels:
        decomposed = unicodedata.normalize("NFKD", fold(level))
        # A stray accent, underscore, quotation mark or full stop would make a group of its own.
        bare = re.sub(r"[\u0300-\u036f_'\"]|[.,;:]+$", "", decomposed)
        if (twin := seen.setdefault(bare, level)) != level:
            raise InputError(
                f"{table.name}: the column {column} has both {twin!r} and {level!r}. {fix}"
            )
    # Letter case may be the very difference between levels, as in AA, Aa and aa.
    cells = table.cells[column]
    for key, spellings in cells.groupby(cells.map(fold)):
        is_genotype = re.fullmatch(r"(.)\1", str(key))
        if spellings.nunique() > 1 and (is_genotype or len(spellings) == len(cells)):
            raise InputError(
                f"{table.name}: in the column {column}, {listing(map(repr, spellings.unique()))} "
                f"differ only in letter case, which is ignored. {fix}"
            )


def _check_values(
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


def check_slopes(regressors: Regressors, table: Table, chosen: Collection[str]) -> Summary:
    """Doubt codes and row numbers that enter as a straight line, unless they were ``chosen``."""
    found: list[Summary] = []
    variables = pd.DataFrame(regressors.variables)
    for name, values in variables.select_dtypes(float).items():
        if name in regressors.levels or (values % 1).any():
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
        if code < 0 < ordinary.min() and len(ordinary) > 3:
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
