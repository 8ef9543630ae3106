"""The data and design of a fitted nilearn SecondLevelModel."""

import os
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from ...domains.grid import Grid
from ...errors import InputError
from ..design_files import ExactDesign


def unpack_model(model: Any, first_level_contrast: Any) -> tuple[Any, Any, ExactDesign]:
    """The images as the model sees them (masked, resampled, smoothed), its mask and its design.

    With nilearn's default ``minimize_memory`` the model keeps no residuals, but it keeps these.
    """
    from nilearn.glm.first_level import FirstLevelModel
    from nilearn.glm.second_level import SecondLevelModel
    from nilearn.image import iter_img

    if not isinstance(model, SecondLevelModel):
        raise InputError(f"Give a nilearn SecondLevelModel, not a {type(model).__name__}.")
    inputs: Any = getattr(model, "second_level_input_", None)
    if inputs is None:
        raise InputError("The SecondLevelModel has not been fitted. Call its fit method first.")
    if not hasattr(model.masker_.mask_img_, "affine"):
        raise InputError("The model holds surface data, and the method needs a voxel lattice.")
    if isinstance(inputs, str | os.PathLike | nib.spatialimages.SpatialImage):
        inputs = list(iter_img(inputs))
    from_table = isinstance(inputs, pd.DataFrame)
    if from_table or isinstance(next(iter(inputs)), FirstLevelModel):
        if first_level_contrast is None:
            raise InputError("This model has several maps per subject. Give first_level_contrast.")
        if from_table:
            inputs = inputs.loc[inputs["map_name"] == first_level_contrast, "effects_map_path"]
        else:
            inputs = [
                m.compute_contrast(first_level_contrast, output_type="effect_size") for m in inputs
            ]
        if len(inputs) == 0:
            raise InputError(f"The model has no map named {first_level_contrast!r}.")
    inputs = list(inputs)
    mask = model.masker_.mask_img_
    grid = Grid(mask.shape[:3], mask.affine)
    # nilearn turns NaN into 0, which would count as data.
    inside = np.asarray(mask.dataobj).reshape(grid.shape) != 0
    gaps = [np.flatnonzero(_not_finite(source, grid)[inside]) for source in inputs]
    rows = model.masker_.transform(inputs)
    rows = rows.astype(np.result_type(rows, np.float32), copy=False)
    for row, gap in zip(rows, gaps, strict=True):
        row[gap] = np.nan
    return model.masker_.inverse_transform(rows), mask, ExactDesign(model.design_matrix_)


def _not_finite(source: Any, grid: Grid) -> np.ndarray:
    """The voxels of the model's grid at which an input is NaN or infinite."""
    image: Any = (
        nib.load(os.path.expanduser(source)) if isinstance(source, str | os.PathLike) else source
    )
    own_grid = Grid(image.shape[:3], image.affine)
    missing = ~np.isfinite(np.asarray(image.dataobj)).reshape(own_grid.shape)
    if own_grid.matches(grid):
        return missing
    if not missing.any():
        return np.zeros(grid.shape, bool)
    # Doubled, or nilearn would warn against interpolating a binary image.
    share = own_grid.resample(2.0 * missing, grid, "linear") / 2
    return share >= 0.5


def smoothing_of(model: Any) -> Any:
    """The FWHM that a fitted model applies, in mm: a number, one per axis, or None."""
    return np.asarray(model.masker_.smoothing_fwhm).tolist()
