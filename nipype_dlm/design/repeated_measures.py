"""Repeated measures: which error a contrast must be judged by.

A model with a mean for each participant leaves only the variation within participants in its
residuals. That is the right yardstick for a difference between conditions, and far too small a one
for anything that also varies between people. Such a contrast gets a model of its own, fitted to
one value per participant. Likewise, a participant's repeats of one condition share that person's
own response to it, so a difference between conditions is fitted to their means.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import InputError, listing
from ..summary import Summary
from .arrangement import variables_in
from .base import MIN_DF, Contrast, TransformedModel
from .linear_model import SPAN_TOLERANCE, LinearModel, indicators_of, means_of
from .people import Subjects, first_rows, varies_within
from .regressors import Regressors

# A value this small, relative to those that it was computed from, is a rounded 0.
_ROUNDING = 1e-9
# Averaging may raise an estimate's variance by this factor, through the covariates that it blurs.
_MOST_VARIANCE_RATIO = 2


def is_within(contrast: Contrast, matrix: np.ndarray, sets: np.ndarray) -> bool:
    """Tell whether a contrast is blind to what the images of each subject or block share."""
    # It is blind if it can be estimated from the differences between each one's images alone.
    varies = varies_within(matrix, sets)
    # The weights that the columns would have at unit length.
    lengths = np.sqrt(np.einsum("ij,ij->j", matrix, matrix, dtype=float))
    sizes = np.abs(contrast.weights) / np.where(lengths > 0, lengths, 1)
    if (sizes[:, ~varies] > SPAN_TOLERANCE * sizes.max(axis=1, keepdims=True)).any():
        return False
    varying = matrix[:, varies]
    differences = varying - varying[first_rows(sets)[sets]]
    return LinearModel(differences).can_estimate(contrast.weights[:, varies])


def on_condition_means(
    contrast: Contrast, regressors: Regressors, subjects: Subjects, images: list[str]
) -> Contrast:
    """Test a contrast within subjects on each one's mean of each condition, if any repeats."""
    people = subjects.of_image
    n_images = np.bincount(people)
    if n_images.max() <= 2:
        return contrast
    mean_of_image = _number_repeats(contrast, regressors, people)
    firsts = first_rows(mean_of_image)
    n_conditions = np.bincount(people[firsts])
    # Someone with only one condition has no part in a difference, however many their images.
    if not ((n_images > n_conditions) & (n_conditions > 1)).any():
        return contrast
    means = means_of(mean_of_image)
    level = TransformedModel(
        transform=means,
        matrix=means @ regressors.matrix.to_numpy(),
        weights=contrast.weights,
        row_names=[images[row] for row in firsts],
        is_of_condition_means=True,
        subject_of_row=people[firsts].tolist(),
    )
    if level.model.df < MIN_DF:
        raise InputError(
            "A participant's images of one condition are not independent, so the contrast "
            f"{contrast.description!r} needs their means. This design cannot test it on those of "
            f"{len(n_images)} participants. Add participants, or model fewer columns."
        )
    note = f"For {contrast.name}, each participant's images of each tested condition were averaged."
    return replace(contrast, transformed=level).noting({"notes": [note]})


def _number_repeats(contrast: Contrast, regressors: Regressors, people: np.ndarray) -> np.ndarray:
    """Give one number to a person's images that differ in nothing that the contrast is about."""
    matrix = regressors.matrix.to_numpy()
    varies = varies_within(matrix, people)
    sizes = np.abs(contrast.weights).max(axis=0)
    tested = matrix[:, varies & (sizes > _ROUNDING * sizes.max())]
    table = regressors.variables
    variables = regressors.matrix.loc[:, varies] if table is None else table
    variables = variables.loc[:, variables.groupby(people).nunique().max() > 1]
    n_values = variables.nunique().sort_values(ascending=False, kind="stable")
    factors = list(n_values.index[n_values <= np.bincount(people).max() + 1])

    def alike_in(names: list[str]) -> np.ndarray:
        keys = [people, *(variables[name] for name in names)]
        return variables.groupby(keys, observed=True, sort=False).ngroup().to_numpy()

    # A difference between conditions may be taken at a covariate's mean, but is not about that.
    is_of_factors = ~varies_within(tested, alike_in(factors))
    if is_of_factors.any():
        tested = tested[:, is_of_factors]
    products = [column for column in regressors.matrix if ":" in column]
    interacting = {name for column in products for name in variables_in(column, variables)}
    kept = list(n_values.index)
    for name in n_values.index:
        # A column of codes may be a level of the tested factor. An interaction makes conditions.
        if name in factors and (name not in regressors.levels or name in interacting):
            continue
        others = [other for other in kept if other != name]
        repeats = alike_in(others)
        if not varies_within(tested, repeats).any() and _means_suffice(contrast, matrix, repeats):
            kept = others
    return alike_in(kept)


