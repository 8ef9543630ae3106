"""Build a checked design from a table or a matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing, private
from ..summary import Summary, merge
from .arrangement import describe_arrangement
from .base import MIN_DF, Design
from .blocks import joined
from .contrast_checks import check_contrast, check_error_term
from .contrasts import ContrastFile, TypedContrast, parse_contrasts
from .linear_model import LinearModel
from .match_rows import pair_rows
from .path_ids import plain_id
from .people import (
    Subjects,
    are_sites,
    check_ids,
    find_subjects,
    lie_within,
    person_name,
    small_groups,
)
from .regressors import (
    Regressors,
    from_columns,
    from_formula,
    lacks_value,
    spell_formula,
)
from .table import ROW_LABEL, Table, fold
from .value_checks import check_slopes
from .variance_groups import VarianceGroups, are_blocks, are_participants, describe_groups


@dataclass(frozen=True, eq=False)
class GivenMatrix:
    """Regressors that are coded already, one row for each image in turn."""

    matrix: pd.DataFrame
    name: str = "The design"
    variance_groups: VarianceGroups | None = None
    #: Whether the rows came with the images, as a fitted model's do, so that their order is sure.
    is_paired: bool = False


class _NamedColumns(NamedTuple):
    """The table's columns for --subject and --blocks, and those in the formula or a contrast."""

    subject: str | None
    blocks: str | None
    chosen: list[str]


@dataclass(frozen=True, eq=False)
class _Rows:
    """The images that stay in the analysis, with their regressors and, if known, their ids."""

    images: list[str]
    regressors: Regressors
    ids: list[str]
    summary: Summary
    #: Each image's block as the user named it, and the column or file that does so.
    blocks: list[str] = field(default_factory=list)
    blocks_name: str = ""
    groups: VarianceGroups | None = None
    small_groups: dict[str, np.ndarray] = field(default_factory=dict)
    #: The design's name, if its rows went by position.
    positional: str = ""


def build_design(
    images: list[str],
    source: Table | GivenMatrix | None,
    formula: str | None,
    contrasts: Sequence[TypedContrast | ContrastFile],
    *,
    allow_extra_rows: bool = False,
    drop_incomplete: bool = False,
    subject: str | None = None,
    blocks: str | None = None,
    name: str = "The design",
    origin: Summary | None = None,
    uses_flips: bool = False,
) -> Design:
    """Match rows to images, code the regressors, and check that the contrasts can be tested.

    Without a source the design is a one-sample test. Without contrasts, its only column is tested.
    Messages call the design ``name``, and ``origin`` is what summaries say of its file.
    """
    if source is None:
        source = GivenMatrix(pd.DataFrame({"intercept": np.ones(len(images))}))
    if isinstance(source, Table):
        typed = [given.spec for given in contrasts if isinstance(given, TypedContrast)]
        named = _NamedColumns(
            _column(source, subject, "--subject"),
            _column(source, blocks, "--blocks"),
            spell_formula(source, " + ".join(map(str, [formula or "", *typed])))[1],
        )
        rows = _from_table(source, formula, images, named, allow_extra_rows, drop_incomplete)
    elif formula is not None:
        raise InputError("A formula needs a table of named columns. Give one as --design.")
    elif subject is not None or blocks is not None:
        raise columns_need_a_table()
    else:
        rows = _from_matrix(source, name, images, drop_incomplete)

    regressors = rows.regressors
    matrix = regressors.matrix
    model = _checked_model(matrix, name, rows.images)
    contrasts = contrasts or [TypedContrast(_only_contrast(regressors, name))]
    subjects = _find_people(rows)

    summary: Summary = {"model": {"formula": formula}, "warnings": []}
    summary = merge(summary, origin or {}, rows.summary)
    if rows.positional:
        note = f"{rows.positional}: rows were matched to images by position. Check design.tsv."
        summary = merge(summary, {"notes": [note]})
    summary = merge(summary, _describe_guess(subjects, name))
    subject_of_image = subjects.of_image if subjects.is_certain else np.arange(len(matrix))
    block_of_image = subject_of_image
    if rows.groups is not None:
        summary = merge(summary, describe_groups(rows.groups, subjects, model, uses_flips))
        if are_blocks(rows.groups, subjects, model):
            rows = replace(
                rows, blocks=list(map(str, rows.groups.of_image)), blocks_name=rows.groups.name
            )
    if rows.blocks:
        block_of_image = _checked_blocks(rows, subject_of_image, uses_flips)
    summary["model"]["columns"] = list(matrix.columns)

    checked_contrasts = []
    summaries = []
    for number, parsed in enumerate(parse_contrasts(contrasts, regressors), 1):
        checked, contrast_summary = check_contrast(parsed, regressors, model, subjects, uses_flips)
        doubts = check_error_term(checked, matrix.to_numpy(), block_of_image, rows.blocks_name)
        contrast_summary = merge(contrast_summary, doubts, describe_arrangement(parsed, regressors))
        checked_contrasts.append(checked)
        summaries.append(merge(summary, contrast_summary, {"contrast": {"number": number}}))

    pairing = pd.DataFrame({"image": rows.images})
    if rows.ids:
        pairing["participant_id"] = rows.ids
    return Design(
        matrix,
        pairing,
        checked_contrasts,
        summaries,
        subject_of_image,
        block_of_image,
        rows.blocks_name,
        rows.small_groups,
        rows.positional,
    )


