"""How alike images are in the fine grain of their noise, which unrelated subjects do not share.

All subjects share broad patterns, so their residuals can correlate strongly. A voxel's or vertex's
difference from the mean of its neighbours loses those patterns, and keeps what one anatomy adds.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from ..design.linear_model import LinearModel, freedom_of
from ..domains.domain import ABSENT, Domain
from ..model.study import MaskedImages
from ..utils.memory import CHUNK_VALUES, split

# The differences that are taken: these many values in all, within these limits for each image.
_SAMPLED_VALUES = 2**24
_FEWEST_DIFFERENCES = 2048
_MOST_DIFFERENCES = 8192
# A tile of pairs is held about four times over while it is searched.
_TILE_ROWS = math.isqrt(CHUNK_VALUES // 4)
_LEAST_INTERIOR_SHARE = 0.1
# A row whose leverage leaves it less than this has no residuals to speak of.
_LEAST_FREEDOM = 0.05
_REWEIGHTINGS = 2
_MOST_OF_A_GROUP = 32


@dataclass(frozen=True, eq=False)
class Likeness:
    """The correlations between rows, less what fitting the model to independent rows implies."""

    #: A row's residual differences, of unit length. They are 0 if it is fitted exactly.
    _differences: np.ndarray
    #: The model's basis, scaled so that the fit implies minus the products of its rows.
    _implied: np.ndarray

    @classmethod
    def of(cls, data: MaskedImages, unit_of_image: np.ndarray, matrix: np.ndarray) -> "Likeness":
        """Compare the mean images of some *units*, which are people or blocks.

        Parameters
        ----------
        data
            The subjects' images.
        unit_of_image : ndarray of int, shape (n_images,)
            The number of each image's unit.
        matrix : ndarray of shape (n_units, n_columns)
            The design that is fitted to the units' means.

        Returns
        -------
        Likeness
            With a row for each unit.
        """
        differences = _residual_differences(data, unit_of_image, matrix)
        # A noisy row would leak into all the others' residuals, and make them alike.
        basis = unweighted = LinearModel(matrix).basis
        weights = np.ones(len(matrix), np.float32)
        for _ in range(_REWEIGHTINGS):
            freedom = freedom_of(basis)
            usual_lengths = np.sqrt(np.maximum(freedom, _LEAST_FREEDOM))
            noise = np.linalg.norm(differences, axis=1) / usual_lengths
            is_free = (freedom > _LEAST_FREEDOM) & (noise > 0)
            if not is_free.any():
                break
            change = np.median(noise[is_free]) / np.where(is_free, noise, np.median(noise[is_free]))
            weights *= change
            differences *= change[:, None]
            basis = LinearModel(unweighted * weights[:, None]).basis
            _remove_fit(differences, basis)
        # No voxel or vertex may outweigh the others.
        _to_unit_length(differences, axis=0)
        freedom = freedom_of(basis)
        is_free = freedom > _LEAST_FREEDOM
        differences[~is_free] = 0
        _to_unit_length(differences, axis=1)
        implied = basis * (is_free / np.sqrt(np.maximum(freedom, _LEAST_FREEDOM)))[:, None]
        return cls(differences, implied.astype(np.float32))

    @cached_property
    def _is_free(self) -> np.ndarray:
        return np.asarray(self._differences.any(axis=1))

    @property
    def free_rows(self) -> np.ndarray:
        """The rows that can be compared."""
        return np.flatnonzero(self._is_free)

    @property
    def n_rows(self) -> int:
        """The number of units."""
        return len(self._differences)

    @property
    def n_differences(self) -> int:
        """The number of voxels or vertices at which they are compared."""
        return self._differences.shape[1]

    def between(self, rows: np.ndarray | slice, others: np.ndarray | slice) -> np.ndarray:
        """Return the likeness of some rows to some others, of shape (n_rows, n_others)."""
        found = self._differences[rows] @ self._differences[others].T
        return found + self._implied[rows] @ self._implied[others].T

    def tiles(self) -> list[tuple[slice, slice]]:
        """Cover all the pairs of rows with squares, which suit a matrix product best."""
        return list(combinations_with_replacement(split(self.n_rows, _TILE_ROWS), 2))

    def in_tile(self, tile: tuple[slice, slice]) -> np.ndarray:
        """Return its pairs' likeness, each once, and -inf where there is no pair to compare."""
        rows, others = tile
        found = self.between(rows, others)
        found[~self._is_free[rows]] = found[:, ~self._is_free[others]] = -np.inf
        if rows == others:
            found[np.tril_indices(len(found))] = -np.inf
        return found

    def within(self, groups: np.ndarray) -> np.ndarray:
        """Compute the likeness of the pairs of rows that share a group.

        Parameters
        ----------
        groups : ndarray of int, shape (n_rows,)
            Each row's group. Of a large one, only the first rows are compared.

        Returns
        -------
        ndarray of shape (n_pairs,)
        """
        free = self.free_rows
        ordered = free[np.argsort(groups[free], kind="stable")]
        found = [np.zeros(0)]
        for rows in np.split(ordered, np.flatnonzero(np.diff(groups[ordered])) + 1):
            some = rows[:_MOST_OF_A_GROUP]
            if len(some) > 1:
                found.append(self.between(some, some)[np.triu_indices(len(some), 1)])
        return np.concatenate(found)


