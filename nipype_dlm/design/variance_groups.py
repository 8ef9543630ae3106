"""What the groups of a design.grp are: participants, exchangeability blocks or variance groups."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..summary import Summary
from .base import LinearModel
from .people import MANY_SETS, SMALL_SET, Subjects, have_own_means

# A design.grp marks exchangeability blocks if it has this many groups, mostly up to this size.
_FEWEST_BLOCKS = 5
_LARGE_BLOCK = 16


@dataclass(frozen=True, eq=False)
class VarianceGroups:
    """The group of each image in a design.grp, where randomise keeps its blocks too."""

    name: str
    of_image: np.ndarray


def are_participants(groups: VarianceGroups, subjects: Subjects, model: LinearModel) -> bool:
    """Tell whether the groups only repeat what the design's columns say of its subjects."""
    in_order_of_appearance = pd.factorize(groups.of_image)[0]
    are_same = np.array_equal(in_order_of_appearance, subjects.of_image)
    return bool(subjects.repeated) and are_same and subjects.have_own_means(model)


def are_blocks(groups: VarianceGroups, subjects: Subjects, model: LinearModel) -> bool:
    """Tell whether the groups are too many and too small to be variance groups."""
    _, numbers, sizes = np.unique(groups.of_image, return_inverse=True, return_counts=True)
    usual_size = np.median(sizes)
    if sizes.max() == 1 or len(sizes) < max(_FEWEST_BLOCKS, usual_size):
        return False
    # FLAME needs separate columns for each variance group, which families seldom have.
    if have_own_means(numbers, model).all():
        are_small = len(sizes) >= MANY_SETS and usual_size <= SMALL_SET
        return bool(are_small) and not are_participants(groups, subjects, model)
    return bool(usual_size <= _LARGE_BLOCK) and not are_participants(groups, subjects, model)


def describe_groups(
    groups: VarianceGroups, subjects: Subjects, model: LinearModel, uses_flips: bool
) -> Summary:
    n_groups = len(np.unique(groups.of_image))
    if n_groups == 1:
        return {}
    if are_participants(groups, subjects, model):
        note = f"{groups.name} marks each participant's images as a block, as the design does."
        return {"notes": [note]}
    if are_blocks(groups, subjects, model):
        note = (
            f"{groups.name} marks {n_groups} small exchangeability blocks, so the p-values come "
            "from sign flips in which each block has one sign."
        )
        return {"notes": [note]}
    declared = f"{groups.name} declares {n_groups} variance groups"
    if uses_flips:
        return {"notes": [f"{declared}, so the p-values come from sign flips (--method flips)."]}
    warning = (
        f"{declared}, but this method pools one variance for all images. If the groups differ in "
        "size and in variance, the p-values can be far too small. Use --method flips."
    )
    return {"warnings": [warning]}
