"""Who shares a sign when signs are flipped, and whether enough of them carry a contrast."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..summary import SampleRecord, Summary
from .base import Contrast, Design, LinearModel
from .people import MANY_SETS, SMALL_SET, fitted_sets

#: Sign flips are unreliable if fewer than this many carry a contrast.
FEWEST_CARRIERS = 5
# Those carry it who together hold more than this share of its estimate's variance.
_CARRIED_SHARE = 0.8
# Or a few who outweigh all the others, as a small group does, if they hold more than this.
_SHARE_OF_THE_HEAVY = 2 / 3
_ROUNDING = 1e-6
_FAMILY = re.compile(r"(?i)famil|^fam(?![a-z])|^famid|twin|sibship")


@dataclass(frozen=True, eq=False)
class SignBlocks:
    """For one contrast's model: the rows that share a sign, and how far flips can be trusted."""

    #: The number of each row's participant, and of its block, which holds whole participants.
    subject_of_row: np.ndarray
    block_of_row: np.ndarray
    #: A row's name for each of the blocks that carry the contrast, the heaviest first.
    carriers: list[str]
    #: Why the signs cannot be flipped, if they cannot.
    why_no_flips: str

    @classmethod
    def of(cls, design: Design, contrast: Contrast) -> "SignBlocks":
        """Join the rows of a participant, of a declared block, and of a small nuisance set."""
        level = contrast.transformed
        matrix = design.values if level is None else level.matrix
        weights = (level or contrast).weights
        names = design.images if level is None else level.row_names
        subjects = design.subject_of_image
        blocks = design.block_of_image
        if level is not None:
            subjects = np.array(level.subject_of_row or range(len(names)))
            blocks = joined(subjects, blocks[np.abs(level.transform).argmax(axis=1)])
        estimators = LinearModel(matrix).estimators(weights)
        estimators /= np.linalg.norm(estimators, axis=1, keepdims=True)
        blocks = _with_small_nuisance_sets(blocks, matrix, estimators)

        carrying = _carrying_blocks(blocks, estimators)
        carriers = [names[int(np.argmax(blocks == block))] for block in carrying]
        share_of_first = np.square(estimators[:, blocks == carrying[0]]).sum(axis=1).mean()
        why_no_flips = level.why_no_flips if level else ""
        others = matrix[blocks != carrying[0]]
        is_one = share_of_first > 0.5 and not (
            len(others) and LinearModel(others).can_estimate(weights)
        )
        if is_one and not why_no_flips:
            why_no_flips = (
                f"The contrast {contrast.description!r} rests on one person or block "
                f"({carriers[0]}), so half of all sign flips would keep its effect."
            )
        return cls(subjects, blocks, carriers, why_no_flips)

    @property
    def suit_flips(self) -> bool:
        """Whether sign flips may be advised."""
        return not self.why_no_flips and len(self.carriers) >= FEWEST_CARRIERS

    def few_carriers_warnings(self, contrast_name: str) -> list[str]:
        """Warn, under sign flips, of a contrast that rests on very few."""
        if len(self.carriers) >= FEWEST_CARRIERS:
            return []
        return [
            f"The contrast {contrast_name} rests on only {len(self.carriers)} of the people or "
            f"blocks ({listing(self.carriers)}). With so few, sign flips are unreliable: they can "
            "miss a true effect, and give p-values that are too small if those few are noisy."
        ]


def no_flips(reason: str, has_blocks: bool = False) -> InputError:
    """Make the refusal of sign flips."""
    if has_blocks:
        return InputError(f"{reason} No other method allows for blocks. Leave out that contrast.")
    return InputError(
        f"{reason} Leave out --method flips and any --smooth-variance (beside a design.grp, give "
        "--method mcdlm), or that contrast."
    )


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


def _carrying_blocks(blocks: np.ndarray, estimators: np.ndarray) -> np.ndarray:
    """List the blocks that carry an estimate, the heaviest first."""
    # Of all the effects that an F test covers, take the one that leans most on a single row.
    tested = LinearModel(estimators.T).basis
    direction = tested @ tested[np.square(tested).sum(axis=1).argmax()]
    shares = np.bincount(blocks, direction**2) / (direction @ direction)
    heaviest = np.argsort(-shares.round(9), kind="stable")
    n_carrying = 1 + int(np.sum(shares[heaviest].cumsum() <= _CARRIED_SHARE + _ROUNDING))
    is_heavy = shares >= shares.max() / 2
    if shares[is_heavy].sum() > _SHARE_OF_THE_HEAVY + _ROUNDING:
        n_carrying = min(n_carrying, int(is_heavy.sum()))
    return heaviest[:n_carrying]


def _with_small_nuisance_sets(
    blocks: np.ndarray, matrix: np.ndarray, estimators: np.ndarray
) -> np.ndarray:
    """Join small sets that have a nuisance column, such as twin pairs or sites of two.

    Their residuals sum to 0, so unlike signs would hand much of them to that column.
    """
    sets = fitted_sets(matrix)
    sizes = np.bincount(sets)
    is_nuisance = np.all([np.abs(np.bincount(sets, row)) < _ROUNDING for row in estimators], axis=0)
    small = _joining(blocks, sets, is_nuisance & (sizes <= SMALL_SET))
    if small.max() + 1 >= MANY_SETS:
        return small
    return _joining(blocks, sets, is_nuisance & (sizes == 2))


def with_bystanders_joined(
    blocks: np.ndarray, matrix: np.ndarray, estimators: np.ndarray
) -> np.ndarray:
    """Give one sign to each group that has its own mean and no weight in the contrast.

    It only adds to the error, and unlike signs would hand some of that to its mean.
    """
    sets = fitted_sets(matrix)
    weights = np.abs(estimators).sum(axis=0)
    is_bystander = np.bincount(sets, weights) < _ROUNDING * weights.sum()
    return _joining(blocks, sets, is_bystander)


def _joining(blocks: np.ndarray, sets: np.ndarray, is_joined: np.ndarray) -> np.ndarray:
    """Join the blocks within each of some sets."""
    alone = len(is_joined) + np.arange(len(sets))
    return joined(blocks, np.where(is_joined[sets], sets, alone))


def count_sample(design: Design, contrast: Contrast) -> SampleRecord:
    """Count the images, people and declared blocks on which a contrast rests."""
    used = design.images_used(contrast)
    sample: SampleRecord = {
        "n_images": len(used),
        "n_people": len(np.unique(design.subject_of_image[used])),
    }
    if design.blocks_name:
        sample["n_blocks"] = len(np.unique(design.block_of_image[used]))
        sample["blocks"] = design.blocks_name
    words = "{n_images} images of {n_people} people".format_map(sample)
    if design.blocks_name:
        are_families = _FAMILY.search(design.blocks_name.rsplit("/")[-1])
        words += f" in {sample['n_blocks']} {'families' if are_families else 'blocks'}"
    sample["description"] = words
    return sample


def describe_ignored_blocks(design: Design | None, flag: str) -> Summary:
    """Warn of p-values that rest on Gaussian theory, and so know nothing of declared blocks."""
    if design is None or not design.blocks_name:
        return {}
    warning = (
        f"The p-values that {flag} adds ignore the blocks of {design.blocks_name}, and can be far "
        "too small. Report only the peaks' p_peak, q_fdr and p_fwe."
    )
    return {"warnings": [warning]}
