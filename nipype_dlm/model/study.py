"""The subjects' data, with their design."""

from dataclasses import dataclass, field

from ..design.base import Design
from ..domains.domain import Domain
from ..domains.stack import Stack
from ..errors import InputError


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
class Study:
    """Data, and a design with a row for each image."""

    data: MaskedImages
    design: Design

    def __post_init__(self) -> None:
        if self.design.images != self.data.names:
            raise InputError("The design was built for other images. Give both the same ones.")
