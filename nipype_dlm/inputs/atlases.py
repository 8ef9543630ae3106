"""Name the region of each peak, from an atlas of voxels or of vertices."""

import glob
import os
import re
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine

from ..domains.distances import along_mesh
from ..domains.domain import Domain
from ..domains.lattice import INDEX_COLUMNS
from ..domains.layout import Layout
from ..domains.mesh import Mesh
from ..domains.surface import SurfaceDomain
from ..errors import InputError, listing
from ..inference.peak_table import COORDINATES
from ..summary import Summary, merge
from ..utils.atlas_names import NAMED_ATLASES, named_atlas
from ..utils.filenames import HEMISPHERE_TAGS, SIDE_WORDS, side_in
from .images import list_files
from .label_lists import name_values, values_present
from .regions import REACH_MM, MeshSizes, describe_regions, with_regions
from .surface_labels import StructureLabels, SurfaceLabels
from .surfaces import is_surface
from .types import AtlasLabels, ImagesSource
from .volume_atlas import VolumeAtlas, open_atlas, open_named


class SurfaceAtlas(SurfaceLabels):
    """A value and a name for each vertex or, in CIFTI, voxel."""

    def __init__(self, files: ImagesSource, labels: AtlasLabels | None) -> None:
        super().__init__(files, "atlas")
        if labels is not None:
            self.parts = _renamed(self, labels)

    def check(self, layout: Layout | None) -> None:
        """Refuse an atlas that does not fit the data's surfaces. A volume has no ``layout``."""
        parts = self._parts_by_structure(layout.mesh_sizes if layout else {})
        for part in chain(*parts.values()):
            if layout:
                self.check_voxels(part, layout.affine)

    def add_regions(
        self, peaks: pd.DataFrame, sizes: MeshSizes, domain: Domain | None
    ) -> tuple[pd.DataFrame, Summary]:
        """Name each peak by its own vertex or voxel or, given the meshes, by one nearby."""
        meshes = domain.meshes if isinstance(domain, SurfaceDomain) else {}
        regions = np.full(len(peaks), None, object)
        distances = np.full(len(peaks), np.nan)
        for structure, parts in self._parts_by_structure(sizes).items():
            rows = np.flatnonzero(peaks["structure"] == structure)
            here = peaks.iloc[rows]
            places = here["vertex" if sizes[structure] else INDEX_COLUMNS].to_numpy(int)
            for part in parts:
                if not sizes[structure]:
                    in_atlas = apply_affine(part.file.layout.affine, places)
                    if not np.allclose(in_atlas, here[COORDINATES].to_numpy(float), atol=0.1):
                        raise self.other_voxels(part)
                values, away = _nearest_labels(part, places, meshes.get(structure))
                is_nearest = (values != 0) & ~(away > distances[rows])
                regions[rows[is_nearest]] = [part.names[value] for value in values[is_nearest]]
                distances[rows[is_nearest]] = away[is_nearest]
        described = describe_regions(" and ".join(map(os.path.basename, self.paths)))
        described["inputs"] = {"atlas_files": self.paths}
        if not meshes:
            described["regions"]["reach_mm"] = 0.0
        return with_regions(peaks, regions.tolist(), distances), merge(self.summary, described)

    def describe_fit(self, domain: Domain | None, is_declared_mni: bool | None) -> Summary:
        """Say nothing: it goes by vertices, wherever they lie."""
        return {}

    def _parts_by_structure(self, sizes: MeshSizes) -> dict[str, list[StructureLabels]]:
        paths = listing(self.paths)
        if not sizes:
            raise InputError(
                f"The atlas {paths} lies on a surface, but the peaks do not. Give an atlas of "
                "voxels (or, between interfaces, connect structures)."
            )
        parts = {structure: self.parts_on(structure, sizes) for structure in sizes}
        if not any(parts.values()):
            raise InputError(f"The atlas {paths} has none of {listing(sizes)}. Check its side.")
        for part in chain(*parts.values()):
            if unnamed := set(np.unique(part.values).tolist()) - {0, *part.names}:
                raise InputError(
                    f"The atlas {part.file.name} has no name for its value {min(unnamed):g}. Give "
                    "a file of labels, or their names as --atlas-labels."
                )
        return parts


def _nearest_labels(
    part: StructureLabels, places: np.ndarray, mesh: Mesh | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest label within reach of each place, or 0, and its distance."""
    values = part.at(places)
    labelled = part.structure.places[part.are_regions(part.values)]
    if mesh is None or values.all() or not len(labelled):
        return values, np.zeros(len(places))
    distances, nearest = along_mesh(mesh, labelled, REACH_MM)
    nearby = part.at(nearest[places])
    return np.where(values, values, nearby), np.where(values, 0, distances[places].round(3))


def load_atlas(image: ImagesSource, labels: AtlasLabels | None) -> VolumeAtlas | SurfaceAtlas:
    """Open an atlas. ``labels`` are needed unless it has names of its own."""
    if atlas := named_atlas(image):
        if labels is not None:
            raise InputError(f"The atlas {atlas.name} has its own names. Leave out atlas_labels.")
        return open_named(atlas)
    if isinstance(image, str) and is_bare_word(image):
        names = ", ".join(atlas.name for atlas in NAMED_ATLASES)
        raise InputError(f"There is no atlas or file {image!r}. Give an image, or one of {names}.")
    files = list_files(image)
    if any(is_surface(file, on_mesh=True) for file in files):
        return SurfaceAtlas(files, labels)
    return open_atlas(files, labels)


def is_bare_word(text: str) -> bool:
    """Tell whether a text is no file, and does not look like the name of one."""
    return re.fullmatch(r"[\w -]+", text) is not None and not os.path.exists(text)


def _renamed(atlas: SurfaceLabels, labels: AtlasLabels) -> list[StructureLabels]:
    """Return an atlas's parts with the user's names for their values."""
    if isinstance(labels, str) and not os.path.exists(labels):
        matches = sorted(glob.glob(labels))
        labels = matches if len(matches) > 1 else next(iter(matches), labels)
    list_by_file = _pair_label_files(atlas, labels)
    renamed = []
    for part in atlas.parts:
        # A list of names goes by position, so it needs all the values that it serves.
        served = [other for other in atlas.parts if other.file is part.file or not list_by_file]
        present = values_present(np.concatenate([other.values for other in served]))
        source = list_by_file.get(part.file.name, labels)
        renamed.append(replace(part, names=name_values(source, present, part.file.name)[0]))
    return renamed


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
