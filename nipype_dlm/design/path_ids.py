"""Find the rows of a table that could be an image's, by the words and numbers in its path."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import permutations
from typing import NamedTuple

from ..utils.filenames import BIDS_LABEL, HEMISPHERE_TAGS, format_of, image_stem, split_frame
from .table import Table, tidy

_AFNI_VIEW = re.compile(r"\+(?=(tlrc|orig|acpc)\b)", re.IGNORECASE)
_AFNI_ENDING = re.compile(r"\+(tlrc|orig|acpc)\.?$", re.IGNORECASE)
# Digits, letters or a sign. A dash that joins no two words is one, as in "CS-" and "-faces".
_WORD = re.compile(r"\d+|[^\W\d_]+|\+|(?<![^\W_])-|-(?![^\W_])")
#: No id has more words than this, and the phrases in a long name grow with its square.
_MOST_WORDS = 8

_MOST_VALUES_SOUGHT = 1000
_SYNONYMS = (
    {"ses", "sess", "session", "visit", "v", "time", "timepoint", "tp", "t", "wave"},
    {"con", "cond", "condition"},
)

Words = tuple[str, ...]


def plain_id(text: str) -> str:
    """Strip an id of ``sub-``, letter case, and the leading zeros that spreadsheets drop.

    >>> plain_id("Sub-007") == plain_id("7")
    True
    """
    label = tidy(text).casefold().removeprefix("sub-")
    return str(int(label.removesuffix(".0"))) if re.fullmatch(r"\d+(\.0)?", label) else label


def words_of(text: str) -> Words:
    """Split a name or a cell into words and numbers, by which the two are compared.

    >>> words_of("P_001") == words_of("p1") == ("p", "1")
    True
    """
    words = _WORD.findall(text.casefold())
    return tuple(str(int(word)) if word.isdecimal() else word for word in words)


def bids_id(path: str) -> str | None:
    """Return the last ``sub-`` label in a path. SPM puts its prefixes straight before it."""
    found = re.findall(rf"sub-({BIDS_LABEL})", path, re.IGNORECASE)
    return plain_id(found[-1]) if found else None


def subject_labels(images: list[str]) -> list[str | None]:
    """Read each path's ``sub-`` label. One that all share is a folder's above them, and no id."""
    labels = [bids_id(image) for image in images]
    return labels if len(set(labels)) > 1 else [None] * len(labels)


def path_parts(path: str) -> list[str]:
    """Split a path into its folders and name, without letter case or suffix."""
    name, frame = split_frame(tidy(path))
    name = image_stem(name)
    # SPM's "file.nii,1" is the file itself.
    if frame:
        name += f",{frame + 1}"
    return [part for part in re.split(r"[/\\]", name.casefold()) if part not in ("", ".", "..")]


def dataset_parts(path: str) -> list[str]:
    """Split a path as :func:`path_parts` does, less the volume, the hemisphere and AFNI's view.

    >>> dataset_parts("s1/stats+tlrc[2]"), dataset_parts("s1/lh.thickness")
    (['s1', 'stats'], ['s1', '*.thickness'])
    """
    name = re.sub(r"\[[^][]+\]$", "", split_frame(tidy(path))[0])
    name = _AFNI_ENDING.sub("", image_stem(name))
    return path_parts(re.sub("|".join(HEMISPHERE_TAGS), "*", name))


def looks_like_path(text: str) -> bool:
    """Tell whether a cell has a folder, an image's suffix, or FreeSurfer's or AFNI's marks."""
    has_suffix = format_of(split_frame(text)[0]) is not None
    return has_suffix or bool(re.search(r"[/\\]|^[lr]h\.", text) or _AFNI_VIEW.search(text))


class Phrase(NamedTuple):
    """Some words in a row, and the word before them, which tells ses-2 from run-2."""

    after: str
    words: Words


@dataclass(frozen=True)
class Candidates:
    """For each image, the rows that ``column`` leaves possible."""

    column: str
    rows: list[list[int]]

    @property
    def complete(self) -> bool:
        """Whether each image has one row, and no other image has it."""
        return len({rows[0] for rows in self.rows if len(rows) == 1}) == len(self.rows)


