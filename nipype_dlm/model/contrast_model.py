"""The model behind one contrast's map, as much of it as it takes to make null maps."""

from dataclasses import dataclass

import numpy as np

from ..design.base import Contrast, Design, LinearModel
from ..design.blocks import SignBlocks
from ..design.effect_scale import EffectScale


@dataclass(frozen=True, eq=False)
class ContrastModel:
    """Rows are images or, for a contrast between participants, their one value each."""

    contrast_name: str
    #: The numbers of the images from which the rows are made.
    images_used: np.ndarray
    matrix: np.ndarray
    weights: np.ndarray
    names: list[str]
    signs: SignBlocks
    #: The design's tested columns that split the rows in two: their names, and where each is high.
    split_names: list[str]
    splits: np.ndarray
    #: The size of each row's residuals, relative to the median row's.
    spread: np.ndarray
    scale: EffectScale

    @classmethod
    def of(
        cls, design: Design, contrast: Contrast, signs: SignBlocks, spread: np.ndarray
    ) -> "ContrastModel":
        level = contrast.transformed
        columns = design.values
        if level is not None:
            columns = (level.transform @ columns).round(9)
        is_split = np.array([len(np.unique(column)) == 2 for column in columns.T])
        is_split &= contrast.weights.any(axis=0)
        return cls(
            contrast_name=contrast.name,
            images_used=design.images_used(contrast),
            matrix=columns if level is None else level.matrix,
            weights=(level or contrast).weights,
            names=design.images if level is None else level.row_names,
            signs=signs,
            split_names=list(design.matrix.columns[is_split]),
            splits=(columns == columns.max(axis=0))[:, is_split].T,
            spread=spread,
            scale=EffectScale.of(design, contrast),
        )

    @property
    def estimators(self) -> np.ndarray:
        """For each row of weights, the combination of the rows that estimates it."""
        return LinearModel(self.matrix).estimators(self.weights)

    @property
    def is_plain_mean(self) -> bool:
        return LinearModel(self.matrix).is_plain_mean
