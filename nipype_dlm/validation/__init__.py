"""The simulation study behind docs/validation.md, as a Nipype workflow."""

from .graph import init_validation_wf

__all__ = ["init_validation_wf"]
