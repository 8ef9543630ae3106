"""The files that carry products between nodes. They are a cache, not formats to keep."""

import base64
import json
import math
import os
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeGuard, TypeVar

import nibabel as nib
import numpy as np
from isal import isal_zlib

from ..domains.domain import Domain
from ..domains.lattice import Lattice, as_lattice
from ..domains.stack import STACK_SUFFIX, FileStack, Stack
from ..domains.surface import SurfaceDomain
from ..errors import InputError
from ..model.stat_map import intent_of
from ..model.statistic import Statistic
from ..model.study import MaskedImages, Residuals
from ..outputs.maps import domain_bytes, read_domain
from ..summary import Summary
from ..utils.files import PathLike, read_bytes

Record = TypeVar("Record")

# This starts a NIfTI extension, right after the header, in the maps that our nodes write.
_MARK = b"nipype_dlm working file "
_MARK_WITHIN_BYTES = 512
_RECORD_SUFFIX = ".pkl"


def is_stack(source: object) -> TypeGuard[str]:
    return isinstance(source, str) and source.endswith(STACK_SUFFIX)


def save_stack(images: MaskedImages, stem: Path) -> Path:
    """Write in-mask values, row by row, after their domain."""
    df = images.df if isinstance(images, Residuals) else None
    return _save_rows(images, {"df": df}, stem.with_name(stem.name + STACK_SUFFIX))


def load_stack(path: PathLike) -> Residuals:
    """Undo :func:`save_stack`. Subjects' data come back as residuals without degrees of freedom."""
    file = open(path, "rb", buffering=0)  # noqa: SIM115 (the stack closes it)
    header = json.loads(np.load(file).item())
    domain: Domain
    if "code" in header:
        domain = Lattice(np.load(file), np.load(file), header["code"])
    else:
        domain = read_domain(np.load(file).tobytes(), str(path))
    shape = len(header["names"]), domain.n_voxels
    stack = FileStack(file, shape, header["dtype"], file.tell())
    return Residuals(
        stack, domain, header["names"], header.get("df"), is_smoothed=header["is_smoothed"]
    )


def _save_rows(images: MaskedImages, extras: dict[str, object], path: Path) -> Path:
    header = {"names": images.names, "dtype": images.stack.dtype.str, **extras}
    header["is_smoothed"] = images.is_smoothed
    if isinstance(images.domain, SurfaceDomain):
        arrays = [np.frombuffer(domain_bytes(images.domain), np.uint8)]
    else:
        lattice = as_lattice(images.domain, "A working file")
        header["code"] = lattice.code
        arrays = [lattice.mask, lattice.affine]
    with path.open("wb") as file:
        for array in (np.array(json.dumps(header)), *arrays):
            np.save(file, array)
        for row in images.stack:
            file.write(np.ascontiguousarray(row).data)
    return path


@dataclass(frozen=True, eq=False)
class WorkingMap:
    """A row of values for each of one or more maps, with their domain."""

    rows: np.ndarray
    domain: Domain
    #: For a statistic: its degrees of freedom, and whether the user gave it as z.
    df: Sequence[float] | None = None
    given_as_z: bool = False
    #: What a summary must say of the map, should a chain of interfaces not pass its facts on.
    described: Summary = field(default_factory=Summary)
    #: That of a pseudo-t, whose second row is the ordinary t.
    variance_fwhm: float = 0.0
    #: Whether the values are the statistic's z scores.
    holds_z: bool = False

    @property
    def statistic(self) -> Statistic:
        return Statistic(tuple(self.df or ()), self.variance_fwhm)


def save_map(working: WorkingMap, stem: Path) -> Path:
    """Write NIfTI or, because no surface format holds its own mesh, a stack."""
    rows = working.rows
    domain = working.domain
    names = ("df", "given_as_z", "described", "variance_fwhm", "holds_z")
    record = {name: getattr(working, name) for name in names}
    if not isinstance(domain, Lattice):
        images = MaskedImages(Stack(rows), domain, [""] * len(rows))
        return _save_rows(images, {"map": record}, stem.with_name(stem.name + STACK_SUFFIX))
    held = Statistic() if working.holds_z else working.statistic
    intent = None if working.df is None else intent_of(held)
    image = domain.to_image(rows[0] if len(rows) == 1 else rows, intent)
    # NIfTI's header rounds the affine and the df, and a 0 may lie inside or outside the mask.
    mark = {
        "map": record,
        "affine": domain.affine.tolist(),
        "code": domain.code,
        "mask": base64.b64encode(isal_zlib.compress(np.packbits(domain.mask).data)).decode(),
        "checksum": _checksum(image),
    }
    extension = nib.nifti1.Nifti1Extension("comment", _MARK + json.dumps(mark).encode())
    image.header.extensions.append(extension)
    path = stem.with_name(f"{stem.name}.nii")
    image.to_filename(path)
    return path


def load_map(source: object) -> WorkingMap | None:
    """Undo :func:`save_map`. Return None for any other image, or for ours once it is edited."""
    if not isinstance(source, str) or not os.path.isfile(source):
        return None
    if is_stack(source):
        with open(source, "rb") as file:
            record = json.loads(np.load(file).item()).get("map")
        if record is None:
            raise InputError(f"{source} holds subjects' data. Give one of FitModel's maps.")
        saved = load_stack(source)
        return WorkingMap(np.array(list(saved.stack)), saved.domain, **record)
    if (mark := _read_mark(source)) is None:
        return None
    image = nib.load(source, mmap=False)
    values = np.asarray(image.dataobj)
    if _checksum(nib.Nifti1Image(values, None, image.header)) != mark["checksum"]:
        return None
    bits = np.frombuffer(isal_zlib.decompress(base64.b64decode(mark["mask"])), np.uint8)
    shape = values.shape[:3]
    mask = np.unpackbits(bits, count=math.prod(shape)).view(bool).reshape(shape)
    lattice = Lattice(mask, np.array(mark["affine"]), mark["code"])
    return WorkingMap(np.atleast_2d(values[mask].T).astype(float), lattice, **mark["map"])


def _read_mark(path: str) -> dict[str, Any] | None:
    with open(path, "rb") as file:
        if _MARK not in file.read(_MARK_WITHIN_BYTES):
            return None
    for extension in nib.load(path).header.extensions:
        content = extension.get_content()
        if isinstance(content, bytes) and content.startswith(_MARK):
            return json.loads(content.removeprefix(_MARK))
    return None


def _checksum(image: nib.Nifti1Image) -> int:
    """Sum up an image's values, place and intent: other programs copy a header's extensions."""
    header = image.header
    fields = ["srow_x", "srow_y", "srow_z", "dim", "intent_code", "intent_p1", "intent_p2"]
    of_header = isal_zlib.crc32(b"".join(header[name].tobytes() for name in fields))
    return isal_zlib.crc32(np.asarray(image.dataobj).tobytes("F"), of_header)


def save_record(record: object, stem: Path) -> Path:
    """Write a DataFrame or one of our dataclasses, as Nipype writes its own results."""
    path = stem.with_suffix(_RECORD_SUFFIX)
    path.write_bytes(pickle.dumps(record))
    return path


def load_record(path: PathLike, kind: type[Record]) -> Record:
    """Undo :func:`save_record`."""
    is_record = os.fspath(path).endswith(_RECORD_SUFFIX)
    record = pickle.loads(read_bytes(path)) if is_record else None
    if not isinstance(record, kind):
        raise InputError(
            f"{path} holds no {kind.__name__} from one of our interfaces. Give the output of the "
            "step that makes it."
        )
    return record
