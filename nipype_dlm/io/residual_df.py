"""The degrees of freedom of residuals, which need not be those of the statistic."""

from pathlib import Path

from ..design.cells import is_number
from ..filenames import split_frame
from ..model.study import Residuals
from ..noise.lags import residual_basis
from .decoding import read_text
from .packages import fsl

# With fewer voxels than this to a dimension, the rank may be the mask's and not the model's.
_VOXELS_PER_DIMENSION = 5


def residual_df(residuals: Residuals, statistic_df: tuple[float, ...]) -> float:
    """The number of images less the design's rank, on which the covariance's bias depends.

    FLAME's tdof, or Satterthwaite's, gives the law of the statistic and is another number.
    """
    n_images, n_voxels = residuals.stack.shape
    rank = residual_basis(residuals.stack).shape[1]
    stated = statistic_df[-1] if statistic_df else rank
    if statistic_df and abs(stated - rank) < 0.5:
        return stated
    has_enough_voxels = n_voxels >= _VOXELS_PER_DIMENSION * rank
    most = rank if has_enough_voxels else n_images
    recorded = _recorded_df(residuals.names[0])
    if 0 < recorded <= most:
        return recorded
    if has_enough_voxels and rank < n_images:
        return rank
    # Weights that vary between voxels, or rounding, fill every dimension and hide the design.
    return min(stated, most)


def _recorded_df(name: str) -> float:
    """What FSL wrote beside its residuals, or 0."""
    for path in fsl.residual_dof_files(Path(split_frame(name)[0])):
        text = read_text(path)[0].strip()
        if is_number(text):
            return float(text)
    return 0
