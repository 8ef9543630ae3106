"""Find the rows of a table that could be an image's, by the words and numbers in its path."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property, lru_cache

from ..filenames import BIDS_LABEL, HEMISPHERE_TAGS, format_of, image_stem, split_frame
from .table import Table, fold, is_number, tidy

_AFNI_VIEW = re.compile(r"\+(?=(tlrc|orig|acpc)\b)", re.IGNORECASE)
_AFNI_ENDING = re.compile(r"\+(tlrc|orig|acpc)\.?$", re.IGNORECASE)
_WORD = re.compile(r"(?:[^\W_]|\+)+")
# The pieces of a word such as conP01: digits, capitals, or letters after at most one capital.
_PIECE = re.compile(r"\d+|[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+")
#: No id has more words than this, and the runs in a long name grow with its square.
_MOST_WORDS = 8

_SESSION = re.compile(r"ses|sess|session|visit|v|time|timepoint|tp|t|wave|day|week|occasion|scan")
_NOT_A_PERSON = re.compile(r"ses|sess|session|visit|time|timepoint|tp|wave|run|echo|cond|condition")


def plain_id(text: str) -> str:
    """Strip an id of ``sub-``, letter case, and the leading zeros that spreadsheets drop.

    >>> plain_id("Sub-007") == plain_id("7")
    True
    """
    label = tidy(text).casefold().removeprefix("sub-")
    return str(int(label.removesuffix(".0"))) if re.fullmatch(r"\d+(\.0)?", label) else label


def loose_id(text: str) -> str:
    """Make a plain id, and strip it also of what pads or sets off its numbers.

    >>> loose_id("P_01") == loose_id("p1")
    True
    """
    unpadded = re.sub(r"(?<!\d)0+(?=\d)", "", plain_id(text))
    return re.sub(r"(?<=[^\W\d_])[-_ ](?=\d)", "", unpadded)


def bids_id(path: str) -> str | None:
    """Return the last ``sub-`` label in a path."""
    found = re.findall(rf"(?<![^\W_])sub-({BIDS_LABEL})", path, re.IGNORECASE)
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


@dataclass(frozen=True)
class NumberField:
    """A place where every path has a number, and the word before it, such as ``ses``."""

    word: str
    values: tuple[str, ...]


class PathWords:
    """What each image's path says. A place in a stack or a list is no id, and says nothing."""

    def __init__(self, images: list[str]) -> None:
        self.images = images
        self.labels = subject_labels(images)
        self._parts = [_named_parts(image) for image in images]

    @cached_property
    def words(self) -> list[set[str]]:
        """Every run of whole words, as plain ids."""
        return [set().union(*map(_whole_words, parts)) for parts in self._parts]

    @cached_property
    def own_words(self) -> list[set[str]]:
        """The words that tell the paths apart."""
        return _not_shared(self.words)

    @cached_property
    def glued_words(self) -> list[set[str]]:
        """As ``own_words``, but loose ids, and with those inside a word, as P01 is in conP01."""
        return _not_shared([set().union(*map(_glued_words, parts)) for parts in self._parts])

    @cached_property
    def numbers(self) -> list[NumberField]:
        """The places are counted within each folder's or file's name, overall and per word."""
        # A place is a depth in the path, a word (None for any), and which such number it is.
        places: dict[tuple[int, str | None, int], list[tuple[str, str]]] = defaultdict(list)
        for parts in self._parts:
            for depth, part in enumerate(reversed(parts)):
                seen: Counter[str | None] = Counter()
                for word, digits in re.findall(r"([^\W\d_]*)[-_ ]?(\d+)", part.casefold()):
                    for kind in (word, None):
                        seen[kind] += 1
                        places[depth, kind, seen[kind]].append((word, str(int(digits))))
        fields = []
        for found in places.values():
            if len(found) == len(self.images):
                words, values = zip(*found, strict=True)
                shared_word = words[0] if len(set(words)) == 1 else ""
                fields.append(NumberField(shared_word, values))
        return list(dict.fromkeys(fields))


