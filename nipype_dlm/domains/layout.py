"""How the values of a surface map lie in its files, and in nibabel's or nilearn's object for them.

They run structure by structure, in one long row.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import nibabel as nib
import numpy as np
from nibabel import cifti2

from ..utils.filenames import Format
from .domain import Image, Intent
from .lattice import set_intent
from .mesh import Mesh

CIFTI = ".dscalar.nii"
CURV = ".curv"
MGH = Format.MGH.value
NIFTI = ".nii.gz"
#: The name of a surface of which nothing is known.
UNNAMED = "SURFACE"
#: The hemispheres' names, and their sides.
CORTICES = {"CORTEX_LEFT": "left", "CORTEX_RIGHT": "right"}
_LABEL_ATTRIBUTE = "nipype_dlm_statistic"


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
        orders = []
        for structure, span in zip(self.structures, self.spans, strict=True):
            orders.append(span.start + np.lexsort(np.atleast_2d(structure.places.T)[::-1]))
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
        parts = [f"{len(surface.places):,} vertices of {surface.name}" for surface in self.surfaces]
        n_voxels = self.n_entries - sum(len(surface.places) for surface in self.surfaces)
        if n_voxels:
            parts.append(f"{n_voxels:,} voxels")
        return " and ".join(parts)


def side_of(name: str) -> str | None:
    """``left`` or ``right``, if a structure's name says so."""
    return next((side for side in ("left", "right") if name.endswith(side.upper())), None)


def surface_image(
    rows: np.ndarray, layout: Layout, meshes: Mapping[str, Mesh], intent: Intent | None
) -> Image:
    """From a row of entries for each map. Only nilearn has an object for two hemispheres."""
    if layout.suffix == CIFTI:
        header = nib.Cifti2Header.from_axes([scalar_axis(len(rows), intent)])
        # The image copies its header, which is slow, so the structures are added afterwards.
        with warnings.catch_warnings(action="ignore"):
            image = nib.Cifti2Image(rows.astype(np.float32), header)
        image.header.matrix.append(layout.cifti_map)
        image.nifti_header.set_intent("ConnDenseScalar")
        return image
    if len(layout.structures) == 1 and not layout.from_nilearn:
        return structure_image(rows, layout, layout.structures[0], intent)
    from nilearn.surface import InMemoryMesh, SurfaceImage

    parts = {}
    data = {}
    for structure, span in zip(layout.structures, layout.spans, strict=True):
        mesh = meshes[structure.name]
        parts[structure.side] = InMemoryMesh(mesh.coordinates, mesh.triangles)
        data[structure.side] = rows[0, span] if len(rows) == 1 else rows[:, span].T
    return _marked(SurfaceImage(parts, data), intent)


def structure_image(
    rows: np.ndarray, layout: Layout, structure: Structure, intent: Intent | None
) -> nib.MGHImage | nib.Nifti1Image | nib.GiftiImage:
    """One surface's values, as 32-bit floats."""
    rows = rows.astype(np.float32)
    if layout.suffix in (*MGH, CURV, NIFTI):
        shape = structure.shape or (structure.n_vertices, 1, 1)
        frames = () if len(rows) == 1 else (len(rows),)
        folded = rows.T.reshape(shape + frames, order="F")
        if layout.suffix != NIFTI:
            return _marked(nib.MGHImage(folded, layout.affine), intent)
        # nibabel warns of so long an axis, which it stores as FreeSurfer does.
        with warnings.catch_warnings(action="ignore"):
            image = nib.Nifti1Image(folded, layout.affine)
        if intent:
            set_intent(image, intent)
        return image
    code = intent.name if intent else "none"
    metadata = intent_metadata(intent) | ({"Name": intent.label} if intent and intent.label else {})
    arrays = [nib.gifti.GiftiDataArray(row, code, meta=metadata) for row in rows]
    return nib.GiftiImage(darrays=arrays, meta=nib.gifti.GiftiMetaData(structure.metadata))


def _marked(image: Image, intent: Intent | None) -> Image:
    """Note a statistic's label on an object that has no header for it."""
    if intent and intent.label:
        setattr(image, _LABEL_ATTRIBUTE, intent.label)
    return image


def label_on(image: object) -> str:
    """Return the label of the statistic that we put in such an object, if any."""
    return getattr(image, _LABEL_ATTRIBUTE, "")


def intent_metadata(intent: Intent | None) -> dict[str, str]:
    """The degrees of freedom, under GIFTI's names for them."""
    parameters = intent.parameters if intent else ()
    return {f"intent_p{number}": repr(float(value)) for number, value in enumerate(parameters, 1)}


def scalar_axis(n_maps: int, intent: Intent | None) -> cifti2.ScalarAxis:
    """CIFTI has no intent of its own, so a map's name says which statistic it is."""
    numbered = [f"map {number + 1}" for number in range(n_maps)]
    names = [intent.label or intent.name] * n_maps if intent else numbered
    return cifti2.ScalarAxis(names, [intent_metadata(intent)] * n_maps)


def rows_of(image: Image, layout: Layout) -> np.ndarray:
    """Undo :func:`surface_image`."""
    if isinstance(image, nib.Cifti2Image):
        return np.asarray(image.dataobj)
    if isinstance(image, nib.GiftiImage):
        return np.array([array.data for array in image.darrays])
    if isinstance(image, nib.MGHImage | nib.Nifti1Image):
        return np.asarray(image.dataobj).reshape(layout.n_entries, -1, order="F").T
    parts = image.data.parts
    return np.hstack([np.atleast_2d(parts[structure.side].T) for structure in layout.structures])
