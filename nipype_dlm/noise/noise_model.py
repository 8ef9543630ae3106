"""The noise of a whole domain: a covariance for each class of its voxels, ready for the sampler."""

from dataclasses import dataclass

import numpy as np

from ..domains.domain import Domain
from ..domains.lattice import as_lattice
from ..domains.neighborhoods import connectivity_offsets, cube_index, neighbor_offsets
from ..domains.stack import Stack
from ..domains.surface import SurfaceDomain
from ..errors import InputError
from ..model.study import Residuals
from .covariance import NeighborhoodCovariance
from .roughness import FOR_CALIBRATION, local_roughness, with_classes
from .surface_noise import VOXELS, SurfaceCovariance, surface_roughness


@dataclass(frozen=True, eq=False)
class Vicinity:
    """The correlations of a voxel (the centre) and the voxels around it, and their rough layout.

    The law of peak heights depends on the correlations alone. The layout only guides the
    importance sampling, so an inexact one costs time and not accuracy.
    """

    matrix: np.ndarray
    centre: int
    #: The row of ``matrix`` for the neighbour in each slot.
    neighbors: np.ndarray
    #: One row per axis: the weights on the voxels that give the field's slope along it.
    slopes: np.ndarray
    #: Per axis, 1 less the correlation of adjacent voxels.
    drop: np.ndarray
    #: Directions in which the mask may end, one of each opposite pair, and how likely each is.
    exits: np.ndarray
    exit_weights: np.ndarray
    #: The bits of the slots that hold the slope in, and how many of them it takes to do that.
    flanks: int
    n_flanks: int

    def leaves_slope_free(self, patterns: np.ndarray) -> bool:
        """Tell whether any of these patterns of neighbours lets a peak have a steep slope."""
        n_present = np.bitwise_count(patterns & np.uint32(self.flanks))
        return bool(n_present.min() < self.n_flanks)


