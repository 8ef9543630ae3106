"""Which voxels count as a voxel's neighbours."""

from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError

Neighborhood = str | int | ArrayLike

# The most axes along which a neighbour may differ from the centre, by name and dimension.
_REACH = {
    1: {"full": 1, "partial": 1, "2": 1},
    2: {"full": 2, "partial": 1, "4": 1, "8": 2},
    3: {"full": 3, "partial": 1, "6": 1, "18": 2, "26": 3},
}


def cube_offsets(ndim: int) -> np.ndarray:
    """The 3**ndim offsets of a voxel's cube, in C order, with the centre in the middle."""
    if ndim not in _REACH:
        raise InputError(f"A field must have 1, 2 or 3 dimensions, not {ndim}.")
    return np.array(list(product((-1, 0, 1), repeat=ndim)))


def cube_index(offsets: np.ndarray) -> np.ndarray:
    """The positions of offsets in :func:`cube_offsets`."""
    # An offset plus 1 gives the digits of its position in base 3.
    place_values = 3 ** np.arange(offsets.shape[1])[::-1]
    return (offsets + 1) @ place_values


def neighbor_offsets(neighborhood: Neighborhood, ndim: int) -> np.ndarray:
    """The offsets of a neighbourhood, one a row, in C order.

    >>> neighbor_offsets("partial", 2).tolist()
    [[-1, 0], [0, -1], [0, 1], [1, 0]]
    >>> len(neighbor_offsets(18, 3))
    18
    """
    cube = cube_offsets(ndim)
    if isinstance(neighborhood, str | int | np.integer):
        if str(neighborhood) not in _REACH[ndim]:
            raise InputError(
                f"{neighborhood!r} is no neighbourhood in {ndim}D. "
                f"Use one of {', '.join(_REACH[ndim])}, or an array of offsets."
            )
        reach = np.abs(cube).sum(axis=1)
        return cube[(reach > 0) & (reach <= _REACH[ndim][str(neighborhood)])]
    offsets = np.asarray(neighborhood)
    if offsets.size == 0 or (ndim == 1 and offsets.ndim == 1):
        offsets = offsets.reshape(-1, ndim)
    if offsets.ndim != 2 or offsets.shape[1] != ndim or not np.isin(offsets, (-1, 0, 1)).all():
        raise InputError(f"Give the offsets as rows of {ndim} numbers, each -1, 0 or 1.")
    if not offsets.any(axis=1).all():
        raise InputError("A voxel is not its own neighbour: leave out the offset of zeros.")
    return cube[np.unique(cube_index(offsets.astype(int)))]


def connectivity_offsets(connectivity: int, ndim: int) -> np.ndarray:
    """What is left of 6-, 18- or 26-connectivity in ``ndim`` dimensions."""
    offsets = neighbor_offsets("full", ndim)
    reach = np.abs(offsets).sum(axis=1)
    return offsets[reach <= _REACH[3][str(connectivity)]]


def flat_steps(offsets: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """How far each offset moves an index into a flattened C-ordered array."""
    # An axis's stride is the product of the sizes of the axes after it.
    strides = np.cumprod((1, *reversed(shape[1:])))[::-1]
    return offsets @ strides


def spanned_axes(mask: np.ndarray) -> list[int]:
    """The axes along which a mask is more than one voxel thick."""
    return [axis for axis, indices in enumerate(_used_indices(mask)) if len(indices) > 1]


def cropped(mask: np.ndarray) -> np.ndarray:
    """A mask within its bounding box, less its other axes. Voxels keep their C order."""
    if np.count_nonzero(mask) < 2:
        raise InputError("The mask holds fewer than two voxels. Use a larger mask.")
    box = tuple(
        slice(indices[0], indices[-1] + 1) if len(indices) > 1 else indices[0]
        for indices in _used_indices(mask)
    )
    return np.ascontiguousarray(mask[box], dtype=bool)


def unmask(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Put in-mask values back in their places, with zeros elsewhere."""
    volume = np.zeros(mask.shape, values.dtype)
    volume[mask] = values
    return volume


def _used_indices(mask: np.ndarray) -> list[np.ndarray]:
    """Per axis, the indices at which the mask has a voxel."""
    every_axis = set(range(mask.ndim))
    return [np.flatnonzero(mask.any(axis=tuple(every_axis - {axis}))) for axis in range(mask.ndim)]
