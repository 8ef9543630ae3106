"""Residuals and a mask as a user gives them to ``NeighborhoodCovariance.from_residuals``."""

from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..domains.neighborhoods import cropped
from ..domains.stack import Stack
from ..errors import InputError

# How much more alike first-axis slices must be than last-axis ones to be taken for voxels.
_ALIKE = 0.2
# With no more values than this, slices can be that alike by chance.
_FEW_VALUES = 1000


class NibabelImage(Protocol):
    """An image of any format, as ``nibabel.load`` returns it."""

    @property
    def header(self) -> object: ...


ArrayOrImage: TypeAlias = ArrayLike | NibabelImage


def mask_residuals(residuals: ArrayOrImage, mask: ArrayOrImage | None) -> tuple[Stack, np.ndarray]:
    """Keep the voxels of the mask whose residuals are finite and vary.

    Parameters
    ----------
    residuals : 4D image, or array of shape (n_images, *grid)
        The grid has 1 to 3 axes.
    mask : image or array of shape grid, optional
        By default, all the voxels.

    Returns
    -------
    stack : Stack of shape (n_images, n_voxels)
        The usable voxels' residuals.
    box : ndarray of bool
        Those voxels, within their bounding box.
    """
    values = _numbers(residuals)
    mask_values = None if mask is None else _numbers(mask)
    if hasattr(residuals, "dataobj"):
        # NIfTI has the images along the last axis.
        values = np.moveaxis(values, -1, 0)
    else:
        _check_images_come_first(values)
    grid = values.shape[1:]
    inside = np.ones(grid, bool) if mask_values is None else mask_values > 0
    if values.ndim not in (2, 3, 4) or inside.shape != grid:
        raise InputError(
            f"Residuals of shape {values.shape} do not fit a mask of shape {inside.shape}. "
            "Put the images along the first axis, before 1 to 3 spatial axes."
        )
    is_finite = np.isfinite(values).all(axis=0)
    varies = (values != values[0]).any(axis=0)
    usable = inside & is_finite & varies
    return Stack(values[:, usable]), cropped(usable)


def _numbers(source: ArrayOrImage) -> np.ndarray:
    try:
        return np.asarray(getattr(source, "dataobj", source), float)
    except (TypeError, ValueError):
        raise InputError(
            "from_residuals takes one 4D nibabel image or an array, and likewise a mask, not "
            "paths or lists of images. Give nibabel.concat_images(paths)."
        ) from None


def _check_images_come_first(values: np.ndarray) -> None:
    """Subjects are independent and voxels are not, which gives away the order of a NIfTI array."""
    if values.ndim <= 1 or values.size <= _FEW_VALUES:
        return
    if _likeness(values, axis=0) > max(_likeness(values, axis=-1), 0) + _ALIKE:
        raise InputError(
            f"In these residuals of shape {values.shape}, the images seem to lie along the last "
            "axis, as in NIfTI. Give the nibabel image, or np.moveaxis(residuals, -1, 0)."
        )


def _likeness(values: np.ndarray, axis: int) -> float:
    """The correlation of each slice along an axis with the next."""
    slices = np.nan_to_num(np.moveaxis(values, axis, 0), posinf=0, neginf=0)
    sum_of_squares = np.vdot(slices, slices) or 1
    return float(np.vdot(slices[1:], slices[:-1]) / sum_of_squares)
