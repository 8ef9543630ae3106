"""What the package raises and warns with."""

import re
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """Input that cannot be analysed. The message names the cause and the fix."""

    def __str__(self) -> str:
        return printable(super().__str__())


class AnalysisWarning(UserWarning):
    """Something that the reader of the results should know."""


def printable(text: str) -> str:
    """Write as %E9 the bytes of a file's name that are not UTF-8, and so cannot be saved."""
    return re.sub("[\udc80-\udcff]", lambda byte: f"%{ord(byte[0]) & 0xFF:X}", text)


def private(text: str) -> str:
    """Mark a part of a warning or a note that no saved file may hold.

    The design's people and the paths of files need no mark. Use it for people who are not in the
    design, and for a person's own values. The message must read well without the part.

    >>> message = f"Some people {private('Ann, Bo')} were left out."
    >>> message, without_private(message)
    ('Some people «Ann, Bo» were left out.', 'Some people were left out.')
    """
    return "«" + text.replace("»", ">>") + "»"


def without_private(message: str) -> str:
    """Leave out the parts that :func:`private` has marked."""
    public, is_marked, rest = message.partition("«")
    if not is_marked:
        return message
    return public.removesuffix(" ") + without_private(rest.partition("»")[2])


def listing(items: Iterable[object], most: int = 8) -> str:
    """Name items in a message.

    >>> listing("abcd", most=2)
    'a, b and 2 more'
    """
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def some_files(names: Sequence[str]) -> str:
    """Count files and name a few.

    >>> some_files(["a", "b", "c", "d"])
    '4 files (a, b, c and 1 more)'
    """
    return names[0] if len(names) == 1 else f"{len(names)} files ({listing(names, 3)})"
