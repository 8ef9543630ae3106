"""Take an effect that is asked for by name in the average subject.

That matters where a model lets it vary by group or along a covariate.
"""

import re
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pandas as pd

from ..doubts import Doubt
from ..errors import listing
from ..summary import Summary
from .base import Contrast
from .linear_model import LinearModel
from .people import Subjects
from .regressors import Regressors
from .repeated_measures import own_mean_columns

# In SDs from the mean. A square that is centred on a round number nearby is meant so.
_FAR_OFF_CENTRE = 1.5
# A covariate counts as centred if its mean is within this many standard deviations of 0.
_CENTRED = 0.05
_HIGHEST_POWER = 4
_MOST_COVARIATES = 50
_MOST_COLUMNS_MULTIPLIED = 20
# The share of a column's SD that rounding in a file may add to an exact power of another.
_ROUNDED = 1e-3
_OF_ROUNDED_BASE = 0.03
_EXACT = 1e-9


def at_the_average(contrast: Contrast, regressors: Regressors, subjects: Subjects) -> Contrast:
    """Take a named effect in the average subject. Weights stay as given, but may raise a doubt."""
    matrix = regressors.matrix
    at_means, offsets = _at_the_means(contrast.weights, matrix)
    averaged, products = _over_interactions(at_means, regressors)
    start = f"The contrast {contrast.name}"
    summary: Summary = {}
    at_zero = []
    if contrast.is_average and regressors.variables is not None:
        contrast = replace(contrast, weights=averaged)
        taken = [f"taken at the mean of {base}" for base in offsets]
        if products:
            taken.append(f"averaged over the sample, as the model has {listing(products)}")
        summary["notes"] = [f"{start} is {' and '.join(taken)}."] if taken else []
    else:
        at_zero = [base for base, offset in offsets.items() if offset > _FAR_OFF_CENTRE]
        at_zero += [name for name in matrix if name in set().union(*products.values())]
        at_zero = [name for name in at_zero if _is_off_centre(matrix[name].to_numpy())]
        if of_levels := [name for name, others in products.items() if "[" in "".join(others)]:
            warning = f"is the effect at a reference level: it leaves out {listing(of_levels)}."
            summary["warnings"] = [f"{start} {warning}"]

    # The participants' own columns are no covariates.
    is_shared = ~own_mean_columns(matrix.to_numpy(), subjects) if subjects.repeated else slice(None)
    at_zero += _uncentred(contrast.weights[:, is_shared], matrix.loc[:, is_shared])
    effect_at_zero = f"{start} is the effect at a value of 0 for"
    if outside := [name for name in at_zero if _excludes_zero(matrix[name])]:
        doubt = (
            f"{effect_at_zero} {listing(outside)}, which no subject is near. Centre it, as in "
            "center(age), or test 'mean' or a group by its name, for the average subject."
        )
        return contrast.noting(summary, Doubt.UNCENTRED.raised(doubt))
    warnings = [f"{effect_at_zero} {listing(at_zero)}, not in the average subject."]
    return contrast.noting(summary, {"warnings": warnings if at_zero else []})


def _is_off_centre(values: np.ndarray) -> bool:
    return bool(abs(values.mean()) > _CENTRED * values.std())


def _excludes_zero(column: pd.Series) -> bool:
    # In a product with a group, the zeros are the other groups'.
    is_product = ":" in str(column.name) and column.nunique() > 2
    values = column[column != 0] if is_product else column
    return bool(values.min() > 0 or values.max() < 0)


def _uncentred(weights: np.ndarray, matrix: pd.DataFrame) -> list[str]:
    """Return the untested columns whose origin moves a tested intercept, or a main effect."""
    values = matrix.to_numpy()
    model = LinearModel(values)
    indicator = np.asarray(np.isin(values, (0, 1)).all(axis=0))
    estimators = model.estimators(weights)
    norms = np.linalg.norm(estimators, axis=1)
    # Group indicators that add up to the intercept are no covariates.
    varies = np.ptp(values, axis=0) > 0
    is_cell_mean = indicator & model.spans(np.ones(len(values))) & varies.all()
    found = []
    for index in np.flatnonzero(~weights.any(axis=0) & ~is_cell_mean & varies):
        column = values[:, index]
        # An interaction is centred within the rows where it applies.
        is_interaction = ":" in matrix.columns[index] and not indicator[index]
        rows = column != 0 if is_interaction else np.ones(len(column), bool)
        # The origin matters only if the estimate changes when a constant is added to these rows.
        moves = (np.abs(estimators @ rows) > 1e-6 * norms).any()
        if moves and _is_off_centre(column[rows]):
            found.append(matrix.columns[index])
    return found


def _at_the_means(weights: np.ndarray, matrix: pd.DataFrame) -> tuple[np.ndarray, dict[str, float]]:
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
                if offset > _CENTRED:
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
    return {name: coefficients for name, coefficients in found.items() if len(coefficients)}


def _over_interactions(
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
            is_power = (name in _powers_of(one, matrix[[one, name]]) for one in (first, second))
            if is_product and not any(is_power):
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
            # Over a short range, a root passes for a polynomial too: it rises and bends down.
            is_root = degree > 1 and coefficients[2] < 0 and coefficients[1] > abs(coefficients[-1])
            return np.zeros(0) if is_root else coefficients
    return np.zeros(0)
