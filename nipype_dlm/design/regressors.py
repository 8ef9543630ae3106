"""From the columns of a table to a design matrix."""

import keyword
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .algebra import LinearModel
from .cells import fold
from .table import Table
from .variables import coding_notes, read_variables

_QUOTED = r"""'[^']*'|"[^"]*"|`[^`]*`"""
# A name that is followed by ( or = is a function or its argument.
_BARE_NAME = r"[^\W\d][\w.]*+(?!\s*[(=])"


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
    #: The table's modelled columns, before coding. A matrix that was given as it is has none.
    variables: pd.DataFrame | None = None


def from_columns(
    table: Table, columns: list[str], labels: list[str], id_column: str | None
) -> Regressors:
    """Every column is a regressor; text is dummy-coded; an intercept completes them."""
    variables = read_variables(table, columns, labels, id_column)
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
        levels=_level_means(variables, factors, encode_whole, id_column),
        added_intercept=needs_intercept,
        notes=coding_notes(variables, table),
        variables=variables,
    )


def spell_formula(table: Table, formula: str) -> tuple[str, list[str]]:
    """The formula as formulaic needs it, and the columns that it uses.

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

    pattern = "|".join([_QUOTED, *awkward_names, _BARE_NAME])
    spelled = re.sub(pattern, spell, formula, flags=re.IGNORECASE)
    return spelled, list(dict.fromkeys(used))


def from_formula(
    table: Table, formula: str, labels: list[str], id_column: str | None
) -> Regressors:
    """The columns that formulaic makes of a formula."""
    from formulaic import Formula, ModelMatrix
    from formulaic.errors import FormulaicError

    spelled, used = spell_formula(table, formula)
    variables = read_variables(table, used, labels, id_column)
    try:
        with np.errstate(all="ignore"):
            matrix = Formula(spelled).get_model_matrix(variables, context={}, na_action="raise")
    except (FormulaicError, SyntaxError, ValueError, TypeError) as error:
        raise InputError(
            f"The formula {formula!r} cannot be used ({str(error).splitlines()[0]}). "
            f"{table.name} has the columns {listing(table.cells, most=20)}. A name with spaces or "
            "signs in it can be put between backticks, as in `age at scan`."
        ) from None
    if not isinstance(matrix, ModelMatrix):
        raise InputError(
            f"The formula {formula!r} has several sides. Give only what follows the ~."
        )
    spec = matrix.model_spec
    names = list(spec.column_names)
    factors = [name for name in variables if variables[name].dtype == "category"]
    # C(site) makes a factor of a column of numbers.
    wrapped = {fold(name) for name in re.findall(r"C\(\s*`?([^,)`]+)", spelled)}
    coded_as_numbers = [name for name in variables if fold(name) in wrapped and name not in factors]
    return Regressors(
        matrix=pd.DataFrame(np.asarray(matrix, float), columns=names),
        levels=_level_means(
            variables, factors + coded_as_numbers, spec.get_model_matrix, id_column
        ),
        terms={str(term): [names[i] for i in own] for term, own in spec.term_indices.items()},
        notes=coding_notes(variables.drop(columns=coded_as_numbers), table),
        variables=variables,
    )


def _level_means(
    variables: pd.DataFrame,
    factors: list[str],
    encode: Callable[[pd.DataFrame], pd.DataFrame],
    id_column: str | None,
) -> dict[str, dict[str, np.ndarray]]:
    """A level's mean is the design's mean row, had everyone been at that level."""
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
