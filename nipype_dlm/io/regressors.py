"""From the columns of a table to a design matrix."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..inference.glm import LinearModel
from .matching import plain_id
from .tables import MISSING, Table
from .text import fold


@dataclass(frozen=True, eq=False)
class Regressors:
    """A design matrix, and what a contrast may call things."""

    matrix: pd.DataFrame
    #: Per factor and level, the weights of the level's mean, adjusted to the sample's covariates.
    levels: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    #: The columns of each term of a formula.
    terms: dict[str, list[str]] = field(default_factory=dict)
    added_intercept: bool = False
    notes: list[str] = field(default_factory=list)


def from_columns(
    table: Table, columns: list[str], labels: list[str], id_column: str | None
) -> Regressors:
    """Every column is a regressor; text is dummy-coded; an intercept completes them."""
    data = _variables(table, columns, labels, id_column)
    factors = [name for name in data if data[name].dtype == "category"]

    def encode(rows: pd.DataFrame) -> pd.DataFrame:
        coded: dict[str, pd.Series] = {}
        for name, values in rows.items():
            if name not in factors:
                coded[name] = values
                continue
            # The first factor's levels span the intercept. Later ones are differences from their
            # first level, and are named as formulaic names such columns.
            later = name != factors[0]
            for level in values.cat.categories[later:]:
                coded[f"{name}[{'T.' * later}{level}]"] = values == level
        return pd.DataFrame(coded, index=rows.index, dtype=float)

    plain, ones = encode(data), np.ones(len(data))
    added = not LinearModel(plain.to_numpy()).spans(ones)
    name = "added_intercept" if table.find("intercept") else "intercept"
    extra = {name: ones} if added else {}
    levels = _level_means(data, factors, lambda rows: encode(rows).assign(**extra), id_column)
    return Regressors(plain.assign(**extra), levels, {}, added, _coding_notes(data, table))


def from_formula(
    table: Table, formula: str, labels: list[str], id_column: str | None
) -> Regressors:
    """By formulaic. Column names may be spelled in any letter case."""
    from formulaic import Formula, ModelMatrix
    from formulaic.errors import FormulaicError

    known, used = {fold(column): column for column in table.cells}, []

    def spell(match: re.Match[str]) -> str:
        column = known.get(fold(match[0].strip("`")))
        if column is None:
            return match[0]
        used.append(column)
        return column if column.isidentifier() and column != "class" else f"`{column}`"

    spelled = re.sub(r"""'[^']*'|"[^"]*"|`[^`]*`|[^\W\d][\w.]*+(?!\s*[(=])""", spell, formula)
    data = _variables(table, list(dict.fromkeys(used)), labels, id_column)
    try:
        with np.errstate(all="ignore"):
            matrix = Formula(spelled).get_model_matrix(data, context={}, na_action="raise")
    except (FormulaicError, SyntaxError, ValueError, TypeError) as error:
        raise InputError(
            f"The formula {formula!r} cannot be used ({str(error).splitlines()[0]}). "
            f"{table.name} has the columns {listing(table.cells, most=20)}."
        ) from None
    if not isinstance(matrix, ModelMatrix):
        raise InputError(
            f"The formula {formula!r} has several sides. Give only what follows the ~."
        )
    spec = matrix.model_spec
    factors = [name for name in data if data[name].dtype == "category"]
    wrapped = {fold(name) for name in re.findall(r"C\(\s*`?([^,)`]+)", spelled)}
    factors += [name for name in data if fold(name) in wrapped and name not in factors]
    levels = _level_means(data, factors, spec.get_model_matrix, id_column)
    names = list(spec.column_names)
    terms = {str(term): [names[i] for i in indices] for term, indices in spec.term_indices.items()}
    notes = _coding_notes(data.drop(columns=[n for n in factors if data[n].dtype == float]), table)
    return Regressors(
        pd.DataFrame(np.asarray(matrix, float), columns=names), levels, terms, False, notes
    )


def _variables(
    table: Table, columns: list[str], labels: list[str], id_column: str | None
) -> pd.DataFrame:
    """The columns as floats or categories. ``labels`` name the rows in messages."""
    data: dict[str, object] = {}
    for column in columns:
        cells = table.cells[column]
        missing = [
            label for label, cell in zip(labels, cells, strict=True) if cell.casefold() in MISSING
        ]
        if missing:
            raise InputError(
                f"{table.name}: the column {column} is empty or n/a for {listing(missing, 30)}. "
                "Fill it in, leave out those images and rows, or choose other columns with "
                "--formula."
            )
        numbers = None if column == id_column else table.numbers(column)
        if numbers is not None:
            data[column] = numbers
        elif set(cells.str.casefold()) <= {"true", "false"}:
            data[column] = (cells.str.casefold() == "true").to_numpy(float)
        else:
            keys = cells.map(plain_id if column == id_column else fold)
            spelling = dict(zip(keys[::-1], cells[::-1], strict=True))
            if column != id_column:
                _check_spelling(table, column, list(spelling.values()))
            order = [spelling[key] for key in sorted(spelling)]
            data[column] = pd.Categorical(keys.map(spelling), order)
    return pd.DataFrame(data, index=range(len(table.cells)))


def _check_spelling(table: Table, column: str, levels: list[str]) -> None:
    """A stray full stop or accent would silently make a group of its own."""
    seen: dict[str, str] = {}
    for level in levels:
        bare = re.sub(
            r"[\u0300-\u036f_'\"]|[.,;:]+$", "", unicodedata.normalize("NFKD", fold(level))
        )
        if (twin := seen.setdefault(bare, level)) != level:
            raise InputError(
                f"{table.name}: the column {column} has both {twin!r} and {level!r}. Spell them "
                "alike if they are one group, or give them clearly different names."
            )


def _level_means(
    data: pd.DataFrame,
    factors: list[str],
    encode: Callable[[pd.DataFrame], pd.DataFrame],
    id_column: str | None,
) -> dict[str, dict[str, np.ndarray]]:
    levels: dict[str, dict[str, np.ndarray]] = {}
    for factor in (name for name in factors if name != id_column):
        levels[factor] = {}
        for level in data[factor].drop_duplicates().sort_values():
            everyone = data.copy()
            everyone.loc[:, factor] = level
            name = level if isinstance(level, str) else f"{level:g}"
            levels[factor][name] = np.asarray(encode(everyone), float).mean(axis=0)
    return levels


def _coding_notes(data: pd.DataFrame, table: Table) -> list[str]:
    codes = [
        name
        for name, values in data.items()
        if values.dtype == float
        and 2 < values.nunique() <= min(6, len(values) / 3)
        and not (values % 1).any()
    ]
    merged = [
        f"{table.name}: in {name}, spellings that differ only in letter case count as one level."
        for name, values in data.items()
        if values.dtype == "category" and values.nunique() < table.cells[name].nunique()
    ]
    return merged + [
        f"{table.name}: {name} enters as one linear covariate. If its numbers are codes for "
        f"groups, write C({name}) in --formula."
        for name in codes
    ]
