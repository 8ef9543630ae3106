"""All that the threshold sampler needs to know of a site and its surroundings."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Vicinity:
    """The correlations of a site (the centre) and the sites around it, and their rough layout.

    The law of peak heights depends on the correlations alone. The layout only guides the
    importance sampling, so an inexact one costs time and not accuracy.
    """

    matrix: np.ndarray
    centre: int
    #: The row of ``matrix`` for the neighbour in each slot.
    neighbors: np.ndarray
    #: One row per axis: the weights on the sites that give the field's slope along it.
    slopes: np.ndarray
    #: Per axis, 1 less the correlation of adjacent sites.
    drop: np.ndarray
    #: Directions in which the mask may end, one of each opposite pair, and how likely each is.
    exits: np.ndarray
    exit_weights: np.ndarray
    #: The bits of the slots that hold the slope in, and how many of them it takes to do that.
    flanks: int
    n_flanks: int

    def leaves_slope_free(self, patterns: np.ndarray) -> bool:
        """Whether any of these patterns of neighbours lets a peak have a steep slope."""
        return bool(np.bitwise_count(patterns & np.uint32(self.flanks)).min() < self.n_flanks)
