"""Factories of Nipype workflows."""

from .from_map import init_stat_map_wf
from .second_level import init_second_level_wf

__all__ = ["init_second_level_wf", "init_stat_map_wf"]
