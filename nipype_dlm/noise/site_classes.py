"""The noise of a whole domain: a covariance for each class of its sites."""

from dataclasses import dataclass

import numpy as np

from ..domains.domain import Domain
from ..domains.lattice import as_lattice
from ..domains.neighborhoods import connectivity_offsets
from ..errors import InputError
from ..model.study import Residuals
from .covariance import NeighborhoodCovariance
from .roughness import local_roughness
from .vicinity import Vicinity, vicinity_of


@dataclass(frozen=True, eq=False)
class NoiseClass:
    """The surroundings that some sites share, and which of the sites in question those are."""

    vicinity: Vicinity
    members: np.ndarray


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """A covariance on a domain. Stationary noise has a single class."""

    covariance: NeighborhoodCovariance
    domain: Domain

    @property
    def is_local(self) -> bool:
        return bool(self.covariance.classes)

    def roughness(self, residuals: Residuals) -> np.ndarray:
        """How rough the noise is around each site, relative to the whole domain."""
        box = as_lattice(self.domain, "This covariance").box
        return local_roughness(residuals.stack, box, self.covariance.fwhm)

    def classes_among(self, sites: np.ndarray, connectivity: int) -> list[NoiseClass]:
        """Each class that has members among these sites."""
        covariance = self.covariance
        offsets = connectivity_offsets(connectivity, covariance.ndim)
        if covariance.labels is None:
            return [NoiseClass(vicinity_of(covariance, offsets), np.ones(len(sites), bool))]
        box = as_lattice(self.domain, "This covariance").box
        if not np.array_equal(covariance.labels > 0, box):
            raise InputError("The local covariance was estimated in another mask. Use that mask.")
        labels = covariance.labels[box][sites]
        return [
            NoiseClass(vicinity_of(covariance.classes[label - 1], offsets), labels == label)
            for label in np.unique(labels)
        ]
