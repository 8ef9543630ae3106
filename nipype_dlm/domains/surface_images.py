"""A surface map as the object that nibabel or nilearn would give for the input's format."""

import warnings
from collections.abc import Mapping

import nibabel as nib
import numpy as np

from .domain import Image, Intent
from .lattice import set_intent
from .layout import CIFTI, CURV, MGH, NIFTI, Layout, Structure
from .mesh import Mesh

_LABEL_ATTRIBUTE = "nipype_dlm_statistic"


def surface_image(
    rows: np.ndarray, layout: Layout, meshes: Mapping[str, Mesh], intent: Intent | None
) -> Image:
    """From a row of entries for each map. Only nilearn has an object for two hemispheres."""
    if layout.suffix == CIFTI:
        return _cifti_image(rows, layout, intent)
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


def scalar_axis(n_maps: int, intent: Intent | None) -> nib.cifti2.ScalarAxis:
    """CIFTI has no intent of its own, so a map's name says which statistic it is."""
    names = [
        (intent.label or intent.name) if intent else f"map {number + 1}" for number in range(n_maps)
    ]
    return nib.cifti2.ScalarAxis(names, [intent_metadata(intent)] * n_maps)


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


def _cifti_image(rows: np.ndarray, layout: Layout, intent: Intent | None) -> nib.Cifti2Image:
    header = nib.Cifti2Header.from_axes([scalar_axis(len(rows), intent)])
    # The image copies its header, which is slow, so the structures are added afterwards.
    with warnings.catch_warnings(action="ignore"):
        image = nib.Cifti2Image(rows.astype(np.float32), header)
    image.header.matrix.append(layout.cifti_map)
    image.nifti_header.set_intent("ConnDenseScalar")
    return image
