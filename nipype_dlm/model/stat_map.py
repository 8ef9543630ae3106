"""A map of a statistic."""

from dataclasses import dataclass

import numpy as np

from ..domains.domain import Domain, Image, Intent
from ..options import Options
from .statistic import Statistic

_INTENT_NAMES = {"z": "z score", "t": "t test", "F": "f test"}


@dataclass(frozen=True, eq=False)
class StatMap:
    """A map of z, t or F.

    Parameters
    ----------
    values : ndarray of shape (n_voxels,)
        The statistic at each voxel.
    statistic
        Its kind and degrees of freedom.
    domain
        Where the voxels lie.
    given_as_z
        Whether it is a t or F map that we turned back from the user's z map.
    ordinary_values : ndarray of shape (n_voxels,), optional
        For a pseudo-t, the values that each voxel's own variance gives.
    """

    values: np.ndarray
    statistic: Statistic
    domain: Domain
    given_as_z: bool = False
    #: For a pseudo-t, the values that each voxel's own variance gives.
    ordinary_values: np.ndarray | None = None

    @property
    def ordinary(self) -> "StatMap":
        """The t or F map behind a pseudo-t or pseudo-F map. Any other is its own."""
        if self.ordinary_values is None:
            return self
        return StatMap(self.ordinary_values, Statistic(self.statistic.df), self.domain)

    def on_own_scale(self, options: Options) -> Options:
        """The options, with heights taken from the scale of the user's map to this one's."""
        return thresholds_from_z(options, self.statistic) if self.given_as_z else options

    def to_image(self) -> Image:
        """An image whose header has the statistic's kind and degrees of freedom."""
        return self.domain.to_image(self.values, intent_of(self.statistic))


def to_z_map(stat_map: StatMap) -> StatMap:
    """Gaussianize a t or F map: return the z map with the same tail probabilities."""
    return StatMap(stat_map.statistic.to_z(stat_map.values), Statistic(), stat_map.domain)


def intent_of(statistic: Statistic) -> Intent:
    """Return what an image's header says of a map of this statistic."""
    return pseudo_intent(statistic) or Intent(_INTENT_NAMES[statistic.kind], statistic.df)


def pseudo_intent(statistic: Statistic) -> Intent | None:
    """The label of any image that holds values of a pseudo-t or pseudo-F."""
    return Intent("none", (), statistic.name) if statistic.is_pseudo else None


def thresholds_from_z(options: Options, statistic: Statistic) -> Options:
    """Convert the options' heights from z to the scale of a statistic."""
    above = options.height_threshold
    if above is not None:
        above = statistic.height_of_z(above)
    forming = options.cluster_threshold
    # Below 1, a cluster threshold is a p-value, which has no scale.
    if forming is not None and forming >= 1:
        forming = statistic.height_of_z(forming)
    return options.changed(height_threshold=above, cluster_threshold=forming)
