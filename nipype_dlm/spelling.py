"""Write the paths in messages as the user typed them.

The steps themselves work with absolute paths.
"""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from .errors import InputError
from .summary import Summary

#: From the absolute path of a folder, with its last separator, or of a file, to what was typed.
TypedPaths = Mapping[str, str]


def typed_paths(*sources: object) -> dict[str, str]:
    """Record how the user typed the folder of each path and pattern among some arguments."""
    spellings: dict[str, str] = {}
    for path in _paths(sources):
        plain = path if os.path.exists(path) else re.split(r"[*?[]", path)[0]
        given = os.path.join(os.path.dirname(plain.rstrip(os.sep) if plain == path else plain), "")
        absolute = os.path.join(os.path.abspath(os.path.expanduser(given)), "")
        if spellings.setdefault(absolute, given) != given and plain == path:
            # Its folder was typed in another way before.
            spellings.setdefault(os.path.abspath(os.path.expanduser(path)), path)
    return spellings


def respell(text: str, spellings: TypedPaths) -> str:
    """Write the paths in a message as the user typed them.

    >>> respell("/data/a.nii and /data/old/b.nii", {"/data/": "", "/data/old/": "~/old/"})
    'a.nii and ~/old/b.nii'
    """
    folders = sorted((folder for folder in spellings if folder in text), key=len, reverse=True)
    if not folders:
        return text
    pattern = rf"(?<![\w./\\~*-])(?:{'|'.join(map(re.escape, folders))})"
    return re.sub(pattern, lambda found: spellings[found[0]], text)


def respelled(summary: Summary, spellings: TypedPaths) -> Summary:
    """Respell a summary's messages. Its record of the inputs stays absolute."""
    changed = summary.copy()
    changed["notes"] = [respell(note, spellings) for note in summary["notes"]]
    changed["warnings"] = [respell(warning, spellings) for warning in summary["warnings"]]
    return changed


@contextmanager
def errors_respelled(spellings: TypedPaths) -> Iterator[None]:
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
