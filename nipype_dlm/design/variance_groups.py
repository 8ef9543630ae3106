"""What the groups of a design.grp are: participants, exchangeability blocks or variance groups."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..doubts import Doubt
from ..summary import Summary, merge
from .linear_model import LinearModel
from .people import Subjects, are_many_and_small, have_own_means, shared_sets_are_fitted

# A design.grp marks exchangeability blocks if it has this many groups, mostly up to this size.
_FEWEST_BLOCKS = 5
_LARGE_BLOCK = 16
_FEWEST_DOUBTFUL_GROUPS = 4


@dataclass(frozen=True, eq=False)
class VarianceGroups:
    """The group of each image in a design.grp, where randomise keeps its blocks too."""

    name: str
    of_image: np.ndarray
    #: Whether they are known to be exchangeability blocks.
    for_randomise: bool = False


def are_participants(groups: VarianceGroups, subjects: Subjects, model: LinearModel) -> bool:
    """Tell whether the groups only repeat what the design's columns say of its subjects."""
    in_order_of_appearance = pd.factorize(groups.of_image)[0]
    are_same = np.array_equal(in_order_of_appearance, subjects.of_image)
    return bool(subjects.repeated) and are_same and subjects.have_own_means(model)


def interpret_groups(
    groups: VarianceGroups, subjects: Subjects, model: LinearModel, uses_flips: bool
) -> tuple[bool, Summary]:
    """Tell whether the groups are exchangeability blocks, and say what they were taken for."""
    numbers, names = pd.factorize(groups.of_image)
    n_groups = len(names)
    if n_groups == 1:
        return False, {}
    if are_participants(groups, subjects, model):
        note = f"{groups.name} marks each participant's images as a block, as the design does."
        return False, {"notes": [note]}
    if _are_blocks(numbers, model):
        note = (
            f"{groups.name} marks {n_groups} small exchangeability blocks, each of which "
            "stays together in the null maps."
        )
        return True, {"notes": [note]}
    declared = f"{groups.name} declares {n_groups} variance groups"
    doubts: Summary = {}
    if n_groups >= _FEWEST_DOUBTFUL_GROUPS and not shared_sets_are_fitted(numbers, model):
        doubts = Doubt.SMALL_SETS.raised(
            f"The {n_groups} groups of {groups.name} have no columns of their own, and are too few "
            "or too large to be taken for families, so their images would count as independent. "
            "Give a table as --design, with --blocks."
        )
    if groups.for_randomise:
        note = f"{groups.name} marks {n_groups} exchangeability blocks, too large to share a sign."
    elif uses_flips:
        note = f"{declared}. The null maps are made from the subjects' own residuals instead."
    else:
        misfit = (
            f"{declared}, but this method pools one variance, so its p-values can be far too "
            "small. Leave out --flips 0 and any --method."
        )
        return False, merge(doubts, Doubt.METHOD_MISFIT.raised(misfit))
    return False, merge(doubts, {"notes": [note]})


def _are_blocks(group_of_image: np.ndarray, model: LinearModel) -> bool:
    """Tell whether groups are too many and too small to be variance groups."""
    sizes = np.bincount(group_of_image)
    usual_size = np.median(sizes)
    if sizes.max() == 1 or len(sizes) < max(_FEWEST_BLOCKS, usual_size):
        return False
    # FLAME needs separate columns for each variance group, which families seldom have.
    has_columns = have_own_means(group_of_image, model).all()
    return are_many_and_small(sizes) if has_columns else bool(usual_size <= _LARGE_BLOCK)
