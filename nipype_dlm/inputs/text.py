"""Text as people save it: in Unicode or Windows-1252, and with whichever line ends."""

import re

import charset_normalizer

from ..errors import InputError
from ..utils.files import PathLike, read_bytes

_OTHER_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def read_text(path: PathLike) -> str:
    """Read a file's text."""
    data = read_bytes(path)
    if re.match(rb"MATLAB \d\.\d MAT-file|Octave-1", data):
        raise InputError(
            f"{path} is a binary MATLAB file. Save the matrix as text, with "
            "save('design.txt', 'X', '-ascii'), and give that."
        )
    try:
        text = data.decode("utf-8")
    except UnicodeDecodeError:
        text = None
    # UTF-16 without a mark can be valid UTF-8 too, but is then full of zeros.
    if text is None or "\0" in text:
        guess = charset_normalizer.from_bytes(data, cp_isolation=_OTHER_ENCODINGS).best()
        text = None if guess is None else str(guess)
    if text is None or "\0" in text:
        raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
    # Files that were joined keep their marks, and DOS ends a file with Ctrl-Z.
    return re.sub(r"\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a")