def _means_suffice(contrast: Contrast, matrix: np.ndarray, sets: np.ndarray) -> bool:
    """Tell whether some sets' means hold most of what their images say of a contrast.

    They do not if it rests on the differences within the sets, as a step beside a trend does.
    """
    of_means = LinearModel(means_of(sets) @ matrix)
    if not of_means.can_estimate(contrast.weights):
        return False
    # Each set weighs as one image here too, so that unequal sizes are no part of the loss.
    of_images = LinearModel(matrix / np.sqrt(np.bincount(sets))[sets, None])
    variance, least = (
        np.square(model.estimators(contrast.weights)).sum(axis=1) for model in (of_means, of_images)
    )
    return bool((variance <= _MOST_VARIANCE_RATIO * least).all())


def between_subjects(
    contrast: Contrast, regressors: Regressors, subjects: Subjects, uses_flips: bool
) -> Contrast | None:
    """Give a contrast a model of one value for each subject, or None if none can estimate it.

    With y the images, X their design and c the contrast, the values are W y, where W takes the same
    mixture of conditions from everyone. Their design is W X, and c keeps its meaning there.
    """
    matrix = regressors.matrix.to_numpy()
    own_means = own_mean_columns(matrix, subjects)
    population = _without_own_means(matrix, contrast.weights, own_means, subjects)
    if population is None:
        return None
    design, weights = population
    cells = _cells(regressors, matrix[:, ~own_means], subjects)
    # How many images each participant (row) has of each condition (column).
    counts = sparse.coo_array((np.ones(len(cells)), (subjects.of_image, cells))).toarray()
    for mixture in _mixtures(design, weights, subjects.of_image, cells):
        has_all = (counts[:, mixture != 0] > 0).all(axis=1)
        # Several images of one condition share its weight equally.
        share_of_image = mixture[cells] / counts[subjects.of_image, cells]
        transform = (indicators_of(subjects.of_image).T * share_of_image).tocsr()[has_all]  # W
        reduced = transform @ design  # W X
        # What cancels must be 0, or rounding would pass for a regressor.
        reduced[np.abs(reduced) < _ROUNDING * np.abs(design).max(axis=0)] = 0
        names = np.array(subjects.names)
        level = TransformedModel(
            transform=transform,
            matrix=reduced,
            weights=weights,
            row_names=names[has_all].tolist(),
            is_between_subjects=True,
            left_out=names[~has_all].tolist(),
        )
        if not has_all.any() or not level.model.can_estimate(weights):
            continue
        if level.model.df < MIN_DF:
            raise InputError(
                f"The contrast {contrast.description!r} lies between participants, and "
                f"{has_all.sum()} of them leave it {level.model.df} degrees of freedom, where at "
                f"least {MIN_DF} are needed. Add participants, or test a difference within them."
            )
        return replace(contrast, transformed=level).noting(_describe(level, contrast.name))
    if uses_flips and contrast.kind == "F" and not subjects.have_own_means(regressors.model):
        # Such as "any of the conditions". The residuals keep what a person's images share, and
        # their one sign in the null maps allows for it, as a family's does.
        return None
    raise InputError(
        f"The contrast {contrast.description!r} mixes effects within and between participants, "
        "whose errors differ, so no one test is valid. Ask for each on its own: a difference "
        "between conditions (--contrast 'post - pre'), one condition, the mean, or a difference "
        "between groups. For an interaction, give --formula 'participant_id + group * condition' "
        "and --contrast 'F:group:condition', with the names of your own columns."
    )


