"""The outputs that are for users alone: no later step needs them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from nipype.interfaces.base import File, traits

from ..domains.lattice import Lattice
from ..outputs.files import write_files


class Extra(NamedTuple):
    """An output, the steps that have it, and how to get it from each contrast's products."""

    name: str
    step_names: Sequence[str]
    #: It also gets the node's folder.
    read: Callable[[Sequence[Any], Path], object]
    #: For a generated interface.
    trait: traits.TraitType | None = None


def _residual_df(states: Sequence[Any], folder: Path) -> float | None:
    degrees = states[0].stat_map.statistic.df
    return degrees[-1] if degrees else None


def _fwhm_mm(states: Sequence[Any], folder: Path) -> list[float] | None:
    domain = states[0].domain
    fwhm = states[0].smoothness.fwhm
    is_known = isinstance(domain, Lattice) and fwhm.size
    return (fwhm * domain.voxel_size).tolist() if is_known else None


EXTRAS = (
    Extra(
        "labels",
        ["design"],
        lambda states, _: [contrast.label for contrast in states[0].design.contrasts],
        traits.List(traits.Str, desc="the contrasts' labels"),
    ),
    Extra("df", ["fit", "load_map"], _residual_df, traits.Float(desc="the residuals' df")),
    Extra("rho", ["covariance"], lambda states, _: states[0].noise.covariance.rho.tolist()),
    Extra(
        "fwhm_mm",
        ["smoothness"],
        _fwhm_mm,
        traits.List(traits.Float, desc="SPM's estimate of the FWHM along each axis"),
    ),
    Extra("fwe_height", ["fwe"], lambda states, _: states[0].summary["thresholds"]["fwe_height"]),
    Extra(
        "out_files",
        ["write_results"],
        lambda states, folder: write_files([state.result for state in states], folder),
        traits.List(File(exists=True), desc="every file written"),
    ),
    Extra(
        "contrast_facts",
        ["write_results"],
        lambda states, _: [state.result.summary for state in states],
        traits.List(traits.Dict, desc="the summaries, with whole paths and names"),
    ),
)
