"""How the values of a surface map lie in its files: structure by structure, in one long row."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from nibabel import cifti2

from ..utils.filenames import Format

CIFTI = ".dscalar.nii"
CURV = ".curv"
MGH = Format.MGH.value
NIFTI = ".nii.gz"
#: The name of a surface of which nothing is known.
UNNAMED = "SURFACE"
#: The hemispheres' names, and their sides.
CORTICES = {"CORTEX_LEFT": "left", "CORTEX_RIGHT": "right"}


@dataclass(frozen=True, eq=False)
class Structure:
    """A hemisphere or a nucleus, named as in CIFTI: ``CORTEX_LEFT``."""

    name: str
    #: The vertex of each value or, for a structure of voxels, a row with its i, j and k.
    places: np.ndarray
    #: The size of its mesh; 0 for a structure of voxels.
    n_vertices: int = 0
    #: What a GIFTI file says of the structure, or the shape into which MGH or NIfTI folds it.
    metadata: dict[str, str] = field(default_factory=dict)
    shape: tuple[int, ...] = ()

    @classmethod
    def whole(cls, name: str, n_vertices: int) -> "Structure":
        return cls(name, np.arange(n_vertices), n_vertices)

    @property
    def side(self) -> str | None:
        return side_of(self.name)


@dataclass(frozen=True, eq=False)
class Layout:
    """An *entry* is a position in the row of all the structures' values."""

    #: The files' ending, which stands for their format.
    suffix: str
    structures: tuple[Structure, ...]
    #: Of CIFTI's voxels, or as an MGH file has it.
    affine: np.ndarray = field(default_factory=lambda: np.eye(4))
    volume_shape: tuple[int, ...] = ()
    #: CIFTI's description of the structures, to write back as it came.
    brain_models: bytes = field(default=b"", repr=False)
    from_nilearn: bool = False

    @cached_property
    def spans(self) -> list[slice]:
        """Each structure's entries."""
        ends = np.cumsum([0] + [len(structure.places) for structure in self.structures]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    @property
    def n_entries(self) -> int:
        return self.spans[-1].stop

    @cached_property
    def sorted_entries(self) -> np.ndarray:
        """Structure by structure: vertices by their number, and voxels in C order."""
        orders = [
            span.start + np.lexsort(np.atleast_2d(structure.places.T)[::-1])
            for structure, span in zip(self.structures, self.spans, strict=True)
        ]
        return np.concatenate(orders)

    @property
    def mesh_sizes(self) -> dict[str, int]:
        """By structure: the vertices of its mesh, or 0 for a structure of voxels."""
        return {structure.name: structure.n_vertices for structure in self.structures}

    @property
    def surfaces(self) -> list[Structure]:
        return [structure for structure in self.structures if structure.n_vertices]

    @cached_property
    def cifti_map(self) -> cifti2.Cifti2MatrixIndicesMap:
        """nibabel's form of the structures. It is slow to make, so all images share it."""
        mapping = cifti2.Cifti2MatrixIndicesMap([1], "CIFTI_INDEX_TYPE_BRAIN_MODELS")
        if self.volume_shape:
            in_mm = cifti2.Cifti2TransformationMatrixVoxelIndicesIJKtoXYZ(-3, self.affine)
            mapping.volume = cifti2.Cifti2Volume(self.volume_shape, in_mm)
        for structure, span in zip(self.structures, self.spans, strict=True):
            model = cifti2.Cifti2BrainModel(span.start, len(structure.places))
            model.brain_structure = f"CIFTI_STRUCTURE_{structure.name}"
            if structure.n_vertices:
                model.model_type = "CIFTI_MODEL_TYPE_SURFACE"
                model.surface_number_of_vertices = structure.n_vertices
                model.vertex_indices = cifti2.Cifti2VertexIndices(structure.places.tolist())
            else:
                model.model_type = "CIFTI_MODEL_TYPE_VOXELS"
                model.voxel_indices_ijk = cifti2.Cifti2VoxelIndicesIJK(structure.places.tolist())
            mapping.append(model)
        return mapping

    def difference(self, other: "Layout") -> str | None:
        """How another layout differs from this one, if it does."""
        if self is other:
            return None
        if self.describe() != other.describe():
            return f"{self.describe()} against {other.describe()}"
        for ours, theirs in zip(self.structures, other.structures, strict=True):
            has_same_places = np.array_equal(ours.places, theirs.places)
            if ours.n_vertices != theirs.n_vertices or not has_same_places:
                return f"{ours.name} has other vertices or voxels"
        if self.volume_shape and not np.allclose(self.affine, other.affine, atol=1e-3):
            return "the voxels lie elsewhere"
        return None

    def describe(self) -> str:
        parts = [
            f"{len(structure.places):,} vertices of {structure.name}" for structure in self.surfaces
        ]
        n_voxels = self.n_entries - sum(len(structure.places) for structure in self.surfaces)
        if n_voxels:
            parts.append(f"{n_voxels:,} voxels")
        return " and ".join(parts)


def side_of(name: str) -> str | None:
    """``left`` or ``right``, if a structure's name says so."""
    return next((side for side in ("left", "right") if name.endswith(side.upper())), None)
