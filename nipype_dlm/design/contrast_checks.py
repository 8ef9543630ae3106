"""Check that a design supports a contrast, and that the contrast means what it seems to."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from ..doubts import Doubt
from ..errors import InputError, listing
from ..summary import Summary
from .average_effects import at_the_average
from .base import Contrast
from .linear_model import LinearModel
from .people import Subjects, are_many_and_small, fits_repeats, fitted_sets, lie_within
from .regressors import Regressors
from .repeated_measures import between_subjects, is_within, on_condition_means
from .table import fold

# A column with more levels may name families.
_MOST_LEVELS = 4


def check_contrast(
    contrast: Contrast,
    regressors: Regressors,
    subjects: Subjects,
    images: list[str],
    uses_flips: bool,
) -> Contrast:
    """Check a contrast, give it a model of its own if it lies between subjects, and describe it."""
    matrix = regressors.matrix
    text = contrast.description
    if not np.isfinite(contrast.weights).all() or not contrast.weights.any(axis=1).all():
        raise InputError(f"The contrast {text!r} has weights that are all 0 or not finite.")
    # A level asked for by name is adjusted to the sample's covariates already.
    if not _names_a_level(contrast, regressors):
        contrast = at_the_average(contrast, regressors, subjects)

    within = bool(subjects.repeated) and is_within(contrast, matrix.to_numpy(), subjects.of_image)
    if subjects.repeated:
        is_between = subjects.is_certain and not within
        if is_between and (between := between_subjects(contrast, regressors, subjects, uses_flips)):
            return between
        if not subjects.have_own_means(regressors.model):
            contrast = contrast.noting(_check_repeats(subjects, within, uses_flips))
    if not regressors.model.can_estimate(contrast.weights):
        raise InputError(
            f"The contrast {text!r} cannot be estimated: the design's columns ({listing(matrix)}) "
            "depend on each other. Test a difference between them, or remove a redundant column."
        )
    # A study of one person is about that person alone.
    if within and subjects.is_certain and len(subjects.names) > 1:
        return on_condition_means(contrast, regressors, subjects, images)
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


def check_error_term(
    contrast: Contrast, regressors: Regressors, blocks: np.ndarray, blocks_name: str
) -> Summary:
    """Refuse or doubt a contrast between sets whose own columns take away what they share."""
    matrix = regressors.matrix.to_numpy()
    if level := contrast.transformed:
        matrix = level.matrix.round(9)
        contrast = replace(contrast, weights=level.weights)
        blocks = pd.factorize(blocks[level.main_image_of_row])[0]
    if blocks_name:
        if fits_repeats(blocks, LinearModel(matrix)) and not is_within(contrast, matrix, blocks):
            raise InputError(
                f"The contrast {contrast.description!r} differs between the blocks of "
                f"{blocks_name}, but the model gives each block a mean, which leaves only the "
                "error within them. Leave the blocks out of the model."
            )
        return {}
    sets = fitted_sets(matrix)
    sizes = np.bincount(sets)
    several = sizes[sizes > 1]
    if not are_many_and_small(several) or is_within(contrast, matrix, sets):
        return {}
    if level is None and _are_cells(sets, regressors.variables):
        return {}
    return Doubt.SMALL_SETS.raised(
        f"The contrast {contrast.name} differs between {len(several)} small sets of images that "
        "have their own means, and is judged by the error within them. If the sets are people or "
        "families, its p-values are too small: name their column with --subject, or take it out "
        "of the model and name it with --blocks."
    )


def _are_cells(sets: np.ndarray, variables: pd.DataFrame | None) -> bool:
    """Tell whether some sets are just the cells of a few small factors, as in a 2 x 4 ANOVA."""
    columns = [] if variables is None else [values for _, values in variables.items()]
    n_levels = [values.nunique() for values in columns if lie_within(sets, values)]
    return math.prod(n_levels) == sets.max() + 1 and max(n_levels) <= _MOST_LEVELS


def _names_a_level(contrast: Contrast, regressors: Regressors) -> bool:
    """Tell whether a contrast is made of levels' means by their names, and is no column's name."""
    text = fold(contrast.description)
    for levels in regressors.levels.values():
        rows = np.array(list(levels.values()))
        # A covariate's large mean must not drown the differences between the levels.
        unit = np.maximum(np.abs(rows).max(axis=0), 1)
        means = LinearModel((rows / unit).T)
        is_named = any(fold(name) in text for name in levels)
        if is_named and all(map(means.spans, contrast.weights / unit)):
            return text not in map(fold, regressors.matrix)
    return False
