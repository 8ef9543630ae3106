"""The data and design of a fitted nilearn SecondLevelModel."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .design import ExactDesign


def unpack_model(model: Any, first_level_contrast: Any) -> tuple[Any, Any, ExactDesign]:
    """The images as the model sees them (masked, resampled, smoothed), its mask and its design.

    With nilearn's default ``minimize_memory`` the model keeps no residuals, but it keeps these.
    """
    from nilearn.glm.first_level import FirstLevelModel
    from nilearn.glm.second_level import SecondLevelModel

    if not isinstance(model, SecondLevelModel):
        raise InputError(f"Give a nilearn SecondLevelModel, not a {type(model).__name__}.")
    if (inputs := getattr(model, "second_level_input_", None)) is None:
        raise InputError("The SecondLevelModel has not been fitted. Call its fit method first.")
    if not hasattr(model.masker_.mask_img_, "affine"):
        raise InputError("The model holds surface data, and the method needs a voxel lattice.")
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
    images = model.masker_.inverse_transform(model.masker_.transform(list(inputs)))
    return images, model.masker_.mask_img_, ExactDesign(model.design_matrix_)


def smoothing_of(model: Any) -> Any:
    """The FWHM that a fitted model applies, in mm: a number, one per axis, or None."""
    return np.asarray(model.masker_.smoothing_fwhm).tolist()
