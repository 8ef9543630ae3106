"""One dataset that is given by several names counts once."""

import os
from dataclasses import dataclass

import numpy as np
from nibabel.filebasedimages import FileBasedImage

from ..filenames import SIDECAR_SUFFIXES, image_stem, split_frame
from ..summary import Summary
from .image_file import ImageFile
from .paths import some_files

# The endings that add nothing to a dataset's file with one of some other endings.
_IMPLIED_BY = {
    ".hdr": (".img", ".img.gz"),
    ".hdr.gz": (".img", ".img.gz"),
    ".brik": (".head",),
    ".brik.gz": (".head", ".brik"),
    ".brik.bz2": (".head", ".brik"),
}


@dataclass(frozen=True, eq=False)
class Given:
    """A file, the name it was given by (none for an object), and the volume that this picks."""

    name: str | None
    file: ImageFile
    frame: int | None


def without_companions(
    items: list[str | FileBasedImage],
) -> tuple[list[str | FileBasedImage], list[str]]:
    """Leave out second halves and sidecars, which a pattern such as con_* catches. With notes."""
    images = {_parts(item) for item in items if isinstance(item, str)}
    stems = {stem for stem, ending, _ in images if ending}

    def is_companion(name: str) -> bool:
        path, suffix = os.path.splitext(split_frame(name)[0])
        # Any other .mat may be a design, which must not be passed over.
        if suffix.lower() in SIDECAR_SUFFIXES:
            return _parts(path)[0] in stems
        stem, ending, frame = _parts(name)
        return any((stem, other, frame) in images for other in _IMPLIED_BY.get(ending, ()))

    extras = [item for item in items if isinstance(item, str) and is_companion(item)]
    if not extras:
        return items, []
    dropped = set(extras)
    kept = [item for item in items if not (isinstance(item, str) and item in dropped)]
    return kept, [f"{some_files(extras)}: part of an image already given, so not counted again."]


def without_aliases(given: list[Given]) -> tuple[list[Given], Summary]:
    """Leave out links to, other spellings of, and compressed copies of an earlier file.

    The very same name twice is kept, since a design may have a row for each. Reading warns of it.
    """
    first_by_place: dict[tuple[str, int | None], Given] = {}
    first_by_stem: dict[tuple[str, int | None], Given] = {}
    kept: list[Given] = []
    respelled = []  # The same file, by another path or with another ending.
    renamed = []  # The same file under another name: a link that may be a mistake.
    rivals = []  # Different data, under names that differ only in their ending.
    for entry in given:
        if entry.name is None:
            kept.append(entry)
            continue
        frame = entry.frame if entry.file.n_volumes > 1 else None
        stem = image_stem(entry.file.path)
        first = first_by_place.setdefault((os.path.realpath(entry.file.path), frame), entry)
        namesake = first_by_stem.setdefault((stem, frame), entry)
        if first is entry and namesake is not entry:
            if _same_data(entry.file, namesake.file):
                first = namesake
            else:
                rivals.append(f"{entry.name} beside {namesake.name}")
        if first.name == entry.name:
            kept.append(entry)
        elif os.path.basename(image_stem(first.file.path)) == os.path.basename(stem):
            respelled.append(entry.name)
        else:
            renamed.append(f"{entry.name} (the same as {first.name})")
    return kept, _alias_facts(respelled, renamed, rivals)


def _alias_facts(respelled: list[str], renamed: list[str], rivals: list[str]) -> Summary:
    facts: Summary = {"notes": [], "warnings": []}
    repeated = "another name for an image already given, so not counted again."
    if respelled:
        facts["notes"].append(f"{some_files(respelled)}: {repeated}")
    if renamed:
        facts["warnings"].append(f"{some_files(renamed)}: {repeated} Check the links.")
    if rivals:
        facts["warnings"].append(
            f"{some_files(rivals)}: the names differ only in their ending, but the data differ, "
            "so both count. If one is an older version, leave it out."
        )
    return facts


def _parts(name: str) -> tuple[str, str, int | None]:
    """The absolute path less its ending, that ending, and the volume."""
    path, frame = split_frame(name)
    stem = image_stem(path)
    return os.path.abspath(stem), path[len(stem) :].lower(), frame


def _same_data(one: ImageFile, other: ImageFile) -> bool:
    if one.n_volumes != other.n_volumes or not one.grid.matches(other.grid):
        return False
    indices = range(one.n_volumes)
    pairs = zip(one.read_each(indices), other.read_each(indices), strict=True)
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)
