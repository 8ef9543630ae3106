"""Who shares a sign, or may swap places, in the null maps; and on whom a contrast rests."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..doubts import Doubt
from ..errors import InputError, listing
from ..summary import SampleRecord, Summary
from .base import Contrast, Design
from .linear_model import LinearModel
from .people import (
    MANY_SETS,
    SMALL_SET,
    first_rows,
    fitted_sets,
    rows_indicated,
    shared_sets_are_fitted,
    varies_within,
)

#: Sign flips are unreliable if a contrast rests on fewer than this many.
FEWEST_INFLUENTIAL = 5
_LARGEST_UNFLIPPABLE_GROUP = 2
# The influential ones together hold more than this share of its estimate's variance.
_INFLUENTIAL_SHARE = 0.8
# Or a few who outweigh all the others, as a small group does, if they hold more than this.
_SHARE_OF_THE_HEAVY = 2 / 3
_ROUNDING = 1e-6
_FAMILY = re.compile(r"(?i)famil|^fam(?![a-z])|^famid|twin|sibship")
#: A group of up to so many people or blocks has too few patterns of signs.
LARGEST_SMALL_GROUP = 4
# With one more, sign flips alone still gave real subjects a false finding in 8% of null studies.
_LARGEST_DOUBTFUL_GROUP = 5
# A group is tested if this much of its indicator lies in the tested effect. For two equal groups
# that is a half, and for one cell of a 2 x 2 interaction a quarter.
_LEAST_TESTED_SHARE = 1 / 3
# Permuting is pointless if it leaves more than this share of some tested effect in place.
_MOST_UNMOVED_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class SignBlocks:
    """For one contrast's model: the rows that stay together, and how they can be shuffled."""

    #: The number of each row's participant, and of its block, which holds whole participants.
    subject_of_row: np.ndarray
    block_of_row: np.ndarray
    #: A row's name for each of the influential blocks, the heaviest first.
    influential: list[str]
    #: Why the signs cannot be flipped, if they cannot.
    why_no_flips: str
    #: The blocks whose signs bear on the contrast.
    n_flipped: int
    #: A row's name for each person in a small group that the contrast tests, if it tests one.
    small_group: list[str]
    #: The rows of that group, if it has up to four blocks and half the contrast; otherwise none.
    in_small_group: np.ndarray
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

        effect = _TestedEffect(matrix, model, contrast.model_weights)
        tested = effect.basis
        blocks = effect.with_small_nuisance_sets(blocks)

        # The few blocks, if there are such, on which the contrast rests.
        influential = effect.influential_blocks(blocks)
        group = effect.small_group(blocks)
        why_no_flips = of_whitening
        if effect.rests_on(blocks == influential[0]):
            group = influential[:1]
            why_no_flips = of_whitening or (
                f"The contrast {contrast.description!r} rests on one person or block "
                f"({listing(_people(names, subjects, blocks == group[0]))}), so half of all sign "
                "flips would keep its effect."
            )
        in_group = np.isin(blocks, group)
        groups_share = np.square(tested[in_group]).sum() / tested.shape[1]
        is_small_group = len(group) <= LARGEST_SMALL_GROUP and groups_share >= 1 / 2 - _ROUNDING
        # A patient's healthy sibling is in the same block, but is not one of the few.
        weight = pd.Series(np.abs(effect.direction))
        is_heavy = (weight >= weight.groupby(blocks).transform("max") / 2).to_numpy()

        # Whether permuting the blocks tests the contrast. It cannot test a mean.
        has_weight = np.bincount(blocks, np.abs(tested).sum(axis=1)) > _ROUNDING
        is_uncompared = effect.uncompared_rows(blocks, ~has_weight, in_group)
        is_comparison = np.abs(constant @ tested).max() <= _ROUNDING * np.linalg.norm(constant)
        swappable = swappable_rows(matrix, blocks, is_uncompared)
        # Swaps leave the blocks' average in place, and so all of a mean.
        unmoved = np.vstack([tested[rows].sum(axis=0) / np.sqrt(len(rows)) for rows in swappable])
        is_moved = np.linalg.norm(unmoved, 2) ** 2 < _MOST_UNMOVED_SHARE

        dependence = declared_dependence(design)
        models_repeats = of_whitening or (level and level.models_repeats)
        if not (dependence or models_repeats or shared_sets_are_fitted(subjects, model)):
            dependence = "what each person's images share"
        return cls(
            subject_of_row=subjects,
            block_of_row=blocks,
            influential=[names[row] for row in first_rows(blocks)[influential]],
            why_no_flips=why_no_flips,
            n_flipped=len(group) if is_small_group else int(has_weight.sum()),
            small_group=_people(names, subjects, in_group & is_heavy),
            in_small_group=in_group & is_small_group,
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


class _TestedEffect:
    """How the rows of a model make up a contrast's estimate. ``blocks`` are the rows' blocks."""

    def __init__(self, matrix: np.ndarray, model: LinearModel, weights: np.ndarray) -> None:
        self.matrix = matrix
        self.model = model
        self.weights = weights
        self.estimators = model.estimators(weights)
        self.estimators /= np.linalg.norm(self.estimators, axis=1, keepdims=True)
        #: Orthonormal columns that span the effect.
        self.basis = LinearModel(self.estimators.T).basis
        #: Of all the effects that an F test covers, the one that leans most on a single row.
        self.direction = self.basis @ self.basis[np.square(self.basis).sum(axis=1).argmax()]
        self.sets = fitted_sets(matrix)
        variances = np.bincount(self.sets, np.square(self.estimators).sum(axis=0))
        #: A group without which there is no contrast, such as one whose own slope is tested.
        self.is_needed = self.sets == variances.argmax()
        self.is_needed &= not self.is_needed.all() and self.rests_on(self.is_needed)

    def rests_on(self, rows: np.ndarray) -> bool:
        """Tell whether some rows hold most of the contrast's variance, and it needs them."""
        if np.square(self.estimators[:, rows]).sum(axis=1).mean() <= 0.5:
            return False
        return bool(rows.all()) or not LinearModel(self.matrix[~rows]).can_estimate(self.weights)

    def with_small_nuisance_sets(self, blocks: np.ndarray) -> np.ndarray:
        """Join small sets that have a nuisance column, such as twin pairs or sites of two.

        Their residuals sum to 0, so unlike signs would hand much of them to that column.
        """
        sets = self.sets
        sizes = np.bincount(sets)[sets]
        sums = np.array([np.bincount(sets, row) for row in self.estimators])
        is_nuisance = (np.abs(sums).max(axis=0)[sets] < _ROUNDING) & ~self.is_needed
        alone = sets.max() + 1 + np.arange(len(sets))
        small = joined(blocks, np.where(is_nuisance & (sizes <= SMALL_SET), sets, alone))
        if small.max() + 1 >= MANY_SETS:
            return small
        return joined(blocks, np.where(is_nuisance & (sizes == 2), sets, alone))

    def influential_blocks(self, blocks: np.ndarray) -> np.ndarray:
        """List the blocks that hold most of the estimate's variance, the heaviest first."""
        shares = np.bincount(blocks, self.direction**2) / (self.direction @ self.direction)
        heaviest = np.argsort(-shares.round(9), kind="stable")
        n_influential = 1 + int(np.sum(shares[heaviest].cumsum() <= _INFLUENTIAL_SHARE + _ROUNDING))
        is_heavy = shares >= shares.max() / 2
        if shares[is_heavy].sum() > _SHARE_OF_THE_HEAVY + _ROUNDING:
            n_influential = min(n_influential, int(is_heavy.sum()))
        return heaviest[:n_influential]

    def small_group(self, blocks: np.ndarray) -> np.ndarray:
        """List the blocks of the smallest group with its own mean that is tested, if it is small.

        Failing that, they are those of a small group that the contrast needs.
        """
        # A reference level has no column, but its rows stand out by their weight.
        heavy = [
            np.flatnonzero(side > side.max() / 2) for side in (self.direction, -self.direction)
        ]
        groups = []
        for members in filter(len, [*heavy, *map(rows_indicated, self.matrix.T)]):
            group = np.unique(blocks[members])
            tested_share = np.square(self.basis[members].sum(axis=0)).sum() / len(members)
            if len(group) > _LARGEST_DOUBTFUL_GROUP or tested_share < _LEAST_TESTED_SHARE:
                continue
            if self.model.spans(np.bincount(members, minlength=len(blocks))):
                groups.append(group)
        needed = np.unique(blocks[self.is_needed])
        fallback = needed if len(needed) <= LARGEST_SMALL_GROUP else np.zeros(0, int)
        return min(groups, key=len, default=fallback)

    def uncompared_rows(
        self, blocks: np.ndarray, is_weightless: np.ndarray, in_small_group: np.ndarray
    ) -> np.ndarray:
        """Mark the rows that take no part in a comparison, such as a third group's.

        They may vary more or less than those who are compared, so they must keep their places.
        ``is_weightless`` marks the blocks that have no weight in the effect.
        """
        if not in_small_group.any():
            return is_weightless[blocks]
        # A covariate gives everyone a little weight. So go by the factors that are not tested.
        is_factor = [len(rows_indicated(column)) > 0 for column in self.matrix.T]
        factors = LinearModel(
            np.column_stack([self.matrix[:, is_factor], np.ones(len(blocks))])
        ).basis
        levels = factors @ _orthogonal_to(self.basis.T @ factors)
        # A peer's levels are those of the few, or a combination of them.
        unshared = levels @ _orthogonal_to(levels[in_small_group])
        is_peer = np.linalg.norm(unshared, axis=1) < _ROUNDING
        is_uncompared = is_weightless | (np.bincount(blocks, is_peer) == 0)
        # In an interaction, those of other levels are the very ones who are compared.
        if not LinearModel(self.matrix[~is_uncompared[blocks]]).can_estimate(self.weights):
            is_uncompared = is_weightless
        return is_uncompared[blocks]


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


def swappable_rows(
    matrix: np.ndarray, block_of_row: np.ndarray, is_uncompared: np.ndarray
) -> list[np.ndarray]:
    """List, for each size of block, an array with a block's rows in each of its own rows.

    Only blocks of one size can swap places. Their rows are in the order of their conditions.

    >>> visit = np.array([[0], [1], [1], [0], [0]])
    >>> swappable = swappable_rows(visit, np.array([0, 0, 1, 1, 2]), np.zeros(5, bool))
    >>> [rows.tolist() for rows in swappable]
    [[[4]], [[0, 1], [3, 2]]]
    """
    varying = matrix[:, varies_within(matrix, block_of_row)]
    by_block = np.argsort(block_of_row, kind="stable")
    by_block = by_block[~is_uncompared[by_block]]
    sizes = np.bincount(block_of_row)[block_of_row[by_block]]
    found = []
    for size in np.unique(sizes):
        rows = by_block[sizes == size].reshape(-1, size)
        ordered = np.sort(varying[rows], axis=1)
        # A column codes conditions if every block has the same values of it.
        conditions = varying[:, (ordered == ordered[0]).all(axis=(0, 1))]
        order = np.lexsort([rows, *conditions.T[:, rows]])
        found.append(np.take_along_axis(rows, order, axis=1))
    return found


def _orthogonal_to(rows: np.ndarray) -> np.ndarray:
    """Return orthonormal columns for all that is at right angles to some rows."""
    _, lengths, directions = np.linalg.svd(rows)
    return directions[np.sum(lengths > _ROUNDING) :].T
