"""A nibabel image, which may have been changed since it was loaded."""

import os
from copy import deepcopy

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import SpatialImage


def with_cached_edits(image: SpatialImage) -> SpatialImage:
    """The image, with any edits to the array that ``get_fdata`` or nilearn's ``get_data`` gave."""
    # nibabel has no public way to see whether, and in which type, it holds such an array.
    for name in ("_fdata_cache", "_data_cache"):
        cached = getattr(image, name, None)
        if cached is None or cached is image.dataobj:
            continue
        stored = np.asarray(image.dataobj, dtype=cached.dtype)
        if not np.array_equal(cached, stored, equal_nan=True):
            return type(image)(cached, image.affine, image.header, file_map=image.file_map)
    return image


def portable(image: SpatialImage) -> str | SpatialImage:
    """An image that is the same from any working directory: its path, if its file says it all."""
    image = with_cached_edits(image)
    if _is_as_on_disk(image):
        return os.path.abspath(image.get_filename())
    names = [holder.filename for holder in image.file_map.values()]
    if all(os.path.isabs(name) for name in [*names, _data_file(image)] if name):
        return image
    image = deepcopy(image)
    for holder in image.file_map.values():
        holder.filename = holder.filename and os.path.abspath(holder.filename)
    if data_file := _data_file(image):
        image.dataobj.file_like = os.path.abspath(data_file)
    return image


def _data_file(image: SpatialImage) -> str | None:
    """The file that the values are yet to be read from."""
    file = getattr(image.dataobj, "file_like", None)
    return file if isinstance(file, str) else None


def _is_as_on_disk(image: SpatialImage) -> bool:
    if not nib.is_proxy(image.dataobj) or not image.get_filename():
        return False
    try:
        saved = nib.load(image.get_filename())
    except (OSError, ImageFileError):
        return False
    return (
        _data_file(image) == _data_file(saved)
        and image.shape == saved.shape
        and np.array_equal(image.affine, saved.affine)
        and image.header == saved.header
        and getattr(image.header, "extensions", []) == getattr(saved.header, "extensions", [])
    )
