"""The formats that we write: images, tables, and the working files between Nipype nodes."""

import json
import re
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip

from ..errors import InputError
from ..fields.lattice import unmask
from ..fields.stack import FileStack
from ..fields.statistic import Statistic
from ..files import PathLike
from ..inference.maps import MaskedImages, Space

STACK_SUFFIX = ".stack"
_INTENTS = {"z": "z score", "t": "t test", "F": "f test"}
# A spreadsheet runs a cell that starts with one of these; an apostrophe in front keeps it text.
_FORMULA_START = re.compile(r"(?='*\s*[=+\-@])")
_TEXT_COLUMNS = ("image", "participant_id", "region")


def make_image(
    values: np.ndarray, affine: np.ndarray, statistic: Statistic | None = None, code: int = 2
) -> Any:
    """A NIfTI image. The space's code, and a statistic's kind and df, go in its header."""
    image = nib.Nifti1Image(values.astype(np.uint8) if values.dtype == bool else values, affine)
    image.header.set_xyzt_units("mm")
    image.header.set_sform(affine, code)
    if not _has_shear(affine):  # A qform cannot hold one.
        image.header.set_qform(affine, code)
    if statistic is not None:
        image.header.set_intent(_INTENTS[statistic.kind], statistic.df)
    return image


def _has_shear(affine: np.ndarray) -> bool:
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return not np.allclose(directions.T @ directions, np.eye(3), atol=1e-5)


def save_image(image: Any, path: Path) -> Path:
    """Write a NIfTI file; the same image always gives the same bytes."""
    with path.open("wb") as raw:
        if path.suffix != ".gz":
            image.to_stream(raw)
        else:
            raw.write(igzip.compress(image.to_bytes(), compresslevel=1, mtime=0))
    return path


def save_series(images: MaskedImages, path: Path) -> Path:
    """Write a compressed 4D image, one volume at a time."""
    space = images.space
    header = make_image(np.zeros((1, 1, 1), np.float32), space.affine, code=space.code).header
    header.set_data_shape((*space.mask.shape, len(images.stack)))
    with path.open("wb") as raw, igzip.IGzipFile("", "wb", 1, raw, mtime=0) as file:
        header.write_to(file)
        for row in images.stack:
            file.write(unmask(row.astype(np.float32), space.mask).tobytes("F"))
    return path


class SavedSeries:
    """What :func:`save_series` wrote. It is too large to hold, so its checksum stands guard."""

    def __init__(self, path: Path) -> None:
        self._path, self._checksum = path.absolute(), _gzip_trailer(path)

    def copy_to(self, target: Path) -> Path:
        if not self._path.exists() or _gzip_trailer(self._path) != self._checksum:
            raise InputError(
                f"{self._path} was replaced or removed after these results were loaded, so they "
                "cannot be saved whole. Restore it, or run the analysis again."
            )
        return shutil.copyfile(self._path, target)


def _gzip_trailer(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 8, 0))
        return file.read()


def save_table(table: pd.DataFrame, path: Path) -> Path:
    """Write a TSV in full precision, whose text no spreadsheet takes for a formula."""

    def as_text(cell: Any) -> Any:
        return "'" + cell if isinstance(cell, str) and _FORMULA_START.match(cell) else cell

    safe = _on_text(table, as_text)
    safe.to_csv(path, sep="\t", index=False, na_rep="n/a", lineterminator="\n", encoding="utf-8")
    return path


def load_table(path: PathLike, needed: Iterable[str] = ()) -> pd.DataFrame:
    """Read what :func:`save_table` wrote."""

    def restored(cell: Any) -> Any:
        guarded = isinstance(cell, str) and cell.startswith("'") and _FORMULA_START.match(cell)
        return cell[1:] if guarded else cell

    try:
        table = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as a table of ours ({error}).") from None
    if absent := [column for column in needed if column not in table]:
        raise InputError(f"{path} has no column {absent[0]}. Give the table of the step before.")
    for position, name in enumerate(table):
        if name not in _TEXT_COLUMNS:
            table.isetitem(position, _typed(table.iloc[:, position].tolist()))
    return _on_text(table, restored)


def _typed(cells: list[str]) -> np.ndarray:
    """Python parses floats exactly, which not every version of pandas does."""
    if cells and set(cells) <= {"True", "False"}:
        return np.array(cells) == "True"
    for kind in (int, float):
        with suppress(ValueError):
            return np.array([kind("nan" if cell == "n/a" else cell) for cell in cells], kind)
    return np.array(cells, object)


def _on_text(table: pd.DataFrame, function: Any) -> pd.DataFrame:
    table = table.rename(columns=function)
    for position, dtype in enumerate(table.dtypes):
        if len(table) and not pd.api.types.is_numeric_dtype(dtype):
            table.isetitem(position, table.iloc[:, position].map(function))
    return table


def save_stack(images: MaskedImages, path: Path) -> Path:
    """Write in-mask values for the next node. This is a cache, not a format to keep."""
    header = {"names": images.names, "dtype": images.stack.dtype.str, "code": images.space.code}
    with path.open("wb") as file:
        np.save(file, json.dumps(header))
        np.save(file, images.space.mask)
        np.save(file, images.space.affine)
        for row in images.stack:
            file.write(np.ascontiguousarray(row).data)
    return path


def load_stack(path: PathLike) -> MaskedImages:
    """Open what :func:`save_stack` wrote."""
    file = open(path, "rb", buffering=0)  # noqa: SIM115 (the stack closes it)
    header = json.loads(np.load(file).item())
    space = Space(np.load(file), np.load(file), header.get("code", 2))
    shape = len(header["names"]), int(space.mask.sum())
    return MaskedImages(
        FileStack(file, shape, header["dtype"], file.tell()), space, header["names"]
    )
