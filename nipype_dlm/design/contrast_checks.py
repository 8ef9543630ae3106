"""Check that a design supports a contrast, and that the contrast means what it seems to."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..doubts import Doubt
from ..errors import InputError, listing
from ..summary import Summary
from .average_effects import CENTRED, at_the_means, over_interactions
from .base import Contrast, TransformedModel
from .linear_model import LinearModel
from .people import Subjects, are_many_and_small, fits_repeats, fitted_sets
from .regressors import Regressors
from .repeated_measures import between_subjects_model, is_within, own_mean_columns
from .table import fold

# In SDs from the mean. A square that is centred on a round number nearby is meant so.
_FAR_OFF_CENTRE = 1.5


def check_contrast(
    contrast: Contrast, regressors: Regressors, subjects: Subjects, uses_flips: bool
) -> Contrast:
    """Check a contrast, give it a model of its own if it lies between subjects, and describe it."""
    matrix = regressors.matrix
    text = contrast.description
    if not np.isfinite(contrast.weights).all() or not contrast.weights.any(axis=1).all():
        raise InputError(f"The contrast {text!r} has weights that are all 0 or not finite.")
    # A level asked for by name is adjusted to the sample's covariates already.
    if not _names_a_level(contrast, regressors):
        contrast = _at_the_average(contrast, regressors, subjects)

    if subjects.repeated:
        within = is_within(contrast, matrix.to_numpy(), subjects.of_image)
        is_between = subjects.is_certain and not within
        if is_between and (level := between_subjects_model(contrast, regressors, subjects)):
            described = _describe_subject_level(level, contrast.name)
            return replace(contrast, transformed=level).noting(described)
        if not subjects.have_own_means(regressors.model):
            contrast = contrast.noting(_check_repeats(subjects, within, uses_flips))
    if not regressors.model.can_estimate(contrast.weights):
        raise InputError(
            f"The contrast {text!r} cannot be estimated: the design's columns ({listing(matrix)}) "
            "depend on each other. Test a difference between them, or remove a redundant column."
        )
    return contrast


def _check_repeats(subjects: Subjects, is_within_them: bool, uses_flips: bool) -> Summary:
    """Doubt a model that takes someone's several images to be independent."""
    who = listing(subjects.repeated)
    # In the null maps, a participant's one sign allows for what their images share.
    if subjects.is_certain and uses_flips:
        return {}
    if is_within_them and not subjects.is_certain:
        return {"notes": [f"The labels {who} are in several folders, and taken as other people's."]}
    return Doubt.REPEATED_PEOPLE.raised(
        f"There are several images of the participants {who}, but the model treats all images as "
        "independent, which makes p-values wrong. Give a table that names each image's file and "
        "participant_id, and put that id in the model."
    )


def _at_the_average(contrast: Contrast, regressors: Regressors, subjects: Subjects) -> Contrast:
    """Take a named effect in the average subject. Weights stay as given, but may raise a doubt."""
    matrix = regressors.matrix
    at_means, offsets = at_the_means(contrast.weights, matrix)
    averaged, products = over_interactions(at_means, regressors)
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
            summary["warnings"] = [
                f"{start} is the effect at a reference level: it leaves out {listing(of_levels)}."
            ]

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
    return bool(abs(values.mean()) > CENTRED * values.std())


def _excludes_zero(column: pd.Series) -> bool:
    # In a product with a group, the zeros are the other groups'.
    is_product = ":" in str(column.name) and column.nunique() > 2
    values = column[column != 0] if is_product else column
    return bool(values.min() > 0 or values.max() < 0)


def check_error_term(
    contrast: Contrast, matrix: np.ndarray, blocks: np.ndarray, blocks_name: str
) -> Summary:
    """Refuse or doubt a contrast between sets whose own columns take away what they share."""
    text = contrast.description
    if level := contrast.transformed:
        matrix = level.matrix.round(9)
        contrast = replace(contrast, weights=level.weights)
        blocks = pd.factorize(blocks[level.main_image_of_row])[0]
    if blocks_name:
        if fits_repeats(blocks, LinearModel(matrix)) and not is_within(contrast, matrix, blocks):
            raise InputError(
                f"The contrast {text!r} differs between the blocks of {blocks_name}, but the "
                "model gives each block a mean, which leaves only the error within them. Leave "
                "the blocks out of the model."
            )
        return {}
    sets = fitted_sets(matrix)
    sizes = np.bincount(sets)
    several = sizes[sizes > 1]
    if not are_many_and_small(several) or is_within(contrast, matrix, sets):
        return {}
    return Doubt.SMALL_SETS.raised(
        f"The contrast {contrast.name} differs between {len(several)} small sets of images that "
        "have their own means, and is judged by the error within them. If the sets are people or "
        "families, its p-values are too small: name their column with --subject, or take it out "
        "of the model and name it with --blocks."
    )


def _names_a_level(contrast: Contrast, regressors: Regressors) -> bool:
    for levels in regressors.levels.values():
        rows = np.array(list(levels.values()))
        # A covariate's large mean must not drown the differences between the levels.
        unit = np.maximum(np.abs(rows).max(axis=0), 1)
        means = LinearModel((rows / unit).T)
        is_named = any(fold(name) in fold(contrast.description) for name in levels)
        is_column = fold(contrast.description) in map(fold, regressors.matrix)
        if is_named and not is_column and all(map(means.spans, contrast.weights / unit)):
            return True
    return False


def _describe_subject_level(level: TransformedModel, name: str) -> Summary:
    note = (
        f"The contrast {name} lies between participants, so it was tested on one value for "
        f"each of {len(level.row_names)} participants."
    )
    summary: Summary = {"model": {"participants": level.row_names}, "notes": [note]}
    if level.left_out:
        summary["warnings"] = [
            f"The contrast {name} leaves out {len(level.left_out)} of the participants, who "
            f"lack an image of a condition that it needs: {listing(level.left_out)}."
        ]
    return summary


def _uncentred(weights: np.ndarray, matrix: pd.DataFrame) -> list[str]:
    """Return the untested columns whose origin moves a tested intercept, or a main effect."""
    values = matrix.to_numpy()
    model = LinearModel(values)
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
        if moves and _is_off_centre(column[rows]):
            found.append(matrix.columns[index])
    return found