def _named_parts(image: str) -> list[str]:
    if not os.path.isabs(image):
        return []
    path = image_stem(tidy(split_frame(image)[0]))
    return re.split(r"[/\\]", _AFNI_VIEW.sub("_", path))


def _not_shared(words: list[set[str]]) -> list[set[str]]:
    shared = set.intersection(*words)
    return [of_path - shared for of_path in words]


def _runs(part: str, piece: re.Pattern[str]) -> set[str]:
    """Return every stretch from the start of one piece to the end of it or of a later one."""
    spans = [match.span() for match in piece.finditer(part)]
    return {
        part[start:end]
        for first, (start, _) in enumerate(spans)
        for _, end in spans[first : first + _MOST_WORDS]
    }


@lru_cache(maxsize=256)
def _whole_words(part: str) -> frozenset[str]:
    words = _runs(part, _WORD)
    # A dash that joins no two words is a sign, as in "CS-" and "-faces".
    words.update(re.findall(r"(?<![^\W_])(?:-[^\W_]+|[^\W_]+-(?![^\W_]))", part))
    words.update(re.findall(r"(?<![a-z])(?:s|sub|subj|subject)(\d+)", part.casefold()))
    return frozenset(map(plain_id, words))


@lru_cache(maxsize=256)
def _glued_words(part: str) -> frozenset[str]:
    words: set[str] = set()
    for word in _WORD.findall(part):
        if "+" not in word:
            words |= _runs(word, _PIECE)
    words |= _runs(part, _WORD)
    return frozenset(map(loose_id, words))


class _Likeness(IntEnum):
    """How well the word before a number in the paths agrees with a column's name."""

    NONE = 0
    BOTH_OCCASIONS = 1
    ABBREVIATION = 2


@dataclass(frozen=True)
class Candidates:
    """For each image, the rows that ``column`` leaves possible."""

    column: str
    rows: list[list[int]]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def complete(self) -> bool:
        """Whether each image has one row, and no other image has it."""
        return len({rows[0] for rows in self.rows if len(rows) == 1}) == len(self.rows)


def by_file(table: Table, column: str, images: list[str]) -> Candidates:
    """Find the rows that share the longest ending with each image's path."""
    exact = _by_ending(table, column, images, path_parts)
    if all(exact.rows):
        return exact
    # The table may name a subject's other hemisphere, or a dataset without its picked volume.
    loose = _by_ending(table, column, images, dataset_parts)
    # But where it has some of the very files, the others are not to be taken for them.
    if not loose.complete or any(exact.rows):
        return exact
    cells = table.cells[column].iloc[[row for (row,) in loose.rows]]
    picks_others = any(
        _picked_volume(cell) not in (None, _picked_volume(image) or 0)
        for cell, image in zip(cells, images, strict=True)
    )
    return exact if picks_others else loose


def _picked_volume(path: str) -> int | None:
    """Read the volume's number, from 0, in SPM's ``file,3`` or AFNI's ``file[2]``."""
    selector = re.search(r"\[(\d+)\]$", tidy(path))
    return int(selector[1]) if selector else split_frame(tidy(path))[1]


def _by_ending(
    table: Table, column: str, images: list[str], split_path: Callable[[str], list[str]]
) -> Candidates:
    # For each ending of a path in the table, the rows that have it, by their sub- label.
    endings: dict[tuple[str, ...], dict[str | None, list[int]]] = {}
    for row, key in enumerate(table.cells[column]):
        parts = split_path(key)
        subject = bids_id(key)
        for start in range(len(parts)):
            by_subject = endings.setdefault(tuple(parts[start:]), {})
            by_subject.setdefault(subject, []).append(row)
    found = []
    for image in images:
        parts = split_path(os.path.abspath(image))
        subject = bids_id(image)
        tails = (tuple(parts[start:]) for start in range(len(parts)))
        sharing = next((endings[ending] for ending in tails if ending in endings), {})
        # A table from another machine has other folders, but one subject is not another.
        found.append(_rows_of(sharing, sharing if subject is None else (subject, None)))
    return Candidates(column, found)


