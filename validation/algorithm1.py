"""Algorithm 1 of Lin et al. (2025): the plain reference for tests and benchmarks."""

import numpy as np

from nipype_dlm.domains.neighborhoods import Neighborhood, cube_index, neighbor_offsets
from nipype_dlm.model.statistic import Df, Statistic
from nipype_dlm.noise.covariance import NeighborhoodCovariance
from nipype_dlm.noise.kernels import symmetric_root

_DRAWS_AT_ONCE = 4096


def algorithm1(
    cov: NeighborhoodCovariance,
    n_draws: int,
    df: Df = None,
    neighborhood: Neighborhood = "full",
    seed: int = 0,
) -> np.ndarray:
    """Draw a voxel with its neighbours ``n_draws`` times; return its heights where it is a peak.

    The degrees of freedom must be whole. Each voxel of a t or F field has its own denominator.
    """
    degrees = [int(value) for value in Statistic.from_df(df).df]
    centre = len(cov.matrix) // 2
    voxels = [centre, *cube_index(neighbor_offsets(neighborhood, cov.ndim))]
    root = symmetric_root(cov.matrix[np.ix_(voxels, voxels)])
    rng = np.random.default_rng(seed)

    def gaussian(n: int) -> np.ndarray:
        return root @ rng.standard_normal((len(voxels), n))

    heights = []
    for start in range(0, n_draws, _DRAWS_AT_ONCE):
        n = min(_DRAWS_AT_ONCE, n_draws - start)
        # For each of the degrees of freedom d, a chi-square field over d.
        squares = [sum(gaussian(n) ** 2 for _ in range(d)) / d for d in degrees]
        if len(squares) == 2:
            values = np.asarray(squares[0] / squares[1])
        elif len(squares) == 1:
            values = gaussian(n) / np.sqrt(squares[0])
        else:
            values = gaussian(n)
        is_peak = (values[0] > values[1:]).all(axis=0)
        heights.append(values[0, is_peak])
    return np.concatenate(heights)
