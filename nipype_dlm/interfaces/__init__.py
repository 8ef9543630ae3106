"""A Nipype interface for each step of the analysis.

Those that the manual teaches are written out in ``core.py``. The others are made from their steps'
signatures, on first use.
"""

from ..pipeline.steps import STEPS
from .base import StepInterface
from .core import CalibratedPValues as CalibratedPValues
from .core import EstimateCovariance as EstimateCovariance
from .core import FDRCorrect as FDRCorrect
from .core import FindPeaks as FindPeaks
from .core import FitModel as FitModel
from .core import FWECorrect as FWECorrect
from .core import Gaussianize as Gaussianize
from .core import MCDLMPValues as MCDLMPValues
from .delivery import PeakReport as PeakReport
from .delivery import PublishResults as PublishResults
from .generated import interface_for

__all__ = sorted(["PeakReport", "PublishResults", *(step.interface for step in STEPS)])


def __getattr__(name: str) -> type[StepInterface]:
    for step in STEPS:
        if step.interface == name:
            return interface_for(step)
    raise AttributeError(f"There is no interface {name!r}.")


def __dir__() -> list[str]:
    return __all__
