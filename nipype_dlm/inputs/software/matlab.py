"""One variable of a MATLAB file, as dicts, lists, text and arrays without axes of length 1."""

import warnings
from functools import lru_cache
from typing import Any

from ...errors import InputError
from ...utils.files import FileStamps, file_stamps

#: A struct's fields, which may hold anything. In an array of structs, each is a list.
Struct = dict[str, Any]


def read_struct(path: str, variable: str) -> Struct | None:
    """Read a struct, or return None if the file has none.

    Several checks and steps ask for the same file, so they share one result and must not change it.
    """
    return _parse(path, variable, file_stamps(path))


@lru_cache(maxsize=2)
def _parse(path: str, variable: str, stamps: FileStamps) -> Struct | None:
    from pymatreader import read_mat

    try:
        # It warns of MATLAB's objects, in which we need nothing.
        with warnings.catch_warnings(action="ignore"):
            found = read_mat(path, [variable]).get(variable)
    except MemoryError:
        raise
    except Exception as error:  # The decoders raise many unrelated types.
        cause = " ".join(str(error).split())
        raise InputError(
            f"{path} is missing, truncated, damaged or no MATLAB file ({cause}). Copy it again."
        ) from None
    return found if isinstance(found, dict) else None
