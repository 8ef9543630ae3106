"""The labels, words and numbers in images' paths, by which a table may refer to them."""

import os
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property, lru_cache

from ..filenames import HEMISPHERE_TAGS, format_of, image_stem, split_frame
from .cells import tidy

#: BIDS allows a "+" in a label. AFNI's "+tlrc" is no part of it.
BIDS_LABEL = r"[^\W_]+(?:\+(?!(?:tlrc|orig|acpc)\b)[^\W_]*)*"
_AFNI_VIEW = re.compile(r"\+(?=(tlrc|orig|acpc)\b)", re.IGNORECASE)
_AFNI_ENDING = re.compile(r"\+(tlrc|orig|acpc)\.?$", re.IGNORECASE)
_WORD = re.compile(r"(?:[^\W_]|\+)+")
# The pieces of a word such as conP01: digits, capitals, or letters after at most one capital.
_PIECE = re.compile(r"\d+|[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+")
#: No id has more words than this, and the runs in a long name grow with its square.
_MOST_WORDS = 8


def plain_id(text: str) -> str:
    """An id without ``sub-``, letter case, or the leading zeros that spreadsheets drop.

    >>> plain_id("Sub-007") == plain_id("7")
    True
    """
    label = tidy(text).casefold().removeprefix("sub-")
    return str(int(label.removesuffix(".0"))) if re.fullmatch(r"\d+(\.0)?", label) else label


def loose_id(text: str) -> str:
    """A plain id, also without what pads or sets off the numbers in it.

    >>> loose_id("P_01") == loose_id("p1")
    True
    """
    unpadded = re.sub(r"(?<!\d)0+(?=\d)", "", plain_id(text))
    return re.sub(r"(?<=[^\W\d_])[-_ ](?=\d)", "", unpadded)


def bids_id(path: str) -> str | None:
    """The last ``sub-`` label in a path."""
    found = re.findall(rf"(?<![^\W_])sub-({BIDS_LABEL})", path, re.IGNORECASE)
    return plain_id(found[-1]) if found else None


def subject_labels(images: list[str]) -> list[str | None]:
    """Each path's ``sub-`` label. One that all share is a folder's above them, and no id."""
    labels = [bids_id(image) for image in images]
    return labels if len(set(labels)) > 1 else [None] * len(labels)


def path_parts(path: str) -> list[str]:
    """The folders and the file's name, without letter case or extension."""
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
    return [own - shared for own in words]


def _runs(part: str, piece: re.Pattern[str]) -> set[str]:
    """Every stretch of text from the start of one piece to the end of it or of a later one."""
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
