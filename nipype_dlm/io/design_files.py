"""A checked design with its contrasts, from whatever the user gave."""

import os
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..design.algebra import MIN_DF, LinearModel
from ..design.contrasts import parse_contrasts
from ..design.matching import pair_rows, plain_id, position_messages
from ..design.regressors import Regressors, from_columns, from_formula, spell_formula
from ..design.repeated import People, find_people
from ..design.specification import Design
from ..design.support import check_contrast, constant_warnings
from ..design.variables import lacks_value, stray_value_warnings
from ..errors import InputError, listing
from ..files import PathLike
from ..summary import Summary, merge
from .packages.fsl import groups_file, read_groups, read_vest
from .spreadsheets import ROW_LABEL, read_table


@dataclass(frozen=True, eq=False)
class ExactDesign:
    """A matrix to use as it is, row by row."""

    matrix: pd.DataFrame


def sibling_contrasts(design: Any) -> list[str]:
    """The design.con and design.fts beside an FSL design.mat."""
    if not _is_fsl(design):
        return []
    paths = [Path(design).with_suffix(suffix) for suffix in (".con", ".fts")]
    return [str(path) for path in paths if path.exists()]


def sibling_files(design: Any) -> list[str]:
    """Every file that is read because it lies beside an FSL design.mat."""
    groups = groups_file(design) if _is_fsl(design) else None
    return sibling_contrasts(design) + ([str(groups)] if groups else [])


def load_design(
    images: list[str],
    design: Any = None,
    formula: str | None = None,
    contrast: Any = None,
    allow_extra_rows: bool = False,
    drop_incomplete: bool = False,
) -> Design:
    """Match rows to images, code the regressors, and check that the contrasts can be tested."""
    facts: Summary = {"model": {"formula": formula}, "warnings": []}
    name = "The design"
    if isinstance(design, str | os.PathLike):
        design = os.path.expanduser(design)
        name, facts["inputs"] = f"The design {design}", {"design": os.path.abspath(design)}
    if design is None or _is_fsl(design) or isinstance(design, ExactDesign | np.ndarray):
        if formula is not None:
            raise InputError("A formula needs a table of named columns. Give one as --design.")
        rows = _from_matrix(design, name, images, drop_incomplete)
    else:
        rows = _from_table(design, formula, images, allow_extra_rows, drop_incomplete)
    regressors, images = rows.regressors, rows.images
    matrix = regressors.matrix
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
    if contrast is None or (isinstance(contrast, list | tuple | dict) and not contrast):
        contrast = sibling_contrasts(design) or _only_contrast(regressors, name)
    people = find_people(images, rows.ids, matrix.to_numpy())
    facts = merge(facts, rows.facts, {"warnings": constant_warnings(name, matrix, model)})
    if _is_fsl(design):
        facts = merge(facts, _variance_group_facts(design, people))
    facts["model"]["columns"] = list(matrix.columns)
    contrasts, each = [], []
    for number, parsed in enumerate(parse_contrasts(contrast, regressors), 1):
        checked, own = check_contrast(parsed, regressors, model, people)
        contrasts.append(checked)
        each.append(merge(facts, own, {"contrast": {"number": number}}))
    pairing = pd.DataFrame({"image": images})
    if rows.ids:
        pairing["participant_id"] = rows.ids
    return Design(matrix, pairing, contrasts, each)


@dataclass(frozen=True, eq=False)
class _Rows:
    """The images that stay in the analysis, with their regressors and, if known, their ids."""

    images: list[str]
    regressors: Regressors
    ids: list[str]
    facts: Summary


def _is_fsl(design: Any) -> bool:
    return isinstance(design, str | os.PathLike) and os.fspath(design).lower().endswith(".mat")


def _exact_matrix(design: Any, n_images: int) -> pd.DataFrame:
    if design is None:
        return pd.DataFrame({"intercept": np.ones(n_images)})
    if isinstance(design, ExactDesign):
        return design.matrix.astype(float).rename(columns=str).reset_index(drop=True)
    if not _is_fsl(design) and (design.dtype.kind not in "fiub" or design.ndim not in (1, 2)):
        raise InputError(
            "An array must be a matrix of numbers. For text columns, give a DataFrame."
        )
    matrix = pd.DataFrame(read_vest(design)[0] if _is_fsl(design) else design, dtype=float)
    return matrix.rename(columns=lambda index: f"EV{index + 1}")


