"""What a user asks to have analysed, however they ask: by command, function or workflow."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from .accepted import ContrastSource, DesignSource, DfSource, ImagesSource
from .design_files import ExactDesign
from .fitted_maps import ExternalMap
from .image_set import ImageSet
from .opening import open_any_images, open_any_map
from .surfaces.fitted import ExternalSurfaceMap
from .surfaces.pairing import SurfaceSet


@dataclass(frozen=True, eq=False)
class GroupRequest:
    """Subjects' images, and the model to fit to them."""

    images: ImagesSource
    mask: ImagesSource | None = None
    design: DesignSource | ExactDesign | None = None
    contrast: ContrastSource | None = None
    formula: str | None = None
    allow_extra_rows: bool = False
    drop_incomplete: bool = False
    #: The entities to pick from a BIDS folder.
    select: Mapping[str, str] = field(default_factory=dict)
    resample: bool = False
    has_mesh: bool = False

    @cached_property
    def opened(self) -> ImageSet | SurfaceSet:
        """The images, checked from their headers."""
        return open_any_images(self.images, self.select, self.resample, self.has_mesh)


@dataclass(frozen=True, eq=False)
class MapRequest:
    """A map that was fitted elsewhere."""

    stat_img: ImagesSource
    df: DfSource | None = None
    stat: str | None = None
    residuals: ImagesSource | None = None
    mask: ImagesSource | None = None
    has_mesh: bool = False

    @cached_property
    def opened(self) -> ExternalMap | ExternalSurfaceMap:
        """The map, and its residuals checked from their headers."""
        return open_any_map(self.stat_img, self.df, self.stat, self.residuals, self.has_mesh)
