"""A map of a statistic."""

from dataclasses import dataclass, replace

import numpy as np

from ..domains.domain import Domain, Image, Intent
from ..options import Options
from .statistic import Statistic

_INTENT_NAMES = {"z": "z score", "t": "t test", "F": "f test"}


@dataclass(frozen=True, eq=False)
class StatMap:
    """A statistic at each site. ``given_as_z`` marks a t or F map that we turned back from z."""

    values: np.ndarray
    statistic: Statistic
    domain: Domain
    given_as_z: bool = False

    def on_own_scale(self, options: Options) -> Options:
        """The options, with heights taken from the scale of the user's map to this one's."""
        if not self.given_as_z:
            return options
        above = options.height_threshold
        if above is not None:
            above = self.statistic.height_of_z(above)
        forming = options.cluster_threshold
        # Below 1, a cluster threshold is a p-value, which has no scale.
        if forming is not None and forming >= 1:
            forming = self.statistic.height_of_z(forming)
        return replace(options, height_threshold=above, cluster_threshold=forming)

    def gaussianized(self) -> "StatMap":
        """The z map with the same tail probabilities."""
        return StatMap(self.statistic.to_z(self.values), Statistic(), self.domain)

    def to_image(self) -> Image:
        """An image whose header has the statistic's kind and degrees of freedom."""
        return self.domain.to_image(self.values, intent_of(self.statistic))


def intent_of(statistic: Statistic) -> Intent:
    return Intent(_INTENT_NAMES[statistic.kind], statistic.df)
