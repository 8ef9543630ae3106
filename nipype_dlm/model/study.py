"""The subjects' data, one contrast's model of them, and what fitting it gives."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..design.base import Contrast, Design
from ..design.blocks import SignBlocks, declared_dependence
from ..design.effect_scale import EffectScale
from ..design.linear_model import LinearModel
from ..domains.domain import Domain
from ..domains.stack import Stack


@dataclass(frozen=True, eq=False)
class MaskedImages:
    """The values of some images at a domain's voxels.

    Parameters
    ----------
    stack : Stack of shape (n_images, n_voxels)
        The values, in memory or on disk.
    domain
        Where the voxels lie.
    names
        One for each image.
    is_smoothed
        Whether we smoothed them.
    """

    stack: Stack
    domain: Domain
    names: list[str]
    is_smoothed: bool = field(default=False, kw_only=True)


@dataclass(frozen=True, eq=False)
class Residuals(MaskedImages):
    """A model's residuals. If their degrees of freedom are not known, their rank serves."""

    df: float | None = None


@dataclass(frozen=True, eq=False)
class ContrastModel:
    """Rows are images or, for a contrast between participants, their one value each."""

    contrast_name: str
    #: The numbers of the images from which the rows are made.
    images_used: np.ndarray
    model: LinearModel
    weights: np.ndarray
    names: list[str]
    signs: SignBlocks
    scale: EffectScale
    #: For each row, the weights on the images that give it; None if the rows are the images.
    transform: sparse.csr_array | None
    #: What was subtracted from every image.
    null_value: float
    #: Whether the residuals' skew passes into the estimate.
    is_skewed: bool

    @classmethod
    def of(
        cls, design: Design, contrast: Contrast, null_value: float, is_skewed: bool
    ) -> "ContrastModel":
        """Gather what a design says of one of its contrasts.

        Parameters
        ----------
        design, contrast
            The design, and that contrast.
        null_value
            What was subtracted from every image.
        is_skewed
            Whether the residuals' skew passes into the estimate.

        Returns
        -------
        ContrastModel
        """
        level = contrast.transformed
        return cls(
            contrast_name=contrast.name,
            images_used=design.images_used(contrast),
            model=design.model_of(contrast),
            weights=contrast.model_weights,
            names=design.row_names_of(contrast),
            signs=SignBlocks.of(design, contrast),
            scale=EffectScale.of(design, contrast),
            transform=None if level is None else level.transform,
            null_value=null_value,
            is_skewed=is_skewed,
        )

    @property
    def estimators(self) -> np.ndarray:
        """The matrix that takes the data to the effect, of shape (n_contrast_rows, n_rows)."""
        return self.model.estimators(self.weights)


def known_dependence(design: Design | None, model: ContrastModel | None) -> str:
    """Say what ties images together that Gaussian theory ignores, as far as that is known."""
    if model:
        return model.signs.dependence
    return declared_dependence(design) if design else ""