def _find_people(rows: _Rows) -> Subjects:
    matrix = rows.regressors.matrix.to_numpy()
    if marked := _people_marked_twice(matrix, rows.groups):
        by_name = find_subjects(rows.images, [], matrix)
        return by_name if np.array_equal(by_name.of_image, marked.of_image) else marked
    subjects = find_subjects(rows.images, rows.ids, matrix)
    are_the_blocks = rows.blocks and not rows.ids and lie_within(rows.blocks, subjects.of_image)
    if are_the_blocks or are_sites(subjects, rows.regressors.variables):
        # The columns that looked like people's are not.
        return find_subjects(rows.images, [], np.ones((len(matrix), 1)))
    return subjects


def _people_marked_twice(matrix: np.ndarray, groups: VarianceGroups | None) -> Subjects | None:
    """Return the people, if a design's columns and its design.grp agree on them."""
    if groups is None:
        return None
    subjects = find_subjects([f"row {number}" for number in range(len(matrix))], [], matrix)
    return subjects if are_participants(groups, subjects, LinearModel(matrix)) else None


def columns_need_a_table() -> InputError:
    """Make the refusal of --subject or --blocks where there is no table."""
    return InputError(
        "--subject and --blocks name columns of a table. Give the images with such a table as "
        "--design or, beside FSL's design.mat, put the blocks in design.grp."
    )


def _column(table: Table, name: str | None, flag: str) -> str | None:
    if name is None:
        return None
    column = table.find(fold(name).replace("-", "_")) if isinstance(name, str) else None
    if column is None:
        raise InputError(
            f"{table.name} has no column {name!r} for {flag}. Give the name of one of "
            f"{listing(table.cells, 20)}."
        )
    return column


def _describe_guess(subjects: Subjects, name: str) -> Summary:
    if not subjects.is_guessed:
        return {}
    note = (
        f"{name} fits a mean to each of {len(subjects.names)} small sets of images, which were "
        "taken to be people. If they are scanners or groups, name each image's person in a column "
        "of a --design table, and give that column as --subject."
    )
    return {"notes": [note]}


def _checked_blocks(rows: _Rows, subject_of_image: np.ndarray, uses_flips: bool) -> np.ndarray:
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


def _checked_model(matrix: pd.DataFrame, name: str, images: list[str]) -> LinearModel:
    if matrix.empty or not np.isfinite(matrix.to_numpy()).all():
        raise InputError(
            f"{name} has no columns, or values that are not finite. Correct it, or leave out "
            "subjects who lack a value with --drop-incomplete."
        )
    if not matrix.columns.is_unique:
        raise InputError(f"{name} has several columns of one name. Rename them.")
    model = LinearModel(matrix.to_numpy())
    if model.df < MIN_DF:
        raise InputError(
            f"Too few subjects: {len(images)} images ({listing(images, 3)}) and a design of rank "
            f"{model.rank} ({listing(matrix)}) leave {model.df} degrees of freedom, and at least "
            f"{MIN_DF} are needed. Add subjects, or choose fewer columns with --formula."
        )
    return model


