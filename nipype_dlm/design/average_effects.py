"""The effect in the average subject, where a model lets it vary by group or along a covariate."""

import re
from itertools import combinations, product

import numpy as np
import pandas as pd

from .regressors import Regressors

# A covariate counts as centred if its mean is within this many standard deviations of 0.
CENTRED = 0.05
_HIGHEST_POWER = 4
_MOST_COVARIATES = 50
_MOST_COLUMNS_MULTIPLIED = 20
# The share of a column's SD that rounding in a file may add to an exact power of another.
_ROUNDED = 1e-3
_OF_ROUNDED_BASE = 0.03
_EXACT = 1e-9


def at_the_means(weights: np.ndarray, matrix: pd.DataFrame) -> tuple[np.ndarray, dict[str, float]]:
    """Weight untested powers so that a slope is taken at its covariate's mean.

    Also return, by covariate, how many SDs from its mean the slope was taken before.
    """
    covariates = _covariates(matrix)
    tested = covariates.intersection(matrix.columns[weights.any(axis=0)])
    if len(tested) in (0, len(covariates)):
        return weights, {}
    powers = {base: _powers_of(base, matrix[covariates]) for base in covariates}
    are_powers = {name for own in powers.values() for name in own if len(own[name]) > 2}
    moved = pd.DataFrame(weights.copy(), columns=matrix.columns)
    offsets = {}
    for base in covariates.difference(list(are_powers)):
        for low in tested.intersection(list(powers[base])):
            degree = len(powers[base][low]) - 1
            higher = {name: of for name, of in powers[base].items() if len(of) - 1 > degree}
            if tested.isin(higher).any():
                continue
            for high, coefficients in higher.items():
                # In (z - c)^n, the last two coefficients are as -n c to 1.
                offset = abs(coefficients[-2] / coefficients[-1]) / (len(coefficients) - 1)
                if offset > CENTRED:
                    moved[high] = moved[low] * coefficients[degree] / powers[base][low][degree]
                    offsets[base] = float(offset)
    return moved.to_numpy(), offsets


def _covariates(matrix: pd.DataFrame) -> pd.Index:
    codes_groups = (matrix.nunique() <= 2) | matrix.isin([-1, 0, 1]).all()
    return matrix.columns[~codes_groups][:_MOST_COVARIATES]


def _powers_of(base: str, covariates: pd.DataFrame) -> dict[str, np.ndarray]:
    """Give the columns that are polynomials of one, by their coefficients in its z scores."""
    # One group's own slope is 0 in the others, and so are its powers.
    is_own = (covariates[base] != 0) | (":" not in base)
    rows = covariates.loc[is_own, ~covariates[~is_own].any()]
    found = {name: _as_polynomial(rows[base], rows[name]) for name in rows}
    # Over a short range, a root passes for a polynomial too: it rises and bends down.
    return {
        name: of
        for name, of in found.items()
        if len(of) == 2 or (len(of) > 2 and not (of[2] < 0 and of[1] > abs(of[-1])))
    }


def over_interactions(
    weights: np.ndarray, regressors: Regressors
) -> tuple[np.ndarray, dict[str, set[str]]]:
    """Weight untested products by the mean of their other parts. Also return those, by product."""
    parts = _parts_of_columns(regressors.matrix)
    tested = np.flatnonzero(weights.any(axis=0))
    known = _single_parts(regressors) if max(map(len, parts)) > 1 else {}
    averaged = weights.copy()
    products = {}
    for low in tested:
        higher = [high for high, of_high in enumerate(parts) if parts[low] < of_high]
        # Whoever weights a product themselves has said where the effect is to be taken.
        for high in [] if np.isin(higher, tested).any() else higher:
            others = parts[high] - parts[low]
            if not others <= known.keys():
                continue
            factor = np.prod([known[part] for part in others], axis=0)
            if abs(factor.mean()) > _EXACT * factor.std():
                averaged[:, high] += weights[:, low] * factor.mean()
                products[regressors.matrix.columns[high]] = others
    return averaged, products


def _parts_of_columns(matrix: pd.DataFrame) -> list[set[str]]:
    """Split each column into those that it is the product of, by its name or else its values."""
    parts = {name: set(re.split(r":(?![^[]*\])", name.replace("[T.", "["))) for name in matrix}
    varying = [name for name in matrix if matrix[name].nunique() > 1 and len(parts[name]) == 1]
    values = {name: matrix[name].to_numpy() for name in varying[:_MOST_COLUMNS_MULTIPLIED]}
    for name in _covariates(matrix[list(values)]):
        for first, second in combinations([other for other in values if other != name], 2):
            multiplied = values[first] * values[second]
            is_product = np.allclose(values[name], multiplied, rtol=_ROUNDED, atol=0)
            # A cube is the product of two lower powers, but no interaction.
            if is_product and not any(
                name in _powers_of(one, matrix[[one, name]]) for one in (first, second)
            ):
                parts[name] = {first.replace("[T.", "["), second.replace("[T.", "[")}
    return list(parts.values())


def _single_parts(regressors: Regressors) -> dict[str, np.ndarray]:
    """Give the values of all that may be a part of a product. Sum coding needs no averaging."""
    sources = [regressors.matrix, regressors.computed_parts]
    if regressors.variables is not None:
        coded = pd.get_dummies(regressors.variables, prefix_sep="[")
        sources += [coded, coded.add_suffix("]")]
    return {
        name.replace("[T.", "["): values.to_numpy(float)
        for source in sources
        for name, values in source.items()
        if "contr." not in name or "contr.treatment" in name
    }


def _as_polynomial(base: pd.Series, column: pd.Series) -> np.ndarray:
    """Return a column's coefficients in the standardised base, or none if it is no polynomial."""
    z = (base - base.mean()) / base.std()
    # Through as many points as it has coefficients, any column is a polynomial.
    degrees = range(1, min(_HIGHEST_POWER, max(2, base.nunique() - 3)) + 1)
    for tolerance, degree in product((_EXACT, _ROUNDED, _OF_ROUNDED_BASE), degrees):
        terms = np.vander(z, degree + 1, increasing=True)
        coefficients = np.linalg.lstsq(terms, column)[0]
        if np.std(column - terms @ coefficients) < tolerance * column.std():
            return coefficients
    return np.zeros(0)
