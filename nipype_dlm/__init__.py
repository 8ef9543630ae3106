"""Valid p-values for the peaks of group fMRI maps."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from . import interfaces as interfaces
    from . import report as report
    from . import validation as validation
    from . import workflows as workflows
    from .api import peak_inference, peak_inference_from_map, peak_inference_from_model
    from .errors import AnalysisWarning, InputError
    from .heights.adlm import adlm
    from .heights.continuous import continuous_rft
    from .heights.lookup import lookup
    from .heights.mcdlm import mcdlm
    from .model.statistic import gaussianize
    from .noise.covariance import NeighborhoodCovariance
    from .noise.simulation import simulate_fields
    from .results import PeakResult, PeakResults, load_results

# Loaded on first use, so that importing the package and `--help` are instant.
_HOMES = {
    "AnalysisWarning": "errors",
    "InputError": "errors",
    "NeighborhoodCovariance": "noise.covariance",
    "PeakResult": "results",
    "PeakResults": "results",
    "adlm": "heights.adlm",
    "continuous_rft": "heights.continuous",
    "gaussianize": "model.statistic",
    "load_results": "results",
    "lookup": "heights.lookup",
    "mcdlm": "heights.mcdlm",
    "peak_inference": "api",
    "peak_inference_from_map": "api",
    "peak_inference_from_model": "api",
    "simulate_fields": "noise.simulation",
}
_SUBPACKAGES = ("interfaces", "report", "validation", "workflows")
__all__ = [
    "AnalysisWarning",
    "InputError",
    "NeighborhoodCovariance",
    "PeakResult",
    "PeakResults",
    "adlm",
    "continuous_rft",
    "gaussianize",
    "load_results",
    "lookup",
    "mcdlm",
    "peak_inference",
    "peak_inference_from_map",
    "peak_inference_from_model",
    "simulate_fields",
]


def _load(name: str) -> object:
    if name in _SUBPACKAGES:
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


# A type checker that saw this would accept any misspelt name.
if not TYPE_CHECKING:
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES, "__version__"]
