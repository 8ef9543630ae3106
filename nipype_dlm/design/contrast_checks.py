"""Check that a design supports a contrast, and that the contrast means what it seems to."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..summary import Summary
from .base import Contrast, LinearModel, TransformedModel
from .people import Subjects, are_many_and_small, fits_repeats, fitted_sets
from .regressors import Regressors
from .repeated_measures import between_subjects_model, is_within
from .table import fold

# A covariate counts as centred if its mean is within this many standard deviations of 0.
_CENTRED = 0.05
_HIGHEST_POWER = 4
_MOST_COVARIATES = 50
# The share of a column's SD that rounding in a file may add to an exact power of another.
_ROUNDED = 1e-3


def check_contrast(
    contrast: Contrast,
    regressors: Regressors,
    model: LinearModel,
    subjects: Subjects,
    uses_flips: bool,
) -> tuple[Contrast, Summary]:
    """Check a contrast, give it a model of its own if it lies between subjects, and describe it."""
    matrix = regressors.matrix
    weights = contrast.weights
    text = contrast.description
    if not np.isfinite(weights).all() or not weights.any(axis=1).all():
        raise InputError(f"The contrast {text!r} has weights that are all 0 or not finite.")
    summary: Summary = {"contrast": contrast.record(), "warnings": [], "notes": []}
    level = None
    if subjects.repeated:
        if subjects.is_certain and not is_within(contrast, matrix.to_numpy(), subjects.of_image):
            level = between_subjects_model(contrast, regressors, subjects)
        # Under sign flips, a participant's one sign allows for what their images share.
        elif not subjects.have_own_means(model) and not (uses_flips and subjects.is_certain):
            summary["warnings"].append(
                f"There are several images of the participants {listing(subjects.repeated)}, but "
                "the model treats all images as independent, which makes p-values wrong. For a "
                "paired design, give a table with participant_id and put that in the model; "
                "otherwise average each one's images first."
            )
    if level is not None:
        _describe_subject_level(level, contrast.name, summary)
    elif not model.can_estimate(weights):
        raise _inestimable(text, matrix)
    if others := _interactions_left_out(weights, list(matrix.columns)):
        summary["warnings"].append(
            f"The contrast {contrast.name} holds only at the reference level, because the model "
            f"also has {listing(others)}. For the average effect, write the factor as "
            "C(factor, contr.sum)."
        )
    # A level asked for by name is what the user means, also where its weights are the intercept's.
    by_name = _names_a_level(contrast, regressors)
    if not by_name and (uncentred := _uncentred(weights, matrix, model)):
        summary["warnings"].append(
            f"The contrast {contrast.name} depends on uncentred covariates: it is the effect at a "
            f"value of 0 for {listing(uncentred)}. Centre them, or test 'mean' or a group by its "
            "name, for the effect in the average subject."
        )
    for base, power in [] if by_name else _uncentred_powers(weights, matrix)[:1]:
        summary["warnings"].append(
            f"The contrast {contrast.name} holds only at a value of {base} far from its mean, such "
            f"as 0, because the model also has {power}. Centre it before taking powers, as in "
            "center(age) + I(center(age)**2), for the effect in the average subject."
        )
    return replace(contrast, transformed=level), summary


def check_error_term(
    contrast: Contrast, matrix: np.ndarray, blocks: np.ndarray, blocks_name: str
) -> list[str]:
    """Refuse or warn of a contrast between sets whose own columns take away what they share."""
    text = contrast.description
    if level := contrast.transformed:
        matrix = level.matrix.round(9)
        contrast = replace(contrast, weights=level.weights)
        blocks = pd.factorize(blocks[np.abs(level.transform).argmax(axis=1)])[0]
    if blocks_name:
        if fits_repeats(blocks, LinearModel(matrix)) and not is_within(contrast, matrix, blocks):
            raise InputError(
                f"The contrast {text!r} differs between the blocks of {blocks_name}, but the "
                "model gives each block a mean, which leaves only the error within them. Leave "
                "the blocks out of the model."
            )
        return []
    sets = fitted_sets(matrix)
    sizes = np.bincount(sets)
    several = sizes[sizes > 1]
    if not are_many_and_small(several) or is_within(contrast, matrix, sets):
        return []
    return [
        f"The contrast {contrast.name} differs between {len(several)} small sets of images that "
        "have their own means, and is judged by the error within them. If the sets are people or "
        "families, its p-values are too small: name their column with --subject, or take it out "
        "of the model and name it with --blocks."
    ]


def _names_a_level(contrast: Contrast, regressors: Regressors) -> bool:
    for levels in regressors.levels.values():
        means = LinearModel(np.transpose(list(levels.values())))
        is_named = any(fold(name) in fold(contrast.description) for name in levels)
        is_column = fold(contrast.description) in map(fold, regressors.matrix)
        if is_named and not is_column and all(map(means.spans, contrast.weights)):
            return True
    return False


def _inestimable(text: str, matrix: pd.DataFrame) -> InputError:
    return InputError(
        f"The contrast {text!r} cannot be estimated: the design's columns ({listing(matrix)}) "
        "depend on each other. Test a difference between them, or remove a redundant column."
    )


def _describe_subject_level(level: TransformedModel, name: str, summary: Summary) -> None:
    summary["model"] = {"participants": level.row_names}
    summary["notes"].append(
        f"The contrast {name} lies between participants, so it was tested on one value for "
        f"each of {len(level.row_names)} participants."
    )
    if level.left_out:
        summary["warnings"].append(
            f"The contrast {name} leaves out {len(level.left_out)} of the participants, who "
            f"lack an image of a condition that it needs: {listing(level.left_out)}."
        )


def _interactions_left_out(weights: np.ndarray, columns: list[str]) -> list[str]:
    """Return the untested columns by which a tested effect differs between a factor's levels."""
    parts = [set(column.split(":")) for column in columns]
    tested = np.asarray(weights.any(axis=0))
    tested_parts = [parts[index] for index in np.flatnonzero(tested)]
    left_out = []
    for column, factors, is_tested in zip(columns, parts, tested, strict=True):
        further_parts = ["".join(factors - effect) for effect in tested_parts if effect < factors]
        # "[T." marks treatment coding: a difference from the reference level.
        if not is_tested and any("[T." in further for further in further_parts):
            left_out.append(column)
    return left_out


