"""A Nipype interface for each step of the analysis."""

from .alternatives import ClusterTable, CompareMethods
from .checking import CheckAssumptions, CheckCalibration
from .delivery import PeakReport, PublishResults, WriteResults
from .estimation import EstimateCovariance, EstimateSmoothness
from .fitting import BuildDesign, ComputeMask, FitModel, LoadStatMap
from .flipping import SignFlipBatch, SignFlipPValues
from .testing import FDRCorrect, FindPeaks, FWECorrect, Gaussianize, LabelPeaks, MCDLMPValues

__all__ = [
    "BuildDesign",
    "CheckAssumptions",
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
    "SignFlipBatch",
    "SignFlipPValues",
    "WriteResults",
]
