"""A set of subjects' images on one grid, streamed."""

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
from ..errors import InputError, listing
from ..filenames import split_frame
from ..summary import Summary, merge
from ..threads import ordered_map
from .accepted import ImageSource, ImagesSource
from .aliases import Given, without_aliases, without_companions
from .image_file import ImageFile
from .packages.bids import find_effect_maps
from .packages.feat_layout import is_feat, standard_cope
from .packages.sub_brick_selectors import is_mixed_bucket, refuse_bucket
from .paths import expand, one_volume, refuse_shorthand, some_files
from .placement import common_code, place_facts

Value = TypeVar("Value")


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