def unit_means(unit_of_image: np.ndarray) -> sparse.csr_array:
    """Return the matrix, of shape (n_units, n_images), that averages the images of each unit."""
    shares = 1 / np.bincount(unit_of_image)[unit_of_image]
    return sparse.csr_array((shares, (unit_of_image, np.arange(len(unit_of_image)))))


def _residual_differences(
    data: MaskedImages, unit_of_image: np.ndarray, matrix: np.ndarray
) -> np.ndarray:
    """Return each unit's residual differences, scaled to one size at every voxel or vertex."""
    wanted = int(np.clip(_SAMPLED_VALUES // len(matrix), _FEWEST_DIFFERENCES, _MOST_DIFFERENCES))
    differencing = _differencing(data.domain, wanted)
    model = LinearModel(matrix)
    # Less the first image and in its units, so that 32 bits hold data of any mean and size.
    first = differencing @ data.stack.row(0)
    scale = np.abs(first).max(initial=0) or 1
    origin = first if model.spans(np.ones(len(matrix))) else np.zeros_like(first)
    n_images = np.bincount(unit_of_image)
    values = np.zeros((len(matrix), len(first)), np.float32)
    used = np.unique(differencing.indices)
    of_used = differencing[:, used]
    for unit, row in zip(unit_of_image, data.stack, strict=True):
        values[unit] += (of_used @ row[used] - origin) / (scale * n_images[unit])
    mean_image = values.mean(axis=0) + origin / scale
    _remove_fit(values, model.basis)
    # Subjects whose images are both large, as big heads' are, share more of the mean's own grain.
    # A mean that is weaker than the residuals may itself be what relatives share.
    length = np.linalg.norm(mean_image)
    if length > np.linalg.norm(values) / np.sqrt(len(values)):
        _remove_fit(values.T, mean_image[:, None] / length)
    _to_unit_length(values, axis=0)
    return values


def _differencing(domain: Domain, n_wanted: int) -> sparse.csr_array:
    """Return the matrix that takes evenly spread voxels or vertices less their neighbours' mean."""
    neighbors = domain.neighbors(connectivity=6)
    centres = np.unique(np.linspace(0, domain.n_voxels - 1, n_wanted).astype(int))
    around = np.array([neighbors.in_slot(slot, centres) for slot in range(neighbors.n_slots)])
    n_present = (around != ABSENT).sum(axis=0)
    # On the edge the neighbours lie to one side, so a broad slope would pass for fine grain.
    is_used = (n_present == neighbors.n_possible(centres)) & (n_present > 0)
    if is_used.mean() < _LEAST_INTERIOR_SHARE:
        is_used = n_present > 0
    centres, around, n_present = centres[is_used], around[:, is_used], n_present[is_used]
    slots, rows = np.nonzero(around != ABSENT)
    shape = (len(centres), domain.n_voxels)
    own = sparse.csr_array((np.ones(len(centres)), (np.arange(len(centres)), centres)), shape)
    return own - sparse.csr_array((1 / n_present[rows], (rows, around[slots, rows])), shape)


def _remove_fit(values: np.ndarray, basis: np.ndarray) -> None:
    single = basis.astype(np.float32)
    # A chunk is held beside its fit.
    for columns in split(values.shape[1], CHUNK_VALUES // 2 // len(values)):
        chunk = values[:, columns]
        chunk -= single @ (single.T @ chunk)


def _to_unit_length(values: np.ndarray, axis: int) -> None:
    lengths = np.sqrt(np.einsum("ij,ij->j" if axis == 0 else "ij,ij->i", values, values))
    values /= np.expand_dims(np.where(lengths > 0, lengths, 1), axis)
