"""nilearn: what a fitted SecondLevelModel holds, and how its maps are described."""

import os
import re
from copy import deepcopy
from typing import TYPE_CHECKING

import nibabel as nib
import numpy as np
import pandas as pd

from ...domains.grid import Grid
from ...errors import InputError
from ...utils.files import path_of
from ..surfaces import is_nilearns, open_surface
from ..types import ExactDesign, ImageSource, ImagesSource, OneContrast

if TYPE_CHECKING:
    from nilearn.glm.second_level import SecondLevelModel


def unpack_model(
    model: "SecondLevelModel", first_level_contrast: OneContrast | None
) -> tuple[ImagesSource, ImageSource, ExactDesign]:
    """Return the model's images (masked, resampled, smoothed), its mask and its design.

    With nilearn's default ``minimize_memory`` the model keeps no residuals, but it keeps these.
    """
    from nilearn.glm.second_level import SecondLevelModel

    if not isinstance(model, SecondLevelModel):
        raise InputError(f"Give a nilearn SecondLevelModel, not a {type(model).__name__}.")
    if getattr(model, "second_level_input_", None) is None:
        raise InputError("The SecondLevelModel has not been fitted. Call its fit method first.")
    inputs = _effect_maps(model, first_level_contrast)
    mask = model.masker_.mask_img_
    design = ExactDesign(model.design_matrix_)
    if is_nilearns(mask):
        return _as_seen_on_surface(model, inputs), mask, design
    grid = Grid(mask.shape[:3], mask.affine)
    # nilearn turns NaN into 0, which would count as data.
    inside = np.asarray(mask.dataobj).reshape(grid.shape) != 0
    gaps = [np.flatnonzero(_not_finite(source, grid)[inside]) for source in inputs]
    rows = model.masker_.transform(inputs)
    rows = rows.astype(np.result_type(rows, np.float32), copy=False)
    for row, gap in zip(rows, gaps, strict=True):
        row[gap] = np.nan
    seen = model.masker_.inverse_transform(rows)
    return _with_names(seen, model.second_level_input_, inputs), mask, design


def _with_names(stack: nib.Nifti1Image, given: object, inputs: list[ImageSource]) -> ImagesSource:
    """Give the images that the model saw the names of its files, which show whose they are."""
    is_one_file = bool(path_of(given))
    names = [path_of(given)] if is_one_file else list(map(path_of, inputs))
    if not all(names):
        return stack
    images = [stack] if is_one_file else nib.four_to_three(stack)
    for image, name in zip(images, names, strict=True):
        image.file_map["image"].filename = name
    return images


def _as_seen_on_surface(model: "SecondLevelModel", inputs: list[ImageSource]) -> ImageSource:
    from nilearn.surface import SurfaceImage

    # nilearn turns NaN into 0, which would count as data, and does so in the image it is given.
    copies = [SurfaceImage(one.mesh, deepcopy(one.data)) for one in inputs if is_nilearns(one)]
    given = np.vstack([open_surface(image).read_all() for image in copies])
    inside = open_surface(model.masker_.mask_img_).read() != 0
    rows = np.vstack([model.masker_.transform(image) for image in copies]).astype(float)
    seen = model.masker_.inverse_transform(rows)
    gaps = ~np.isfinite(given) & inside
    start = 0
    for _, part in sorted(seen.data.parts.items()):
        part[gaps[:, start : start + len(part)].T] = np.nan
        start += len(part)
    return seen


def _effect_maps(
    model: "SecondLevelModel", first_level_contrast: OneContrast | None
) -> list[ImageSource]:
    """List one map for each subject, from whichever kind of input the model was fitted to."""
    from nilearn.glm.first_level import FirstLevelModel
    from nilearn.image import iter_img

    inputs = model.second_level_input_
    if is_nilearns(inputs):
        return [inputs]
    if isinstance(inputs, str | os.PathLike | nib.spatialimages.SpatialImage):
        inputs = list(iter_img(inputs))
    from_table = isinstance(inputs, pd.DataFrame)
    if not from_table and not isinstance(next(iter(inputs)), FirstLevelModel):
        return list(inputs)
    if first_level_contrast is None:
        raise InputError("This model has several maps per subject. Give first_level_contrast.")
    if not from_table:
        return [
            subject.compute_contrast(first_level_contrast, output_type="effect_size")
            for subject in inputs
        ]
    maps = list(inputs.loc[inputs["map_name"] == first_level_contrast, "effects_map_path"])
    if not maps:
        raise InputError(f"The model has no map named {first_level_contrast!r}.")
    return maps


def _not_finite(source: ImageSource, grid: Grid) -> np.ndarray:
    """Return the voxels of the model's grid at which an input is NaN or infinite."""
    is_path = isinstance(source, str | os.PathLike)
    image: nib.Nifti1Image = nib.load(path_of(source)) if is_path else source
    own_grid = Grid(image.shape[:3], image.affine)
    missing = ~np.isfinite(np.asarray(image.dataobj)).reshape(own_grid.shape)
    if own_grid.matches(grid):
        return missing
    if not missing.any():
        return np.zeros(grid.shape, bool)
    return own_grid.share_of_each_voxel(missing, grid) >= 0.5


def smoothing_of(model: "SecondLevelModel") -> float | list[float] | None:
    """Return the FWHM that a fitted model applies, in mm: a number, one per axis, or None."""
    return np.asarray(model.masker_.smoothing_fwhm).tolist()


def has_several_rows(description: str) -> bool | None:
    """Tell whether a z map's contrast has several rows, as for F. Return None if it is cut off.

    nilearn prints the weights in the description field, which holds 80 characters.

    >>> has_several_rows("z_score of contrast [[1 0] [0 1]]")
    True
    >>> has_several_rows("z_score of contrast [[1 0]]")
    False
    """
    matrix = re.match(r"z_score of contrast.*?\[\[(.*)", description, re.DOTALL)
    if matrix is None or re.match(r"[^]]*\]\]", matrix[1]):  # It ends after one row.
        return False
    has_second_row = re.match(r"[^]]*\][,\s]", matrix[1])
    return True if has_second_row else None
