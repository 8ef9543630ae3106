"""The model behind one contrast's map, as much of it as it takes to make null maps."""

from dataclasses import dataclass

import numpy as np

from ..design.base import Contrast, Design, LinearModel


@dataclass(frozen=True, eq=False)
class TestedModel:
    """Rows are images or, for a contrast between participants, their one value each."""

    matrix: np.ndarray
    weights: np.ndarray
    names: list[str]
    #: The number of each row's participant.
    person: np.ndarray
    #: The design's tested columns that split the rows in two: their names, and where each is high.
    split_names: list[str]
    splits: np.ndarray
    #: The size of each row's residuals, relative to the median row's.
    spread: np.ndarray
    #: Why the rows' signs cannot be flipped, if they cannot.
    no_flips: str = ""

    @classmethod
    def of(cls, design: Design, contrast: Contrast, spread: np.ndarray) -> "TestedModel":
        level = contrast.subject_level
        columns = design.matrix.to_numpy()
        person = design.person_of_image
        if level is not None:
            columns = (level.averaging @ columns).round(9)
            person = np.array(level.person or range(len(level.names)))
        is_split = np.array([len(np.unique(column)) == 2 for column in columns.T])
        is_split &= contrast.weights.any(axis=0)
        return cls(
            matrix=columns if level is None else level.matrix,
            weights=(level or contrast).weights,
            names=design.images if level is None else level.names,
            person=person,
            split_names=list(design.matrix.columns[is_split]),
            splits=(columns == columns.max(axis=0))[:, is_split].T,
            spread=spread,
            no_flips=level.no_flips if level else "",
        )

    @property
    def estimators(self) -> np.ndarray:
        """For each row of weights, the combination of the rows that estimates it."""
        return LinearModel(self.matrix).estimators(self.weights)

    @property
    def is_plain_mean(self) -> bool:
        model = LinearModel(self.matrix)
        return model.rank == 1 and model.spans(np.ones(len(self.matrix)))