def by_id(table: Table, column: str, paths: PathWords) -> Candidates:
    """Match by each path's ``sub-`` label or a whole word; else by part of a word, if all fit."""
    ids = [plain_id(cell) for cell in table.cells[column]]
    whole = _narrowed(table, column, _by_words(ids, paths), paths)
    # Where the table has some of the sub- labels, sub-12b is not its 12.
    if whole.complete or (any(paths.labels) and any(whole.rows)):
        return whole
    numbered = all(subject_id.isdecimal() for subject_id in ids)
    found = _by_number(ids, paths) if numbered else _by_glued_word(ids, paths)
    inside = _narrowed(table, column, found, paths)
    if inside.complete:
        note = f"{table.name}: each {column} was found in a part of a name. Check design.tsv."
        return replace(inside, notes=[note, *inside.notes])
    # Misfits are best named by the reading that has the fewest, if it fits most images.
    n_whole = sum(map(bool, whole.rows))
    n_inside = sum(map(bool, inside.rows))
    closer = n_inside > max(n_whole, len(found) / 2)
    return inside if closer and len(set(ids)) == len(ids) else whole


def _by_words(ids: list[str], paths: PathWords) -> list[list[int]]:
    """Find the rows whose id is each path's ``sub-`` label or, without one, a word of its own."""
    index = _index(ids)
    found = []
    for label, words in zip(paths.labels, paths.own_words, strict=True):
        known = {word for word in words if word in index}
        if label is not None and label in index:
            known = {label}
        elif label is not None:  # Such as sub-pilot_01: the id must still begin with the label.
            known = {word for word in known if _begins_with_label(word, label)}
        found.append(_rows_of(index, _longest(known)))
    return found


def _begins_with_label(word: str, label: str) -> bool:
    next_character = word[len(label) :][:1]
    return word.startswith(label) and not next_character.isalnum()


def _by_glued_word(ids: list[str], paths: PathWords) -> list[list[int]]:
    index = _index(map(loose_id, ids))
    return [_rows_of(index, _longest(index.keys() & words)) for words in paths.glued_words]


def _by_number(ids: list[str], paths: PathWords) -> list[list[int]]:
    """Match by the one place in the paths that holds the most of these numbers."""
    index = _index(ids)
    counts = {
        place.values: len(index.keys() & set(place.values))
        for place in paths.numbers
        if not _NOT_A_PERSON.fullmatch(place.word) and len(set(place.values)) > 1
    }
    most = max(counts.values(), default=0)
    best = [values for values, count in counts.items() if count == most]
    if len(best) != 1:
        return [[] for _ in paths.images]
    return [index.get(value, []) for value in best[0]]


def _index(keys: Iterable[str]) -> dict[str | None, list[int]]:
    index: dict[str | None, list[int]] = {}
    for row, key in enumerate(keys):
        index.setdefault(key, []).append(row)
    return index


def _rows_of(index: dict[str | None, list[int]], keys: Iterable[str | None]) -> list[int]:
    groups = [index[key] for key in keys if key in index]
    return groups[0] if len(groups) == 1 else sorted(row for group in groups for row in group)


def _longest(words: Iterable[str | None]) -> set[str]:
    """Keep only whole labels: where "a-b" is found, "a" is only a part of it."""
    found = {word for word in words if word}
    return {
        word
        for word in found
        if is_number(word) or not any(word in other for other in found - {word})
    }


