"""What a user asks to have analysed, however they ask: by command, function or workflow."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from ..errors import InputError
from ..files import PathLike
from ..options import DEFAULT_METHOD, Method
from .designs import has_grouped_variances
from .hemispheres import SurfaceSet
from .images import ImageSet, open_any_images
from .refit import has_variance_groups, images_of, open_finished
from .software.base import FinishedAnalysis
from .stat_maps import ExternalMap, ExternalSurfaceMap, contrast_of, open_any_map
from .types import ContrastSource, DesignSource, DfSource, ExactDesign, ImagesSource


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
    data_root: PathLike | None = None

    @cached_property
    def finished(self) -> FinishedAnalysis | None:
        """The SPM or FSL analysis, if that was given in place of images."""
        analysis = open_finished(self.images, self.select, self.data_root)
        if analysis and (self.design is not None or self.formula or self.has_mesh):
            raise InputError(
                f"{analysis.facts['source']['path']} has its own design, of volumes. Leave out "
                "--design, --formula and --mesh, or give the images themselves."
            )
        return analysis

    @cached_property
    def opened(self) -> ImageSet | SurfaceSet:
        """The images, checked from their headers."""
        if self.finished:
            return images_of(self.finished, self.resample)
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

    @property
    def label(self) -> str:
        """The contrast's, as the results' files will have it."""
        frame = self.opened.frame if isinstance(self.opened, ExternalMap) else None
        return contrast_of(self.opened.file, frame)["label"]


def method_for(images: object, design: object, method: Method) -> Method:
    """Sign flips if the user chose no method and FSL's design.grp declares variance groups."""
    if method is DEFAULT_METHOD and (has_grouped_variances(design) or has_variance_groups(images)):
        return "flips"
    return method
