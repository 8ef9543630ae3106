"""Text as people save it: in whichever encoding, and with whichever line ends."""

import codecs
import os
import re

from ..errors import InputError
from ..files import PathLike, read_bytes

# UTF-32 comes first, because its little-endian mark begins as UTF-16's does.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: PathLike) -> tuple[str, list[str]]:
    """Read a file's text, with a note if its encoding had to be assumed."""
    data = read_bytes(os.path.expanduser(path))
    if re.match(rb"MATLAB \d\.\d MAT-file", data):
        raise InputError(
            f"{path} is a binary MATLAB file. Save the matrix as text, with "
            "save('design.txt', 'X', '-ascii'), and give that."
        )
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    # UTF-16 without a mark shows by its zero bytes, and its byte order by where they stand.
    if encoding == "utf-8" and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    notes = []
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = _as_declared(data)
        if not text:
            text = _mixed_decode(data)
            notes.append(
                f"{path} is not Unicode and was read as Windows-1252. Numbers are unaffected; if "
                "accented names look wrong, save it as UTF-8."
            )
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text.")
    text = re.sub(r"\r\n?", "\n", text)
    # Files that were joined keep their marks, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a"), notes


def _as_declared(data: bytes) -> str:
    """Decode an XML file in the encoding that it names, or return nothing if that fails."""
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", data)
    try:
        return data.decode(declared[1].decode()) if declared else ""
    except (LookupError, UnicodeDecodeError):
        return ""


def _mixed_decode(data: bytes) -> str:
    """Decode UTF-8 where valid, else Windows-1252: a file edited on two systems holds both."""

    def as_windows(stray: re.Match[str]) -> str:
        return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "backslashreplace")

    return re.sub("[\udc80-\udcff]+", as_windows, data.decode("utf-8", "surrogateescape"))
