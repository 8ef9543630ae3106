"""Check the subjects' images against a design, before their values are read.

By their headers and names, they must be effects of one kind and of one contrast, in which no person
counts twice. Where the design's rows go by position, their order must be sure.
"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import pandas as pd

from ..design.base import Contrast, Design
from ..doubts import Doubt
from ..errors import InputError, listing
from ..summary import Summary, merge
from ..utils.filenames import natural_order, split_frame
from . import hints
from .hints import BETA, EFFECT, NEVER_ZERO, SIG, SIGNED_STATISTICS, VARIANCE
from .image_set import AnyImageSet, VolumeSet
from .images import Listed, is_list_file
from .software import spm
from .types import ImageSource

_UNMARKED = "unmarked"

_WORD = re.compile(r"sub-[a-z0-9]+|[a-z0-9]+|(?<![a-z0-9])-(?=[a-z])|[<>]")
#: An id as BIDS and the HCP write it.
_PERSON = re.compile(r"sub-.+|\d{6,}")
_FEWEST_NAMES = 3
_FEWEST_PEOPLE = 4
# A word of the paths that this share of the images has names a condition or a group.
_COMMON = 0.25


def check_contents(images: AnyImageSet, design: Design) -> list[Summary]:
    """Doubt, for each contrast, images that are not all effects of one kind."""
    found = {file: hints.find_hints(file) for file in {image.file for image in images.images}}
    by_kind: dict[str, list[str]] = defaultdict(list)
    for image in images.images:
        # Loosely used, "sig" may be a stop signal.
        telling = [hint for hint in found[image.file][image.index] if hint.sure or hint.kind != SIG]
        kinds = [hint.kind for hint in telling if hint.kind not in hints.VAGUE_INTENTS]
        # A map that is derived from an effect often keeps part of the effect's name or header.
        derived = [kind for kind in kinds if kind not in (EFFECT, BETA)]
        by_kind[(derived or kinds or [_UNMARKED])[0]].append(image.name)
    of_all = merge(_check_map_names(images, design), _check_mixture(by_kind))
    if len(by_kind) > 1:
        return [of_all for _ in design.contrasts]
    (kind,) = by_kind
    return [merge(of_all, _check_kind(kind, design, contrast)) for contrast in design.contrasts]


def _check_mixture(by_kind: dict[str, list[str]]) -> Summary:
    marked = by_kind.keys() - {_UNMARKED}
    if len(by_kind) == 1 or (len(marked) < 2 and marked <= {EFFECT, BETA}):
        return {}
    counts = "; ".join(
        f"{len(names)} {kind} ({listing(names, 3)})" for kind, names in by_kind.items()
    )
    message = (
        f"By their headers and names, the images are of different kinds: {counts}. Give only the "
        "effect (con, cope) images: narrow the pattern or list."
    )
    # A variance for each effect is the mark of a pattern that caught both.
    if VARIANCE in by_kind and len(by_kind[VARIANCE]) == len(by_kind.get(EFFECT, ())):
        raise InputError(message)
    return Doubt.MIXED_MAPS.raised(message)


def _check_kind(kind: str, design: Design, contrast: Contrast) -> Summary:
    if kind not in (*SIGNED_STATISTICS, *NEVER_ZERO):
        return {}
    start = f"By their headers or names, all the images ({listing(design.images, 3)}) are {kind}"
    fix = "Give the con, cope or effect images."
    tests_a_mean = design.tests_a_mean(contrast)
    if kind in NEVER_ZERO and tests_a_mean:
        return Doubt.NOT_EFFECTS.raised(
            f"{start} maps, whose mean is not 0 even where there is no effect, and the contrast "
            f"{contrast.name} tests a mean. {fix}"
        )
    if kind in SIGNED_STATISTICS and not tests_a_mean and _compares_people(design, contrast):
        return Doubt.NOT_EFFECTS.raised(
            f"{start} statistic maps, so the contrast {contrast.name} would take a shorter or "
            f"noisier scan for a smaller effect. {fix}"
        )
    return {"warnings": [f"{start} maps. The test is about those statistics, not the effects."]}


def _compares_people(design: Design, contrast: Contrast) -> bool:
    estimators = design.estimators_of(contrast)
    by_person = [np.bincount(design.subject_of_image, row) for row in estimators]
    return bool(np.abs(by_person).max() > 1e-6 * np.abs(estimators).max())


@dataclass(frozen=True)
class _NamedMap:
    image: str
    name: str
    words: tuple[str, ...]
    path_words: frozenset[str]
    is_picked: bool


def _check_map_names(images: AnyImageSet, design: Design) -> Summary:
    """Doubt maps whose own names show another contrast, or a person who counts twice."""
    maps = []
    for image in images.images:
        file = image.file
        header = (file.sub_bricks or file.headers)[image.index]
        name = header.name or spm.first_level_contrast(file.description)
        path_words = frozenset(_words(file.path))
        maps.append(_NamedMap(image.name, name, _words(name), path_words, image.is_picked))
    if len(maps) < _FEWEST_NAMES or not any(one.name for one in maps):
        return {}
    is_one_stack = len({one.path_words for one in maps}) == 1
    people = _people(maps, is_one_stack)
    knows_people = design.block_of_image.max() + 1 < len(maps)
    doubts = {} if knows_people else _repeated_people(maps, people)
    are_volumes = isinstance(images, VolumeSet)
    if not is_one_stack:
        return merge(doubts, _odd_contrasts(maps, design, are_volumes))
    # A stack's names are ids, and may show a contrast after those. People who repeat have several.
    if not all(map(_PERSON.fullmatch, people)) or len(set(people)) < len(maps):
        return doubts
    after_ids = [
        replace(one, words=one.words[one.words.index(person) + 1 :])
        for one, person in zip(maps, people, strict=True)
    ]
    return _odd_contrasts(after_ids, design, are_volumes)


def _words(text: str) -> tuple[str, ...]:
    return tuple(_WORD.findall(text.casefold()))


def _first_id(words: list[str]) -> str:
    return next((word for word in words if _PERSON.fullmatch(word)), "")


def _people(maps: list[_NamedMap], is_one_stack: bool) -> list[str]:
    """Read each map's person from its name; empty if the names show none."""
    shared = set.intersection(*(set(one.words) for one in maps))
    own = [[word for word in one.words if word not in shared] for one in maps]
    people = list(map(_first_id, own))
    if all(people) or not is_one_stack:
        return people
    are_numbered = all(any(word[-1].isdigit() for word in words) for words in own)
    if are_numbered and len(set(map(tuple, own))) >= _FEWEST_PEOPLE:
        return [" ".join(words) for words in own]
    # One person's file of contrasts has their id in every name.
    owner = _first_id(sorted(shared))
    return [owner if all(own) and not are_numbered else ""] * len(maps)


