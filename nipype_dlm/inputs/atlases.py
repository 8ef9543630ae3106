"""Name the region of each peak, from an atlas of voxels or of vertices."""

import glob
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine

from ..domains.lattice import INDEX_COLUMNS
from ..domains.layout import Layout
from ..errors import InputError, listing
from ..filenames import HEMISPHERE_TAGS, SIDE_WORDS, side_in
from ..inference.peak_table import COORDINATES, with_columns
from ..summary import Summary, merge
from .images import list_files, open_volume
from .label_lists import name_values
from .surface_labels import StructureLabels, SurfaceLabels
from .surfaces import is_surface
from .types import AtlasLabels, ImageSource, ImagesSource
from .volumes import describe_headers

UNLABELLED = "unlabelled"

#: By structure, the vertices of its mesh, or 0 for CIFTI's voxels. Empty for a volume.
MeshSizes = Mapping[str, int]


@dataclass(frozen=True, eq=False)
class VolumeAtlas:
    """An image of whole numbers, and their names."""

    values: np.ndarray
    affine: np.ndarray
    names: dict[int, str]
    summary: Summary

    def check(self, layout: Layout | None) -> None:
        """Accept any data, since peaks are looked up by their coordinates."""

    def add_regions(self, peaks: pd.DataFrame, sizes: MeshSizes) -> tuple[pd.DataFrame, Summary]:
        """Name each peak by the atlas voxel nearest to it, whatever the atlas's grid."""
        places = peaks[COORDINATES].to_numpy(float)
        voxels = np.rint(apply_affine(np.linalg.inv(self.affine), places)).astype(int)
        inside = ((voxels >= 0) & (voxels < self.values.shape)).all(axis=1)
        numbers = np.zeros(len(peaks), int)
        numbers[inside] = self.values[tuple(voxels[inside].T)]
        summary = self.summary
        if len(peaks) and not numbers.any():
            warning = "No peak lies in a region of the atlas. Is it in the data's space?"
            summary = merge(summary, {"warnings": [warning]})
        if "structure" in peaks:
            note = "Regions go by coordinates, so the mesh must be in the atlas's space."
            summary = merge(summary, {"notes": [note]})
        regions = [self.names.get(number, UNLABELLED) for number in numbers]
        return with_columns(peaks, region=regions), summary


@dataclass(frozen=True, eq=False)
class SurfaceAtlas:
    """A value and a name for each vertex or, in CIFTI, voxel."""

    labels: SurfaceLabels

    def check(self, layout: Layout | None) -> None:
        """Refuse an atlas that does not fit the data's surfaces. A volume has no ``layout``."""
        parts = self._parts_by_structure(layout.mesh_sizes if layout else {})
        for part in (part for found in parts.values() for part in found):
            if layout and not part.has_voxels_of(layout):
                raise _other_voxels(part)

    def add_regions(self, peaks: pd.DataFrame, sizes: MeshSizes) -> tuple[pd.DataFrame, Summary]:
        """Name each peak by its own vertex or voxel."""
        regions = np.full(len(peaks), UNLABELLED, object)
        for structure, parts in self._parts_by_structure(sizes).items():
            rows = np.flatnonzero(peaks["structure"] == structure)
            here = peaks.iloc[rows]
            places = here["vertex" if sizes[structure] else INDEX_COLUMNS].to_numpy(int)
            for part in parts:
                if not sizes[structure]:
                    in_atlas = apply_affine(part.file.layout.affine, places)
                    if not np.allclose(in_atlas, here[COORDINATES].to_numpy(float), atol=0.1):
                        raise _other_voxels(part)
                values = part.at(places)
                regions[rows[values != 0]] = [part.names[value] for value in values if value]
        labels = self.labels
        summary: Summary = {"inputs": {"atlas_files": labels.paths}, "notes": labels.notes}
        return with_columns(peaks, region=regions), summary

    def _parts_by_structure(self, sizes: MeshSizes) -> dict[str, list[StructureLabels]]:
        paths = listing(self.labels.paths)
        if not sizes:
            raise InputError(
                f"The atlas {paths} lies on a surface, but the peaks do not. Give an atlas of "
                "voxels (or, between interfaces, connect structures)."
            )
        parts = {structure: self.labels.parts_on(structure, sizes) for structure in sizes}
        if not any(parts.values()):
            raise InputError(f"The atlas {paths} has none of {listing(sizes)}. Check its side.")
        for part in (part for found in parts.values() for part in found):
            if unnamed := set(np.unique(part.values).tolist()) - {0, *part.names}:
                raise InputError(
                    f"The atlas {part.file.name} has no name for its value {min(unnamed):g}. Give "
                    "a file of labels, or their names as --atlas-labels."
                )
        return parts


