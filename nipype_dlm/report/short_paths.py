"""A report is passed round, so it names files without the folders of the user's machine."""

import re
import shlex
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

from ..summary import Summary

_SEPARATOR = re.compile(r"[/\\]")
_NAME = r"""[^\s/\\'"<>,;()]+"""
# From the root, a drive or the home folder; or else relative, and ending in a file's extension.
_PATH = re.compile(
    rf"(?<![\w)\]<./\\:])(?:(?:~|\.\.?|[A-Za-z]:|\\)?(?:[/\\]{_NAME}){{2,}}"
    rf"|(?:{_NAME}[/\\])+{_NAME}\.[A-Za-z]\w*)"
)
_FLAG_OF_ARITHMETIC = re.compile(r"--(formula|(f-?)?contrast)\b")
_MOST_WORDS_IN_A_ROW = 4
# Within a known path, the marks that would end a path hide as private characters.
_HIDE = {ord(mark): 0xF0000 + ord(mark) for mark in " '\"<>,;()"}
_SHOW = {hidden: mark for mark, hidden in _HIDE.items()}


def distinguishing_tails(paths: Sequence[str]) -> list[str]:
    """As few of the paths' last parts as tell them apart.

    >>> distinguishing_tails(["/data/s1/con.nii", "/data/s2/con.nii"])
    ['s1/con.nii', 's2/con.nii']
    """
    parts = [[part for part in _SEPARATOR.split(path) if part] for path in paths]
    n_different = len(set(map(tuple, parts)))
    depth = 1
    while len({tuple(names[-depth:]) for names in parts}) < n_different:
        depth += 1
    return ["/".join(names[-depth:]) for names in parts]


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
        parts = _SEPARATOR.split(path.rstrip("/\\"))
        tails = ("/".join(parts[start:]) for start in range(len(parts)))
        return next((tail for tail in tails if tail in self._known_tails), parts[-1])

    def text(self, message: str) -> str:
        for name in self._awkward:
            message = message.replace(name, name.translate(_HIDE))
        shortened = _PATH.sub(lambda path: self._within_sentence(path[0]), message)
        return shortened.translate(_SHOW)

    def command(self, command: str) -> str:
        """With a long run of files cut to its ends."""
        runs: list[list[str]] = [[]]
        flag = ""
        for word in _words(command):
            if word.startswith("--"):
                flag, equals, value = word.partition("=")
                runs.append([flag + equals + self._argument(flag, value) if equals else flag])
            else:
                runs[-1].append(self._argument(flag, word))
        for run in runs:
            if len(run) > _MOST_WORDS_IN_A_ROW + 2:
                run[_MOST_WORDS_IN_A_ROW - 1 : -1] = ["\N{HORIZONTAL ELLIPSIS}"]
        return " ".join(word for run in runs for word in run)

    def _argument(self, flag: str, word: str) -> str:
        is_arithmetic = _FLAG_OF_ARITHMETIC.match(flag)
        return shlex.quote(self.text(word) if is_arithmetic else self.name(word))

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
    for value in [*others, *summary.get("inputs", {}).values()]:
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
