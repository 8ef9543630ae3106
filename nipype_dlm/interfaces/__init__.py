"""A Nipype interface for each step of the analysis."""

from .classical import ClusterTable, CompareMethods, EstimateSmoothness
from .maps import Gaussianize
from .model import BuildDesign, ComputeMask, FitModel, LoadStatMap
from .noise import EstimateCovariance
from .output import PublishResults, WriteResults
from .peaks import FDRCorrect, FindPeaks, FWECorrect, MCDLMPValues

__all__ = [
    "BuildDesign",
    "ClusterTable",
    "CompareMethods",
    "ComputeMask",
    "EstimateCovariance",
    "EstimateSmoothness",
    "FDRCorrect",
    "FWECorrect",
    "FindPeaks",
    "FitModel",
    "Gaussianize",
    "LoadStatMap",
    "MCDLMPValues",
    "PublishResults",
    "WriteResults",
]
