"""The files of a design and of its contrasts, read and handed to ``build_design``."""

import os
import re
from collections.abc import Mapping
from itertools import dropwhile
from operator import not_
from pathlib import Path
from typing import TypeGuard

import numpy as np
import pandas as pd

from ..design.base import Contrast, Design
from ..design.build import GivenMatrix, build_design
from ..design.contrasts import ContrastFile, TypedContrast, is_contrast_file, names_several
from ..design.table import Table
from ..design.variance_groups import VarianceGroups
from ..errors import InputError
from ..summary import Summary
from ..utils.files import PathLike, is_file
from .software import freesurfer
from .software.fsl import (
    groups_file,
    read_f_contrasts,
    read_groups,
    read_t_contrasts,
    read_vest,
    with_ev_names,
)
from .tables import is_numeric, read_table, split_text
from .text import read_text
from .types import ContrastSource, DesignSource, ExactDesign


def load_design(
    images: list[str],
    design: DesignSource | ExactDesign | None = None,
    formula: str | None = None,
    contrast: ContrastSource | None = None,
    allow_extra_rows: bool = False,
    drop_incomplete: bool = False,
    uses_flips: bool = False,
    subject: str | None = None,
    blocks: str | None = None,
) -> Design:
    """Build a checked design with its contrasts, from whatever the user gave."""
    name = "The design"
    origin: Summary = {}
    if isinstance(design, str | os.PathLike):
        design = os.path.abspath(os.path.expanduser(design))
        name = f"The design {design}"
        origin = {"inputs": {"design": design}}
    contrasts = typed_contrasts(contrast) or typed_contrasts(sibling_contrasts(design))
    source: Table | GivenMatrix | None
    if isinstance(design, str) and not _is_fsl(design) and freesurfer.is_fsgd(design):
        descriptor = freesurfer.read_fsgd(design)
        source = descriptor.table
        formula = formula or descriptor.formula
        subject = subject or freesurfer.ID_COLUMN
        if descriptor.contrasts and not contrasts:
            contrasts = [ContrastFile(design, descriptor.contrasts)]
    else:
        source = _read_source(design, len(images))
    return build_design(
        images,
        source,
        formula,
        contrasts,
        allow_extra_rows=allow_extra_rows,
        drop_incomplete=drop_incomplete,
        subject=subject,
        blocks=blocks,
        name=name,
        origin=origin,
        uses_flips=uses_flips,
    )


def typed_contrasts(contrast: ContrastSource | None) -> list[TypedContrast | ContrastFile]:
    """Make a list of no, one or several contrasts."""
    is_empty = isinstance(contrast, list | tuple | dict) and not contrast
    return [] if contrast is None or is_empty else _read_contrast_files(_one_by_one(contrast))


def sibling_contrasts(design: object) -> list[str]:
    """Return the design.con and design.fts beside an FSL design.mat."""
    if not _is_fsl(design):
        return []
    paths = [Path(design).with_suffix(suffix) for suffix in (".con", ".fts")]
    return [str(path) for path in paths if is_file(path)]


def sibling_files(design: object) -> list[str]:
    """Return every file that is read because it lies beside an FSL design.mat."""
    files = sibling_contrasts(design)
    if _is_fsl(design) and (groups := groups_file(design)):
        files.append(str(groups))
    return files


def _is_fsl(design: object) -> TypeGuard[PathLike]:
    return isinstance(design, str | os.PathLike) and os.fspath(design).lower().endswith(".mat")


def _read_source(design: object, n_images: int) -> Table | GivenMatrix | None:
    if design is None:
        return None
    if _is_fsl(design):
        return _read_fsl_design(design)
    if isinstance(design, str | os.PathLike | pd.DataFrame):
        return read_table(design, n_images)
    if isinstance(design, ExactDesign):
        matrix = design.matrix.astype(float).rename(columns=str).reset_index(drop=True)
        return GivenMatrix(matrix, is_paired=True)
    if not isinstance(design, np.ndarray):
        raise InputError("Give the design as a file, a DataFrame or a NumPy array.")
    if design.dtype.kind not in "fiub" or design.ndim not in (1, 2):
        raise InputError(
            "An array must be a matrix of numbers. For text columns, give a DataFrame."
        )
    return GivenMatrix(with_ev_names(design))


def _read_fsl_design(path: PathLike) -> GivenMatrix:
    numbers, _ = read_vest(path)
    groups = None
    if groups_path := groups_file(path):
        groups = VarianceGroups(str(groups_path), read_groups(groups_path, len(numbers)))
    return GivenMatrix(with_ev_names(numbers), str(path), groups)


def _one_by_one(contrast: object) -> list[TypedContrast]:
    if isinstance(contrast, Mapping):
        return [TypedContrast(spec, str(label)) for label, spec in contrast.items()]
    if isinstance(contrast, list | tuple) and names_several(contrast):
        return [TypedContrast(spec) for spec in contrast]
    return [TypedContrast(contrast)]


def _read_contrast_files(specs: list[TypedContrast]) -> list[TypedContrast | ContrastFile]:
    """Replace the path of each file of contrasts by what it holds."""
    contrasts: list[TypedContrast | ContrastFile] = []
    # A design.fts picks among the rows of the design.con before it.
    t_contrasts: list[Contrast] = []
    for given in specs:
        spec = given.spec
        if not (isinstance(spec, str | os.PathLike) and is_contrast_file(spec)):
            contrasts.append(given)
            continue
        path = os.path.expanduser(spec)
        if path.lower().endswith(".con"):
            t_contrasts = read_t_contrasts(path)
            contrasts.append(ContrastFile(str(spec), t_contrasts))
        elif path.lower().endswith(".fts"):
            contrasts.append(ContrastFile(str(spec), read_f_contrasts(path, t_contrasts)))
        else:
            contrasts.append(ContrastFile(str(spec), _read_weights(path, given.label)))
    return contrasts


def _read_weights(path: str, label: str) -> list[Contrast]:
    """Read FreeSurfer's .mtx, whose rows make one test, or PALM's CSV, with a t-test in each."""
    text = read_text(path)
    is_mtx = path.lower().endswith(".mtx")
    if is_mtx:
        text = re.sub(r"[#%].*", "", text).replace("\t", " ")
    lines = split_text(text.replace("\N{MINUS SIGN}", "-"), path)[0].values()
    # A spreadsheet may leave empty cells at the end of each row.
    rows = [list(dropwhile(not_, row[::-1]))[::-1] for row in lines]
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
