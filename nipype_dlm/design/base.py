"""A checked design with its contrasts."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ..summary import ContrastRecord, ModelRecord, Summary, merge
from .linear_model import LinearModel
from .path_ids import plain_id, subject_labels

MIN_DF = 2


@dataclass(frozen=True, eq=False)
class TransformedModel:
    """A model of rows that are made from the images.

    They are one value for each subject, if a contrast lies between subjects; or each subject's mean
    of each condition; or the images as SPM whitened them; or those of one cope of a .gfeat.
    """

    #: For each row, the weights on the images that give it.
    transform: sparse.csr_array
    matrix: np.ndarray
    weights: np.ndarray
    row_names: list[str]
    is_between_subjects: bool = False
    #: Whether each row is the mean of a subject's images of one condition.
    is_of_condition_means: bool = False
    #: Subjects who lack an image that their value needs.
    left_out: list[str] = field(default_factory=list)
    #: The number of each row's participant, if they have several rows.
    subject_of_row: list[int] = field(default_factory=list)
    #: Why the rows' signs cannot be flipped, if they cannot.
    why_no_flips: str = ""
    #: Whether a whitening, or the columns before it, allow for what a person's images share.
    models_repeats: bool = False

    @cached_property
    def model(self) -> LinearModel:
        return LinearModel(self.matrix)

    @property
    def main_image_of_row(self) -> np.ndarray:
        """The number of the image that weighs most in each row."""
        return np.ravel(abs(self.transform).argmax(axis=1))

    @property
    def record(self) -> ModelRecord:
        """What the summary must say, to lead from the images to their conditions' means."""
        if not self.is_of_condition_means:
            return {}
        return {"mean_of_image": np.ravel(self.transform.argmax(axis=0)).tolist()}


@dataclass(frozen=True)
class Adjustment:
    """What to multiply the least-squares statistic by, and the degrees of freedom it then has."""

    scale: float
    df: list[float]


@dataclass(frozen=True, eq=False)
class Contrast:
    """A t-test of one row of weights, or an F-test of one or more."""

    label: str
    description: str
    weights: np.ndarray
    kind: Literal["t", "F"] = "t"
    transformed: TransformedModel | None = None
    adjustment: Adjustment | None = None
    #: Its number in the SPM or FSL analysis that it was taken from.
    original_number: int | None = None
    #: That program's own map, unless ours is meant to differ from it.
    original_map: str | None = None
    #: Whether it names effects in the average subject, rather than coefficients or weights.
    is_average: bool = False
    #: Whether it was written with a negative weight on every name, as ``-age`` is.
    negated: bool = False
    #: The file from which its weights were read.
    file: str = ""
    #: The notes, warnings and doubts about it, and about the design.
    summary: Summary = field(default_factory=Summary)

    @property
    def name(self) -> str:
        """For a warning or a note: its label, as in the tables, and what the user wrote."""
        written = repr(self.description)
        return written if self.label == self.description else f"{self.label} ({written})"

    @property
    def model_weights(self) -> np.ndarray:
        """The weights on the columns of the model that tests it, :meth:`Design.model_of`."""
        return (self.transformed or self).weights

    def noting(self, *parts: Summary) -> Self:
        """Return a copy with more in its summary."""
        return replace(self, summary=merge(self.summary, *parts))

    def record(self, number: int) -> ContrastRecord:
        """Describe it for the summary. ``number`` is its place in the run."""
        record: ContrastRecord = {"label": self.label, "description": self.description}
        record["weights"] = self.weights.tolist()
        record["number"] = number
        if self.negated:
            record["negated"] = True
        if self.original_number:
            record["original_number"] = self.original_number
        return record


@dataclass(frozen=True, eq=False)
class Design:
    """One row per image. ``pairing`` says whose row it is."""

    matrix: pd.DataFrame
    pairing: pd.DataFrame
    contrasts: list[Contrast]
    #: The number of each image's participant.
    subject_of_image: np.ndarray
    #: The number of each image's independent unit: its declared block, or else its participant.
    block_of_image: np.ndarray
    #: The column or file that declares blocks, if one does.
    blocks_name: str = ""
    #: By column of the table that forms small groups, the number of each image's group.
    small_groups: dict[str, np.ndarray] = field(default_factory=dict)
    #: The design's name if its rows went by position, so that the images' order matters.
    positional: str = ""

    @property
    def summaries(self) -> list[Summary]:
        """For each contrast, what its summary says of it and of the design."""
        summaries = []
        for number, contrast in enumerate(self.contrasts, 1):
            model = contrast.transformed.record if contrast.transformed else {}
            model["columns"] = self.matrix.columns.tolist()
            described: Summary = {"model": model, "contrast": contrast.record(number)}
            summaries.append(merge(contrast.summary, described))
        return summaries

    def noting(self, *parts: Summary) -> Self:
        """Return a copy with more in every contrast's summary."""
        return replace(self, contrasts=[contrast.noting(*parts) for contrast in self.contrasts])

    @property
    def table(self) -> pd.DataFrame:
        """The content of design.tsv."""
        return pd.concat([self.pairing, self.matrix], axis=1)

    @property
    def values(self) -> np.ndarray:
        """The matrix in one order in memory, since sums round by that and rounding decides ties."""
        return np.asfortranarray(self.matrix.to_numpy())

    @cached_property
    def model(self) -> LinearModel:
        return LinearModel(self.values)

    @property
    def images(self) -> list[str]:
        return self.pairing["image"].tolist()

    def model_of(self, contrast: Contrast) -> LinearModel:
        """Return the model that tests a contrast: its own if it has one, or else the design's."""
        return (contrast.transformed or self).model

    def row_names_of(self, contrast: Contrast) -> list[str]:
        """Name the rows of that model, which are images or participants."""
        return contrast.transformed.row_names if contrast.transformed else self.images

    def people_of(self, contrast: Contrast) -> list[str]:
        """Say whose each of those rows is, by names that hold in another design too."""
        if "participant_id" in self.pairing:
            names = list(map(plain_id, self.pairing["participant_id"]))
        else:
            labels = subject_labels(self.images)
            names = [label or image for label, image in zip(labels, self.images, strict=True)]
        of_image = pd.Series(names).groupby(self.subject_of_image).transform("first")
        level = contrast.transformed
        return (of_image if level is None else of_image.iloc[level.main_image_of_row]).tolist()

    def tests_a_mean(self, contrast: Contrast) -> bool:
        """Tell whether a contrast's estimate changes when a constant is added to all images."""
        estimators = self.estimators_of(contrast)
        return bool((np.abs(estimators.sum(axis=1)) > 1e-6 * np.abs(estimators).sum(axis=1)).any())

    def estimators_of(self, contrast: Contrast) -> np.ndarray:
        """Return, for each row of a contrast, the combination of the images that estimates it."""
        of_rows = self.model_of(contrast).estimators(contrast.model_weights)
        return of_rows @ contrast.transformed.transform if contrast.transformed else of_rows

    def images_used(self, contrast: Contrast) -> np.ndarray:
        """Return the numbers of the images that a contrast's model takes in."""
        if contrast.transformed is None:
            return np.arange(len(self.matrix))
        return np.flatnonzero(abs(contrast.transformed.transform).sum(axis=0))