class PathWords:
    """What each image's path says. A place in a stack or a list is no id, and says nothing."""

    def __init__(self, images: list[str]) -> None:
        self.images = images
        self.labels = subject_labels(images)

    @cached_property
    def shared(self) -> set[Phrase]:
        """The phrases that are in every path."""
        return reduce(set.intersection, map(_phrases_in, self.images))

    @cached_property
    def own(self) -> list[set[Phrase]]:
        """For each path, the phrases that tell it apart."""
        return [_phrases_in(image) - self.shared for image in self.images]

    @cached_property
    def numbers(self) -> dict[str, list[Words]]:
        """By the word before it, such as ses, each path's number, if all have just one there."""
        found: dict[str, list[Words]] = defaultdict(list)
        for own in self.own:
            numbers = [phrase for phrase in own | self.shared if _is_number(phrase.words)]
            counts = Counter(phrase.after for phrase in numbers)
            for after, number in numbers:
                found[after] += [number] if counts[after] == 1 else []
        return {after: each for after, each in found.items() if len(each) == len(self.images)}

    def by_file(self, table: Table, column: str) -> Candidates:
        """Find the rows that share the longest ending with each image's path."""
        exact = Candidates(column, self._by_ending(table.cells[column], path_parts))
        if all(exact.rows):
            return exact
        # The table may name a subject's other hemisphere, or a dataset without its picked volume.
        loose = Candidates(column, self._by_ending(table.cells[column], dataset_parts))
        # But where it has some of the very files, the others are not to be taken for them.
        if not loose.complete or any(exact.rows):
            return exact
        cells = table.cells[column].iloc[[row for (row,) in loose.rows]]
        picks_others = any(
            _picked_volume(cell) not in (None, _picked_volume(image) or 0)
            for cell, image in zip(cells, self.images, strict=True)
        )
        return exact if picks_others else loose

    def _by_ending(
        self, cells: Iterable[str], split: Callable[[str], list[str]]
    ) -> list[list[int]]:
        # For each ending of a path in the table, the rows that have it, by their sub- label.
        endings: dict[tuple[str, ...], dict[str | None, list[int]]] = {}
        for row, key in enumerate(cells):
            parts = split(key)
            subject = bids_id(key)
            for start in range(len(parts)):
                by_subject = endings.setdefault(tuple(parts[start:]), {})
                by_subject.setdefault(subject, []).append(row)
        found = []
        for image in self.images:
            parts = split(os.path.abspath(image))
            subject = bids_id(image)
            tails = (tuple(parts[start:]) for start in range(len(parts)))
            sharing = next((endings[ending] for ending in tails if ending in endings), {})
            # A table from another machine has other folders, but one subject is not another.
            labels = sharing if subject is None else (subject, None)
            found.append(sorted(row for label in labels for row in sharing.get(label, [])))
        return found

    def by_id(self, table: Table, column: str) -> Candidates:
        """Find the rows whose id is each path's ``sub-`` label, or else whole words of it."""
        found = self.rows_named(table.cells[column])
        if all(len(rows) < 2 for rows in found):
            return Candidates(column, found)
        # Among one subject's rows, pick the one whose condition or session the path names.
        others = {name: list(map(words_of, cells)) for name, cells in table.cells.items()}
        del others[column]
        for values in others.values():
            found = _with_words(found, values, self.own)
        for after, numbers in self.numbers.items():
            columns = [values for name, values in others.items() if _mean_the_same(name, after)]
            narrowed = [_with_numbers(found, values, numbers) for values in columns]
            readings = [rows for rows in narrowed if rows]
            if readings and all(rows == readings[0] for rows in readings):
                found = readings[0]
        # A word that all paths share comes last: it decides only among one condition's images.
        whole = [own | self.shared for own in self.own]
        for values in others.values():
            found = _with_words(found, values, whole)
        return Candidates(column, found)

    def rows_named(self, cells: Iterable[str]) -> list[list[int]]:
        """List, for each image, the rows whose cell its path names."""
        rows_by_id = defaultdict(list)
        for row, cell in enumerate(cells):
            rows_by_id[words_of(plain_id(cell))].append(row)
        phrases = [{phrase for phrase in own if phrase.words in rows_by_id} for own in self.own]
        labels = [words_of(label or "") for label in self.labels]
        if any(label and label in rows_by_id for label in labels):
            # Then sub-12b is not the table's 12, though sub-pilot_01 is its pilot_01.
            phrases = [
                {Phrase("sub", label)}
                if label and label in rows_by_id
                else {phrase for phrase in own if phrase.words[: len(label)] == label}
                for label, own in zip(labels, phrases, strict=True)
            ]
        named = _ids_among(phrases)
        return [sorted(row for who in ids for row in rows_by_id[who]) for ids in named]

    def rows_within_words(self, cells: Iterable[str]) -> list[list[int]]:
        """As :meth:`rows_named`, but in any part of a word, as P01 is in conP01: a mere sign."""
        rows_by_text = defaultdict(list)
        for row, cell in enumerate(cells):
            rows_by_text[cell.casefold()].append(row)
        paths = [image.casefold() if os.path.isabs(image) else "" for image in self.images]
        texts = [text for text in list(rows_by_text)[:_MOST_VALUES_SOUGHT] if len(text) > 1]
        telling = [text for text in texts if not all(text in path for path in paths)]
        found = [[text for text in telling if text in path] for path in paths]
        return [[row for text in own for row in rows_by_text[text]] for own in found]


