"""What the package raises and warns with."""

from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """Input that cannot be analysed. The message names the cause and the fix."""


class AnalysisWarning(UserWarning):
    """Something that the reader of the results should know."""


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
