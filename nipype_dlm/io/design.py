"""A checked design with its contrasts, from whatever the user gave."""

import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..facts import Facts, merge
from ..files import PathLike, read_json
from ..inference.glm import MIN_DF, Contrast, LinearModel
from .contrasts import parse_contrasts
from .fsl import read_vest
from .matching import pair_rows, plain_id, subject_labels
from .regressors import Regressors, from_columns, from_formula
from .tables import read_table


@dataclass(frozen=True, eq=False)
class Design:
    """One row per image. ``pairing`` says whose row it is."""

    matrix: pd.DataFrame
    pairing: pd.DataFrame
    contrasts: list[Contrast]
    #: For each contrast, what its summary says of the design.
    facts: list[Facts]

    @property
    def table(self) -> pd.DataFrame:
        """The content of design.tsv."""
        return pd.concat([self.pairing, self.matrix], axis=1)

    def save(self, path: Path) -> Path:
        """Write it for the next node. This is a cache, not a format to keep."""
        content = {
            "matrix": self.matrix.to_dict("list"),
            "pairing": self.pairing.to_dict("list"),
            "contrasts": [{**vars(c), "weights": c.weights.tolist()} for c in self.contrasts],
            "facts": self.facts,
        }
        path.write_text(json.dumps(content))
        return path

    @classmethod
    def load(cls, path: PathLike) -> "Design":
        content = read_json(path)
        contrasts = [
            Contrast(**c | {"weights": np.array(c["weights"])}) for c in content["contrasts"]
        ]
        matrix, pairing = pd.DataFrame(content["matrix"]), pd.DataFrame(content["pairing"])
        return cls(matrix, pairing, contrasts, content["facts"])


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


def build_design(
    images: list[str],
    design: Any = None,
    formula: str | None = None,
    contrast: Any = None,
    allow_extra_rows: bool = False,
) -> Design:
    """Match rows to images, code the regressors, and check that the contrasts can be tested."""
    pairing = pd.DataFrame({"image": images})
    facts: Facts = {"model": {"formula": formula}}
    name = "The design"
    if isinstance(design, str | os.PathLike):
        name, facts["inputs"] = f"The design {design}", {"design": os.path.abspath(design)}
    if design is None or _is_fsl(design) or isinstance(design, ExactDesign | np.ndarray):
        if formula is not None:
            raise InputError("A formula needs a table of named columns. Give one as --design.")
        regressors = Regressors(_exact_matrix(design, len(images)))
        if _is_fsl(design):
            facts["notes"] = [
                f"{design}: rows were matched to images by position. Check design.tsv."
            ]
        if len(regressors.matrix) != len(images):
            raise InputError(
                f"{name} has {len(regressors.matrix)} rows for {len(images)} images. "
                "Give the images that it was made for, in its order."
            )
    else:
        regressors, ids, table_facts = _from_table(design, formula, images, allow_extra_rows)
        pairing, facts = pairing.assign(**ids), merge(facts, table_facts)
    matrix = regressors.matrix
    if matrix.empty or not np.isfinite(matrix.to_numpy()).all():
        raise InputError(f"{name} has no columns, or values that are not finite. Correct it.")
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
    contrasts = parse_contrasts(contrast, regressors)
    facts = merge(facts, {"warnings": _dependence_warnings(pairing, model)})
    facts["model"]["columns"] = list(matrix.columns)
    each = [merge(facts, _contrast_facts(c, matrix, model)) for c in contrasts]
    for number, own in enumerate(each, 1):
        own["contrast"]["number"] = number
    return Design(matrix, pairing, contrasts, each)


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


def _from_table(
    source: Any, formula: str | None, images: list[str], allow_extra_rows: bool
) -> tuple[Regressors, dict[str, list[Any]], Facts]:
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError("Give the design as a file, a DataFrame or a NumPy array.")
    table = read_table(source)
    paired = pair_rows(table, images, allow_extra_rows)
    table, id_column = replace(table, cells=table.cells.iloc[paired.rows]), paired.id_column
    ids = table.cells[id_column].tolist() if id_column else []
    labels = [f"{who} (row {n})" for who, n in zip(ids or images, table.cells.index, strict=True)]
    repeated = len(set(map(plain_id, ids))) < len(ids)
    notes, warnings = table.notes + paired.notes, paired.warnings
    if formula is None:
        left_out = (paired.file_column, None if repeated else id_column)
        columns = [column for column in table.cells if column not in left_out]
        regressors = from_columns(table, columns, labels, id_column)
        if repeated:
            notes.append(f"{table.name}: {id_column} repeats, so each one gets its own mean.")
    else:
        regressors = from_formula(table, formula, labels, id_column)
    facts: Facts = {"notes": notes + regressors.notes, "warnings": warnings}
    return regressors, {"participant_id": ids} if ids else {}, facts


