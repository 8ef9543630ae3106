"""A set of surface maps: each subject's hemispheres, joined."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..domains.layout import Layout
from ..errors import InputError, listing, some_files
from ..filenames import split_frame, without_side
from ..summary import Summary, merge
from .surface_file import SurfaceFile
from .surfaces import open_surface

# What programs call the maps of a file when they know no better.
_COUNTER = re.compile(r"(|.*\b(?:map|column|array|frame|cope))[ _#-]*(\d{1,4})\)?", re.IGNORECASE)
_PADDED_ID = re.compile(r"0+[1-9]\d*")


@dataclass(frozen=True, eq=False)
class SurfaceMap:
    """One map, from the same place in the file of each hemisphere."""

    files: tuple[SurfaceFile, ...]
    index: int
    name: str


@dataclass(frozen=True, eq=False)
class SurfaceSet:
    """Maps that share a layout."""

    maps: list[SurfaceMap]
    layout: Layout
    facts: Summary = field(default_factory=Summary)

    @property
    def names(self) -> list[str]:
        return [one.name for one in self.maps]

    @property
    def first_file(self) -> SurfaceFile:
        return self.maps[0].files[0]

    def keeping(self, names: Sequence[str]) -> "SurfaceSet":
        wanted = set(names)
        return replace(self, maps=[one for one in self.maps if one.name in wanted])

    def rows(self) -> Iterator[np.ndarray]:
        """Each map's entries, holding one subject's files at a time."""
        held: dict[SurfaceFile, np.ndarray] = {}
        for one in self.maps:
            held = {file: held[file] if file in held else file.read() for file in one.files}
            yield np.concatenate([rows[one.index] for rows in held.values()])


@dataclass(frozen=True, eq=False)
class _Given:
    file: SurfaceFile
    frame: int | None

    @property
    def layout(self) -> Layout:
        return self.file.layout_of(self.frame)


def open_surfaces(items: Sequence[object], facts: Summary) -> SurfaceSet:
    """Check surface files from their headers, and pair the hemispheres."""
    given = [_opened(item, number) for number, item in enumerate(items, 1)]
    subjects = _paired(given)
    layouts = [_joined([one.layout for one in own]) for own in subjects]
    commonest = Counter(map(Layout.describe, layouts)).most_common(1)[0][0]
    layout = next(one for one in layouts if one.describe() == commonest)
    differences = {
        own[0].file.name: difference
        for own, other in zip(subjects, layouts, strict=True)
        if (difference := other.difference(layout))
    }
    if differences:
        raise InputError(
            f"{some_files(list(differences))}: not on the surface of the other maps "
            f"({next(iter(differences.values()))}). Resample all to one mesh and medial wall."
        )
    maps = [one for own in subjects for one in _maps_of(own, is_alone=len(subjects) == 1)]
    paths = list(dict.fromkeys(one.file.path for one in given if one.file.path))
    return SurfaceSet(maps, layout, merge(facts, {"inputs": {"surface_files": paths}}))


def _opened(item: object, number: int) -> _Given:
    frame = None
    if isinstance(item, str):
        item, frame = split_frame(item)
    file = open_surface(item, f"image {number}")
    if file.headers[0].is_time_point and file.n_volumes > 1 and frame is None:
        raise InputError(
            f"{file.name} is a time series. Fit each subject's first-level model, and give its "
            f"contrast maps. If its frames are subjects, list them: {file.name},1 and so on."
        )
    if frame is not None and not 0 <= frame < file.n_volumes:
        raise InputError(f"{file.name} has no map {frame + 1}. It has {file.n_volumes}.")
    return _Given(file, frame)


def _paired(given: list[_Given]) -> list[list[_Given]]:
    """The files of each subject, the left first."""
    sides = [_side(one.layout) for one in given]
    if not {"left", "right"} <= set(sides):
        return [[one] for one in given]
    subjects: dict[object, list[_Given]] = defaultdict(list)
    n_seen: Counter[object] = Counter()
    for one, side in zip(given, sides, strict=True):
        # Objects without files, and files that are repeated, are paired in their order.
        source = (side, one.file.path, one.frame)
        n_seen[source] += 1
        subject = (without_side(one.file.path), n_seen[source])
        subjects[None if len(given) == 2 else subject, one.frame].append(one)
    unpaired = [
        own[0].file.name
        for own in subjects.values()
        if sorted(str(_side(one.layout)) for one in own) != ["left", "right"]
    ]
    if unpaired:
        raise InputError(
            f"{some_files(unpaired)}: not one of a left and a right file. Give both hemispheres of "
            "every subject, once each, with names that differ only in hemi-L, lh. or .L."
        )
    return [sorted(own, key=lambda one: str(_side(one.layout))) for own in subjects.values()]


def _side(layout: Layout) -> str | None:
    """The hemisphere, of a file that holds just one."""
    return layout.structures[0].side if len(layout.structures) == 1 else None


def _joined(layouts: list[Layout]) -> Layout:
    if len(layouts) == 1:
        return layouts[0]
    if any(layout.brain_models for layout in layouts):
        raise InputError(
            "The hemispheres are in separate CIFTI files. Analyse each alone, or join each "
            "subject's with wb_command -cifti-merge-dense."
        )
    return replace(layouts[0], structures=tuple(layout.structures[0] for layout in layouts))


def _maps_of(own: list[_Given], is_alone: bool) -> list[SurfaceMap]:
    files = tuple(one.file for one in own)
    first, last = files[0], files[-1]
    frame = own[0].frame
    if frame is not None:
        return [SurfaceMap(files, frame, first.volume_name(frame))]
    if first.n_volumes != last.n_volumes or _identifiers(first) != _identifiers(last):
        raise InputError(
            f"{first.name} and {last.name} differ in the number or the names of their maps. Give "
            "both hemispheres the same subjects in the same order."
        )
    if first.n_volumes > 1 and not is_alone:
        named = f" ({listing(first.map_names)})" if any(first.map_names) else ""
        raise InputError(
            f"{first.name} holds {first.n_volumes} maps{named} and is one of several inputs. Give "
            f"one map for each subject, or pick one, as in {first.name},1."
        )
    # A design's rows can then be matched to the subjects by name.
    names = [f"{first.name}#{name}" for name in _identifiers(first)]
    names = names or [first.volume_name(index) for index in range(first.n_volumes)]
    return [SurfaceMap(files, index, name) for index, name in enumerate(names)]


def _identifiers(file: SurfaceFile) -> list[str]:
    """The maps' names, if they look like subjects' IDs."""
    names = [without_side(name) if os.sep in name else name for name in file.map_names]
    if len(names) < 2 or len(set(names)) < len(names) or not all(names):
        return []
    counters = list(filter(None, map(_COUNTER.fullmatch, names)))
    is_one_series = len(counters) == len(names) and len({one[1] for one in counters}) == 1
    if is_one_series and not _PADDED_ID.fullmatch(names[0]):
        numbers = [int(one[2]) for one in counters]
        if numbers[0] <= 1 and set(np.diff(numbers)) == {1}:
            return []
    return names
