"""What the package raises and warns with."""

from collections.abc import Iterable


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
