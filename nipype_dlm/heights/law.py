"""What every law of peak heights offers."""

from abc import ABC, abstractmethod
from typing import overload

import numpy as np

from ..model.statistic import FloatArray, ManyValues, OneValue, invert_logsf


class PeakHeightLaw(ABC):
    """The null distribution of a peak's height, frozen like those of ``scipy.stats``."""

    #: The probability that a voxel is a peak.
    peak_rate: float

    @overload
    def logsf(self, u: OneValue) -> float: ...
    @overload
    def logsf(self, u: ManyValues) -> FloatArray: ...
    def logsf(self, u: OneValue | ManyValues) -> float | FloatArray:
        """The log of P(height > u | peak).

        Returns
        -------
        float or numpy.ndarray
            In the shape of ``u``; finite where the probability underflows.
        """
        return self._logsf(np.asarray(u, float))[()]

    @overload
    def pdf(self, u: OneValue) -> float: ...
    @overload
    def pdf(self, u: ManyValues) -> FloatArray: ...
    def pdf(self, u: OneValue | ManyValues) -> float | FloatArray:
        """The density of a peak's height.

        Returns
        -------
        float or numpy.ndarray
            In the shape of ``u``.
        """
        return self._pdf(np.asarray(u, float))[()]

    @overload
    def sf(self, u: OneValue) -> float: ...
    @overload
    def sf(self, u: ManyValues) -> FloatArray: ...
    def sf(self, u: OneValue | ManyValues) -> float | FloatArray:
        """P(height > u | peak): the p-value of a peak of height u.

        Returns
        -------
        float or numpy.ndarray
            In the shape of ``u``.
        """
        return np.exp(self.logsf(u))

    @overload
    def isf(self, p: OneValue) -> float: ...
    @overload
    def isf(self, p: ManyValues) -> FloatArray: ...
    def isf(self, p: OneValue | ManyValues) -> float | FloatArray:
        """The height whose p-value is p.

        Returns
        -------
        float or numpy.ndarray
            In the shape of ``p``; NaN where p is not between 0 and 1.
        """
        return invert_logsf(self.logsf, p)[()]

    @abstractmethod
    def _logsf(self, u: FloatArray) -> FloatArray:
        """Compute :meth:`logsf` for an array of any shape."""

    @abstractmethod
    def _pdf(self, u: FloatArray) -> FloatArray:
        """Compute :meth:`pdf` for an array of any shape."""
