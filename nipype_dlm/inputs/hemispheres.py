"""Pair the left and the right hemisphere of each subject's surface map."""

import os
import re
from collections import Counter, defaultdict
from dataclasses import replace
from statistics import mode

import numpy as np

from ..domains.layout import Layout
from ..doubts import Doubt
from ..errors import InputError, some_files
from ..summary import Summary, merge
from ..utils.filenames import HEMISPHERE_TAGS, folders_of, side_in, without_side
from .image_set import GivenFile, InputImage, SurfaceSet
from .input_file import SurfaceFile

#: One subject's file or files, the left hemisphere first.
_Hemispheres = list[GivenFile[SurfaceFile]]

# What programs call the maps of a file when they know no better.
_COUNTER = re.compile(r"(|.*\b(?:map|column|array|frame|cope))[ _#-]*(\d{1,4})\)?", re.IGNORECASE)
# One run's time series, as BIDS and the HCP name it.
_RUN_NAME = re.compile(
    r"_bold\.|_timeseries\.|(^|[_.-])run([_.-]|\d)|(^|_)sub-|rfMRI|_(Atlas|LR|RL|AP|PA)[_.]"
)
_PADDED_ID = re.compile(r"0+[1-9]\d*")


def join_hemispheres(inputs: list[GivenFile[SurfaceFile]], summary: Summary) -> SurfaceSet:
    """Make a set of surface files, which must all lie on the same vertices."""
    hemispheres_by_subject = _pair_hemispheres(inputs)
    layouts = [_join_layouts(hemispheres) for hemispheres in hemispheres_by_subject]
    descriptions = [layout.describe() for layout in layouts]
    reference = layouts[descriptions.index(mode(descriptions))]
    differences = {
        hemispheres[0].file.name: difference
        for hemispheres, layout in zip(hemispheres_by_subject, layouts, strict=True)
        if (difference := layout.difference(reference))
    }
    if differences:
        raise InputError(
            f"{some_files(list(differences))}: not on the surface of the other maps "
            f"({next(iter(differences.values()))}). Resample all to one mesh and medial wall."
        )
    is_alone = len(hemispheres_by_subject) == 1
    images = [image for pair in hemispheres_by_subject for image in _list_maps(pair, is_alone)]
    paths = list(dict.fromkeys(given.file.path for given in inputs if given.file.path))
    doubts = merge(_contradicting_folders(inputs), _unnamed_sides(inputs))
    summary = merge(summary, {"inputs": {"surface_files": paths}}, doubts)
    return SurfaceSet(images, summary, reference)


def check_time_series(inputs: list[GivenFile[SurfaceFile]]) -> Summary:
    """Refuse time series. One dtseries alone may hold subjects, as the HCP merges them."""
    for given in inputs:
        file = given.file
        is_series = file.headers[-1].is_time_point and len(file.map_indices) > 1
        if not is_series or given.frame is not None:
            continue
        is_a_run = _RUN_NAME.search(os.path.basename(file.path))
        if len(inputs) > 1 or is_a_run or not file.layout.brain_models:
            raise InputError(
                f"{file.name} is a time series. Fit each subject's first-level model, and give its "
                f"contrast maps. If its frames are subjects, pick them all: '{file.name}[0..$]'."
            )
        note = (
            f"The {file.n_volumes} frames of {file.name} are taken to be subjects' maps. If they "
            "are one person's time series, the p-values mean nothing."
        )
        return {"notes": [note]}
    return {}


def _contradicting_folders(inputs: list[GivenFile[SurfaceFile]]) -> Summary:
    """Doubt files under a folder that is named for the other side, and holds none of that."""
    sides_under: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for given in inputs:
        folders = tuple(folders_of(given.file.path))
        for level in range(len(folders)) if _side(given) else []:
            sides_under[folders[level:]].setdefault(_side(given), given.file.name)
    for (folder, *_), files in sides_under.items():
        named = side_in(folder, HEMISPHERE_TAGS)
        if named and named not in files:
            ((side, name),) = files.items()
            return Doubt.HEMISPHERES.raised(
                f"{name} is taken as the {side} hemisphere, but its folder {folder} says {named}. "
                "Check which side it is, and rename whichever is wrong."
            )
    return {}


