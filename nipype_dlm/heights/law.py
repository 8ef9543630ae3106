"""What every law of peak heights offers."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..model.statistic import invert_logsf


class PeakHeightLaw(ABC):
    """The null distribution of a peak's height, frozen like those of ``scipy.stats``."""

    #: The probability that a voxel is a peak.
    peak_rate: float

    @abstractmethod
    def logsf(self, u: ArrayLike) -> Any:
        """The log of P(height > u | peak); finite where the probability underflows."""

    @abstractmethod
    def pdf(self, u: ArrayLike) -> Any:
        """The density of a peak's height."""

    def sf(self, u: ArrayLike) -> Any:
        """P(height > u | peak): the p-value of a peak of height u."""
        return np.exp(self.logsf(u))

    def isf(self, p: ArrayLike) -> Any:
        """The height whose p-value is p."""
        return invert_logsf(self.logsf, p)[()]
