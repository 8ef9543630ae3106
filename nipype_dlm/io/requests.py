"""What a user asks to have analysed, however they ask: by command, function or workflow."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from .accepted import ContrastSource, DesignSource, DfSource, ImageSource, ImagesSource
from .design_files import ExactDesign
from .fitted_maps import ExternalMap, open_map
from .image_set import ImageSet, open_images


@dataclass(frozen=True, eq=False)
class GroupRequest:
    """Subjects' images, and the model to fit to them."""

    images: ImagesSource
    mask: ImageSource | None = None
    design: DesignSource | ExactDesign | None = None
    contrast: ContrastSource | None = None
    formula: str | None = None
    allow_extra_rows: bool = False
    drop_incomplete: bool = False
    #: The entities to pick from a BIDS folder.
    select: Mapping[str, str] = field(default_factory=dict)
    resample: bool = False

    @cached_property
    def opened(self) -> ImageSet:
        """The images, checked from their headers."""
        return open_images(self.images, select=self.select, resample=self.resample)


@dataclass(frozen=True, eq=False)
class MapRequest:
    """A map that was fitted elsewhere."""

    stat_img: ImageSource
    df: DfSource | None = None
    stat: str | None = None
    residuals: ImagesSource | None = None
    mask: ImageSource | None = None

    @cached_property
    def opened(self) -> ExternalMap:
        """The map, and its residuals checked from their headers."""
        return open_map(self.stat_img, self.df, self.stat, self.residuals)
