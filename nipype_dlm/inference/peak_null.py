"""What every way of giving peaks their p-values offers."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from ..summary import Summary


@dataclass(frozen=True, eq=False)
class PeakPValues:
    """For each peak, the probability that a null peak is as high, and its Monte Carlo error."""

    p: np.ndarray
    standard_error: np.ndarray
    facts: Summary


@dataclass(frozen=True, eq=False)
class FamilyWise:
    """For each peak, the probability that a null map has any peak as high."""

    p: np.ndarray
    #: The height at which that reaches alpha; None if it never does.
    height: float | None
    relative_error: float
    facts: Summary


class PeakNull(Protocol):
    """How high the peaks of a map would be without any effect."""

    def p_peak(self, peaks: pd.DataFrame) -> PeakPValues: ...

    def p_fwe(self, peaks: pd.DataFrame) -> FamilyWise: ...
