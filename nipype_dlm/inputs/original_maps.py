"""Compare a refitted map with the one that SPM or FSL made."""

import numpy as np

from ..domains.domain import Domain
from ..domains.lattice import as_lattice
from ..domains.surface import SurfaceDomain
from ..doubts import Doubt
from ..model.stat_map import StatMap
from ..model.statistic import Statistic
from ..model.study import Residuals
from ..summary import Summary
from .images import open_volume
from .surfaces import open_surface

# Both programs store their maps as 32-bit floats, and FSL's design has six digits.
_TOLERATED = 0.01


def compare_with_original(stat_map: StatMap, residuals: Residuals, path: str) -> Summary:
    """Compare the refitted map with the one that the other program gave."""
    theirs = _values_on(stat_map.domain, path)
    if theirs is None:
        return Doubt.REFIT_DIFFERS.raised(f"{path} is not on the images' grid. Find its images.")
    both = np.isfinite(theirs) & (theirs != 0)
    ours = stat_map.values[both]
    theirs = theirs[both]
    largest = float(np.abs(ours - theirs).max(initial=0))
    summary: Summary = {"source": {"largest_difference": largest}}
    n_different = _count_different(ours, theirs)
    if both.any() and not n_different:
        return summary
    squares = residuals.stack.lengths[both] ** 2
    if both.any() and _differ_by_a_floor(ours, theirs, squares, stat_map.statistic):
        summary["source"]["variance_floor"] = True
        summary["notes"] = [
            f"The refitted map differs from {path} by up to {largest:.3g}, only because SPM's PET "
            "& VBM mode adds a floor to the residual variance (ResMS). That is not done here, as "
            "it makes the statistic too small for its distribution. Where the variance is very "
            "low, outside the tissue, use a tighter --mask."
        ]
    else:
        summary |= Doubt.REFIT_DIFFERS.raised(
            f"The refitted map differs from {path} at {n_different:,} of the {both.sum():,} "
            f"voxels that both have, by up to {largest:.3g}. The images or the model may have "
            "changed since it was made. Restore them, or estimate the model again."
        )
    return summary


def _values_on(domain: Domain, path: str) -> np.ndarray | None:
    """Read a map at a domain's voxels or vertices, if it has them."""
    if isinstance(domain, SurfaceDomain):
        row = open_surface(path).read()
        return row[domain.entries] if len(row) == domain.layout.n_entries else None
    _, volume = open_volume(path, "the original map")
    mask = as_lattice(domain, "A volume").mask
    return volume[mask] if volume.shape == mask.shape else None


def _count_different(ours: np.ndarray, theirs: np.ndarray) -> int:
    return int(np.sum(np.abs(ours - theirs) > _TOLERATED * np.maximum(np.abs(theirs), 1)))


def _differ_by_a_floor(
    ours: np.ndarray, theirs: np.ndarray, squares: np.ndarray, statistic: Statistic
) -> bool:
    """Tell whether one small amount, added to every residual sum of squares, gives their map."""
    power = 2 if statistic.kind == "t" else 1
    # A floor shows best where the variance is low.
    is_low = squares <= np.quantile(squares, 0.1)
    floor = np.median((squares * (np.abs(ours / theirs) ** power - 1))[is_low])
    if floor <= 0:
        return False
    return not _count_different(ours * (squares / (squares + floor)) ** (1 / power), theirs)
