"""Paths in messages, as the user gave them. The steps themselves work with absolute ones."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from .errors import InputError
from .summary import Summary

#: From a folder's absolute path to the user's spelling of it. Both end in a separator, or are "".
Spellings = Mapping[str, str]


def spellings_of(*sources: object) -> dict[str, str]:
    """The folders of all the paths and patterns among some arguments."""
    spellings: dict[str, str] = {}
    for path in _paths(sources):
        plain = path if os.path.exists(path) else re.split(r"[*?[]", path)[0]
        given = os.path.join(os.path.dirname(plain.rstrip(os.sep) if plain == path else plain), "")
        absolute = os.path.join(os.path.abspath(os.path.expanduser(given)), "")
        spellings.setdefault(absolute, given)
    return spellings


def respell(text: str, spellings: Spellings) -> str:
    """A message with the user's own spelling of each path.

    >>> respell("/data/a.nii and /data/old/b.nii", {"/data/": "", "/data/old/": "~/old/"})
    'a.nii and ~/old/b.nii'
    """
    folders = sorted((folder for folder in spellings if folder in text), key=len, reverse=True)
    if not folders:
        return text
    pattern = rf"(?<![\w./\\~*-])(?:{'|'.join(map(re.escape, folders))})"
    return re.sub(pattern, lambda found: spellings[found[0]], text)


def respelled(summary: Summary, spellings: Spellings) -> Summary:
    """A summary with that done to its messages. Its record of the inputs stays absolute."""
    changed = summary.copy()
    changed["notes"] = [respell(message, spellings) for message in summary["notes"]]
    changed["warnings"] = [respell(message, spellings) for message in summary["warnings"]]
    return changed


@contextmanager
def errors_respelled(spellings: Spellings) -> Iterator[None]:
    """Let errors about the input out with the user's own spelling of each path."""
    try:
        yield
    except InputError as error:
        error.args = (respell(str(error), spellings),)
        raise


def _paths(sources: Iterable[object]) -> Iterator[str]:
    for source in sources:
        if isinstance(source, str | os.PathLike):
            path = os.fspath(source)
            # Not a word such as "gm", nor a contrast.
            if re.search(r"[./\\*]", path) or os.path.exists(path):
                yield path
        elif isinstance(source, list | tuple):
            yield from _paths(source)
        elif filename := getattr(source, "get_filename", str)():
            yield filename
