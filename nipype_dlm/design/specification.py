"""A checked design and its contrasts."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from ..summary import Summary


@dataclass(frozen=True, eq=False)
class SubjectLevel:
    """A model of one value per participant, for a contrast that lies between them.

    It also serves other rows that are made from the images, such as SPM's whitened ones.
    """

    #: One row per participant: the weights on the images that give their value.
    averaging: np.ndarray
    matrix: np.ndarray
    weights: np.ndarray
    names: list[str]
    #: Participants who lack an image that the value needs.
    left_out: list[str]
    #: The number of each row's participant, if they have several rows.
    person: list[int] = field(default_factory=list)
    #: Why the rows' signs cannot be flipped, if they cannot.
    no_flips: str = ""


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
    subject_level: SubjectLevel | None = None
    adjustment: Adjustment | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """One row per image. ``pairing`` says whose row it is."""

    matrix: pd.DataFrame
    pairing: pd.DataFrame
    contrasts: list[Contrast]
    #: For each contrast, what its summary says of the design.
    facts: list[Summary]
    #: The number of each image's participant.
    person_of_image: np.ndarray

    @property
    def table(self) -> pd.DataFrame:
        """The content of design.tsv."""
        return pd.concat([self.pairing, self.matrix], axis=1)

    @property
    def images(self) -> list[str]:
        return self.pairing["image"].tolist()
