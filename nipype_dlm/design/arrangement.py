"""Which groups and which covariate a contrast is about, for the plots of the subjects."""

import re

import numpy as np
import pandas as pd

from ..summary import ArrangementRecord, Summary
from .base import Contrast
from .linear_model import LinearModel
from .regressors import Regressors

#: More groups than these cannot be told apart in one plot.
MOST_GROUPS = 8
# In the name of a design's column: a factor, and its level.
_LEVEL = re.compile(r"([^\[\]:]+)\[(?:T\.)?(.*?)\](?=:|$)")


def without_levels(column: str) -> str:
    """Name a column's term: ``group[T.b]:age`` is of ``group:age``."""
    return _LEVEL.sub(r"\1", column)


def levels_alone(column: str) -> str:
    """Name a column without its factors: ``group[T.b]:age`` becomes ``b:age``."""
    return _LEVEL.sub(r"\2", column)


def describe_arrangement(contrast: Contrast, regressors: Regressors) -> Summary:
    """Go by the table's own columns, since coding loses a reference level and mixes a product."""
    variables = regressors.variables
    if variables is None or variables.columns.empty:
        return {}
    coded = {*variables.select_dtypes("category"), *regressors.levels}
    factors = [name for name in variables if name in coded or variables[name].nunique() <= 2]
    # A column of people's ids has no levels to compare.
    ids = coded - set(regressors.levels)
    grouping_factors = [name for name in factors if name not in ids]
    made_of = {column: variables_in(column, variables) for column in regressors.matrix}
    sizes = np.abs(contrast.weights).max(axis=0)
    tested = list(regressors.matrix.columns[sizes > 1e-9 * sizes.max()])

    if of_means := [column for column in tested if made_of[column] <= set(factors)]:
        involved = set().union(*(made_of[column] for column in of_means))
        compared = [name for name in grouping_factors if name in involved]
        compared = _factor_compared(contrast, regressors) or compared
        if contrast.description == "mean":
            compared = []
        return {"arrangement": _grouped(variables[compared])}

    covariates = [name for name in variables if name in made_of[tested[0]] - set(factors)]
    splits = _splits_in(tested[0], regressors, variables, set(covariates))
    across, *moderators = [name for name in covariates if name not in splits]
    partners = set().union(*(names for names in made_of.values() if across in names))
    grouping = variables[[name for name in grouping_factors if name in partners]]
    grouping = grouping.assign(**{str(split.name): split.to_numpy() for split in splits.values()})
    for name in moderators if ":" in tested[0] else []:
        is_high = variables[name] > variables[name].median()
        grouping = grouping.assign(**{name: np.where(is_high, f"high {name}", f"low {name}")})
    shown = variables[across]
    if len(tested) == 1 and ":" not in tested[0]:
        # The fit is a line only against the column itself, such as log(age) or I(age / iq).
        column = regressors.matrix[tested[0]]
        shown = shown if np.corrcoef(column, shown)[0, 1] > 1 - 1e-9 else column
    arrangement = _grouped(grouping)
    arrangement.update({"covariate": shown.tolist(), "covariate_name": str(shown.name)})
    return {"arrangement": arrangement}


def _splits_in(
    product: str, regressors: Regressors, variables: pd.DataFrame, covariates: set[str]
) -> dict[str, pd.Series]:
    """By covariate, find the parts of a product that cut one in two, such as ``I(dose > 1)``."""
    known = {**regressors.computed_parts, **regressors.matrix}
    # On its own, a level is not marked as a difference from the first.
    spellings = dict.fromkeys(product.split(":") + product.replace("[T.", "[").split(":"))
    splits: dict[str, pd.Series] = {}
    for part in spellings:
        if part in known and known[part].nunique() == 2:
            splits |= dict.fromkeys(variables_in(part, variables) & covariates, known[part])
    # One covariate must be left to plot against.
    return splits if len(splits) < len(covariates) else {}


def variables_in(column: str, variables: pd.DataFrame) -> set[str]:
    """Find the table's columns in the name of a design's column, such as ``group[T.b]:age``."""
    if column in variables:
        return {column}
    rest = without_levels(column)
    found = set()
    # The longest first, so that "age" is not found within "age at scan".
    for name in sorted(variables, key=len, reverse=True):
        rest, count = re.subn(rf"(?<![\w.]){re.escape(name)}(?![\w(])", "", rest)
        if count:
            found.add(name)
    return found


def _factor_compared(contrast: Contrast, regressors: Regressors) -> list[str]:
    """Return the factor whose levels' means make up the contrast, if there is one."""
    for factor, levels in regressors.levels.items():
        if LinearModel(np.array(list(levels.values()))).can_estimate(contrast.weights):
            return [factor]
    return []


def _grouped(factors: pd.DataFrame) -> ArrangementRecord:
    """Make a group of each combination of levels, unless they are too many."""
    levels = [_level_names(values) for _, values in factors.items()]
    levels = [names for names in levels if 1 < names.nunique() <= MOST_GROUPS]
    group, names = pd.factorize(pd.Series(map(", ".join, zip(*levels, strict=True))))
    if not levels or len(names) > MOST_GROUPS:
        return {"group_names": [""]}
    return {"group": group.tolist(), "group_names": names.tolist()}


def _level_names(values: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(values):
        return values.map(lambda code: f"{values.name} = {code:g}")
    return values.astype(str)