def load_atlas(image: ImagesSource, labels: AtlasLabels | None) -> VolumeAtlas | SurfaceAtlas:
    """Open an atlas. ``labels`` are needed unless it is a surface file with names of its own."""
    files = list_files(image)
    if any(is_surface(file, on_mesh=True) for file in files):
        return _surface_atlas(SurfaceLabels(files, "atlas"), labels)
    if len(files) != 1:
        raise InputError(f"{len(files)} atlases were given, but a volume takes one. Pick one.")
    return _volume_atlas(files[0], labels)


def _volume_atlas(image: ImageSource, labels: AtlasLabels | None) -> VolumeAtlas:
    file, values = open_volume(image, "the atlas (labels, not probabilities)", "image")
    if labels is None:
        raise InputError("atlas has no effect without atlas_labels. Give both, or neither.")
    values = np.nan_to_num(values)
    numbers = np.rint(values).astype(int)
    if np.abs(values - numbers).max() > 0.01:
        raise InputError(
            f"The atlas {file.name} holds fractions. Give a label image, resampled (if at all) by "
            "nearest neighbour."
        )
    names, source, notes = name_values(labels, _values_present(numbers), file.name)
    summary: Summary = {"inputs": {"atlas": file.name, "atlas_labels": source}, "notes": notes}
    return VolumeAtlas(numbers, file.grid.affine, names, merge(describe_headers([file]), summary))


def _surface_atlas(atlas: SurfaceLabels, labels: AtlasLabels | None) -> SurfaceAtlas:
    if labels is None:
        return SurfaceAtlas(atlas)
    if isinstance(labels, str) and not os.path.exists(labels):
        matches = sorted(glob.glob(labels))
        labels = matches if len(matches) > 1 else next(iter(matches), labels)
    list_by_file = _pair_label_files(atlas, labels)
    renamed = []
    for part in atlas.parts:
        # A list of names goes by position, so it needs all the values that it serves.
        served = [other for other in atlas.parts if other.file is part.file or not list_by_file]
        present = _values_present(np.concatenate([other.values for other in served]))
        source = list_by_file.get(part.file.name, labels)
        renamed.append(replace(part, names=name_values(source, present, part.file.name)[0]))
    atlas.parts = renamed
    return SurfaceAtlas(atlas)


def _pair_label_files(atlas: SurfaceLabels, labels: object) -> dict[str, str]:
    """Give each file of an atlas its own list: by their hemispheres, or else in their order."""
    if not isinstance(labels, list | tuple) or not all(map(is_file, labels)):
        return {}
    lists = list(map(os.fspath, labels))
    if len(lists) != len(atlas.paths):
        raise InputError(
            f"There are {len(lists)} lists of labels for the atlas {listing(atlas.paths)}. Give "
            "one for all, or one for each file."
        )
    patterns = HEMISPHERE_TAGS + SIDE_WORDS
    by_side: dict[str | None, str] = {
        side_in(os.path.basename(path), patterns): path for path in lists
    }
    sides = {part.file.name: part.structure.side for part in atlas.parts}
    if set(by_side) == set(sides.values()) == {"left", "right"} and len(lists) == 2:
        return {name: by_side[side] for name, side in sides.items()}
    return dict(zip(atlas.paths, lists, strict=True))


def is_file(label: object) -> bool:
    """Tell a list's file from the name of a region."""
    return isinstance(label, os.PathLike) or (isinstance(label, str) and os.path.isfile(label))


def _values_present(values: np.ndarray) -> list[int]:
    return np.unique(values[values != 0]).astype(int).tolist()


def _other_voxels(part: StructureLabels) -> InputError:
    return InputError(
        f"The atlas {part.file.name} has other voxels than the data. Resample it to the data's "
        "grayordinates (wb_command -cifti-resample)."
    )
