"""A Nipype interface for each step of the analysis."""

from .calibration import CheckCalibration
from .classical import ClusterTable, CompareMethods, EstimateSmoothness
from .maps import Gaussianize
from .model import BuildDesign, ComputeMask, FitModel, LoadStatMap
from .noise import EstimateCovariance
from .output import PeakReport, PublishResults, WriteResults
from .peaks import FDRCorrect, FindPeaks, FWECorrect, LabelPeaks, MCDLMPValues

__all__ = [
    "BuildDesign",
    "CheckCalibration",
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
    "LabelPeaks",
    "LoadStatMap",
    "MCDLMPValues",
    "PeakReport",
    "PublishResults",
    "WriteResults",
]
