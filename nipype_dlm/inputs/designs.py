"""The files of a design and of its contrasts, read and handed to ``build_design``."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from ..design.base import Contrast, Design
from ..design.build import Rows, build_design, rows_of_table
from ..design.contrasts import GivenContrast, TypedContrast, is_contrast_file, is_nipype_contrast
from ..design.match_rows import declared_id
from ..design.node_design import NodeDesign
from ..design.path_ids import plain_id
from ..design.people import VarianceGroups, first_rows
from ..design.regressors import Regressors
from ..design.runs import with_runs
from ..design.table import Table
from ..errors import InputError
from ..summary import Summary
from ..utils.filenames import entities
from ..utils.files import PathLike, is_file
from .software import freesurfer, fsl, nipype
from .software.bids import Means, number_runs
from .tables import is_numeric, read_table, split_text
from .text import read_text
from .types import ContrastSource, DesignSource, ExactDesign

NEEDS_A_TABLE = (
    "--subject and --blocks name columns of a table. Give the images with such a table as "
    "--design or, beside FSL's design.mat, put the blocks in design.grp."
)


def load_design(
    images: list[str],
    design: DesignSource | ExactDesign | Table | NodeDesign | None = None,
    formula: str | None = None,
    contrast: ContrastSource | None = None,
    *,
    allow_extra_rows: bool = False,
    drop_incomplete: bool = False,
    subject: str | None = None,
    blocks: str | None = None,
    uses_flips: bool = False,
    n_bids_maps: int = 0,
) -> Design:
    """Build a checked design with its contrasts. Without a design, it is a one-sample test.

    ``n_bids_maps`` counts the maps that the images stand for, if they are from a BIDS folder. A
    table with one row for each person may then have people without any.
    """
    if isinstance(design, NodeDesign):
        return design.build(images, subject, blocks, drop_incomplete, uses_flips)
    origin: Summary = {}
    if isinstance(design, str | os.PathLike):
        design = os.path.abspath(os.path.expanduser(design))
        origin = {"inputs": {"design": design}}
        if design.lower().endswith(".json"):
            raise InputError(
                f"{design} is no table. If it is a BIDS Stats Model, run nipype-dlm BIDS_DIR "
                "OUT_DIR group --derivatives DIR --model FILE."
            )
    beside = [path for path in sibling_files(design) if is_contrast_file(path)]
    contrasts = typed_contrasts(contrast) or typed_contrasts(beside)
    if _is_fsl(design) or not isinstance(design, str | pd.DataFrame | Table):
        rows = _rows_as_given(design, images, drop_incomplete)
        if formula is not None:
            raise InputError("A formula needs a table of named columns. Give one as --design.")
        if subject is not None or blocks is not None:
            raise InputError(NEEDS_A_TABLE)
        return build_design(rows, contrasts, uses_flips).noting(origin)

    if isinstance(design, str) and freesurfer.is_fsgd(design):
        descriptor = freesurfer.read_fsgd(design)
        table = descriptor.table
        formula = formula or descriptor.formula
        subject = subject or freesurfer.ID_COLUMN
        contrasts = contrasts or [replace(own, file=design) for own in descriptor.contrasts]
    else:
        table = design if isinstance(design, Table) else read_table(design, len(images))
    if n_bids_maps:
        table, is_by_person = _for_bids_maps(table, images, n_bids_maps)
        allow_extra_rows = allow_extra_rows or is_by_person
    typed = " + ".join(str(given.spec) for given in contrasts if isinstance(given, TypedContrast))
    rows = rows_of_table(
        table, images, formula, typed, subject, blocks, allow_extra_rows, drop_incomplete
    )
    return build_design(rows, contrasts, uses_flips).noting(origin)


def load_bids_design(images: list[str], of_runs: Means, **arguments: Any) -> Design:  # noqa: ANN401
    """Do the same for maps from a BIDS folder, where a person's runs stand for their mean."""
    numbers = np.arange(len(images))
    weights = np.ones(len(images))
    for differing in of_runs:
        # Each earlier mean, such as a session's, counts once in the next.
        firsts = first_rows(numbers)
        numbers = np.array(number_runs(images, differing))
        weights /= np.bincount(numbers[firsts])[numbers]
    first_runs = [images[row] for row in first_rows(numbers)]
    design = load_design(first_runs, n_bids_maps=len(images), **arguments)
    return with_runs(design, images, [first_runs[number] for number in numbers], weights)


def _for_bids_maps(table: Table, images: list[str], n_maps: int) -> tuple[Table, bool]:
    """Keep the rows that can be the images', and tell whether each person then has only one."""
    is_by_session = False
    if id_column := declared_id(table):
        session = table.find("session", "session_id", "ses")
        if session and not table.cells[id_column].is_unique:
            is_by_session = not table.cells.duplicated([id_column, session]).any()
            table = _of_own_session(table, session, images)
        if table.cells[id_column].is_unique:
            return table, True
    if n_maps > len(images) and len(table.cells) != len(images) and not is_by_session:
        raise InputError(
            f"Each person's runs are averaged, so {table.name} needs one row for each person, with "
            "their participant_id, or for each of their sessions. To model the runs themselves, "
            "give their files by a pattern."
        )
    return table, False