def _unnamed_sides(inputs: list[GivenFile[SurfaceFile]]) -> Summary:
    """Doubt files of no known side that come in pairs whose paths differ only as l and r do."""
    if any(_side(given) or given.file.layout.brain_models for given in inputs):
        return {}
    paths = {given.file.path.lower(): given.file.name for given in inputs}
    pairs = []
    for path, name in paths.items():
        for left in re.finditer("l(eft)?", path):
            other = path[: left.start()] + ("right" if left[1] else "r") + path[left.end() :]
            if other in paths:
                pairs.append(f"{name} and {paths[other]}")
    if len(pairs) <= len(paths) / 4:
        return {}
    return Doubt.HEMISPHERES.raised(
        f"{pairs[0]} look like left and right hemispheres, but are taken as maps of one surface. "
        "If they are hemispheres, put hemi-L and hemi-R in the files' names."
    )


def _pair_hemispheres(inputs: list[GivenFile[SurfaceFile]]) -> list[_Hemispheres]:
    if not {"left", "right"} <= set(map(_side, inputs)):
        return [[given] for given in inputs]
    subjects: dict[object, _Hemispheres] = defaultdict(list)
    n_seen: Counter[object] = Counter()
    for given in inputs:
        # Objects without files, and files that are repeated, are paired in their order.
        source = (_side(given), given.file.path, given.frame)
        n_seen[source] += 1
        subject = (without_side(given.file.path), n_seen[source])
        subjects[None if len(inputs) == 2 else subject, given.frame].append(given)
    pairs = [sorted(hemispheres, key=_side) for hemispheres in subjects.values()]
    unpaired = [pair[0].file.name for pair in pairs if list(map(_side, pair)) != ["left", "right"]]
    if unpaired:
        raise InputError(
            f"{some_files(unpaired)}: not one of a left and a right file. Give both hemispheres of "
            "every subject, once each, with names that differ only in hemi-L, lh. or .L. If "
            "left and right name groups, put the hemisphere in the files' names."
        )
    return pairs


def _side(given: GivenFile[SurfaceFile]) -> str:
    """Return the hemisphere of a file that holds just one, or else an empty text."""
    first, *others = given.file.layout_of(given.frame).structures
    return "" if others else first.side or ""


def _join_layouts(hemispheres: _Hemispheres) -> Layout:
    layouts = [given.file.layout_of(given.frame) for given in hemispheres]
    if len(layouts) == 1:
        return layouts[0]
    if any(layout.brain_models for layout in layouts):
        raise InputError(
            "The hemispheres are in separate CIFTI files. Analyse each alone, or join each "
            "subject's with wb_command -cifti-merge-dense."
        )
    return replace(layouts[0], structures=tuple(layout.structures[0] for layout in layouts))


def _list_maps(hemispheres: _Hemispheres, is_alone: bool) -> list[InputImage[SurfaceFile]]:
    files = tuple(given.file for given in hemispheres)
    first, last = files[0], files[-1]
    frame = hemispheres[0].frame
    if frame is not None:
        return [InputImage(first.volume_name(frame), files, frame, is_picked=True)]
    if first.map_indices != last.map_indices or _subject_ids(first) != _subject_ids(last):
        raise InputError(
            f"{first.name} and {last.name} differ in the number or the names of their maps. Give "
            "both hemispheres the same subjects in the same order."
        )
    indices = hemispheres[0].indices(is_alone)
    # A design's rows can then be matched to the subjects by name.
    names = [f"{first.name}#{name}" for name in _subject_ids(first)]
    names = names or [first.volume_name(index) for index in indices]
    return [InputImage(name, files, index) for index, name in zip(indices, names, strict=True)]


def _subject_ids(file: SurfaceFile) -> list[str]:
    """Return the maps' names, if they look like subjects' IDs."""
    names = [file.headers[index].name for index in file.map_indices]
    names = [without_side(name) if os.sep in name else name for name in names]
    if len(names) < 2 or len(set(names)) < len(names) or not all(names):
        return []
    counters = list(filter(None, map(_COUNTER.fullmatch, names)))
    is_one_series = len(counters) == len(names) and len({match[1] for match in counters}) == 1
    if is_one_series and not _PADDED_ID.fullmatch(names[0]):
        numbers = [int(match[2]) for match in counters]
        if numbers[0] <= 1 and set(np.diff(numbers)) == {1}:
            return []
    return names
