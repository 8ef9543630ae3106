"""The analytical law of discrete local maxima (Worsley 2005; Lin et al., eqs. 5 and 6)."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..errors import InputError
from ..noise.kernels import per_axis
from .law import PeakHeightLaw
from .profile import ProfileLaw


def axis_factor(rho: ArrayLike, z: np.ndarray, n_neighbors: ArrayLike) -> np.ndarray:
    """Compute P(the 0, 1 or 2 neighbours on one axis are lower | the centre is z).

    With two, this is the papers' Q: a bivariate normal probability, whose correlation is -rho^2.

    Parameters
    ----------
    rho
        The correlation of adjacent voxels.
    z
        The centre's height.
    n_neighbors
        How many it has along the axis.

    Returns
    -------
    ndarray
        In the shape to which the three broadcast.

    References
    ----------
    Worsley (2005), NeuroImage 28:1056; Lin et al. (2025), eq. 6.
    """
    rho = np.asarray(rho)
    count = np.asarray(n_neighbors)
    # h z of eq. 6, where h = sqrt((1 - rho) / (1 + rho)) and rho is the adjacent correlation.
    scaled = np.sqrt((1 - rho) / (1 + rho)) * z
    one = special.ndtr(scaled)
    # Owen's T function gives the integral in eq. 6 in closed form.
    both = one - 2 * special.owens_t(scaled, np.sqrt((1 + rho**2) / (1 - rho**2)))
    at_most_one = np.where(count == 1, one, 1.0)
    return np.where(count == 2, np.maximum(both, 0), at_most_one)


def adlm(rho_per_axis: ArrayLike, neighbors: ArrayLike = 2) -> PeakHeightLaw:
    """The closed-form law of a Gaussian field's peaks, for partial connectivity only.

    It assumes a Gaussian-shaped correlation along each axis, so that lag 2 has rho^4.

    Parameters
    ----------
    rho_per_axis
        The correlation of adjacent voxels along each axis. A single number stands for three axes.
    neighbors
        How many neighbours (0, 1 or 2) the voxel has along each axis.

    Returns
    -------
    PeakHeightLaw
        For heights on the scale of z.

    Raises
    ------
    InputError
        If a correlation or a count is out of range, or their numbers do not match.

    Examples
    --------
    >>> round(1 / adlm([0, 0, 0]).peak_rate, 6)
    7.0
    """
    rho = per_axis(rho_per_axis, None, "rho")
    counts = per_axis(neighbors, len(rho), "neighbors")
    if not ((rho >= 0) & (rho < 1)).all() or not np.isin(counts, (0, 1, 2)).all():
        raise InputError("Each rho must be at least 0 and below 1, and each neighbors 0, 1 or 2.")
    return ProfileLaw(partial(_profile, rho, counts))


def _profile(rho: np.ndarray, counts: np.ndarray, z: np.ndarray) -> np.ndarray:
    # Eq. 5: given the centre, the axes are independent, so their factors multiply.
    return axis_factor(rho, z[..., None], counts).prod(axis=-1)
