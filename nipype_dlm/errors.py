"""What the package raises and warns with."""

import re
from collections.abc import Iterable, Sequence

# These mark what is private. They read as parentheses, but no name of a file or a column has them.
_OPEN = "\N{MATHEMATICAL LEFT FLATTENED PARENTHESIS}"
_CLOSE = "\N{MATHEMATICAL RIGHT FLATTENED PARENTHESIS}"


class InputError(ValueError):
    """Input that cannot be analysed. The message names the cause and the fix."""

    def __str__(self) -> str:
        return printable(unmarked(super().__str__()))


class AnalysisWarning(UserWarning):
    """Something that the reader of the results should know."""


def printable(text: str) -> str:
    """Write as %E9 the bytes of a file's name that are not UTF-8, and so cannot be saved."""
    return re.sub("[\udc80-\udcff]", lambda byte: f"%{ord(byte[0]) & 0xFF:X}", text)


def private(text: str) -> str:
    """Mark a part of a warning or a note that no saved file may hold.

    The design's people and the paths of files need no mark. Use it for people who are not in the
    design, and for a person's own values. The message must read well with the part in parentheses,
    and without it.

    >>> message = f"Some people {private('Ann, Bo')} were left out."
    >>> unmarked(message), without_private(message)
    ('Some people (Ann, Bo) were left out.', 'Some people were left out.')
    """
    return _OPEN + unmarked(text) + _CLOSE


def unmarked(message: str) -> str:
    """Show the user a whole message, with its :func:`private` parts in plain parentheses."""
    return message.replace(_OPEN, "(").replace(_CLOSE, ")")


def without_private(message: str) -> str:
    """Leave out the parts that :func:`private` has marked."""
    public, is_marked, rest = message.partition(_OPEN)
    if not is_marked:
        return message
    return public.removesuffix(" ") + without_private(rest.partition(_CLOSE)[2])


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
