"""Who shares a sign, or is moved as one, in the null maps; and on whom a contrast rests."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..doubts import Doubt
from ..errors import InputError, listing
from ..summary import SampleRecord, Summary
from .base import Contrast, Design
from .exchanges import (
    LARGEST_SMALL_GROUP,
    permuting_moves,
    small_tested_group,
    swappable_rows,
    uncompared_rows,
)
from .linear_model import LinearModel
from .people import MANY_SETS, SMALL_SET, first_rows, fitted_sets, shared_sets_are_fitted

#: Sign flips are unreliable if fewer than this many carry a contrast.
FEWEST_INFLUENTIAL = 5
_LARGEST_UNFLIPPABLE_GROUP = 2
# Those carry it who together hold more than this share of its estimate's variance.
_CARRIED_SHARE = 0.8
# Or a few who outweigh all the others, as a small group does, if they hold more than this.
_SHARE_OF_THE_HEAVY = 2 / 3
_ROUNDING = 1e-6
_FAMILY = re.compile(r"(?i)famil|^fam(?![a-z])|^famid|twin|sibship")


@dataclass(frozen=True, eq=False)
class SignBlocks:
    """For one contrast's model: the rows that stay together, and how they can be shuffled."""

    #: The number of each row's participant, and of its block, which holds whole participants.
    subject_of_row: np.ndarray
    block_of_row: np.ndarray
    #: A row's name for each of the blocks that carry the contrast, the heaviest first.
    influential: list[str]
    #: Why the signs cannot be flipped, if they cannot.
    why_no_flips: str
    #: The blocks whose signs bear on the contrast.
    n_flipped: int
    #: A row's name for each person in a small group that the contrast tests, if it tests one.
    small_group: list[str]
    #: The rows of that group, if it has up to four blocks and half the contrast; otherwise none.
    is_carrying_group: np.ndarray
    #: The rows that can swap places in permutations, as :func:`swappable_rows` lists them.
    swappable: list[np.ndarray]
    #: Whether it is a comparison that rests on one block, with none like it to take its place.
    lacks_peers: bool
    #: Whether permuting the blocks would break up the tested effect.
    can_permute: bool
    #: What ties rows together that the model does not allow for, in words; empty if nothing does.
    dependence: str

    @classmethod
    def of(cls, design: Design, contrast: Contrast) -> "SignBlocks":
        """Join the rows of a participant, of a declared block, and of a small nuisance set."""
        level = contrast.transformed
        model = design.model_of(contrast)
        weights = contrast.model_weights
        names = design.row_names_of(contrast)
        matrix = design.values
        subjects = design.subject_of_image
        blocks = design.block_of_image
        constant = np.ones(len(matrix))
        of_whitening = ""
        if level is not None:
            matrix = level.matrix
            subjects = np.array(level.subject_of_row or range(len(names)))
            blocks = joined(subjects, blocks[level.main_image_of_row])
            constant = level.transform.sum(axis=1)
            of_whitening = level.why_no_flips

        # The exchangeability blocks.
        estimators = model.estimators(weights)
        estimators /= np.linalg.norm(estimators, axis=1, keepdims=True)
        sets = fitted_sets(matrix)
        # A group without which there is no contrast, such as one whose own slope is tested.
        is_needed = sets == np.bincount(sets, np.square(estimators).sum(axis=0)).argmax()
        is_needed &= not is_needed.all() and _rests_on(is_needed, matrix, weights, estimators)
        blocks = _with_small_nuisance_sets(blocks, sets, estimators, is_needed)

        # The few blocks, if there are such, on which the contrast rests.
        tested = LinearModel(estimators.T).basis
        # Of all the effects that an F test covers, take the one that leans most on a single row.
        direction = tested @ tested[np.square(tested).sum(axis=1).argmax()]
        influential = _influential_blocks(blocks, direction)
        group = small_tested_group(matrix, model, tested, direction, blocks)
        if not len(group) and len(np.unique(blocks[is_needed])) <= LARGEST_SMALL_GROUP:
            group = np.unique(blocks[is_needed])
        why_no_flips = of_whitening
        if _rests_on(blocks == influential[0], matrix, weights, estimators):
            group = influential[:1]
            why_no_flips = of_whitening or (
                f"The contrast {contrast.description!r} rests on one person or block "
                f"({listing(_people(names, subjects, blocks == group[0]))}), so half of all sign "
                "flips would keep its effect."
            )
        in_group = np.isin(blocks, group)
        groups_share = np.square(tested[in_group]).sum() / tested.shape[1]
        group_carries = len(group) <= LARGEST_SMALL_GROUP and groups_share >= 1 / 2 - _ROUNDING
        # A patient's healthy sibling is in the same block, but is not one of the few.
        weight = pd.Series(np.abs(direction))
        is_heavy = (weight >= weight.groupby(blocks).transform("max") / 2).to_numpy()

        # Whether permuting the blocks tests the contrast. It cannot test a mean.
        has_weight = np.bincount(blocks, np.abs(tested).sum(axis=1)) > _ROUNDING
        is_uncompared = uncompared_rows(matrix, weights, tested, blocks, ~has_weight, in_group)
        is_comparison = np.abs(constant @ tested).max() <= _ROUNDING * np.linalg.norm(constant)
        swappable = swappable_rows(matrix, blocks, is_uncompared)
        is_moved = permuting_moves(tested, swappable)

        dependence = declared_dependence(design)
        models_repeats = of_whitening or (level and level.models_repeats)
        if not (dependence or models_repeats or shared_sets_are_fitted(subjects, model)):
            dependence = "what each person's images share"
        return cls(
            subject_of_row=subjects,
            block_of_row=blocks,
            influential=[names[row] for row in first_rows(blocks)[influential]],
            why_no_flips=why_no_flips,
            n_flipped=len(group) if group_carries else int(has_weight.sum()),
            small_group=_people(names, subjects, in_group & is_heavy),
            is_carrying_group=in_group & group_carries,
            swappable=swappable,
            can_permute=bool(is_comparison and is_moved and not of_whitening),
            lacks_peers=bool(why_no_flips and not of_whitening and is_comparison and not is_moved),
            dependence=dependence,
        )

    def check_for_flips(self, contrast_name: str) -> Summary:
        """Warn, under sign flips alone, of a contrast that rests on few, or doubt it."""
        if len(self.influential) >= FEWEST_INFLUENTIAL:
            return {}
        message = (
            f"The contrast {contrast_name} rests on only {len(self.influential)} of the people or "
            f"blocks ({listing(self.influential)}). With so few, sign flips are unreliable: they "
            "can miss a true effect, and give p-values that are too small if those few are noisy. "
            "The default method permutes a small group."
        )
        is_too_small = 0 < len(self.small_group) <= _LARGEST_UNFLIPPABLE_GROUP
        return Doubt.METHOD_MISFIT.raised(message) if is_too_small else {"warnings": [message]}


