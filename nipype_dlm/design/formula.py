"""A formula's regressors, by formulaic, and the refusal of what it would drop or misread."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd
from formulaic import Formula, ModelMatrix
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from ..errors import InputError, listing
from .regressors import QUOTED, Regressors, level_means, spell_formula
from .table import Table, fold

_TERM = r"[\w.]+"
_OPERAND = rf"(?:{_TERM}|(?:\(\s*)+{_TERM}(?:\s*\))+)"
_POWER = re.compile(r"\s*(?:\^|\*\*)\s*\(?\s*(-?[\d.]+)\s*\)?")


def from_formula(
    table: Table, formula: str, variables: pd.DataFrame, id_column: str | None
) -> Regressors:
    """Return the columns that formulaic makes of a formula."""
    spelled, used = spell_formula(table, formula)
    factors = [name for name in variables if variables[name].dtype == "category"]
    _check_operators(spelled, formula, factors)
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
    # C(site) makes a factor of a column of numbers.
    wrapped = {fold(name) for name in re.findall(r"C\(\s*`?([^,)`]+)", spelled)}
    coded_as_numbers = [name for name in variables if fold(name) in wrapped and name not in factors]
    terms = {str(term): indices for term, indices in spec.term_indices.items()}
    for column in used:
        if not re.search(rf"(?<![\w.]){re.escape(column)}(?!\w)", " ".join(terms)):
            raise InputError(
                f"The formula {formula!r} names {column}, but does not model it: a minus removes "
                "a term. For a difference write I(a - b); for a contrast, use --contrast."
            )
    empty_terms = [
        f"{table.name}: the term {term} has no column, as everyone is at one level of it."
        for term, indices in terms.items()
        if not indices
    ]
    return Regressors(
        matrix=pd.DataFrame(np.asarray(matrix, float), columns=list(spec.column_names)),
        levels=level_means(variables, factors + coded_as_numbers, spec.get_model_matrix, id_column),
        terms=terms,
        summary={"notes": empty_terms},
        variables=variables,
        computed_parts=_computed_parts(spec.terms, variables),
    )


def _computed_parts(terms: Iterable[Term], variables: pd.DataFrame) -> pd.DataFrame:
    """Evaluate each part on its own, since the design may have it only within a product."""
    parts = dict.fromkeys(
        part
        for term in terms
        for part in term.factors
        if len(term.factors) > 1 and part.eval_method is Factor.EvalMethod.PYTHON
    )
    if not parts:
        return pd.DataFrame()
    formula = Formula([Term([part]) for part in parts])
    with np.errstate(all="ignore"):
        alone = formula.get_model_matrix(variables, context={}, ensure_full_rank=False)
    return pd.DataFrame(np.asarray(alone, float), columns=list(alone.model_spec.column_names))


def _check_operators(formula: str, typed: str, factors: Collection[str]) -> None:
    """Refuse powers and random effects. ``formula`` is ``typed``, spelled for formulaic."""
    # Of the same length, so that places in one are places in the other.
    bare = re.sub(QUOTED, lambda quoted: "q" * len(quoted[0]), formula)
    outside = _without_calls(bare)
    if random := re.search(r"\|+\s*([\w.]*)", outside):
        who = formula[slice(*random.span(1))].strip("`") or "COLUMN"
        raise InputError(
            f"The formula {typed!r} has a random effect, and mixed models are not fitted here. For "
            f"repeated measures, write {who} + condition and give --subject {who}: each contrast "
            f"is then judged by its own error. For families, leave it out and give --blocks {who}."
        )
    for power in _POWER.finditer(bare):
        start = _start_of_operand(bare, power.start())
        base = formula[start : power.start()].strip()
        is_in_call = outside[power.start()] != bare[power.start()]
        # (a + b)**2 stands for two terms and their interaction. In Python, ^ is no power.
        crosses_terms = re.search(r"[+*]", outside[start : power.start()])
        if "^" in power[0] if is_in_call else not crosses_terms:
            raise _no_power(typed, formula[start : power.end()].strip(), base, power[1])
    for product in re.finditer(rf"{_OPERAND}(\s*[*:]\s*{_OPERAND})+", outside):
        text = formula[slice(*product.span())]
        parts = [text[slice(*part.span())] for part in re.finditer(_TERM, product[0])]
        for part in parts:
            if parts.count(part) > 1 and part.strip("`") not in factors:
                raise _no_power(typed, text, part, "2")


def _no_power(typed: str, text: str, base: str, exponent: str) -> InputError:
    fix = f"Write I({base}**{exponent})"
    if not base.startswith("center("):
        centred = f"center({base})"
        fix += f" or, for the average subject's slope, {centred} + I({centred}**{exponent})"
    return InputError(f"In the formula {typed!r}, {text} would not be fitted as a power. {fix}.")


def _without_calls(formula: str) -> str:
    """Blank out what Python evaluates: a function's arguments, and anything between braces."""
    kept = []
    depth = 0
    for place, character in enumerate(formula):
        opens_call = character == "(" and re.search(r"\w\s*$", formula[:place])
        if character == "{" or opens_call or (depth and character == "("):
            depth += 1
        kept.append("_" if depth else character)
        if depth and character in ")}":
            depth -= 1
    return "".join(kept)


def _start_of_operand(formula: str, end: int) -> int:
    """Go back over a name, a bracket, or a call."""
    start = len(formula[:end].rstrip())
    depth = 0
    while start and (depth or re.match(r"[\w.)}]", formula[start - 1])):
        start -= 1
        depth += (formula[start] in ")}") - (formula[start] in "({")
    return start