def _is_number(words: Words) -> bool:
    return len(words) == 1 and words[0].isdecimal()


def _phrases_in(image: str) -> set[Phrase]:
    if not os.path.isabs(image):
        return set()
    path = _AFNI_VIEW.sub("_", image_stem(tidy(split_frame(image)[0])))
    return {phrase for name in re.split(r"[/\\]", path) for phrase in _phrases_of_name(name)}


@lru_cache(maxsize=256)
def _phrases_of_name(name: str) -> list[Phrase]:
    words = ("", *words_of(name))
    return [
        Phrase(words[start - 1], words[start:stop])
        for start in range(1, len(words))
        for stop in range(start + 1, min(start + _MOST_WORDS, len(words)) + 1)
    ]


def _picked_volume(path: str) -> int | None:
    """Read the volume's number, from 0, in SPM's ``file,3`` or AFNI's ``file[2]``."""
    selector = re.search(r"\[(\d+)\]$", tidy(path))
    return int(selector[1]) if selector else split_frame(tidy(path))[1]


def _ids_among(phrases: list[set[Phrase]]) -> list[set[Words]]:
    """Where a path has several ids, as s1_run2 has, go by the place that names the most people."""
    anywhere = [_longest(phrase.words for phrase in own) for own in phrases]
    if all(len(ids) < 2 for ids in anywhere):
        return anywhere
    places = Counter(after for own in phrases for after in {phrase.after for phrase in own})
    readings = [
        [_longest(words for after, words in own if after == place) for own in phrases]
        for place, n_paths in places.items()
        if n_paths > len(phrases) / 2
    ]
    n_people = [len(set().union(*reading)) for reading in readings]
    best = [reading for reading, n in zip(readings, n_people, strict=True) if n == max(n_people)]
    return best[0] if best and all(reading == best[0] for reading in best) else anywhere


def _longest(phrases: Iterable[Words]) -> set[Words]:
    """Keep only whole labels: where "a-b" is found, "a" is only a part of it."""
    texts = {words: f" {' '.join(words)} " for words in phrases}
    parts = {text for text, other in permutations(texts.values(), 2) if text in other}
    return {words for words, text in texts.items() if text not in parts}


def _mean_the_same(column: str, word: str) -> bool:
    """Tell whether a column's name is the word before a number in the paths, as run is in run-2."""
    names = set(words_of(column))
    return any(word in kind and names & kind for kind in ({word}, *_SYNONYMS))


def _with_words(
    found: list[list[int]], values: list[Words], phrases: list[set[Phrase]]
) -> list[list[int]]:
    """Keep, of each image's rows, those whose value is named in its path, if any is.

    Where that decides for some, an image whose path names a value that its rows lack has no row.
    """
    names = {value for value in values if not _is_number(value)}
    named = [_longest(words for _, words in own if words in names) for own in phrases]
    kept = [
        [row for row in rows if values[row] in own] for rows, own in zip(found, named, strict=True)
    ]
    if not any(0 < len(new) < len(old) for new, old in zip(kept, found, strict=True)):
        return found
    return [new if own else old for new, old, own in zip(kept, found, named, strict=True)]


def _with_numbers(
    found: list[list[int]], values: list[Words], numbers: list[Words]
) -> list[list[int]] | None:
    """Keep the rows that have each path's number, if there is one for every image in doubt."""
    kept = []
    for rows, number in zip(found, numbers, strict=True):
        kept.append([row for row in rows if values[row] == number])
        if len(rows) > 1 and not kept[-1]:
            return None
    is_narrower = any(0 < len(new) < len(old) for new, old in zip(kept, found, strict=True))
    return kept if is_narrower else None
