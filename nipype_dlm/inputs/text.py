"""Text as people save it: in Unicode or Windows-1252, and with whichever line ends."""

import re

import charset_normalizer

from ..errors import InputError
from ..utils.files import PathLike, read_bytes

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def read_text(path: PathLike) -> str:
    """Read a file's text."""
    data = read_bytes(path)
    if re.match(rb"MATLAB \d\.\d MAT-file|Octave-1", data):
        raise InputError(
            f"{path} is a binary MATLAB file. Save the matrix as text, with "
            "save('design.txt', 'X', '-ascii'), and give that."
        )
    text = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS).best()
    if text is None or "\0" in str(text):
        raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
    # Files that were joined keep their marks, and DOS ends a file with Ctrl-Z.
    return re.sub(r"\r\n?", "\n", str(text)).replace("\ufeff", "").rstrip("\x1a")