def _dependence_warnings(pairing: pd.DataFrame, model: LinearModel) -> list[str]:
    ids = pairing.get("participant_id")
    people = pd.Series(
        subject_labels(pairing["image"].tolist()) if ids is None else ids.map(plain_id)
    )
    repeated = people[people.duplicated() & people.notna()].unique()
    if all(model.spans((people == person).to_numpy(float)) for person in repeated):
        return []
    return [
        f"There are several images of the participants {listing(repeated)}, but the model treats "
        "all images as independent, which makes p-values wrong. For a paired design, give a "
        "table with participant_id and put that in the model; otherwise average each one's "
        "images first."
    ]


def _only_contrast(regressors: Regressors, name: str) -> str:
    columns = list(regressors.matrix.columns)
    if len(columns) > 1:
        raise InputError(
            f"{name} has the columns {listing(columns, 20)}. Say what to test with --contrast: "
            "a column, a difference such as 'a - b', or 'mean'."
        )
    return columns[0]


def _contrast_facts(contrast: Contrast, matrix: pd.DataFrame, model: LinearModel) -> Facts:
    weights, text = contrast.weights, contrast.description
    if not np.isfinite(weights).all() or not weights.any(axis=1).all():
        raise InputError(f"The contrast {text!r} has weights that are all 0 or not finite.")
    if not model.can_estimate(weights):
        raise InputError(
            f"The contrast {text!r} cannot be estimated: the design's columns ({listing(matrix)}) "
            "depend on each other. Test a difference between them, or remove a redundant column."
        )
    described = {"label": contrast.label, "description": text, "weights": weights.tolist()}
    facts: Facts = {"contrast": described, "warnings": []}
    if others := _interactions_left_out(weights, list(matrix.columns)):
        facts["warnings"].append(
            f"The contrast {text!r} holds only at the reference level, because the model also has "
            f"{listing(others)}. For the average effect, write the factor as C(factor, contr.sum)."
        )
    if uncentred := _uncentred(weights, matrix, model):
        facts["warnings"] += [
            f"The contrast {text!r} depends on uncentred covariates: it is the effect at a value "
            f"of 0 for {listing(uncentred)}. Centre them, or test 'mean' or a group by its name, "
            "for the effect in the average subject."
        ]
    return facts


def _interactions_left_out(weights: np.ndarray, columns: list[str]) -> list[str]:
    """The untested columns by which a tested effect differs between a factor's levels."""
    parts, tested = [set(column.split(":")) for column in columns], np.abs(weights).sum(axis=0) > 0
    return [
        column
        for column, own, is_tested in zip(columns, parts, tested, strict=True)
        if not is_tested
        and any(parts[i] < own and "[T." in "".join(own - parts[i]) for i in np.flatnonzero(tested))
    ]


def _uncentred(weights: np.ndarray, matrix: pd.DataFrame, model: LinearModel) -> list[str]:
    """The untested columns whose origin moves a tested intercept, or a main effect."""
    values = matrix.to_numpy()
    indicator = np.asarray(np.isin(values, (0, 1)).all(axis=0))
    untested = ~weights.any(axis=0)
    estimators = model.estimators(weights)
    norms = np.linalg.norm(estimators, axis=1)
    # Group indicators that add up to the intercept are no covariates.
    is_cell_mean = (
        indicator & model.spans(np.ones(len(values))) & (np.ptp(values, axis=0) > 0).all()
    )
    found = []
    for index in np.flatnonzero(untested & ~is_cell_mean & (np.ptp(values, axis=0) > 0)):
        column = values[:, index]
        # An interaction is centred within the rows where it applies.
        rows = (
            (column != 0)
            if ":" in matrix.columns[index] and not indicator[index]
            else np.ones(len(column), bool)
        )
        moves = (np.abs(estimators @ rows) > 1e-6 * norms).any()
        if moves and abs(column[rows].mean()) > 0.05 * column[rows].std():
            found.append(matrix.columns[index])
    return found
