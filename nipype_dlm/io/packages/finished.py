"""A group analysis that another program has finished, whichever program that was."""

from dataclasses import dataclass, field

import numpy as np

from ...design.fitted_model import FittedModel
from ...domains.lattice import Lattice
from ...model.stat_map import StatMap
from ...summary import Summary
from ..image_set import open_volume

# Both programs store their maps as 32-bit floats, and FSL's design has six digits.
_TOLERATED = 0.01


@dataclass(frozen=True, eq=False)
class Refit:
    """One model and its images. A .gfeat has one for each lower-level contrast."""

    name: str
    images: list[str]
    model: FittedModel
    facts: Summary = field(default_factory=Summary)


@dataclass(frozen=True, eq=False)
class FinishedAnalysis:
    """All that it takes to fit it again."""

    refits: list[Refit]
    mask_file: str | None
    #: The files that describe it, besides the images.
    files: list[str]
    facts: Summary
    #: The voxels that were analysed, if they are known apart from the mask's file.
    voxels: Lattice | None = None


def compare_with_own_map(stat_map: StatMap, path: str) -> Summary:
    """Whether the refit gives the map that the other program gave."""
    file, volume = open_volume(path, "the original map")
    lattice = stat_map.domain
    if not isinstance(lattice, Lattice) or volume.shape != lattice.mask.shape:
        return {"warnings": [f"{file.name} is not on the images' grid. Are these its images?"]}
    theirs = volume[lattice.mask]
    both = np.isfinite(theirs) & (theirs != 0)
    difference = np.abs(stat_map.values - theirs)[both]
    largest = float(difference.max(initial=0))
    n_different = int(np.sum(difference > _TOLERATED * np.maximum(np.abs(theirs[both]), 1)))
    facts: Summary = {"source": {"largest_difference": largest}}
    if n_different or not both.any():
        facts["warnings"] = [
            f"The refitted map differs from {file.name} at {n_different:,} of the {both.sum():,} "
            f"voxels that both have, by up to {largest:.3g}. The images or the model may have "
            "changed since it was made. Find the cause before you use these results."
        ]
    return facts
