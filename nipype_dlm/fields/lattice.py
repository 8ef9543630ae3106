"""The part of an image that an analysis sees."""

import numpy as np

from ..errors import InputError


class Lattice:
    """A mask cropped to its bounding box, less the axes along which it is one voxel thick.

    A single slice thus becomes a 2D field. Voxels keep their C order.

    >>> volume = np.zeros((5, 5, 5), bool)
    >>> volume[1:4, 2, 1:3] = True
    >>> lattice = Lattice(volume)
    >>> lattice.mask.shape, lattice.axes
    ((3, 2), [0, 2])
    """

    def __init__(self, mask: np.ndarray) -> None:
        if np.count_nonzero(mask) < 2:
            raise InputError("The mask holds fewer than two voxels. Use a larger mask.")
        every_axis = set(range(mask.ndim))
        used = [np.flatnonzero(mask.any(axis=tuple(every_axis - {a}))) for a in range(mask.ndim)]
        self.axes = [axis for axis, indices in enumerate(used) if len(indices) > 1]
        self.ndim = len(self.axes)
        self._corner = np.array([indices[0] for indices in used])
        self._box = tuple(slice(i[0], i[-1] + 1) if len(i) > 1 else i[0] for i in used)
        self.mask = np.ascontiguousarray(self.crop(mask), dtype=bool)

    def crop(self, volume: np.ndarray) -> np.ndarray:
        """A volume's values on this lattice."""
        return volume[self._box]

    def to_image(self, voxels: np.ndarray) -> np.ndarray:
        """Rows of lattice indices as indices of the whole image."""
        indices = np.tile(self._corner, (len(voxels), 1))
        indices[:, self.axes] += voxels
        return indices

    def from_image(self, indices: np.ndarray) -> np.ndarray:
        """Rows of image indices as indices of this lattice."""
        return (indices - self._corner)[:, self.axes]


def unmask(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Put in-mask values back in their places, with zeros elsewhere."""
    volume = np.zeros(mask.shape, values.dtype)
    volume[mask] = values
    return volume
