"""Who may swap places when subjects are permuted, and the small groups that call for that."""

import numpy as np

from .linear_model import LinearModel
from .people import rows_indicated, varies_within

#: A group of up to so many people or blocks has too few patterns of signs.
LARGEST_SMALL_GROUP = 4
# With one more, sign flips alone still gave real subjects a false finding in 8% of null studies.
_LARGEST_DOUBTFUL_GROUP = 5
# A group is tested if this much of its indicator lies in the tested effect. For two equal groups
# that is a half, and for one cell of a 2 x 2 interaction a quarter.
_LEAST_TESTED_SHARE = 1 / 3
# Permuting is pointless if it leaves more than this share of some tested effect in place.
_MOST_UNMOVED_SHARE = 0.5
_ROUNDING = 1e-6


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


def permuting_moves(tested: np.ndarray, swappable: list[np.ndarray]) -> bool:
    """Tell whether swaps break up the effect that some orthonormal columns span. A mean stays."""
    unmoved = np.vstack([tested[rows].sum(axis=0) / np.sqrt(len(rows)) for rows in swappable])
    return bool(np.linalg.norm(unmoved, 2) ** 2 < _MOST_UNMOVED_SHARE)


def small_tested_group(
    matrix: np.ndarray,
    model: LinearModel,
    tested: np.ndarray,
    direction: np.ndarray,
    block_of_row: np.ndarray,
) -> np.ndarray:
    """Return the blocks of the smallest group that has its own mean and is tested, if it is small.

    ``direction`` is the one among the tested effects that leans most on a single row.
    """
    # A reference level has no column, but its rows stand out by their weight.
    heavy = [direction > direction.max() / 2, direction < direction.min() / 2]
    groups = []
    for members in filter(len, [*map(np.flatnonzero, heavy), *map(rows_indicated, matrix.T)]):
        blocks = np.unique(block_of_row[members])
        tested_share = np.square(tested[members].sum(axis=0)).sum() / len(members)
        is_small_and_tested = (
            len(blocks) <= _LARGEST_DOUBTFUL_GROUP and tested_share >= _LEAST_TESTED_SHARE
        )
        if is_small_and_tested and model.spans(np.bincount(members, minlength=len(matrix))):
            groups.append(blocks)
    return min(groups, key=len, default=np.zeros(0, int))


def uncompared_rows(
    matrix: np.ndarray,
    weights: np.ndarray,
    tested: np.ndarray,
    block_of_row: np.ndarray,
    is_weightless: np.ndarray,
    in_small_group: np.ndarray,
) -> np.ndarray:
    """Mark the rows that take no part in a comparison, such as a third group's.

    They may vary more or less than those who are compared, so they must keep their places.
    ``is_weightless`` marks the blocks that have no weight in ``tested``.
    """
    if not in_small_group.any():
        return is_weightless[block_of_row]
    # A covariate gives everyone a little weight. So go by the factors that are not tested.
    is_factor = [len(rows_indicated(column)) > 0 for column in matrix.T]
    factors = LinearModel(np.column_stack([matrix[:, is_factor], np.ones(len(matrix))])).basis
    levels = factors @ _orthogonal_to(tested.T @ factors)
    # A peer's levels are those of the few, or a combination of them.
    unshared = levels @ _orthogonal_to(levels[in_small_group])
    is_peer = np.linalg.norm(unshared, axis=1) < _ROUNDING
    is_uncompared = is_weightless | (np.bincount(block_of_row, is_peer) == 0)
    # In an interaction, those of other levels are the very ones who are compared.
    if not LinearModel(matrix[~is_uncompared[block_of_row]]).can_estimate(weights):
        is_uncompared = is_weightless
    return is_uncompared[block_of_row]


def _orthogonal_to(rows: np.ndarray) -> np.ndarray:
    """Return orthonormal columns for all that is at right angles to some rows."""
    _, lengths, directions = np.linalg.svd(rows)
    return directions[np.sum(lengths > _ROUNDING) :].T