def _of_own_session(table: Table, column: str, images: list[str]) -> Table:
    """Leave out the rows of other sessions, if the images are of one that the table names."""
    labels = {entities(image).get("ses") for image in images}
    if len(labels) > 1 or not (label := labels.pop()):
        return table
    is_own = table.cells[column].str.removeprefix("ses-").map(plain_id) == plain_id(label)
    return replace(table, cells=table.cells[is_own]) if is_own.any() else table


def _rows_as_given(design: object, images: list[str], drop_incomplete: bool) -> Rows:
    """Take a design that is coded already, with a row for each image in turn."""
    name = "The design"
    groups = None
    if isinstance(design, Mapping | list | tuple):
        return Rows(name, images, nipype.read_regressors(design)).in_turn(drop_incomplete)
    if design is None:
        matrix = pd.DataFrame({"intercept": np.ones(len(images))})
    elif isinstance(design, ExactDesign):
        matrix = design.matrix.astype(float).rename(columns=str).reset_index(drop=True)
    elif _is_fsl(design):
        name = str(design)
        matrix = fsl.with_ev_names(fsl.read_vest(design)[0])
        if path := fsl.groups_file(design):
            groups = VarianceGroups(str(path), fsl.read_groups(path, len(matrix)))
    elif not isinstance(design, np.ndarray):
        raise InputError("Give the design as a file, a DataFrame, a NumPy array or a dict.")
    elif design.dtype.kind in "fiub" and design.ndim in (1, 2):
        matrix = fsl.with_ev_names(design)
    else:
        raise InputError("An array must be a matrix of numbers. For text, give a DataFrame.")
    rows = Rows(name, images, Regressors(matrix), groups=groups).in_turn(drop_incomplete)
    # A fitted model's rows came with its images, so their order is sure.
    return replace(rows, is_by_position=False) if isinstance(design, ExactDesign) else rows


def typed_contrasts(contrast: ContrastSource | None) -> list[GivenContrast]:
    """Make a list of no, one or several contrasts, and read those that are in files."""
    contrasts: list[GivenContrast] = []
    # A design.fts picks among the rows of the design.con before it.
    t_contrasts: list[Contrast] = []
    for given in TypedContrast.each_of(contrast):
        if is_nipype_contrast(given.spec):
            contrasts.append(nipype.read_contrast(given.spec, given.label))
        elif is_contrast_file(given.spec):
            path = os.path.expanduser(given.spec)
            if path.lower().endswith(".con"):
                held = t_contrasts = fsl.read_t_contrasts(path)
            elif path.lower().endswith(".fts"):
                held = fsl.read_f_contrasts(path, t_contrasts)
            else:
                held = _read_weights(path, given.label)
            contrasts += [replace(one, file=path) for one in held]
        else:
            contrasts.append(given)
    return contrasts


def sibling_files(design: object) -> list[str]:
    """Return the design.con, design.fts and design.grp that lie beside an FSL design.mat."""
    if not _is_fsl(design):
        return []
    paths = [Path(design).with_suffix(suffix) for suffix in (".con", ".fts", ".grp")]
    return [str(path) for path in paths if is_file(path)]


def _is_fsl(design: object) -> TypeGuard[PathLike]:
    return isinstance(design, str | os.PathLike) and os.fspath(design).lower().endswith(".mat")


def _read_weights(path: str, label: str) -> list[Contrast]:
    """Read FreeSurfer's .mtx, whose rows make one test, or PALM's CSV, with a t-test in each."""
    text = read_text(path)
    is_mtx = path.lower().endswith(".mtx")
    if is_mtx:
        text = re.sub(r"[#%].*", "", text).replace("\t", " ")
    rows = split_text(text.replace("\N{MINUS SIGN}", "-"), path)[0].values()
    for row in rows:
        # A spreadsheet may leave empty cells at the end.
        while not row[-1]:
            row.pop()
    odd = [f": it has {cell!r}" for row in rows for cell in row if not is_numeric(cell)]
    if odd or len(set(map(len, rows))) != 1:
        raise InputError(
            f"{path} is no matrix of weights{''.join(odd[:1])}. Give it rows of equal length, with "
            "a number for each column of the design, and no header or names."
        )
    weights = np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows])
    name = label or Path(path).stem
    if is_mtx or len(weights) == 1:
        return [Contrast(name, name, weights, "F" if len(weights) > 1 else "t")]
    return [Contrast(f"{name} {n}", f"{name} {n}", row[None]) for n, row in enumerate(weights, 1)]
