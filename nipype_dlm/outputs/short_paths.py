"""Results are passed round, so they name files without the folders of the user's machine."""

import os
import re
import shlex
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

from ..design.table import is_number
from ..errors import printable
from ..summary import Summary

_SEPARATOR = re.compile(r"[/\\]")
_NAME = r"""[^\s/\\'"<>,;()]+"""
# From the root, a drive or the home folder; or else relative, and ending in a file's extension.
_PATH = re.compile(
    rf"(?<![\w)\]<./\\:])(?:(?:~|\.\.?|[A-Za-z]:|\\)?(?:[/\\]{_NAME}){{2,}}"
    rf"|(?:{_NAME}[/\\])+{_NAME}\.[A-Za-z]\w*)"
)
_FLAG_OF_ARITHMETIC = re.compile(r"--(formula|(f-?)?contrast)\b")
ELLIPSIS = "\N{HORIZONTAL ELLIPSIS}"
# One for each hemisphere. More files in a row are the subjects' own.
_MOST_FILES_IN_A_ROW = 2
# These bear on no result, and may hold an account or an address.
_PRIVATE_FLAGS = ("--out", "--work-dir", "--plugin-args")
# Within a known path, the marks that would end a path hide as private characters.
_HIDE = {ord(mark): 0xF0000 + ord(mark) for mark in " '\"<>,;()"}
_SHOW = {hidden: mark for mark, hidden in _HIDE.items()}


def distinguishing_tails(paths: Sequence[str]) -> list[str]:
    """As few of the paths' last parts as tell them apart.

    >>> distinguishing_tails(["/data/s1/con.nii", "/data/s2/con.nii"])
    ['s1/con.nii', 's2/con.nii']
    """
    parts = list(map(_parts_of, paths))
    n_different = len(set(map(tuple, parts)))
    depth = 1
    while len({tuple(names[-depth:]) for names in parts}) < n_different:
        depth += 1
    return ["/".join(names[-depth:]) for names in parts]


def _parts_of(path: str) -> list[str]:
    """Split a path, with ~ for a folder that bears the user's login name."""
    logins = {os.path.basename(os.path.expanduser("~")), *map(os.getenv, ("USER", "LOGNAME"))}
    parts = filter(None, _SEPARATOR.split(printable(path)))
    return ["~" if part in logins else part for part in parts] or [path]


class ShortPaths:
    """Shortens the paths in any text of these summaries."""

    def __init__(self, summaries: Sequence[Summary]) -> None:
        self._tails: dict[str, str] = {}
        for summary in summaries:
            for group in _recorded_paths(summary):
                self._tails.update(zip(group, distinguishing_tails(group), strict=True))
        self._known_tails = set(self._tails.values())
        # Only a list of the real names can tell where a path with a space or a bracket ends.
        folders = {
            path[: separator.start()]
            for path in [*self._tails, f"{Path.home()}/", f"{Path.cwd()}/"]
            for separator in _SEPARATOR.finditer(path)
        }
        awkward = [name for name in {*folders, *self._tails} if name != name.translate(_HIDE)]
        self._awkward = sorted(awkward, key=len, reverse=True)

    def name(self, path: str) -> str:
        """A path, however it is spelled, as its distinguishing tail."""
        if path in self._tails:
            return self._tails[path]
        parts = _parts_of(path)
        tails = ("/".join(parts[start:]) for start in range(len(parts)))
        return next((tail for tail in tails if tail in self._known_tails), parts[-1])

    def text(self, message: str) -> str:
        if message in self._tails:
            return self._tails[message]
        for name in self._awkward:
            message = message.replace(name, name.translate(_HIDE))
        shortened = _PATH.sub(lambda path: self._within_sentence(path[0]), message)
        return printable(shortened.translate(_SHOW))

    def command(self, command: str) -> str:
        """Without the subjects' files, if it lists them."""
        words = _words(command)
        runs: list[list[str]] = [[""]]
        for word in words[2:]:
            if word.startswith("--"):
                runs.append(word.split("=", 1))
            else:
                runs[-1].append(word)
        shown = [*map(self.name, words[:2])]
        for flag, *values in runs:
            shown += [flag, *self._arguments(flag, values)]
        return " ".join(filter(None, shown))

    def _arguments(self, flag: str, words: list[str]) -> list[str]:
        n_files = sum(not is_number(word) for word in words)
        if flag in _PRIVATE_FLAGS or n_files > _MOST_FILES_IN_A_ROW or ELLIPSIS in words:
            return [ELLIPSIS]
        shorten = self.text if _FLAG_OF_ARITHMETIC.match(flag) else self.name
        return [shlex.quote(shorten(word)) for word in words]

    def _within_sentence(self, found: str) -> str:
        path = found.rstrip(".:")
        return self.name(path.translate(_SHOW)) + found[len(path) :]


def _recorded_paths(summary: Summary) -> Iterator[list[str]]:
    """Lists of paths, within each of which the short names must differ."""
    others = [
        *_words(summary.get("command") or ""),
        summary.get("mask", {}).get("source"),
        summary.get("source", {}).get("path"),
        *summary.get("options", {}).values(),
    ]
    # The images come last, so that theirs are the names that count.
    inputs = summary.get("inputs", {})
    for value in [*others, *inputs.values(), inputs.get("images")]:
        if isinstance(value, list):
            yield [path for path in value if isinstance(path, str)]
        elif isinstance(value, str) and re.match(r"[/\\~]|[A-Za-z]:", value):
            yield [value]


@lru_cache(maxsize=1)
def _words(command: str) -> list[str]:
    try:
        return shlex.split(command)
    except ValueError:  # An edited summary can have a lone quote.
        return command.split()
