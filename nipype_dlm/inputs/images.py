"""Open a set of images, be they volumes or surface maps, and check them from their headers."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from typing import TypeVar

import numpy as np
import pandas as pd
from nibabel.filebasedimages import FileBasedImage

from ..domains.grid import Grid
from ..domains.layout import MGH
from ..errors import InputError, listing, some_files
from ..filenames import SIDECAR_SUFFIXES, image_stem, split_frame
from ..summary import Summary, merge
from ..threads import ordered_map
from .hemispheres import SurfaceSet, open_surfaces
from .paths import expand, one_volume, refuse_shorthand
from .software.afni import is_mixed_bucket, refuse_bucket
from .software.bids import find_effect_maps
from .software.fsl import is_feat, standard_cope
from .surfaces import is_surface, open_surface
from .types import ImageSource, ImagesSource
from .volumes import ImageFile, common_code, place_facts

# The endings that add nothing to a dataset's file with one of some other endings.
_IMPLIED_BY = {
    ".hdr": (".img", ".img.gz"),
    ".hdr.gz": (".img", ".img.gz"),
    ".brik": (".head",),
    ".brik.gz": (".head", ".brik"),
    ".brik.bz2": (".head", ".brik"),
}

Value = TypeVar("Value")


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


@dataclass(frozen=True, eq=False)
class Volume:
    """One 3D volume of a file."""

    file: ImageFile
    index: int

    @property
    def name(self) -> str:
        return self.file.volume_name(self.index)


@dataclass(frozen=True, eq=False)
class ImageSet:
    """Volumes whose headers have been checked, and the grid that most of them share."""

    volumes: list[Volume]
    grid: Grid
    facts: Summary = field(default_factory=Summary)

    @property
    def names(self) -> list[str]:
        return [volume.name for volume in self.volumes]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*{volume.file.dtype for volume in self.volumes})

    def keeping(self, names: Sequence[str]) -> "ImageSet":
        """Only the volumes of these names, in their present order."""
        wanted = set(names)
        return replace(self, volumes=[volume for volume in self.volumes if volume.name in wanted])

    def map(
        self, function: Callable[[Volume, np.ndarray], Value], n_threads: int | None
    ) -> Iterator[Value]:
        """Apply a function to each volume's values, in order, holding only a few at a time."""
        return ordered_map(lambda job: function(job[0], job[1]()), self._jobs(), n_threads)

    def _jobs(self) -> Iterator[tuple[Volume, Callable[[], np.ndarray]]]:
        """Each volume, and the call that gives its values."""
        for file, group in groupby(self.volumes, lambda volume: volume.file):
            volumes = list(group)
            if len(volumes) == 1:
                yield volumes[0], partial(file.read, volumes[0].index)
                continue
            # A compressed stack can only be read from front to back, so threads cannot share it.
            stream = file.read_each([volume.index for volume in volumes])
            for volume, values in zip(volumes, stream, strict=True):
                yield volume, partial(np.asarray, values)


def as_list(images: ImagesSource) -> list[ImageSource]:
    """One item or many, as a list."""
    if isinstance(images, pd.DataFrame | np.ndarray) and images.ndim > 1:
        raise InputError("Give the images as paths or nibabel images, not as an array or a table.")
    is_one = isinstance(images, str) or hasattr(images, "dataobj")
    if isinstance(images, Iterable) and not is_one:
        return list(images)
    return [images]


def resolve(
    images: ImagesSource, select: Mapping[str, str] | None = None, prefer_surfaces: bool = False
) -> tuple[list[str | FileBasedImage], Summary]:
    """Paths and image objects, with folders, globs and lists spelled out."""
    items: list[str | FileBasedImage] = []
    warnings: list[str] = []
    folders = 0
    for item in as_list(images):
        if not isinstance(item, str | os.PathLike):
            items.append(item)
            continue
        for name in expand(os.fspath(item)):
            if is_feat(name):
                items.append(standard_cope(name, (select or {}).get("contrast")))
                folders += 1
            elif os.path.isdir(name):
                paths, absent = find_effect_maps(name, select or {}, prefer_surfaces)
                items += paths
                warnings += absent
                folders += 1
            else:
                items.append(name)
    if select and not folders:
        raise InputError(
            f"The choice of {listing(select)} applies to a BIDS derivatives folder, but the images "
            "were named directly. Leave it out, or give the folder."
        )
    items, notes = without_companions(items)
    return items, {"warnings": warnings, "notes": notes}


def open_volume(source: ImageSource, role: str, unnamed: str = "") -> tuple[ImageFile, np.ndarray]:
    """A single 3D image and its values. One without a file goes by ``unnamed``, or its role."""
    frame = None
    if isinstance(source, str | os.PathLike):
        source, frame = _located(one_volume(os.fspath(source)))
    file = ImageFile(source, unnamed or role)
    if frame is None:
        refuse_bucket(file)
        return file, file.read_single(role)
    return file, file.read(_checked(frame, file))


def open_images(
    images: ImagesSource, *, select: Mapping[str, str] | None = None, resample: bool = False
) -> ImageSet:
    """Check a set of images from their headers."""
    return open_volumes(*resolve(images, select), resample)