def _repeated_people(maps: list[_NamedMap], people: list[str]) -> Summary:
    repeated = [person for person, count in Counter(people).items() if person and count > 1]
    if not repeated:
        return {}
    theirs = [one for one, person in zip(maps, people, strict=True) if person == repeated[0]]
    examples = (f"{one.image} ({one.name})" for one in theirs)
    return Doubt.REPEATED_PEOPLE.raised(
        f"By their names, several maps are of one person ({listing(repeated, 3)}), but they count "
        f"as different people, which makes p-values too small: {listing(examples, 2)}. Give one "
        "map for each, or name the people in a column of --design, with --subject."
    )


def _odd_contrasts(maps: list[_NamedMap], design: Design, are_volumes: bool) -> Summary:
    """Compare the names of maps that were taken from like places, less what marks their person."""
    n_paths_with = Counter(word for one in maps for word in one.path_words)
    common = {word for word, count in n_paths_with.items() if count >= _COMMON * len(maps)}
    n_names_with = Counter(word for one in maps for word in set(one.words))
    unique = [word for word, count in n_names_with.items() if count == 1]
    unique_ids = {word for word in unique if re.search(r"\d|sub-", word)}
    alike: dict[object, list[_NamedMap]] = defaultdict(list)
    for one in maps:
        alike[one.path_words & common, one.is_picked and one.image.rpartition(",")[2]].append(one)

    def contrast(one: _NamedMap) -> tuple[str, ...]:
        in_own_path = one.path_words - common
        return tuple(w for w in one.words if w not in unique_ids and w not in in_own_path)

    for group in alike.values():
        named = [one for one in group if one.name]
        counts = Counter(map(contrast, named))
        if len(counts) < 2:
            continue
        ((usual, n_usual),) = counts.most_common(1)
        # A surface file's only map may be named for its group. SPM and AFNI name the contrast.
        least_share = 0.5 if group[0].is_picked or are_volumes else 0.8
        odd = {one.image: one.name for one in named if contrast(one) != usual}
        is_odd = np.array([one.image in odd for one in maps], float)
        # If the design sets them apart, they are not pooled.
        if n_usual >= max(2, least_share * len(named)) and not design.model.spans(is_odd):
            example = next(one.name for one in named if one.image not in odd)
            others = listing((f"{image} ({name})" for image, name in odd.items()), 3)
            return Doubt.MIXED_MAPS.raised(
                f"By their names, the maps are of different contrasts: {n_usual} are like "
                f"{example!r}, but not {others}. Check those, or pick each map by its name."
            )
    return {}


