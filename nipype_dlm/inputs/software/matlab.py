"""One variable of a MATLAB file, as dicts, lists, text and arrays without axes of length 1."""

from collections.abc import Collection
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...files import FileStamps, file_stamps, read_bytes

if TYPE_CHECKING:
    import h5py


#: A struct's fields, which may hold anything.
Struct = dict[str, Any]
_HDF5_VERSION = b"MATLAB 7.3"


def read_struct(path: str, variable: str, fields: Collection[str]) -> Struct | None:
    """Read a struct, or return None if the file has none. Only ``fields`` are sure to be read.

    Several checks and steps ask for the same file, so they share one result and must not change it.
    """
    return _parse(path, variable, tuple(fields), file_stamps(path))


@lru_cache(maxsize=2)
def _parse(path: str, variable: str, fields: tuple[str, ...], stamps: FileStamps) -> Struct | None:
    from scipy.io import loadmat

    is_hdf5 = read_bytes(path).startswith(_HDF5_VERSION)
    try:
        if is_hdf5:
            return _from_hdf5(path, variable, fields)
        found = loadmat(path, variable_names=[variable], simplify_cells=True).get(variable)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The decoders raise many unrelated types.
        cause = " ".join(str(error).split())
        raise InputError(
            f"{path} is truncated, damaged or no MATLAB file ({cause}). Copy it again."
        ) from None
    return found if isinstance(found, dict) else None


def _from_hdf5(path: str, variable: str, fields: Collection[str]) -> Struct | None:
    try:
        import h5py
    except ImportError:
        raise InputError(
            f"{path} is in MATLAB's version 7.3 format, which needs h5py: pip install "
            "'nipype_dlm[hdf5]'. Or, in MATLAB, save a copy with the option -v7."
        ) from None
    with h5py.File(path, "r") as file:
        if not isinstance(file.get(variable), h5py.Group):
            return None
        return {name: _decoded(node) for name, node in file[variable].items() if name in fields}


def _decoded(node: "h5py.HLObject") -> object:
    import h5py
    from scipy.sparse import csc_array

    if "MATLAB_empty" in node.attrs:
        return np.empty(0)
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        if "data" not in node:
            return np.zeros(shape)
        return csc_array((node["data"][()], node["ir"][()], node["jc"][()]), shape)
    if isinstance(node, h5py.Group):
        fields = {name: _decoded(field) for name, field in node.items()}
        # In an array of structs, each field is a list of references and has no class itself.
        if fields and not any("MATLAB_class" in field.attrs for field in node.values()):
            columns = [field if isinstance(field, list) else [field] for field in fields.values()]
            return [dict(zip(fields, row, strict=True)) for row in zip(*columns, strict=True)]
        return fields
    # MATLAB stores the first axis fastest.
    values = np.asarray(node[()]).T
    if h5py.check_dtype(ref=node.dtype):
        return [_decoded(node.file[reference]) for reference in values.ravel("F")]
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        rows = [row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(values)]
        return rows[0] if len(rows) == 1 else rows
    return np.squeeze(values)
