"""The voxels of a mask, as a domain."""

from functools import cached_property

import nibabel as nib
import numpy as np
import pandas as pd

from ..errors import InputError
from .domain import ABSENT, Domain, Intent
from .grid import ALIGNED
from .neighborhoods import connectivity_offsets, cropped, flat_steps, spanned_axes, unmask

INDEX_COLUMNS = ["i", "j", "k"]


class LatticeNeighbors:
    """Neighbours by offset, in a mask of 1 to 3 dimensions, with a slot for each offset.

    They are looked up, because a table of all would be large.

    >>> line = np.array([True, True, False, True])
    >>> LatticeNeighbors(line, np.array([[-1], [1]])).in_slot(1, np.arange(3)).tolist()
    [1, -1, -1]
    """

    def __init__(self, box: np.ndarray, offsets: np.ndarray) -> None:
        padded = np.pad(box, 1)
        self.place_of_voxel = np.flatnonzero(padded)
        #: The voxel at each place of the flattened, padded box.
        self.voxel_at = np.full(padded.size, ABSENT, np.int32)
        self.voxel_at[self.place_of_voxel] = np.arange(len(self.place_of_voxel))
        self.steps = flat_steps(offsets, padded.shape)
        self.n_slots = len(offsets)
        self.nearest_first = np.lexsort((np.abs(self.steps), np.abs(offsets).sum(axis=1)))

    def in_slot(self, slot: int, voxels: np.ndarray) -> np.ndarray:
        return self.voxel_at.take(self.place_of_voxel.take(voxels) + self.steps[slot])

    def n_possible(self, voxels: np.ndarray) -> np.ndarray:
        return np.full(len(voxels), self.n_slots)

    def table(self) -> np.ndarray:
        """All of them: a row for each slot, and a column for each voxel."""
        return self.voxel_at.take(self.steps[:, None] + self.place_of_voxel)


class Lattice:
    """A 3D mask and its place in the world. Its voxels are numbered in C order.

    An axis along which the mask is one voxel thick does not count, so a slice is a 2D field.

    >>> mask = np.zeros((5, 5, 5), bool)
    >>> mask[1:4, 2, 1:3] = True
    >>> lattice = Lattice(mask, np.eye(4))
    >>> lattice.box.shape, lattice.axes, lattice.neighbors(26).n_slots
    ((3, 2), [0, 2], 8)
    """

    def __init__(self, mask: np.ndarray, affine: np.ndarray, code: int = ALIGNED) -> None:
        self.mask = mask
        self.affine = affine
        #: NIfTI's code for the space that the affine leads to.
        self.code = code
        self._neighbors: dict[int, LatticeNeighbors] = {}

    @cached_property
    def n_voxels(self) -> int:
        return int(np.count_nonzero(self.mask))

    @cached_property
    def box(self) -> np.ndarray:
        """The mask within its bounding box, less the axes that do not count."""
        return cropped(self.mask)

    @cached_property
    def axes(self) -> list[int]:
        """The image's axes that count."""
        return spanned_axes(self.mask)

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def voxel_size(self) -> np.ndarray:
        """In mm, along the axes that count."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)[self.axes]

    @property
    def voxel_volume(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def neighbors(self, connectivity: int) -> LatticeNeighbors:
        if connectivity not in self._neighbors:
            offsets = connectivity_offsets(connectivity, self.box.ndim)
            self._neighbors[connectivity] = LatticeNeighbors(self.box, offsets)
        return self._neighbors[connectivity]

    def restrict(self, keep: np.ndarray) -> "Lattice":
        return self if keep.all() else Lattice(unmask(keep, self.mask), self.affine, self.code)

    def has_same_voxels(self, other: Domain) -> bool:
        return isinstance(other, Lattice) and np.array_equal(self.mask, other.mask)

    def positions(self, voxels: np.ndarray) -> np.ndarray:
        return self._indices(voxels) @ self.affine[:3, :3].T + self.affine[:3, 3]

    def addresses(self, voxels: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(self._indices(voxels), columns=INDEX_COLUMNS)

    def voxels_of(self, table: pd.DataFrame) -> np.ndarray:
        indices = table[INDEX_COLUMNS].to_numpy(int)
        places = np.ravel_multi_index(tuple(indices.T), self.mask.shape)
        return np.searchsorted(self._places, places)

    def to_image(self, values: np.ndarray, intent: Intent | None = None) -> nib.Nifti1Image:
        if values.ndim == 1:
            volume = unmask(values, self.mask)
        else:
            volume = np.stack([unmask(row, self.mask) for row in values], axis=-1)
        return make_image(volume, self.affine, intent, self.code)

    def values_of(self, image: nib.Nifti1Image) -> np.ndarray:
        return np.asarray(image.dataobj, float)[self.mask].T

    @cached_property
    def _places(self) -> np.ndarray:
        return np.flatnonzero(self.mask)

    def _indices(self, voxels: np.ndarray) -> np.ndarray:
        return np.column_stack(np.unravel_index(self._places[voxels], self.mask.shape))


def as_lattice(domain: Domain, purpose: str) -> Lattice:
    """The domain, for a purpose that has a meaning on voxels only."""
    if not isinstance(domain, Lattice):
        raise InputError(f"{purpose} is defined on a lattice of voxels only. Leave it out.")
    return domain


def make_image(
    values: np.ndarray, affine: np.ndarray, intent: Intent | None = None, code: int = ALIGNED
) -> nib.Nifti1Image:
    """A NIfTI image. The space's code, and what the values are, go in its header."""
    image = nib.Nifti1Image(values.astype(np.uint8) if values.dtype == bool else values, affine)
    image.header.set_xyzt_units("mm")
    image.header.set_sform(affine, code)
    # A qform cannot hold a shear.
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    if np.allclose(directions.T @ directions, np.eye(3), atol=1e-5):
        image.header.set_qform(affine, code)
    if intent is not None:
        set_intent(image, intent)
    return image


def set_intent(image: nib.Nifti1Image, intent: Intent) -> None:
    """Say in an image's header what it holds."""
    image.header.set_intent(intent.name, intent.parameters, intent.label)
    # Few viewers show the intent's name.
    image.header["descrip"] = intent.label
