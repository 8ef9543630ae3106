"""The design and the contrasts of a BIDS Stats Model's node. Nothing in it is run as Python."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Literal

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..summary import merge
from .arrangement import MOST_GROUPS
from .base import Contrast, Design
from .build import Rows, build_design, rows_of_table
from .contrasts import NamedWeights
from .match_rows import declared_id
from .node_terms import INTERCEPT, Transformation, Variables, code_terms, stands_for
from .path_ids import bids_id, plain_id
from .people import small_groups
from .regressors import Regressors
from .table import Table, fold

# A level of the variable subject, alone or in a product: subject.01, or x:C(subject)[T.01].
_OF_ONE_PERSON = re.compile(r"(^|:)(C\(`?)?subject[.\[)`]")


@dataclass(frozen=True, eq=False)
class NodeContrast:
    """Weights of shape (n_rows, n_conditions), on some columns by their names."""

    name: str
    conditions: list[str]
    weights: np.ndarray
    kind: Literal["t", "F"]


@dataclass(frozen=True)
class NodeModel:
    """What a node fits and tests. By default that is the mean."""

    #: How messages speak of the node.
    name: str = "The mean"
    x: Sequence[str] = (INTERCEPT,)
    formula: str | None = None
    transformations: Sequence[Transformation] = ()
    contrasts: Sequence[NodeContrast] = ()
    #: The columns that are each tested alone, as patterns, and by which test.
    dummies: Sequence[str] = ("*",)
    dummy_kind: Literal["t", "F"] = "t"

    @property
    def names_read(self) -> list[str]:
        """The names and globs that it looks up, less those that it makes itself."""
        read = list(self.x)
        for step in reversed(self.transformations):
            read = [*(name for name in read if name not in step.outputs), *step.inputs]
        return read


@dataclass(frozen=True, eq=False)
class NodeDesign:
    """A node's model, with the people that it may use."""

    model: NodeModel
    participants: Table
    #: By image: its contrast, as the model spells it, and its session and so on.
    entities: Mapping[str, Mapping[str, str]]

    def build(
        self,
        images: list[str],
        subject: str | None,
        blocks: str | None,
        drop_incomplete: bool,
        uses_flips: bool,
    ) -> Design:
        """Build the checked design of some images. A person may have several."""
        table = self.participants
        id_column = str(declared_id(table))
        names_read = self.model.names_read
        # A dot in a column's own name marks no level of another.
        others = set(names_read).difference(table.cells)
        used = [name for name in table.cells if name in names_read or stands_for(others, name)]
        people = list({bids_id(image): image for image in images}.values())
        rows = self._rows_of_people(people, used, subject, blocks, drop_incomplete)

        # From a row for each person to one for each image.
        row_of = {bids_id(image): row for row, image in enumerate(rows.images)}
        images = [image for image in images if bids_id(image) in row_of]
        own_rows = [row_of[bids_id(image)] for image in images]
        variables = pd.DataFrame(rows.regressors.variables).iloc[own_rows].reset_index(drop=True)
        of_images = pd.DataFrame([self.entities[image] for image in images]).dropna(axis=1)
        incoming = sorted(set(of_images.get("contrast", ())))
        if (both := set(incoming) & set(used)) and len(incoming) > 1:
            raise InputError(
                f"{self.model.name}: {listing(both)} is both an incoming contrast and a column of "
                f"{table.name}. Rename the column."
            )
        incoming = [name for name in incoming if name not in both]
        for name, labels in of_images.items():
            sought = [name, *incoming] if name == "contrast" else [name]
            if any(stands_for(names_read, own) for own in sought):
                variables[name] = pd.Categorical(labels)
        regressors = self._regressors(variables, incoming, own_rows)
        by_id = table.cells.set_index(table.cells[id_column].map(plain_id))
        whole = replace(table, cells=by_id.loc[[bids_id(image) for image in images]])
        ids = [rows.ids[row] for row in own_rows]
        rows = replace(
            rows,
            images=images,
            regressors=regressors,
            summary=merge(rows.summary, {"model": {"formula": self.model.formula}}),
            ids=ids,
            blocks=[rows.blocks[row] for row in own_rows if rows.blocks],
            small_groups=small_groups(whole, ids),
        )
        return build_design(rows, self._contrasts(list(regressors.matrix)), uses_flips)

    def _rows_of_people(
        self,
        images: list[str],
        used: list[str],
        subject: str | None,
        blocks: str | None,
        drop_incomplete: bool,
    ) -> Rows:
        """Match the table to one image of each person, and read and check the ``used`` columns."""
        table = self.participants
        declared = [table.find(fold(name).replace("-", "_")) for name in (subject, blocks) if name]
        is_kept = table.cells.columns.isin([declared_id(table), *used, *declared])
        narrow = replace(table, cells=table.cells.loc[:, is_kept])
        return rows_of_table(narrow, images, None, None, subject, blocks, True, drop_incomplete)

    def _regressors(
        self, variables: pd.DataFrame, incoming: Collection[str], person_of_row: list[int]
    ) -> Regressors:
        model = self.model
        known = Variables(model.name, variables, person_of_row)
        for name in incoming if "contrast" in variables else ():
            known.columns[name] = (variables["contrast"] == name).astype(float)
        for transformation in model.transformations:
            transformation.apply(known)
        matrix = code_terms(known, model.x, model.formula)
        # The rest serves only the plots of the subjects.
        levels = {}
        for name, values in variables.drop(columns="subject", errors="ignore").items():
            if values.dtype == "category" or values.nunique() <= min(MOST_GROUPS, len(values) / 3):
                means = matrix.groupby(values, observed=True).mean()
                levels[name] = {str(level): row.to_numpy() for level, row in means.iterrows()}
        derived = [name for name in matrix if name.isidentifier() and name not in variables]
        covariates = matrix[derived].loc[:, matrix[derived].nunique() > 2]
        return Regressors(matrix, levels, variables=variables.join(covariates))

    def _contrasts(self, columns: list[str]) -> list[Contrast]:
        model = self.model
        place_of = {_column_key(name): place for place, name in enumerate(columns)}
        by_name = {}
        # One person's own mean has no test, and its label would give their id away.
        shared = [name for name in columns if not _OF_ONE_PERSON.search(name)]
        for pattern in model.dummies:
            is_pattern = _column_key(pattern) not in place_of
            matching = [name for name in shared if is_pattern and fnmatchcase(name, pattern)]
            for name in matching or [pattern]:
                by_name[name] = NodeContrast(name, [name], np.ones((1, 1)), model.dummy_kind)
        contrasts = []
        for given in (by_name | {own.name: own for own in model.contrasts}).values():
            weights = np.zeros((len(given.weights), len(columns)))
            for name, own in zip(given.conditions, given.weights.T, strict=True):
                if _column_key(name) not in place_of:
                    raise InputError(
                        f"{model.name}: the contrast {given.name!r} weights {name}, but the "
                        f"design's columns are {listing(columns, 20)}. Correct the model, or add "
                        "the people that it lacks."
                    )
                weights[:, place_of[_column_key(name)]] += own
            rows = [dict(zip(columns, row, strict=True)) for row in weights]
            text = str(NamedWeights(given.kind, rows))
            # As in FitLins's labels, a dash or any other sign only parts the words.
            label = re.sub(r"\W", " ", given.name)
            contrasts.append(Contrast(label, text, weights, given.kind))
        return contrasts


def _column_key(name: str) -> tuple[str, ...]:
    """Return what is the same for ``C(g)[T.a]:x`` and ``x:C(g)[a]``, and for either intercept."""
    plain = INTERCEPT if name == "Intercept" else name.replace("[T.", "[")
    return tuple(sorted(part.strip() for part in plain.split(":")))
