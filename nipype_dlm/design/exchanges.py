"""Who may swap places when subjects are permuted, and the small groups that call for that."""

import numpy as np

from .base import LinearModel
from .people import marked_rows

#: A group of up to so many people or blocks has too few patterns of signs.
LARGEST_SMALL_GROUP = 4
# A group is tested if this much of its indicator lies in the tested effect. For two equal groups
# that is a half, and for one cell of a 2 x 2 interaction a quarter.
_LEAST_TESTED_SHARE = 1 / 3
# Permuting is pointless if it leaves more than this share of some tested effect in place.
_MOST_UNMOVED_SHARE = 0.5


def swappable_rows(matrix: np.ndarray, block_of_row: np.ndarray) -> list[np.ndarray]:
    """List, for each size of block, an array with a block's rows in each of its own rows.

    Only blocks of one size can swap places. Their rows are in the order of their conditions.

    >>> visit = np.array([[0], [1], [1], [0], [0]])
    >>> [rows.tolist() for rows in swappable_rows(visit, np.array([0, 0, 1, 1, 2]))]
    [[[4]], [[0, 1], [3, 2]]]
    """
    by_block = np.argsort(block_of_row, kind="stable")
    sizes = np.bincount(block_of_row)[block_of_row[by_block]]
    found = []
    for size in np.unique(sizes):
        rows = by_block[sizes == size].reshape(-1, size)
        ordered = np.sort(matrix[rows], axis=1)
        # A column codes conditions if every block has the same values of it.
        conditions = matrix[:, (ordered == ordered[0]).all(axis=(0, 1))]
        order = np.lexsort([rows, *conditions.T[:, rows]])
        found.append(np.take_along_axis(rows, order, axis=1))
    return found


def permuting_moves(tested: np.ndarray, swappable: list[np.ndarray]) -> bool:
    """Tell whether swaps break up the effect that some orthonormal columns span. A mean stays."""
    unmoved = np.vstack([tested[rows].sum(axis=0) / np.sqrt(len(rows)) for rows in swappable])
    return bool(np.linalg.norm(unmoved, 2) ** 2 < _MOST_UNMOVED_SHARE)


def small_tested_group(
    matrix: np.ndarray, tested: np.ndarray, direction: np.ndarray, block_of_row: np.ndarray
) -> np.ndarray:
    """Return the blocks of the smallest group that has its own mean and is tested, if it is small.

    ``direction`` is the one among the tested effects that leans most on a single row.
    """
    # A reference level has no column, but its rows stand out by their weight.
    heavy = [direction > direction.max() / 2, direction < direction.min() / 2]
    model = LinearModel(matrix)
    groups = []
    for is_member in filter(np.any, [*heavy, *map(marked_rows, matrix.T)]):
        blocks = np.unique(block_of_row[is_member])
        tested_share = np.square(tested[is_member].sum(axis=0)).sum() / is_member.sum()
        is_small_and_tested = (
            len(blocks) <= LARGEST_SMALL_GROUP and tested_share >= _LEAST_TESTED_SHARE
        )
        if is_small_and_tested and model.spans(is_member.astype(float)):
            groups.append(blocks)
    return min(groups, key=len, default=np.zeros(0, int))
