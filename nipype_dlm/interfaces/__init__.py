"""A Nipype interface for each step of the analysis."""

from .maps import Gaussianize
from .model import BuildDesign, ComputeMask, FitModel, LoadStatMap
from .noise import EstimateCovariance
from .output import PublishResults, WriteResults
from .peaks import FDRCorrect, FindPeaks, MCDLMPValues

__all__ = [
    "BuildDesign",
    "ComputeMask",
    "EstimateCovariance",
    "FDRCorrect",
    "FindPeaks",
    "FitModel",
    "Gaussianize",
    "LoadStatMap",
    "MCDLMPValues",
    "PublishResults",
    "WriteResults",
]