def check_order(given: list[ImageSource], images: list[str], design: Design) -> Summary:
    """Doubt an order that came from sorting. ``images`` are what was ``given``, spelled out."""
    files = list(dict.fromkeys(split_frame(image)[0] for image in images))
    is_one_file = len({file.partition(".gii#")[0].partition(".nii#")[0] for file in files}) == 1
    paths = [item for item in given if isinstance(item, str | os.PathLike)]
    is_listed = all(isinstance(path, Listed) or is_list_file(os.fspath(path)) for path in paths)
    if is_one_file or (paths and is_listed) or not all(map(os.path.isabs, images)):
        return {}
    # No shell puts 2 before 10, so whoever names the files in that order means it.
    is_meant = len(given) >= len(images) and files == _each_sorted(_patterns(files), natural_order)
    rows = design.matrix.set_axis([split_frame(image)[0] for image in design.images])
    if design.block_of_image.max() + 1 < len(rows):
        rows["who belongs together"] = design.block_of_image
    reason = (not is_meant and _sorting_doubt(files, rows)) or _folder_doubt(files, rows)
    if not reason:
        return {}
    return Doubt.ROW_ORDER.raised(
        f"{design.positional}: rows go by position, but the images' order is in doubt: {reason}. "
        "List the images in the rows' order in a .txt file and give that, or add a participant_id."
    )


def _patterns(files: list[str]) -> list[list[str]]:
    """Split the files by pattern. Each, as in "patients/* controls/*", is sorted on its own."""
    return [list(run) for _, run in groupby(files, _without_numbers)]


def _sorting_doubt(files: list[str], rows: pd.DataFrame) -> str | None:
    """Say if the files are sorted, and another usual sort would give some another row."""
    # An image that was left out has no row here, and so is unlike every other.
    row_of = {file: file for file in files}
    row_of.update(zip(rows.index, map(repr, rows.values.tolist()), strict=True))
    root = os.path.commonpath(files)
    for groups in ([files], _patterns(files)):
        natural = _each_sorted(groups, natural_order)
        shells = [_each_sorted(groups, str), _each_sorted(groups, _dictionary_order)]
        if files not in (natural, *shells):
            continue
        for other in (natural, *shells):
            for row, (used, rival) in enumerate(zip(files, other, strict=True), 1):
                if row_of[used] != row_of[rival]:
                    return (
                        "a shell and a quoted pattern can sort these names differently, so that "
                        f"row {row} went to {os.path.relpath(used, root)} and could be meant for "
                        f"{os.path.relpath(rival, root)}"
                    )
    return None


def _folder_doubt(files: list[str], rows: pd.DataFrame) -> str | None:
    """Say if sorting by folder has broken up one series of numbered names."""
    # A design whose groups are the folders is in their order.
    if ((rows.groupby(os.path.dirname).nunique().max() == 1) & (rows.nunique() > 1)).any():
        return None
    names = [os.path.basename(file) for file in files]
    folders = list(dict.fromkeys(map(os.path.dirname, files)))
    one_series = len(set(names)) == len(names) and len(set(map(_without_numbers, names))) == 1
    grouped = 1 < len(folders) <= len(files) / 2 and files == sorted(files, key=natural_order)
    if not (one_series and grouped) or names == sorted(names, key=natural_order):
        return None
    return (
        f"they come folder by folder ({listing(map(os.path.basename, folders), most=3)}), not in "
        "the order of the numbers in their names"
    )


def _each_sorted(groups: list[list[str]], key: Callable[[str], str | list[str | int]]) -> list[str]:
    return [file for group in groups for file in sorted(group, key=key)]


def _without_numbers(path: str) -> str:
    return re.sub(r"\d+", "0", path)


def _dictionary_order(path: str) -> str:
    """Return a key that sorts as a shell does in many locales: blind to case and punctuation."""
    return re.sub(r"[\W_]", "", path).casefold()
