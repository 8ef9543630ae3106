"""The subjects' data, and a model's residuals."""

from dataclasses import dataclass, field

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