def _narrowed(table: Table, column: str, found: list[list[int]], paths: PathWords) -> Candidates:
    """Pick, among one subject's rows, the one whose condition or session the path names."""
    if all(len(rows) < 2 for rows in found):
        return Candidates(column, found)
    others = {
        name: list(map(plain_id, cells)) for name, cells in table.cells.items() if name != column
    }
    for values in others.values():
        found = _with_words(found, values, paths.own_words)
    for values in others.values():
        if any(len(rows) > 1 for rows in found):
            found = _with_words(found, [loose_id(value) for value in values], paths.glued_words)
    notes = []
    warnings = []
    for name, place in _numbered_columns(found, others, paths).items():
        found = [
            [row for row in rows if others[name][row] == number]
            for rows, number in zip(found, place.values, strict=True)
        ]
        where = f"after {place.word!r} " if place.word else ""
        message = f"{table.name}: the column {name} was matched to the number {where}in each path."
        likeness = _likeness(name, place.word)
        if _NOT_A_PERSON.fullmatch(place.word) and likeness == _Likeness.NONE:
            warnings.append(f"{message} If they differ in meaning, add a column of file names.")
        elif likeness < _Likeness.ABBREVIATION:
            notes.append(message)
    # A word that all paths share comes last: it decides only if one condition's images are given.
    for values in others.values():
        found = _with_words(found, values, paths.words)
    return Candidates(column, found, notes, warnings)


def _with_words(
    found: list[list[int]], values: list[str], words: list[set[str]]
) -> list[list[int]]:
    """Keep, of each image's rows, those whose value is a word of its path, if any is."""
    result = []
    for rows, path_words in zip(found, words, strict=True):
        if len(rows) > 1:
            in_path = path_words & {values[row] for row in rows}
            named = _longest(value for value in in_path if not is_number(value))
            rows = [row for row in rows if values[row] in named] or rows
        result.append(rows)
    return result


def _numbered_columns(
    found: list[list[int]], columns: dict[str, list[str]], paths: PathWords
) -> dict[str, NumberField]:
    """Find the place in the paths that each column of numbers stands for, if that is clear."""
    undecided = {image: rows for image, rows in enumerate(found) if len(rows) > 1}
    fits = defaultdict(list)
    for place in paths.numbers:
        # The participant's own number is the same in all of their images.
        pairs = {(rows[0], place.values[image]) for image, rows in undecided.items()}
        varies = any(count > 1 for count in Counter(first for first, _ in pairs).values())
        for name, values in columns.items():
            likeness = _likeness(name, place.word)
            names_it = likeness > _Likeness.NONE and _NOT_A_PERSON.fullmatch(place.word)
            if (varies or names_it) and _decides(values, place, undecided):
                fits[likeness].append((name, place))
    # The likest names choose first, and no place stands for two columns.
    chosen: dict[str, NumberField] = {}
    for likeness in sorted(fits, reverse=True):
        taken = {place.values for place in chosen.values()}
        free = [
            (name, place)
            for name, place in fits[likeness]
            if name not in chosen and place.values not in taken
        ]
        for name, place in free:
            # A rival reads the same column from another place, or another column from this one.
            has_rival = any(
                (columns[other] == columns[name]) != (other_place.values == place.values)
                for other, other_place in free
            )
            if not has_rival:
                chosen.setdefault(name, place)
    return chosen


def _decides(values: list[str], place: NumberField, undecided: dict[int, list[int]]) -> bool:
    """Tell whether a column tells some image's rows apart, and has every image's number in one."""
    differs = any(values[row] != values[rows[0]] for rows in undecided.values() for row in rows)
    return differs and all(
        any(values[row] == place.values[image] for row in rows) for image, rows in undecided.items()
    )


def _likeness(column: str, word: str) -> _Likeness:
    names = re.findall(r"[^\W\d_]+", fold(column))
    if len(word) > 1 and any(name.startswith(word) for name in names):
        return _Likeness.ABBREVIATION
    if _SESSION.fullmatch(word) and any(map(_SESSION.fullmatch, names)):
        return _Likeness.BOTH_OCCASIONS
    return _Likeness.NONE