def _from_matrix(design: Any, name: str, images: list[str], drop_incomplete: bool) -> _Rows:
    matrix = _exact_matrix(design, len(images))
    if len(matrix) != len(images):
        raise InputError(
            f"{name} has {len(matrix)} rows for {len(images)} images. "
            "Give the images that it was made for, in its order."
        )
    facts: Summary = {}
    # The order cannot matter if all the rows are alike.
    if len(matrix.drop_duplicates()) > 1 and not isinstance(design, ExactDesign):
        notes, warnings = position_messages(str(design) if _is_fsl(design) else name, images)
        facts = {"notes": notes, "warnings": warnings}
    if drop_incomplete:
        incomplete = matrix.isna().any(axis=1).to_numpy()
        facts = merge(facts, _dropped_facts(name, list(compress(images, incomplete)), images))
        matrix = matrix[~incomplete].reset_index(drop=True)
        images = list(compress(images, ~incomplete))
    return _Rows(images, Regressors(matrix), [], facts)


def _from_table(
    source: Any,
    formula: str | None,
    images: list[str],
    allow_extra_rows: bool,
    drop_incomplete: bool,
) -> _Rows:
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError("Give the design as a file, a DataFrame or a NumPy array.")
    table = read_table(source, len(images))
    paired = pair_rows(table, images, allow_extra_rows)
    table = replace(table, cells=table.cells.iloc[paired.rows])
    id_column = paired.id_column
    ids = table.cells[id_column].tolist() if id_column else []
    repeated = len(set(map(plain_id, ids))) < len(ids)
    facts: Summary = {
        "notes": table.notes + paired.notes,
        "warnings": table.warnings + paired.warnings,
    }
    if formula is None:
        unmodelled = {paired.file_column, id_column, ROW_LABEL}
        if repeated:
            unmodelled.remove(id_column)
            facts["notes"].append(
                f"{table.name}: {id_column} repeats, so each one gets its own mean."
            )
        columns = [column for column in table.cells if column not in unmodelled]
    else:
        columns = spell_formula(table, formula)[1]
    if drop_incomplete:
        incomplete = lacks_value(table, columns)
        dropped = list(compress(ids or images, incomplete))
        facts = merge(facts, _dropped_facts(table.name, dropped, images))
        table = replace(table, cells=table.cells[~incomplete])
        images = list(compress(images, ~incomplete))
        ids = list(compress(ids, ~incomplete))
    labels = [f"{who} (row {n})" for who, n in zip(ids or images, table.cells.index, strict=True)]
    if formula is None:
        regressors = from_columns(table, columns, labels, id_column)
    else:
        regressors = from_formula(table, formula, labels, id_column)
    assert regressors.variables is not None
    measured = regressors.variables.drop(columns=[id_column], errors="ignore")
    strays = stray_value_warnings(measured, table, labels)
    facts = merge(facts, {"notes": regressors.notes, "warnings": strays})
    return _Rows(images, regressors, ids, facts)


def _dropped_facts(design_name: str, dropped: list[str], images: list[str]) -> Summary:
    if not dropped:
        return {}
    if len(dropped) == len(images):
        raise InputError(
            f"{design_name}: every row lacks a value in some modelled column. Choose the columns "
            "with --formula."
        )
    warning = (
        f"{design_name}: {len(dropped)} of the {len(images)} images lack a value in a modelled "
        f"column and were left out: {listing(dropped, 30)}."
    )
    return {"model": {"dropped": dropped}, "warnings": [warning]}


def _variance_group_facts(design: PathLike, people: People) -> Summary:
    path = groups_file(design)
    if path is None:
        return {}
    groups = read_groups(path, len(people.of_image))
    n_groups = len(np.unique(groups))
    if n_groups == 1:
        return {}
    if people.repeated and np.array_equal(pd.factorize(groups)[0], people.of_image):
        return {
            "notes": [f"{path} marks each participant's images as a block, as the design does."]
        }
    warning = (
        f"{path} declares {n_groups} variance groups, but this model pools one variance for all "
        "images. If the groups differ in size and in variance, the p-values can be far too small. "
        "Check each image's residual size in the report."
    )
    return {"warnings": [warning]}


def _only_contrast(regressors: Regressors, name: str) -> str:
    columns = list(regressors.matrix.columns)
    if len(columns) > 1:
        raise InputError(
            f"{name} has the columns {listing(columns, 20)}. Say what to test with --contrast: "
            "a column, a difference such as 'a - b', or 'mean'."
        )
    return columns[0]