def _from_matrix(given: GivenMatrix, name: str, images: list[str], drop_incomplete: bool) -> _Rows:
    matrix = given.matrix
    if len(matrix) != len(images):
        raise InputError(
            f"{name} has {len(matrix)} rows for {len(images)} images. "
            "Give the images that it was made for, in its order."
        )
    summary: Summary = {}
    groups = given.variance_groups
    # The order cannot matter if all the rows are alike.
    are_alike = len(matrix.drop_duplicates()) == 1 and (not groups or np.ptp(groups.of_image) == 0)
    positional = "" if are_alike or given.is_paired else given.name
    if drop_incomplete:
        incomplete = matrix.isna().any(axis=1).to_numpy()
        dropped = list(compress(images, incomplete))
        summary = merge(summary, _describe_dropped(name, dropped, images))
        matrix = matrix[~incomplete].reset_index(drop=True)
        images = list(compress(images, ~incomplete))
        groups = groups and replace(groups, of_image=groups.of_image[~incomplete])
    return _Rows(images, Regressors(matrix), [], summary, groups=groups, positional=positional)


def _from_table(
    table: Table,
    formula: str | None,
    images: list[str],
    named: _NamedColumns,
    allow_extra_rows: bool,
    drop_incomplete: bool,
) -> _Rows:
    paired = pair_rows(table, images, allow_extra_rows, *named)
    table = replace(table, cells=table.cells.iloc[paired.rows])
    id_column = named.subject or paired.id_column
    ids = table.cells[id_column].tolist() if id_column else []
    summary = merge({"notes": table.notes, "warnings": table.warnings}, paired.summary)
    declared = list(filter(None, [named.subject, named.blocks]))

    if formula is None:
        unmodelled = {paired.file_column, paired.id_column, id_column, named.blocks, ROW_LABEL}
        ids_repeat = len(set(map(plain_id, ids))) < len(ids)
        if ids_repeat:
            unmodelled.remove(id_column)
            summary["notes"].append(
                f"{table.name}: {id_column} repeats, so each one gets its own mean."
            )
        columns = [column for column in table.cells if column not in unmodelled]
    else:
        _, columns = spell_formula(table, formula)

    if drop_incomplete:
        incomplete = lacks_value(table, [*columns, *declared])
        dropped = list(compress(ids or images, incomplete))
        summary = merge(summary, _describe_dropped(table.name, dropped, images))
        table = replace(table, cells=table.cells[~incomplete])
        images = list(compress(images, ~incomplete))
        ids = list(compress(ids, ~incomplete))

    for column in declared:
        if blank := table.cells.index[lacks_value(table, [column])].tolist():
            raise InputError(
                f"{table.name}: row {listing(blank)} has no {column}. Fill it in; someone who is "
                "related to nobody needs a value of their own."
            )
    names = list(map(person_name, ids)) or images
    labels = [
        f"{who} {private(f'row {n}')}" for who, n in zip(names, table.cells.index, strict=True)
    ]
    if formula is None:
        regressors = from_columns(table, columns, labels, id_column)
    else:
        regressors = from_formula(table, formula, labels, id_column)
    assert regressors.variables is not None
    slopes = regressors.variables.select_dtypes(float)
    slopes = slopes.drop(columns=list(regressors.levels), errors="ignore")
    summary = merge(summary, regressors.summary, check_slopes(slopes, table, named.chosen))
    if id_column and not named.subject:
        summary = merge(summary, check_ids(table, id_column, images))
    blocks = table.cells[named.blocks].map(plain_id).tolist() if named.blocks else []
    return _Rows(
        images,
        regressors,
        ids,
        summary,
        blocks,
        named.blocks or "",
        small_groups=small_groups(table),
        positional=table.name if paired.is_by_position else "",
    )


def _describe_dropped(design_name: str, dropped: list[str], images: list[str]) -> Summary:
    if not dropped:
        return {}
    if len(dropped) == len(images):
        raise InputError(
            f"{design_name}: every row lacks a value in some modelled column. Choose the columns "
            "with --formula."
        )
    warning = (
        f"{design_name}: {len(dropped)} of the {len(images)} images lack a value in a modelled "
        f"column and were left out {private(listing(dropped, 30))}."
    )
    return {"model": {"dropped": dropped}, "warnings": [warning]}


def _only_contrast(regressors: Regressors, name: str) -> str:
    columns = list(regressors.matrix.columns)
    if len(columns) > 1:
        raise InputError(
            f"{name} has the columns {listing(columns, 20)}. Say what to test with --contrast: "
            "a column, a difference such as 'a - b', or 'mean'."
        )
    return columns[0]
