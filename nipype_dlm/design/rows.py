"""Give each image its row of regressors, from a table or from a matrix that is coded already."""

from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from ..errors import InputError, listing, private
from ..summary import Summary, merge
from .match_rows import pair_rows
from .path_ids import plain_id
from .people import check_ids, person_name, small_groups
from .regressors import Regressors, from_columns, read_variables, spell_formula
from .table import ROW_LABEL, Table, fold, is_missing
from .value_checks import check_slopes, check_values
from .variance_groups import VarianceGroups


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


def rows_of_matrix(
    name: str,
    images: list[str],
    regressors: Regressors,
    groups: VarianceGroups | None,
    drop_incomplete: bool,
) -> Rows:
    """Give the images a matrix's rows in turn."""
    matrix = regressors.matrix
    if len(matrix) != len(images):
        raise InputError(
            f"{name} has {len(matrix)} rows for {len(images)} images. "
            "Give the images that it was made for, in its order."
        )
    # The order cannot matter if all the rows are alike.
    are_alike = len(matrix.drop_duplicates()) == 1 and (not groups or np.ptp(groups.of_image) == 0)
    summary: Summary = {}
    if drop_incomplete:
        incomplete = matrix.isna().any(axis=1).to_numpy()
        summary = _describe_dropped(name, images, incomplete)
        regressors = replace(regressors, matrix=matrix[~incomplete].reset_index(drop=True))
        images = list(compress(images, ~incomplete))
        groups = groups and replace(groups, of_image=groups.of_image[~incomplete])
    return Rows(name, images, regressors, summary, groups, is_by_position=not are_alike)


def rows_of_table(
    table: Table,
    images: list[str],
    formula: str | None,
    contrast_text: str,
    subject: str | None,
    blocks: str | None,
    allow_extra_rows: bool,
    drop_incomplete: bool,
) -> Rows:
    """Match a table's rows to the images, and code its columns.

    A column that the formula or ``contrast_text`` names is meant as a covariate, not as an id.
    """
    subject = _column(table, subject, "--subject")
    blocks = _column(table, blocks, "--blocks")
    declared = [column for column in (subject, blocks) if column]
    _, chosen = spell_formula(table, f"{formula or ''} + {contrast_text}")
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
        if blank := table.blank_rows(column):
            raise InputError(
                f"{table.name}: row {listing(blank)} has no {column}. Fill it in; someone who is "
                "related to nobody needs a value of their own."
            )

    names = list(map(person_name, ids)) or images
    lines = [private(f"row {n}") for n in table.cells.index]
    labels = [f"{who} {line}" for who, line in zip(names, lines, strict=True)]
    variables = read_variables(table, columns, labels, id_column)
    summary = merge(summary, check_values(variables, table, labels, id_column))
    if formula is None:
        regressors = from_columns(table, variables, id_column)
    else:
        from .formula import from_formula  # formulaic is slow to import.

        regressors = from_formula(table, formula, variables, id_column)
    slopes = variables.select_dtypes(float).drop(columns=list(regressors.levels), errors="ignore")
    summary = merge(summary, {"notes": regressors.notes}, check_slopes(slopes, table, chosen))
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
        small_groups=small_groups(table),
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
