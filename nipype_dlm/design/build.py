"""Build a checked design: find who is independent of whom, and check each contrast."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..summary import Summary, merge
from .arrangement import describe_arrangement
from .base import MIN_DF, Design
from .blocks import joined
from .contrast_checks import check_contrast, check_error_term
from .contrasts import GivenContrast, TypedContrast, parse_contrasts
from .people import Subjects, are_sites, find_subjects, lie_within, subjects_with_columns
from .rows import Rows
from .variance_groups import are_participants, interpret_groups


def build_design(rows: Rows, given: Sequence[GivenContrast], uses_flips: bool = False) -> Design:
    """Check that the contrasts can be tested. Without any, the design's only column is."""
    regressors = rows.regressors
    matrix = regressors.matrix
    _check_matrix(rows)
    if not given and matrix.shape[1] > 1:
        raise InputError(
            f"{rows.name} has the columns {listing(matrix, 20)}. Say what to test with --contrast: "
            "a column, a difference such as 'a - b', or 'mean'."
        )
    subjects = _find_people(rows)
    summary = _describe_rows(rows, subjects)
    if rows.groups:
        are_blocks, said = interpret_groups(rows.groups, subjects, regressors.model, uses_flips)
        summary = merge(summary, said)
        if are_blocks:
            blocks = list(map(str, rows.groups.of_image))
            rows = replace(rows, blocks=blocks, blocks_name=rows.groups.name)
    people = subjects.surely_of_image
    block_of_image = _checked_blocks(rows, people, uses_flips) if rows.blocks else people

    contrasts = []
    for parsed in parse_contrasts(given or [TypedContrast(matrix.columns[0])], regressors):
        checked = check_contrast(parsed.noting(summary), regressors, subjects, uses_flips)
        doubts = check_error_term(checked, matrix.to_numpy(), block_of_image, rows.blocks_name)
        contrasts.append(checked.noting(doubts, describe_arrangement(parsed, regressors)))

    pairing = pd.DataFrame({"image": rows.images})
    if rows.ids:
        pairing["participant_id"] = rows.ids
    return Design(
        matrix,
        pairing,
        contrasts,
        people,
        block_of_image,
        rows.blocks_name,
        rows.small_groups,
        positional=rows.name if rows.is_by_position else "",
    )


def _check_matrix(rows: Rows) -> None:
    matrix = rows.regressors.matrix
    if matrix.empty or not np.isfinite(matrix.to_numpy()).all():
        raise InputError(
            f"{rows.name} has no columns, or values that are not finite. Correct it, or leave out "
            "subjects who lack a value with --drop-incomplete."
        )
    if not matrix.columns.is_unique:
        raise InputError(f"{rows.name} has several columns of one name. Rename them.")
    model = rows.regressors.model
    if model.df < MIN_DF:
        raise InputError(
            f"Too few subjects: {len(matrix)} images ({listing(rows.images, 3)}) and a design of "
            f"rank {model.rank} ({listing(matrix)}) leave {model.df} degrees of freedom, and at "
            f"least {MIN_DF} are needed. Add subjects, or choose fewer columns with --formula."
        )


def _find_people(rows: Rows) -> Subjects:
    matrix = rows.regressors.matrix.to_numpy()
    subjects = find_subjects(rows.images, rows.ids, matrix)
    if rows.groups:
        # Columns and a design.grp that agree on the people outrank the files' names.
        marked = subjects_with_columns(matrix)
        if marked and are_participants(rows.groups, marked, rows.regressors.model):
            return subjects if np.array_equal(subjects.of_image, marked.of_image) else marked
    are_the_blocks = rows.blocks and not rows.ids and lie_within(rows.blocks, subjects.of_image)
    if are_the_blocks or are_sites(subjects, rows.regressors.variables):
        # The columns that looked like people's are not.
        return find_subjects(rows.images, [], np.ones((len(matrix), 1)))
    return subjects


def _describe_rows(rows: Rows, subjects: Subjects) -> Summary:
    """Start every contrast's summary, and say what was assumed of the rows."""
    summary = merge({"model": {"formula": None}, "warnings": []}, rows.summary)
    notes = []
    if rows.is_by_position:
        notes.append(f"{rows.name}: rows were matched to images by position. Check design.tsv.")
    if subjects.is_guessed:
        notes.append(
            f"{rows.name} fits a mean to each of {len(subjects.names)} small sets of images, which "
            "were taken to be people. If they are scanners or groups, name each image's person in "
            "a column of a --design table, and give that column as --subject."
        )
    return merge(summary, {"notes": notes})


def _checked_blocks(rows: Rows, subject_of_image: np.ndarray, uses_flips: bool) -> np.ndarray:
    """Number the declared blocks, which must be several and hold whole participants."""
    blocks, names = pd.factorize(np.array(rows.blocks))
    if not uses_flips:
        raise InputError(
            f"{rows.blocks_name} puts people in blocks, within which they are not independent. "
            "Only null maps allow for that: Gaussian theory would give p-values that are too "
            "small. Leave out --flips 0 and any --method (or give BuildDesign calibrated=True)."
        )
    if len(names) < 2:
        raise InputError(
            f"{rows.blocks_name} puts everyone in one block, so nobody is independent. Give "
            "unrelated people different values."
        )
    if not lie_within(subject_of_image, blocks):
        n_blocks = pd.Series(blocks).groupby(subject_of_image).transform("nunique")
        torn = dict.fromkeys(compress(rows.ids or rows.images, n_blocks > 1))
        raise InputError(
            f"{rows.blocks_name} puts the images of one person in different blocks "
            f"({listing(torn)}). Correct it or, if these are different people, their ids."
        )
    return joined(subject_of_image, blocks)
