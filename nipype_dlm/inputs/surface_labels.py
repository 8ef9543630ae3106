"""Masks and atlases on surfaces."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine

from ..domains.layout import Layout, Structure, side_of
from ..errors import InputError, listing
from ..filenames import split_frame
from ..inference.peak_table import with_columns
from ..summary import Summary
from .images import resolve
from .surface_file import SurfaceFile
from .surfaces import is_surface, open_surface
from .types import ImagesSource

UNLABELLED = "unlabelled"
# The names that FreeSurfer and the HCP give to what is no region.
_NO_REGION = ("unknown", "???", "medial_wall", "medial.wall", "medialwall")


@dataclass(frozen=True, eq=False)
class _Painted:
    """One structure of a mask or an atlas."""

    file: SurfaceFile
    structure: Structure
    values: np.ndarray
    labels: Mapping[int, str]

    def at(self, places: np.ndarray) -> np.ndarray:
        """The values at some vertices or voxels; 0 where there is none."""
        index = pd.MultiIndex.from_arrays(np.atleast_2d(self.structure.places.T))
        found = index.get_indexer(pd.MultiIndex.from_arrays(np.atleast_2d(places.T)))
        return np.append(self.values, 0)[found]


class SurfaceRegions:
    """The files of a mask or an atlas. ``role`` says which, for messages."""

    def __init__(self, source: ImagesSource, role: str) -> None:
        self._role = role
        self._painted: list[_Painted] = []
        self.notes: list[str] = []
        for item in resolve(source)[0]:
            if not is_surface(item):
                raise InputError(
                    f"The {role} {item if isinstance(item, str) else ''} is no surface file, but "
                    "the data lie on a surface. Give a GIFTI, .label, .annot or .dlabel.nii file."
                )
            path, frame = split_frame(item) if isinstance(item, str) else (item, None)
            file = open_surface(path, "image")
            if frame is None and file.n_volumes > 1:
                self.notes.append(
                    f"The {role} {file.name} has {file.n_volumes} maps; the first is used."
                )
            index = frame or 0
            if not 0 <= index < file.n_volumes:
                raise InputError(f"{file.name} has no map {index + 1}. It has {file.n_volumes}.")
            row = np.nan_to_num(file.read()[index])
            labels = file.headers[index].labels
            layout = file.layout_of(frame)
            for structure, span in zip(layout.structures, layout.spans, strict=True):
                self._painted.append(_Painted(file, structure, row[span], labels))
        self.paths = list(dict.fromkeys(one.file.name for one in self._painted))

    @property
    def numbers(self) -> list[int]:
        """The values that occur, less 0."""
        values = np.concatenate([one.values for one in self._painted])
        return np.unique(values[values != 0]).astype(int).tolist()

    def inside(self, layout: Layout) -> np.ndarray:
        """As a mask: for each entry, whether it is in."""
        inside = np.zeros(layout.n_entries, bool)
        for structure, span in zip(layout.structures, layout.spans, strict=True):
            for one in self._matching(structure.name, structure.n_vertices, len(layout.surfaces)):
                if not structure.n_vertices and not np.allclose(
                    one.file.layout.affine, layout.affine
                ):
                    raise InputError(f"The mask {one.file.name} has other voxels than the data.")
                inside[span] |= _is_in(one.at(structure.places), one)
        spans = zip(layout.structures, layout.spans, strict=True)
        if not inside.any():
            raise InputError(
                f"The mask {listing(self.paths)} holds nothing of the data's {layout.describe()}. "
                "Check its hemisphere, and that it is not empty."
            )
        if left_out := [one.name for one, span in spans if not inside[span].any()]:
            self.notes.append(f"The mask holds nothing of {listing(left_out)}.")
        return inside

    def add_regions(
        self, table: pd.DataFrame, sizes: Mapping[str, int], names: Mapping[int, str]
    ) -> tuple[pd.DataFrame, Summary]:
        """As an atlas. ``sizes`` has each structure's vertices, and ``names`` come first."""
        regions = np.full(len(table), UNLABELLED, object)
        n_surfaces = sum(map(bool, sizes.values()))
        covered = False
        for structure, n_vertices in sizes.items():
            rows = np.flatnonzero(table["structure"] == structure)
            places = table.iloc[rows]["vertex" if n_vertices else ["i", "j", "k"]].to_numpy(int)
            for one in self._matching(structure, n_vertices, n_surfaces):
                covered = True
                if not n_vertices:
                    _check_same_voxels(one.file, table.iloc[rows])
                labels = names or one.labels
                for row, value in zip(rows, one.at(places), strict=True):
                    if value and value not in labels:
                        raise InputError(
                            f"The atlas {one.file.name} has no name for its value {value:g}. Give "
                            "a file of labels, or their names as --atlas-labels."
                        )
                    if value:
                        regions[row] = labels[value]
        if not covered:
            raise InputError(
                f"The atlas {listing(self.paths)} has none of {listing(sizes)}. Check its side."
            )
        facts: Summary = {"inputs": {"atlas_files": self.paths}, "notes": self.notes}
        return with_columns(table, region=regions), facts

    def _matching(self, name: str, n_vertices: int, n_surfaces: int) -> list[_Painted]:
        alike = [one for one in self._painted if bool(one.structure.n_vertices) == bool(n_vertices)]
        found = [one for one in alike if one.structure.name == name]
        if n_vertices and not found:
            side = side_of(name)
            found = [one for one in alike if side and one.structure.side == side]
            if not found and n_surfaces == 1 and len(alike) == 1:
                found = [one for one in alike if not (side and one.structure.side)]
        for one in found:
            own = one.structure.n_vertices
            # A .label file shows only how large its mesh is at least.
            if own > n_vertices or (own < n_vertices and one.file.layout.suffix != ".label"):
                raise InputError(
                    f"The {self._role} {one.file.name} lies on a mesh of {own:,} vertices, and the "
                    f"data on {n_vertices:,}. Resample it to the data's mesh."
                )
        return found


def _check_same_voxels(atlas: SurfaceFile, peaks: pd.DataFrame) -> None:
    in_atlas = apply_affine(atlas.layout.affine, peaks[["i", "j", "k"]].to_numpy(float))
    if not np.allclose(in_atlas, peaks[["x_mm", "y_mm", "z_mm"]].to_numpy(float), atol=0.1):
        raise InputError(
            f"The atlas {atlas.name} has other voxels than the data. Resample it to the data's "
            "grayordinates (wb_command -cifti-resample)."
        )


def _is_in(values: np.ndarray, painted: _Painted) -> np.ndarray:
    labels = painted.labels
    nowhere = [key for key, name in labels.items() if name.lower() in _NO_REGION]
    is_probability = painted.values.min() >= 0 and painted.values.max() <= 1
    return (values > 0.5 if is_probability else values != 0) & ~np.isin(values, nowhere)
