"""Writing images."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip

from ..domains.lattice import as_lattice, make_image
from ..domains.neighborhoods import unmask
from ..errors import InputError
from ..model.study import MaskedImages


def save_image(image: nib.Nifti1Image, path: Path) -> Path:
    """Write a NIfTI file; the same image always gives the same bytes."""
    with path.open("wb") as raw:
        if path.suffix != ".gz":
            image.to_stream(raw)
        else:
            raw.write(igzip.compress(image.to_bytes(), compresslevel=1, mtime=0))
    return path


def save_series(images: MaskedImages, path: Path) -> Path:
    """Write a compressed 4D image, one volume at a time."""
    lattice = as_lattice(images.domain, "--save-residuals")
    one_voxel = np.zeros((1, 1, 1), np.float32)
    header = make_image(one_voxel, lattice.affine, code=lattice.code).header
    header.set_data_shape((*lattice.mask.shape, len(images.stack)))
    with path.open("wb") as raw, igzip.IGzipFile("", "wb", 1, raw, mtime=0) as file:
        header.write_to(file)
        for row in images.stack:
            file.write(unmask(row.astype(np.float32), lattice.mask).tobytes("F"))
    return path


class SavedSeries:
    """What :func:`save_series` wrote. It is too large to hold, so its checksum stands guard."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        self._checksum = _gzip_trailer(path)

    def copy_to(self, target: Path) -> Path:
        if not self._path.exists() or _gzip_trailer(self._path) != self._checksum:
            raise InputError(
                f"{self._path} was replaced or removed after these results were loaded, so they "
                "cannot be saved whole. Restore it, or run the analysis again."
            )
        return shutil.copyfile(self._path, target)


def _gzip_trailer(path: Path) -> bytes:
    """The last 8 bytes, which hold the checksum and the length of the inflated data."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 8, 0))
        return file.read()