def vicinity_of(covariance: NeighborhoodCovariance, offsets: np.ndarray) -> Vicinity:
    """Prepare a lattice's correlations for the sampler.

    Parameters
    ----------
    covariance
        That of a voxel and all those around it.
    offsets : ndarray of int, shape (n_slots, ndim)
        The neighbours that a peak must top.

    Returns
    -------
    Vicinity
        With a slot for each offset.
    """
    size = len(covariance.matrix)
    axes = np.eye(covariance.ndim, dtype=int)
    ahead = np.eye(size)[cube_index(axes)]
    behind = np.eye(size)[cube_index(-axes)]
    # In C order, the second half of the offsets mirrors the first.
    exits = neighbor_offsets("full", covariance.ndim)[: size // 2]
    slots_on_axes = np.flatnonzero(np.abs(offsets).sum(axis=1) == 1)
    return Vicinity(
        matrix=covariance.matrix,
        centre=size // 2,
        neighbors=cube_index(offsets),
        slopes=(ahead - behind) / 2,
        drop=1 - covariance.rho,
        exits=exits,
        # A mask ends more often along an axis than along a diagonal.
        exit_weights=1.0 / np.abs(exits).sum(axis=1) ** 2,
        flanks=sum(1 << int(slot) for slot in slots_on_axes),
        n_flanks=2 * covariance.ndim,
    )


def ring_vicinity(matrix: np.ndarray) -> Vicinity:
    """Prepare a ring's correlations for the sampler.

    The neighbours are laid on a circle, which only guides its importance sampling.

    Parameters
    ----------
    matrix : ndarray of shape (size + 1, size + 1)
        From :meth:`RingSums.matrix`.

    Returns
    -------
    Vicinity
    """
    size = len(matrix) - 1
    centre = len(matrix) // 2
    neighbors = np.delete(np.arange(size + 1), centre)
    angles = 2 * np.pi * np.arange(size) / size
    directions = np.array([np.cos(angles), np.sin(angles)])
    exit_angles = np.pi * np.arange(4) / 4
    return Vicinity(
        matrix=matrix,
        centre=centre,
        neighbors=neighbors,
        slopes=np.insert(directions * 2 / size, centre, 0, axis=1),
        drop=np.full(2, 1 - matrix[centre, 0]),
        exits=np.column_stack([np.cos(exit_angles), np.sin(exit_angles)]),
        exit_weights=np.ones(len(exit_angles)),
        flanks=2**size - 1,
        n_flanks=size,
    )


@dataclass(frozen=True, eq=False)
class NoiseClass:
    """The surroundings that some voxels share, and which of the voxels in question those are."""

    vicinity: Vicinity
    members: np.ndarray


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """A covariance on a domain. Stationary noise has a single class."""

    covariance: NeighborhoodCovariance | SurfaceCovariance
    domain: Domain

    def __post_init__(self) -> None:
        check_same_kind(self.covariance, isinstance(self.domain, SurfaceDomain))

    @property
    def on_lattice(self) -> NeighborhoodCovariance:
        """The covariance, for a method that assumes a lattice."""
        if isinstance(self.covariance, SurfaceCovariance):
            raise InputError("This method has no meaning on a mesh. Leave out --method.")
        return self.covariance

    @property
    def is_local(self) -> bool:
        """Whether the covariance differs between classes of voxels."""
        return isinstance(self.covariance, SurfaceCovariance) or bool(self.covariance.classes)

    def roughness(self, residuals: Residuals) -> np.ndarray:
        """Measure how rough the noise is around each voxel.

        Parameters
        ----------
        residuals
            On this domain.

        Returns
        -------
        ndarray of shape (n_voxels,)
            The nearby mean of 1 - correlation with the neighbours, over the whole domain's.
        """
        if isinstance(self.domain, SurfaceDomain):
            return surface_roughness(residuals.stack, self.domain)
        box = as_lattice(self.domain, "This covariance").box
        return local_roughness(residuals.stack, box, self.on_lattice.fwhm)

    def with_classes(self, residuals: Stack, df: float, n_threads: int | None) -> "NoiseModel":
        """Class a volume's voxels by their roughness, as finely as a calibration needs.

        Parameters
        ----------
        residuals : Stack of shape (n_rows, n_voxels)
            They show where the noise is rough.
        df
            Their degrees of freedom.
        n_threads
            They change no result.

        Returns
        -------
        NoiseModel
            With a covariance for each class, unless the mask is too small for two.
        """
        box = as_lattice(self.domain, "This covariance").box
        local = with_classes(self.on_lattice, residuals, df, box, FOR_CALIBRATION, n_threads)
        return NoiseModel(local, self.domain)

    def classes_among(self, voxels: np.ndarray, connectivity: int) -> list[NoiseClass]:
        """Sort some voxels into their classes of noise.

        Parameters
        ----------
        voxels : ndarray of int, shape (n,)
            Their numbers in the domain.
        connectivity
            6, 18 or 26. A vertex has its ring in any case.

        Returns
        -------
        list of NoiseClass
            Each class that has any of them. Its ``members`` is a mask of shape (n,).

        Raises
        ------
        InputError
            If the classes were estimated in another mask.
        """
        covariance = self.covariance
        if not len(voxels):
            return []
        if isinstance(covariance, SurfaceCovariance):
            return self._ring_classes(covariance, voxels, connectivity)
        offsets = connectivity_offsets(connectivity, covariance.ndim)
        if covariance.labels is None:
            return [NoiseClass(vicinity_of(covariance, offsets), np.ones(len(voxels), bool))]
        box = as_lattice(self.domain, "This covariance").box
        if not np.array_equal(covariance.labels > 0, box):
            raise InputError("The local covariance was estimated in another mask. Use that mask.")
        labels = covariance.labels[box][voxels]
        return [
            NoiseClass(vicinity_of(covariance.classes[label - 1], offsets), labels == label)
            for label in np.unique(labels)
        ]

    def _ring_classes(
        self, covariance: SurfaceCovariance, voxels: np.ndarray, connectivity: int
    ) -> list[NoiseClass]:
        offsets = connectivity_offsets(connectivity, 3)
        slots = np.array([len(offsets), *(len(ring) - 1 for ring in covariance.rings)])
        possible = self.domain.neighbors(connectivity).n_possible(np.arange(self.domain.n_voxels))
        if not np.array_equal(slots[covariance.labels], possible):
            raise InputError("The covariance was estimated in another mask or mesh. Use those.")
        labels = covariance.labels[voxels]
        classes = []
        for label in np.unique(labels):
            if label == VOXELS and covariance.voxels:
                vicinity = vicinity_of(covariance.voxels, offsets)
            else:
                vicinity = ring_vicinity(covariance.rings[label - 1])
            classes.append(NoiseClass(vicinity, labels == label))
        return classes


def check_same_kind(covariance: object, is_on_surface: bool) -> None:
    """Refuse a volume's covariance for data on a surface, and the reverse."""
    if isinstance(covariance, SurfaceCovariance) != is_on_surface:
        raise InputError(
            "One of the covariance and the data is for a surface, and the other for a volume. "
            "Give a covariance made for these data."
        )