def open_volumes(items: list[str | FileBasedImage], facts: Summary, resample: bool) -> ImageSet:
    """The same, for what :func:`resolve` gave."""
    if not items:
        raise InputError("No images were given. Check the list or the pattern.")
    given, alias_facts = without_aliases(_open_each(items))
    volumes = _volumes_of(given)
    grid, strays = _common_grid(volumes)
    if strays and not resample:
        raise InputError(
            f"{some_files([v.name for v in strays])}: not on the grid of the other images "
            f"({strays[0].file.grid.difference(grid)}). If all are in one space, use --resample."
        )
    if strays:
        facts["warnings"].append(
            f"{some_files([v.name for v in strays])}: resampled to the grid of the other images. "
            "Interpolation smooths, and the method assumes one smoothness for all."
        )
    distinct = list(dict.fromkeys(volume.file for volume in volumes))
    grid = replace(grid, code=common_code(distinct))
    return ImageSet(volumes, grid, merge(facts, alias_facts, place_facts(*distinct)))


def _open_each(items: list[str | FileBasedImage]) -> list[Given]:
    """Read the headers, once for a file of which several volumes are picked."""
    files: dict[str, ImageFile] = {}
    given: list[Given] = []
    for number, item in enumerate(items, 1):
        if isinstance(item, str):
            path, frame = _located(item)
            files[path] = files.get(path) or ImageFile(path)
            if frame is not None:
                _checked(frame, files[path])
            given.append(Given(item, files[path], frame))
        else:
            given.append(Given(None, ImageFile(item, f"image {number}"), None))
    return given


def _volumes_of(given: list[Given]) -> list[Volume]:
    volumes: list[Volume] = []
    for entry in given:
        file = entry.file
        frame = entry.frame
        if frame is None and (len(given) > 1 or is_mixed_bucket(file)):
            refuse_bucket(file)
        if frame is None and file.n_volumes > 1 and len(given) > 1:
            raise InputError(
                f"{file.name} holds {file.n_volumes} volumes and is one of several inputs. Give 3D "
                f"images or a single 4D stack, or pick a volume, as in {file.name},1."
            )
        indices = range(file.n_volumes) if frame is None else [frame]
        volumes += [Volume(file, index) for index in indices]
    return volumes


def _located(name: str) -> tuple[str, int | None]:
    path, frame = split_frame(name)
    if not os.path.exists(path):
        refuse_shorthand(name)
    return path, frame


def _checked(frame: int, file: ImageFile) -> int:
    if not 0 <= frame < file.n_volumes:
        raise InputError(
            f"{file.name} has no volume {frame + 1}. Its volumes run from 1 to {file.n_volumes}."
        )
    return frame


def _common_grid(volumes: list[Volume]) -> tuple[Grid, list[Volume]]:
    """The grid that most volumes share, and the volumes that are not on it."""
    groups: list[list[Volume]] = []
    for volume in volumes:
        for group in groups:
            if group[0].file.grid.matches(volume.file.grid):
                group.append(volume)
                break
        else:
            groups.append([volume])
    largest = max(groups, key=len)
    strays = [volume for group in groups if group is not largest for volume in group]
    return largest[0].file.grid, strays


def open_any_images(
    images: ImagesSource, select: Mapping[str, str], resample: bool, has_mesh: bool
) -> ImageSet | SurfaceSet:
    """A mesh says which are meant, of a BIDS folder that has both kinds."""
    items, facts = resolve(images, select, prefer_surfaces=has_mesh)
    if are_surfaces(items):
        return open_surfaces(items, facts)
    refuse_mesh(items, has_mesh)
    return open_volumes(items, facts, resample)


def are_surfaces(items: Sequence[object]) -> bool:
    kinds = [is_surface(item) for item in items]
    if any(kinds) and not all(kinds):
        _refuse_unreadable([item for item, kind in zip(items, kinds, strict=True) if not kind])
        names = [item if isinstance(item, str) else f"image {n}" for n, item in enumerate(items, 1)]
        surfaces = listing([name for name, kind in zip(names, kinds, strict=True) if kind], 2)
        others = listing([name for name, kind in zip(names, kinds, strict=True) if not kind], 2)
        raise InputError(
            f"Surface maps ({surfaces}) are mixed with volumes or other files ({others}). Give one "
            "kind; only CIFTI holds both."
        )
    return any(kinds)


def _refuse_unreadable(items: Sequence[object]) -> None:
    """FreeSurfer's files are told from volumes by their content, which a damaged one lacks."""
    for item in items:
        if isinstance(item, str | os.PathLike):
            path = split_frame(os.path.expanduser(item))[0]
            if path.lower().endswith(MGH) or not os.path.exists(path) or not os.path.getsize(path):
                open_surface(path)


def refuse_mesh(items: Sequence[object], has_mesh: bool) -> None:
    if has_mesh:
        _refuse_unreadable(items)
        raise InputError(
            "--mesh is for surface data, but these images are volumes. Leave it out, or project "
            "them first (nilearn's SurfaceImage.from_volume)."
        )