def declared_dependence(design: Design) -> str:
    """Name a design's blocks, for a sentence; empty if it has none."""
    return f"the blocks of {design.blocks_name}" if design.blocks_name else ""


def no_flips(reason: str, flag: str) -> InputError:
    """Make the refusal of a flag that needs sign flips."""
    return InputError(f"{reason} Leave out {flag}, or that contrast.")


def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the smallest sets of rows that hold whole sets of two groupings.

    >>> joined(np.array([0, 0, 1, 2]), np.array([0, 1, 1, 2])).tolist()
    [0, 0, 0, 1]
    """
    lowest = first
    while True:
        before = lowest
        for sets in (second, first):
            lowest = pd.Series(lowest).groupby(sets).transform("min").to_numpy()
        if np.array_equal(before, lowest):
            # In the order of the first grouping's numbers, on which the random signs depend.
            return np.unique(lowest, return_inverse=True)[1]


def _people(names: list[str], subjects: np.ndarray, is_chosen: np.ndarray) -> list[str]:
    """Name one row of each person among some rows."""
    rows = np.flatnonzero(is_chosen)
    return [names[row] for row in rows[first_rows(subjects[rows])]]


def _rests_on(
    rows: np.ndarray, matrix: np.ndarray, weights: np.ndarray, estimators: np.ndarray
) -> bool:
    """Tell whether some rows hold most of a contrast's variance, and it needs them."""
    if np.square(estimators[:, rows]).sum(axis=1).mean() <= 0.5:
        return False
    return bool(rows.all()) or not LinearModel(matrix[~rows]).can_estimate(weights)


def _influential_blocks(blocks: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """List the blocks that hold most of an estimate's variance, the heaviest first."""
    shares = np.bincount(blocks, direction**2) / (direction @ direction)
    heaviest = np.argsort(-shares.round(9), kind="stable")
    n_influential = 1 + int(np.sum(shares[heaviest].cumsum() <= _CARRIED_SHARE + _ROUNDING))
    is_heavy = shares >= shares.max() / 2
    if shares[is_heavy].sum() > _SHARE_OF_THE_HEAVY + _ROUNDING:
        n_influential = min(n_influential, int(is_heavy.sum()))
    return heaviest[:n_influential]


def _with_small_nuisance_sets(
    blocks: np.ndarray, sets: np.ndarray, estimators: np.ndarray, is_needed: np.ndarray
) -> np.ndarray:
    """Join small sets that have a nuisance column, such as twin pairs or sites of two.

    Their residuals sum to 0, so unlike signs would hand much of them to that column.
    """
    sizes = np.bincount(sets)[sets]
    is_nuisance = np.all([np.abs(np.bincount(sets, row)) < _ROUNDING for row in estimators], axis=0)
    is_nuisance[sets[is_needed]] = False
    alone = len(is_nuisance) + np.arange(len(sets))
    small = joined(blocks, np.where(is_nuisance[sets] & (sizes <= SMALL_SET), sets, alone))
    if small.max() + 1 >= MANY_SETS:
        return small
    return joined(blocks, np.where(is_nuisance[sets] & (sizes == 2), sets, alone))


def count_sample(design: Design, contrast: Contrast) -> SampleRecord:
    """Count the images, people and declared blocks on which a contrast rests."""
    used = design.images_used(contrast)
    n_people = len(np.unique(design.subject_of_image[used]))
    words = f"{len(used)} images of {n_people} people"
    sample: SampleRecord = {"n_images": len(used), "n_people": n_people}
    if design.blocks_name:
        sample["n_blocks"] = len(np.unique(design.block_of_image[used]))
        sample["blocks"] = design.blocks_name
        are_families = _FAMILY.search(design.blocks_name.rsplit("/")[-1])
        words += f" in {sample['n_blocks']} {'families' if are_families else 'blocks'}"
    sample["description"] = words
    return sample
