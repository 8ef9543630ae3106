"""A Nipype interface for each step of the analysis."""

from .inference import (
    CheckAssumptions,
    CheckCalibration,
    ClusterTable,
    CompareMethods,
    FDRCorrect,
    FindPeaks,
    FWECorrect,
    Gaussianize,
    LabelPeaks,
    MCDLMPValues,
    PeakEffects,
    SignFlipBatch,
    SignFlipPValues,
)
from .model import (
    BuildDesign,
    CheckIndependence,
    ComputeMask,
    EstimateCovariance,
    EstimateSmoothness,
    FitModel,
    LoadStatMap,
)
from .results import PeakReport, PublishResults, WriteResults

__all__ = [
    "BuildDesign",
    "CheckAssumptions",
    "CheckCalibration",
    "CheckIndependence",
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
    "PeakEffects",
    "PeakReport",
    "PublishResults",
    "SignFlipBatch",
    "SignFlipPValues",
    "WriteResults",
]
