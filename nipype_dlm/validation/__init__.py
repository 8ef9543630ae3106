"""The simulation study of Lin et al. (2025), as a Nipype workflow."""

from .graph import init_validation_wf

__all__ = ["init_validation_wf"]
