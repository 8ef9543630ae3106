"""Build a checked design: give each image its row, find who is independent, check the contrasts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import pandas as pd

from ..errors import InputError, listing, private
from ..summary import Summary, merge
from .arrangement import describe_arrangement
from .base import MIN_DF, Design
from .blocks import joined
from .contrast_checks import check_contrast, check_error_term
from .contrasts import GivenContrast, TypedContrast, parse_contrasts
from .match_rows import pair_rows
from .path_ids import plain_id
from .people import (
    Subjects,
    VarianceGroups,
    check_ids,
    find_subjects,
    lie_within,
    person_name,
    small_groups,
    subjects_with_columns,
)
from .regressors import Regressors, check_slopes, code_columns, spell_formula
from .table import ROW_LABEL, Table, fold, is_missing


@dataclass(frozen=True, eq=False)
class Rows:
    """The images that stay in the analysis, with their regressors and, if known, their ids."""

    #: What messages call the design.
    name: str
    images: list[str]
    regressors: Regressors
    summary: Summary = field(default_factory=Summary)
    groups: VarianceGroups | None = None
    #: Whether only their position ties the rows to the images, and the order matters.
    is_by_position: bool = False
    ids: list[str] = field(default_factory=list)
    #: Each image's block as the user named it, and the column or file that does so.
    blocks: list[str] = field(default_factory=list)
    blocks_name: str = ""
    small_groups: dict[str, np.ndarray] = field(default_factory=dict)

    def in_turn(self, drop_incomplete: bool) -> "Rows":
        """Give the images the rows of a matrix that is coded already, by their position."""
        matrix, groups = self.regressors.matrix, self.groups
        if len(matrix) != len(self.images):
            raise InputError(
                f"{self.name} has {len(matrix)} rows for {len(self.images)} images. "
                "Give the images that it was made for, in its order."
            )
        # The order cannot matter if all the rows are alike.
        differ = len(matrix.drop_duplicates()) != 1 or bool(groups and np.ptp(groups.of_image))
        if not drop_incomplete:
            return replace(self, is_by_position=differ)
        incomplete = matrix.isna().any(axis=1).to_numpy()
        summary = _describe_dropped(self.name, self.images, incomplete)
        regressors = replace(self.regressors, matrix=matrix[~incomplete].reset_index(drop=True))
        images = list(compress(self.images, ~incomplete))
        groups = groups and replace(groups, of_image=groups.of_image[~incomplete])
        return Rows(self.name, images, regressors, summary, groups, is_by_position=differ)


def rows_of_table(
    table: Table,
    images: list[str],
    formula: str | None,
    contrast_text: str | None,
    subject: str | None = None,
    blocks: str | None = None,
    allow_extra_rows: bool = False,
    drop_incomplete: bool = False,
) -> Rows:
    """Match a table's rows to the images, and code its columns.

    A column that the formula or ``contrast_text`` names is meant as a covariate, not as an id.
    Without that text, the caller will code the columns anew, so that none is doubted as a slope.
    """
    subject = _column(table, subject, "--subject")
    blocks = _column(table, blocks, "--blocks")
    declared = [column for column in (subject, blocks) if column]
    _, chosen = spell_formula(table, f"{formula or ''} + {contrast_text or ''}")
    paired = pair_rows(table, images, allow_extra_rows, subject, blocks, chosen)
    table = replace(table, cells=table.cells.iloc[paired.rows])
    id_column = subject or paired.id_column
    ids = table.cells[id_column].tolist() if id_column else []
    summary = merge({"notes": table.notes, "warnings": table.warnings}, paired.summary)

    if formula is None:
        unmodelled = {paired.file_column, paired.id_column, id_column, blocks, ROW_LABEL}
        if len(set(map(plain_id, ids))) < len(ids):
            unmodelled.remove(id_column)
            note = f"{table.name}: {id_column} repeats, so each one gets its own mean."
            summary["notes"].append(note)
        columns = [column for column in table.cells if column not in unmodelled]
    else:
        _, columns = spell_formula(table, formula)

    if drop_incomplete:
        incomplete = table.cells[columns + declared].map(is_missing).to_numpy(bool).any(axis=1)
        summary = merge(summary, _describe_dropped(table.name, ids or images, incomplete))
        table = replace(table, cells=table.cells[~incomplete])
        images = list(compress(images, ~incomplete))
        ids = list(compress(ids, ~incomplete))
    for column in declared:
        table.check_filled(column, "; someone who is related to nobody needs a value of their own")

    names = list(map(person_name, ids)) or images
    regressors = code_columns(table, columns, formula, names, id_column)
    summary = merge(summary, regressors.summary)
    if contrast_text is not None:
        summary = merge(summary, check_slopes(regressors, table, chosen))
    if id_column and not subject:
        summary = merge(summary, check_ids(table, id_column, images))
    return Rows(
        table.name,
        images,
        regressors,
        merge(summary, {"model": {"formula": formula}}),
        is_by_position=paired.is_by_position,
        ids=ids,
        blocks=table.cells[blocks].map(plain_id).tolist() if blocks else [],
        blocks_name=blocks or "",
        small_groups=small_groups(table, ids or images),
    )


def _column(table: Table, name: str | None, flag: str) -> str | None:
    if name is None:
        return None
    column = table.find(fold(str(name)).replace("-", "_"))
    if column is None:
        raise InputError(
            f"{table.name} has no column {name!r} for {flag}. Give the name of one of "
            f"{listing(table.cells, 20)}."
        )
    return column


def _describe_dropped(design_name: str, names: list[str], incomplete: np.ndarray) -> Summary:
    if incomplete.all():
        raise InputError(
            f"{design_name}: every row lacks a value in some modelled column. Choose the columns "
            "with --formula."
        )
    dropped = list(compress(names, incomplete))
    warning = (
        f"{design_name}: {len(dropped)} of the {len(names)} images lack a value in a modelled "
        f"column and were left out {private(listing(dropped, 30))}."
    )
    return {"model": {"dropped": dropped}, "warnings": [warning]} if dropped else {}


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
    notes = []
    if rows.is_by_position:
        notes.append(f"{rows.name}: rows were matched to images by position. Check design.tsv.")
    if subjects.is_guessed:
        notes.append(
            f"{rows.name} fits a mean to each of {len(subjects.names)} small sets of images, which "
            "were taken to be people. If they are scanners or groups, name each image's person in "
            "a column of a --design table, and give that column as --subject."
        )
    summary = merge({"model": {"formula": None}, "warnings": []}, rows.summary, {"notes": notes})
    if rows.groups:
        are_blocks, said = rows.groups.interpret(subjects, regressors.model, uses_flips)
        summary = merge(summary, said)
        if are_blocks:
            names = list(map(str, rows.groups.of_image))
            rows = replace(rows, blocks=names, blocks_name=rows.groups.name)
    people = subjects.surely_of_image
    blocks = _checked_blocks(rows, people, uses_flips) if rows.blocks else people

    contrasts = []
    for parsed in parse_contrasts(given or [TypedContrast(matrix.columns[0])], regressors):
        checked = check_contrast(
            parsed.noting(summary), regressors, subjects, rows.images, uses_flips
        )
        doubts = check_error_term(checked, regressors, blocks, rows.blocks_name)
        contrasts.append(checked.noting(doubts, describe_arrangement(parsed, regressors)))

    pairing = pd.DataFrame({"image": rows.images})
    if rows.ids:
        pairing["participant_id"] = rows.ids
    positional = rows.name if rows.is_by_position else ""
    return Design(
        matrix, pairing, contrasts, people, blocks, rows.blocks_name, rows.small_groups, positional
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
        if marked and rows.groups.are_participants(marked, rows.regressors.model):
            return subjects if np.array_equal(subjects.of_image, marked.of_image) else marked
    are_the_blocks = rows.blocks and not rows.ids and lie_within(rows.blocks, subjects.of_image)
    if are_the_blocks or subjects.are_sites(rows.regressors.variables):
        # The columns that looked like people's are not.
        return find_subjects(rows.images, [], np.ones((len(matrix), 1)))
    return subjects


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
