"""What a summary records of single images. That is saved in a table, apart from the summary."""

from collections.abc import Sequence
from copy import deepcopy
from typing import cast

import numpy as np
import pandas as pd

from ..summary import Summary

_PERSONAL = {
    "inputs": ("images", "surface_files"),
    "subjects": ("person", "coverage", "agreement"),
    "arrangement": ("group", "covariate"),
    "model": ("residual_spread",),
}


def _rows_used(summary: Summary) -> list[int]:
    """Number the images that a contrast's model takes in, from 0."""
    n_images = summary.get("inputs", {}).get("n_images", 0) if "model" in summary else 0
    return summary.get("subjects", {}).get("rows", list(range(n_images)))


def by_image(summary: Summary) -> pd.DataFrame:
    """Tabulate what is known of each image that is used. The index has their numbers."""
    table = pd.DataFrame(index=_rows_used(summary))
    subjects = summary.get("subjects", {})
    arrangement = summary.get("arrangement", {})
    model = summary.get("model", {})
    noise = np.array(model.get("residual_spread", []))
    if len(noise) and (model_rows := _model_rows(summary, subjects.get("person", []))):
        noise = noise[np.unique(model_rows, return_inverse=True)[1]]
    columns: dict[str, Sequence[float] | np.ndarray] = {
        "person": subjects.get("person", []),
        "noise": noise,
        "coverage": subjects.get("coverage", []),
        "agreement": subjects.get("agreement", []),
        "group": arrangement.get("group", []),
        "covariate": arrangement.get("covariate", []),
    }
    for name, values in columns.items():
        if len(values) == len(table):
            table[name] = values
        elif len(values) > table.index.max():
            table[name] = [values[row] for row in table.index]
    return table


def _model_rows(summary: Summary, people: list[int]) -> list[int]:
    """Label the row that each image went into, unless the model's rows are the images."""
    model = summary["model"]
    if "mean_of_image" in model:
        return [model["mean_of_image"][row] for row in _rows_used(summary)]
    return people if "participants" in model else []


def without_records(summary: Summary) -> Summary:
    """Leave out what :func:`by_image` holds, and the lists of each person's files."""
    kept = deepcopy(summary)
    parts = cast(dict[str, dict[str, object]], kept)
    for part, keys in _PERSONAL.items():
        for key in keys:
            parts.get(part, {}).pop(key, None)
    return kept


def with_records(summary: Summary, table: pd.DataFrame) -> Summary:
    """Undo that, given the table. An image that the contrast does not use gets None."""
    whole = deepcopy(summary)
    parts = cast(dict[str, dict[str, object]], whole)
    part_of = {"coverage": "subjects", "group": "arrangement", "covariate": "arrangement"}
    for name in table.columns.intersection(list(part_of)):
        by_row = dict(zip(_rows_used(summary), table[name].tolist(), strict=True))
        of_all = [by_row.get(row) for row in range(summary["inputs"]["n_images"])]
        parts.setdefault(part_of[name], {})[name] = of_all
    if "person" in table:
        whole["subjects"]["person"] = table["person"].tolist()
        whole["subjects"]["agreement"] = table["agreement"].tolist()
    if "noise" in table:
        model_rows = _model_rows(summary, list(table.get("person", [])))
        noise = table["noise"].groupby(model_rows).first() if model_rows else table["noise"]
        whole["model"]["residual_spread"] = noise.tolist()
    return whole