def _describe(level: TransformedModel, name: str) -> Summary:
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


def own_mean_columns(matrix: np.ndarray, subjects: Subjects) -> np.ndarray:
    """Mark the columns that stand for single subjects, as indicators or in sum coding."""
    means = matrix[first_rows(subjects.of_image)]
    is_constant = ~varies_within(matrix, subjects.of_image)
    # Sum coding gives one participant 1, and the last participant -1.
    is_single = ((means > 0).sum(axis=0) == 1) & ((means < 0).sum(axis=0) <= 1)
    return is_constant & is_single & subjects.have_own_means(LinearModel(matrix))


def _without_own_means(
    matrix: np.ndarray, weights: np.ndarray, own_means: np.ndarray, subjects: Subjects
) -> tuple[np.ndarray, np.ndarray] | None:
    """Rewrite a design and a contrast for subjects who are a sample, not fixed effects."""
    if not own_means.any():
        return (matrix, weights) if LinearModel(matrix).can_estimate(weights) else None
    design = np.column_stack([matrix[:, ~own_means], np.ones(len(matrix))])
    on_subjects = weights[:, own_means]
    average = matrix[:, own_means].mean(axis=0)
    # A contrast that takes the average participant takes the population's mean.
    share = np.linalg.lstsq(average[:, None], on_subjects.T)[0].T
    if np.allclose(on_subjects, share * average, atol=_ROUNDING):
        if np.allclose(average, 0):  # Sum coding: the intercept is the mean already.
            design = design[:, :-1]
            share = share[:, :0]
        weights = np.hstack([weights[:, ~own_means], share])
        return (design, weights) if LinearModel(design).can_estimate(weights) else None
    model = LinearModel(matrix)
    if not model.can_estimate(weights):
        return None
    # All other weights on the participants describe groups of them, which become regressors.
    estimators = model.estimators(weights)
    groups = (estimators @ indicators_of(subjects.of_image)).T[subjects.of_image]
    design = np.hstack([design, groups])
    # E X, with E the estimators and X the new design, is the contrast on the new columns.
    in_design = estimators @ design
    in_design[np.abs(in_design) < _ROUNDING * (np.abs(estimators) @ np.abs(design))] = 0
    return design, in_design


def _cells(regressors: Regressors, matrix: np.ndarray, subjects: Subjects) -> np.ndarray:
    """Number each image's condition."""
    source = pd.DataFrame(matrix) if regressors.variables is None else regressors.variables
    varies = source.groupby(subjects.of_image).nunique().max() > 1
    most_images = int(np.bincount(subjects.of_image).max())
    varying = source.loc[:, varies]
    conditions = varying.loc[:, varying.nunique() <= most_images + 1]
    if conditions.columns.empty:
        return np.zeros(len(source), int)
    cells = conditions.groupby(list(conditions), observed=True).ngroup()
    if regressors.variables is None:
        # A matrix may code one condition differently in each group, so go by order.
        cells = cells.groupby(subjects.of_image).rank(method="dense") - 1
    return cells.to_numpy(int)


def _mixtures(
    design: np.ndarray, weights: np.ndarray, people: np.ndarray, cells: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield weights for the conditions that may suit the contrast, the plainest first."""
    n_cells = cells.max() + 1
    yield np.full(n_cells, 1 / n_cells)
    estimator = LinearModel(design).estimators(weights)[0]
    by_cell = sparse.coo_array((estimator, (people, cells))).toarray()
    # First what the estimate takes from each condition in all, then from those it weights upward.
    upward = by_cell.sum(axis=1) > _ROUNDING * np.abs(by_cell).max()
    for mixture in (by_cell.sum(axis=0), by_cell[upward].sum(axis=0)):
        mixture[np.abs(mixture) < _ROUNDING * np.abs(by_cell).sum()] = 0
        if mixture.any():
            yield mixture / np.abs(mixture).sum()
