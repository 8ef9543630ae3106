"""Results are passed round, so they name files without the folders of the user's machine."""

import os
import shlex
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby, takewhile
from pathlib import Path

from ..design.table import is_number
from ..errors import printable
from ..summary import Summary

# In a message, these end a path unless it is known to hold them.
_BREAKS = frozenset(" \t\n'\"<>,;([=")
# These may follow a path directly.
_PUNCTUATION = ".:)]"
_FLAGS_OF_ARITHMETIC = ("--formula", "--contrast")
ELLIPSIS = "\N{HORIZONTAL ELLIPSIS}"
# One for each hemisphere. More files in a row are the subjects' own.
_MOST_FILES_IN_A_ROW = 2
# These bear on no result, and may hold an account or an address.
_PRIVATE_FLAGS = ("--out", "--work-dir", "--plugin-args")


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
    parts = filter(None, _split(printable(path)))
    return ["~" if part in logins else part for part in parts] or [path]


def _split(path: str) -> list[str]:
    """Split a path of any system, since results may be opened on another."""
    return path.replace("\\", "/").split("/")


def _is_rooted(path: str) -> bool:
    """Tell whether a path starts at the root, a drive, the home folder or a dot."""
    first, *rest = _split(path)
    is_drive = len(first) == 2 and first.endswith(":")
    return bool(rest) and (is_drive or first in ("", "~", ".", ".."))


def _is_path(word: str) -> bool:
    """Tell a path with folders from arithmetic such as a/2, and from n/a."""
    *folders, name = _split(word)
    has_extension = any(suffix[:1].isalpha() for suffix in name.split(".")[1:])
    if _is_rooted(word) and len(folders) > 1:
        return True
    return any(folders) and has_extension


class ShortPaths:
    """Shortens the paths in any text of these summaries."""

    def __init__(self, summaries: Sequence[Summary]) -> None:
        self._tails: dict[str, str] = {}
        for summary in summaries:
            for group in _recorded_paths(summary):
                self._tails.update(zip(group, distinguishing_tails(group), strict=True))
        self._known_tails = set(self._tails.values())
        # Only a list of the real names can tell where a path with a space or a bracket ends.
        known = [*self._tails, f"{Path.home()}/", f"{Path.cwd()}/"]
        folders = {path[:end] for path in known for end, mark in enumerate(path) if mark in "/\\"}
        with_breaks = [name for name in {*folders, *self._tails} if not _BREAKS.isdisjoint(name)]
        self._with_breaks = sorted(with_breaks, key=len, reverse=True)

    def name(self, path: str) -> str:
        """A path, however it is spelled, as its distinguishing tail."""
        if path in self._tails:
            return self._tails[path]
        parts = _parts_of(path)
        tails = ("/".join(parts[start:]) for start in range(len(parts)))
        return next((tail for tail in tails if tail in self._known_tails), parts[-1])

    def text(self, message: str) -> str:
        """Shorten every path in a message, whether or not the summaries record it."""
        if message in self._tails:
            return self._tails[message]
        return printable("".join(map(self._word, self._words_of(message))))

    def _words_of(self, message: str) -> list[str]:
        """Split a message at its breaks, which are kept, but never within a known path."""
        for known in self._with_breaks:
            before, found, after = message.partition(known)
            if found:
                rest = "".join(takewhile(lambda mark: mark not in _BREAKS, after))
                return [*self._words_of(before), known + rest, *self._words_of(after[len(rest) :])]
        return ["".join(marks) for _, marks in groupby(message, _BREAKS.__contains__)]

    def _word(self, word: str) -> str:
        path = word.rstrip(_PUNCTUATION)
        if word in self._tails:
            return self._tails[word]
        return self.name(path) + word[len(path) :] if _is_path(path) else word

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
        shorten = self.text if flag in _FLAGS_OF_ARITHMETIC else self.name
        return [shlex.quote(shorten(word)) for word in words]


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
        elif isinstance(value, str) and _is_rooted(value):
            yield [value]


@lru_cache(maxsize=1)
def _words(command: str) -> list[str]:
    try:
        return shlex.split(command)
    except ValueError:  # An edited summary can have a lone quote.
        return command.split()
