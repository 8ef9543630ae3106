"""A group analysis that another program has finished, whichever program that was."""

from dataclasses import dataclass, field

from ...design.imported import ImportedDesign
from ...domains.lattice import Lattice
from ...summary import Summary


@dataclass(frozen=True, eq=False)
class ImportedModel:
    """One model and its images. A .gfeat has one for each lower-level contrast."""

    name: str
    images: list[str]
    design: ImportedDesign
    summary: Summary = field(default_factory=Summary)


@dataclass(frozen=True)
class Limit:
    """An image that is 0, in some volume, wherever the analysis did not search within its mask."""

    path: str
    #: What a note says of those voxels.
    described: str
    #: A mask keeps its positive voxels, and may lie on another grid.
    is_mask: bool = False


@dataclass(frozen=True, eq=False)
class ImportedAnalysis:
    """All that it takes to fit it again."""

    path: str
    models: list[ImportedModel]
    mask_file: str | None
    #: The files that describe it, besides the images.
    files: list[str]
    summary: Summary
    #: The voxels that were analysed, if they are known apart from the mask's file.
    voxels: Lattice | None = None
    limits: list[Limit] = field(default_factory=list)
