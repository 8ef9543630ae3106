"""What the statistics need to know of the place where values live.

The voxels in the mask are numbered from 0, and a map is an array with one value for each.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd
from nibabel.nifti1 import Nifti1Image

#: Stands for a neighbour that is not in the mask. As an index, it picks an array's last value.
ABSENT = -1
#: For volumes, NIfTI. For surfaces it is a GiftiImage, an MGHImage, a Cifti2Image or nilearn's
#: SurfaceImage: no type checker can tell which, and Any spares users a check at each use.
Image: TypeAlias = Nifti1Image | Any


class Intent(NamedTuple):
    """What an image holds, in NIfTI's words, such as ``("t test", (29,))``."""

    name: str
    parameters: tuple[float, ...]
    #: The name of a statistic for which NIfTI has no word.
    label: str = ""


class Neighbors(Protocol):
    """Who neighbours whom. Each voxel has the same numbered slots, some of them empty."""

    n_slots: int
    #: The slots, in the order that rules out most voxels as peaks soonest.
    nearest_first: np.ndarray

    def in_slot(self, slot: int, voxels: np.ndarray) -> np.ndarray:
        """The voxel in one slot of each of these voxels, or ``ABSENT``."""

    def n_possible(self, voxels: np.ndarray) -> np.ndarray:
        """How many neighbours each voxel would have away from any edge."""


class Domain(Protocol):
    """The in-mask voxels of an analysis.

    Here and in all code that takes a domain, "voxel" also covers a vertex of a mesh.
    """

    @property
    def n_voxels(self) -> int: ...

    def neighbors(self, connectivity: int) -> Neighbors:
        """The neighbours that a peak must top."""

    def restrict(self, keep: np.ndarray) -> Self:
        """The domain of the voxels where ``keep`` is true."""

    def has_same_voxels(self, other: "Domain") -> bool: ...

    def positions(self, voxels: np.ndarray) -> np.ndarray:
        """Each voxel's x, y and z in mm, one row each."""

    def addresses(self, voxels: np.ndarray) -> pd.DataFrame:
        """The columns by which a table names each voxel in the input's own terms."""

    def voxels_of(self, table: pd.DataFrame) -> np.ndarray:
        """Undo :meth:`addresses`."""

    def to_image(self, values: np.ndarray, intent: Intent | None = None) -> Image:
        """An image of one map, or of several along the first axis, with 0 outside the mask."""

    def values_of(self, image: Image) -> np.ndarray:
        """Undo :meth:`to_image`."""


@dataclass(frozen=True, eq=False)
class Patterns:
    """For some voxels, integers whose bit j says that slot j holds a neighbour."""

    present: np.ndarray
    #: The same, had the voxels been far from any edge.
    complete: np.ndarray

    @property
    def n_neighbors(self) -> np.ndarray:
        return np.bitwise_count(self.present).astype(int)

    @property
    def on_edge(self) -> np.ndarray:
        return self.present != self.complete


def patterns_of(neighbors: Neighbors, voxels: np.ndarray) -> Patterns:
    """Which of their neighbours some voxels have."""
    present = np.zeros(len(voxels), np.uint32)
    for slot in range(neighbors.n_slots):
        is_filled = neighbors.in_slot(slot, voxels) != ABSENT
        present |= is_filled.astype(np.uint32) << np.uint32(slot)
    complete = (1 << neighbors.n_possible(voxels).astype(np.int64)) - 1
    return Patterns(present, complete.astype(np.uint32))
