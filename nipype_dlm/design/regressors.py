"""From the columns of a table to a design matrix."""

import keyword
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .linear_model import LinearModel
from .path_ids import plain_id
from .table import Table, fold, is_missing

QUOTED = r"""'[^']*'|"[^"]*"|`[^`]*`"""
# A name that is followed by ( or = is a function or its argument.
_BARE_NAME = r"[^\W\d][\w.]*+(?!\s*[(=])"


@dataclass(frozen=True, eq=False)
class Regressors:
    """A design matrix, and what a contrast may call things."""

    matrix: pd.DataFrame
    #: Per factor and level, the weights of the level's mean, adjusted to the sample's covariates.
    levels: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    #: The numbers of the columns of each term of a formula.
    terms: dict[str, list[int]] = field(default_factory=dict)
    added_intercept: bool = False
    notes: list[str] = field(default_factory=list)
    #: The table's modelled columns, before coding. A matrix that was given as it is has none.
    variables: pd.DataFrame | None = None
    #: What a formula computes within its products, such as I(dose > 1) in I(dose > 1):age.
    computed_parts: pd.DataFrame = field(default_factory=pd.DataFrame)
    #: False if the user may have the columns in mind in another order, so that weights need names.
    is_order_sure: bool = True

    @cached_property
    def model(self) -> LinearModel:
        return LinearModel(self.matrix.to_numpy())


def from_columns(table: Table, variables: pd.DataFrame, id_column: str | None) -> Regressors:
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

    return Regressors(
        matrix=encode_whole(variables),
        levels=level_means(variables, factors, encode_whole, id_column),
        added_intercept=needs_intercept,
        variables=variables,
    )


def spell_formula(table: Table, formula: str) -> tuple[str, list[str]]:
    """Spell a formula as formulaic needs it, and list the columns that it uses.

    Column names may be in any letter case, and need no quotes around their spaces or dashes.
    """
    known = {fold(column): column for column in table.cells}
    # Names that are not valid Python, the longest first so that none is found inside another.
    awkward = [
        column
        for column in sorted(table.cells, key=len, reverse=True)
        if not column.isidentifier() and re.search(r"[^\W\d]", column)
    ]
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


def read_variables(
    table: Table, columns: list[str], labels: list[str], id_column: str | None
) -> pd.DataFrame:
    """Read columns as floats or categories. ``labels`` name the rows in messages."""
    variables: dict[str, np.ndarray | pd.Categorical] = {}
    for column in columns:
        cells = table.cells[column]
        missing = [label for label, cell in zip(labels, cells, strict=True) if is_missing(cell)]
        if missing:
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
        _check_letter_case(table, column)
    declared = [key_of(level) for level in table.categories.get(column, ())]
    order = dict.fromkeys([*declared, *sorted(spelling)])
    return pd.Categorical(keys.map(spelling), [spelling[key] for key in order if key in spelling])


def _check_spelling(table: Table, column: str, levels: list[str]) -> None:
    """Refuse a stray full stop or accent, which would silently make a group of its own."""
    seen: dict[str, str] = {}
    for level in levels:
        decomposed = unicodedata.normalize("NFKD", fold(level))
        # Without accents, underscores, quotation marks and closing punctuation.
        bare = re.sub(r"[\u0300-\u036f_'\"]|[.,;:]+$", "", decomposed)
        if (twin := seen.setdefault(bare, level)) != level:
            raise InputError(
                f"{table.name}: the column {column} has both {twin!r} and {level!r}. Spell them "
                "alike if they are one group, or give them clearly different names."
            )


def _check_letter_case(table: Table, column: str) -> None:
    """Refuse levels whose letter case may be their very difference, as in AA, Aa and aa."""
    cells = table.cells[column]
    for key, spellings in cells.groupby(cells.map(fold)):
        is_genotype = re.fullmatch(r"(.)\1", str(key))
        if spellings.nunique() > 1 and (is_genotype or len(spellings) == len(cells)):
            raise InputError(
                f"{table.name}: in the column {column}, {listing(map(repr, spellings.unique()))} "
                "differ only in letter case, which is ignored. Spell them alike if they are one "
                "group, or give them clearly different names."
            )
