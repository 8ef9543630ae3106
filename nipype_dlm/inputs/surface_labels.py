"""Masks and atlases on surfaces: a value for each vertex, and the names of those values."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..domains.layout import Layout, Structure, side_of
from ..doubts import Doubt
from ..errors import InputError, listing
from ..summary import Summary, merge
from .images import list_files, open_each
from .input_file import SurfaceFile
from .surfaces import is_surface, open_surface
from .types import ImageSource, ImagesSource

# The names that FreeSurfer and the HCP give to what is no region.
_NO_REGION = ("unknown", "???", "medial_wall", "medial.wall", "medialwall")


def mask_scale(values: np.ndarray, name: str, is_graded: bool) -> tuple[int, Summary]:
    """Return 1 for a mask of probabilities, 100 for per cent, and 0 if all but 0 is inside."""
    levels = np.unique(values[values != 0])
    if len(levels) < 2:
        return 0, {}
    # Interpolation can carry probabilities a little past their ends.
    if levels[0] > -0.01 and levels[-1] < 1.01:
        return 1, {"notes": [f"The mask {name} holds probabilities; above 0.5 is inside."]}
    if is_graded and levels[0] > -1 and 50 < levels[-1] < 101:
        return 100, {"notes": [f"The mask {name} holds per cent; above 50 is inside."]}
    holds = f"The mask {name} holds {len(levels):,} values from {levels[0]:g} to {levels[-1]:g}"
    if is_graded:
        return 0, Doubt.MASK_VALUES.raised(f"{holds}. Threshold it, so that it holds 0 and 1.")
    return 0, {"notes": [f"{holds}, as an atlas does. All but 0 count as inside."]}


@dataclass(frozen=True, eq=False)
class StructureLabels:
    """One structure of a mask or an atlas."""

    file: SurfaceFile
    structure: Structure
    values: np.ndarray
    names: Mapping[int, str]

    def at(self, places: np.ndarray) -> np.ndarray:
        """Return the values at some vertices or voxels; 0 where there is none."""
        index = pd.MultiIndex.from_arrays(np.atleast_2d(self.structure.places.T))
        found = index.get_indexer(pd.MultiIndex.from_arrays(np.atleast_2d(places.T)))
        return np.append(self.values, 0)[found]

    def scale_as_mask(self) -> tuple[int, Summary]:
        """As :func:`mask_scale`. Whole numbers without names may be labels or per cent."""
        has_fractions = bool((self.values % 1).any())
        may_be_percent = not self.names and 50 < self.values.max() <= 100
        whole, summary = mask_scale(self.values, self.file.name, has_fractions or may_be_percent)
        if whole == 100 and not has_fractions:
            message = f"The mask {self.file.name} may hold per cent or labels. Make it 0 and 1."
            return 0, Doubt.MASK_VALUES.raised(message)
        return whole, summary

    def are_regions(self, values: np.ndarray) -> np.ndarray:
        """Mark the values that stand neither for nothing nor for the medial wall."""
        nowhere = [key for key, name in self.names.items() if name.lower() in _NO_REGION]
        return ~np.isin(values, [0, *nowhere])


class SurfaceLabels:
    """The files of a mask or an atlas. ``role`` says which, for messages."""

    def __init__(self, source: ImagesSource, role: str) -> None:
        self._role = role
        self.summary: Summary = {"notes": []}
        self.parts = [part for item in list_files(source) for part in self._open(item)]
        self.paths = list(dict.fromkeys(part.file.name for part in self.parts))

    def as_mask(self, layout: Layout) -> np.ndarray:
        """Mark the entries of a layout that the mask takes in."""
        inside = np.zeros(layout.n_entries, bool)
        left_out = []
        for structure, span in zip(layout.structures, layout.spans, strict=True):
            for part in self.parts_on(structure.name, layout.mesh_sizes):
                self.check_voxels(part, layout.affine)
                whole, scale = part.scale_as_mask()
                self.summary = merge(self.summary, scale)
                values = part.at(structure.places)
                inside[span] |= values > whole / 2 if whole else part.are_regions(values)
            if not inside[span].any():
                left_out.append(structure.name)
        if not inside.any():
            raise InputError(
                f"The mask {listing(self.paths)} holds nothing of the data's {layout.describe()}. "
                "Check its hemisphere, and that it is not empty."
            )
        if left_out:
            self.summary["notes"].append(f"The mask holds nothing of {listing(left_out)}.")
        return inside

    def parts_on(self, structure: str, mesh_sizes: Mapping[str, int]) -> list[StructureLabels]:
        """Find the parts that lie on one of the data's structures."""
        n_vertices = mesh_sizes[structure]
        n_surfaces = sum(map(bool, mesh_sizes.values()))
        alike = [part for part in self.parts if bool(part.structure.n_vertices) == bool(n_vertices)]
        found = [part for part in alike if part.structure.name == structure]
        if n_vertices and not found:
            side = side_of(structure)
            found = [part for part in alike if side and part.structure.side == side]
            if not found and n_surfaces == 1 and len(alike) == 1:
                found = [part for part in alike if not (side and part.structure.side)]
        for part in found:
            size = part.structure.n_vertices
            # A .label file shows only how large its mesh is at least.
            if size > n_vertices or (size < n_vertices and part.file.layout.suffix != ".label"):
                raise InputError(
                    f"The {self._role} {part.file.name} lies on a mesh of {size:,} vertices, and "
                    f"the data on {n_vertices:,}. Resample it to the data's mesh."
                )
        return found

    def check_voxels(self, part: StructureLabels, affine: np.ndarray) -> None:
        """Refuse a structure of voxels that do not lie on the data's grid."""
        if not (part.structure.n_vertices or np.allclose(part.file.layout.affine, affine)):
            raise self.other_voxels(part)

    def other_voxels(self, part: StructureLabels) -> InputError:
        """Make the refusal of a part whose voxels are not the data's."""
        return InputError(
            f"The {self._role} {part.file.name} has other voxels than the data. Resample it to the "
            "data's grayordinates (wb_command -cifti-resample)."
        )

    def _open(self, item: ImageSource) -> list[StructureLabels]:
        if not is_surface(item, on_mesh=True):
            raise InputError(
                f"The {self._role} {item if isinstance(item, str) else ''} is no surface file, but "
                "the data lie on a surface. Give a GIFTI, .label, .annot or .dlabel.nii file."
            )
        (given,) = open_each([item], open_surface, "image")
        file, frame = given.file, given.frame
        index = file.map_indices[0] if frame is None else frame
        if frame is None and (n_maps := len(file.map_indices)) > 1:
            self.summary["notes"].append(
                f"The {self._role} {file.name} has {n_maps} maps; the first is used."
            )
        values = np.nan_to_num(file.read(index))
        layout = file.layout_of(frame)
        return [
            StructureLabels(file, structure, values[span], file.headers[index].labels)
            for structure, span in zip(layout.structures, layout.spans, strict=True)
        ]