def _uncentred(weights: np.ndarray, matrix: pd.DataFrame, model: LinearModel) -> list[str]:
    """Return the untested columns whose origin moves a tested intercept, or a main effect."""
    values = matrix.to_numpy()
    indicator = np.asarray(np.isin(values, (0, 1)).all(axis=0))
    untested = ~weights.any(axis=0)
    estimators = model.estimators(weights)
    norms = np.linalg.norm(estimators, axis=1)
    # Group indicators that add up to the intercept are no covariates.
    varies = np.ptp(values, axis=0) > 0
    is_cell_mean = indicator & model.spans(np.ones(len(values))) & varies.all()
    found = []
    for index in np.flatnonzero(untested & ~is_cell_mean & varies):
        column = values[:, index]
        # An interaction is centred within the rows where it applies.
        is_interaction = ":" in matrix.columns[index] and not indicator[index]
        rows = column != 0 if is_interaction else np.ones(len(column), bool)
        # The origin matters only if the estimate changes when a constant is added to these rows.
        moves = (np.abs(estimators @ rows) > 1e-6 * norms).any()
        is_off_centre = abs(column[rows].mean()) > _CENTRED * column[rows].std()
        if moves and is_off_centre:
            found.append(matrix.columns[index])
    return found


def _uncentred_powers(weights: np.ndarray, matrix: pd.DataFrame) -> list[tuple[str, str]]:
    """Find covariates with an untested power that moves their tested slope or lower power."""
    covariates = matrix.columns[matrix.nunique() > 3][:_MOST_COVARIATES]
    tested = covariates.intersection(matrix.columns[weights.any(axis=0)])
    found = []
    for base in covariates if 0 < len(tested) < len(covariates) else []:
        # One group's own slope is 0 in the others.
        rows = matrix.loc[matrix[base] != 0, covariates]
        powers = {name: _as_polynomial(rows[base], rows[name]) for name in covariates}
        for low, high in product(tested, covariates.difference(tested)):
            degree = len(powers[low]) - 1
            if not 0 < degree < len(powers[high]) - 1:
                continue
            # A square's linear part outweighs it if its centre is over half an SD from the mean.
            is_off_centre = abs(powers[high][degree]) > abs(powers[high][-1])
            if is_off_centre and abs(rows[low].corr(rows[high])) > _CENTRED:
                found.append((base, high))
    return found


def _as_polynomial(base: pd.Series, column: pd.Series) -> np.ndarray:
    """Return a column's coefficients in the standardised base, or none if it is no polynomial."""
    z = (base - base.mean()) / base.std()
    # Through as many points as it has coefficients, any column is a polynomial.
    for degree in range(1, min(_HIGHEST_POWER, max(2, base.nunique() - 3)) + 1):
        terms = np.vander(z, degree + 1, increasing=True)
        coefficients = np.linalg.lstsq(terms, column)[0]
        if np.std(column - terms @ coefficients) < _ROUNDED * column.std():
            return coefficients
    return np.zeros(0)
