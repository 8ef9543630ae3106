"""The user's meshes, and which structure each belongs to."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import cast

import nibabel as nib
import numpy as np
from nibabel import freesurfer

from ..domains.layout import UNNAMED, Layout, Structure, side_of
from ..domains.mesh import Mesh
from ..doubts import Doubt
from ..errors import InputError, listing
from ..summary import Summary
from ..utils.filenames import Format, format_of
from ..utils.files import decoding, is_file
from .image_set import SurfaceSet
from .images import expand
from .surfaces import MESH_START, magic_number, structure_name
from .types import MeshSource, PolyMesh

BUNDLED = "fsaverage5"
_MIDLINE_MM = 10
_NARROWEST_HEMISPHERE_MM = 45
_NOT_ANATOMICAL = re.compile("inflated|spher|flat", re.IGNORECASE)
_FROM_FREESURFER = "FreeSurfer's subjects/{0}/surf/?h.pial, or TemplateFlow's tpl-fsaverage"
_WHERE_FROM = {
    10_242: f"--mesh {BUNDLED}, which comes with nilearn",
    32_492: "the fs_LR 32k midthickness .surf.gii files, from the HCP or TemplateFlow's tpl-fsLR",
    40_962: _FROM_FREESURFER.format("fsaverage6"),
    163_842: _FROM_FREESURFER.format("fsaverage") + " (for fs_LR 164k, tpl-fsLR)",
}


@dataclass(frozen=True, eq=False)
class _GivenMesh:
    name: str
    structure: str
    coordinates: np.ndarray
    faces: np.ndarray
    #: What else the file says that it is, such as inflated.
    kind: str = ""


def load_meshes(images: SurfaceSet, source: MeshSource | None) -> tuple[dict[str, Mesh], Summary]:
    """Return a mesh for each surface: from ``source`` or else those that came with the data."""
    meshes, summary = _built(choose_meshes(images, source))
    # Several subjects' files may name one mesh.
    own = {tuple(file.own_mesh for file in image.files): image.file.name for image in images.images}
    if source is None and len(own) > 1 and not any(None in pair for pair in own):
        meshes = _mean_meshes(_choose(images.layout, pair, name) for pair, name in own.items())
        summary["inputs"]["meshes"] = ["the mean of the subjects' meshes"]
    return meshes, summary


def choose_meshes(images: SurfaceSet, source: MeshSource | None) -> dict[str, _GivenMesh]:
    """Find each surface's mesh, or refuse those that are missing, or of another size or side.

    Without a mesh from the user, those of the first subject's own files are taken.
    """
    own = [file.own_mesh for file in images.images[0].files]
    given = own if source is None and None not in own else source
    return _choose(images.layout, given, images.files[0].name)


def _mean_meshes(by_subject: Iterable[Mapping[str, _GivenMesh]]) -> dict[str, Mesh]:
    """Average the subjects' coordinates, so that results hold no one person's cortex."""
    totals: dict[str, np.ndarray] = {}
    n_subjects = 0
    for meshes in by_subject:
        n_subjects += 1
        for name, mesh in meshes.items():
            totals[name] = totals.get(name, 0) + mesh.coordinates.astype(float)
    return {
        name: Mesh.of(total / n_subjects, meshes[name].faces, "the subjects' mean mesh")
        for name, total in totals.items()
    }


def bundled_meshes(layout: Layout) -> dict[str, Mesh]:
    """Return fsaverage5's mesh for each surface."""
    return _built(_choose(layout, BUNDLED, BUNDLED))[0]


def _built(chosen: dict[str, _GivenMesh]) -> tuple[dict[str, Mesh], Summary]:
    summary: Summary = {"inputs": {"meshes": [mesh.name for mesh in chosen.values()]}}
    for structure, mesh in chosen.items():
        if (other := _side_by_position(mesh)) and side_of(structure) not in (None, other):
            summary |= Doubt.HEMISPHERES.raised(
                f"The mesh {mesh.name} lies to the {other} of the midline, but the data are of "
                f"the {side_of(structure)} hemisphere. Give their own mesh."
            )
    shapes = {mesh.name: os.path.basename(mesh.name) + mesh.kind for mesh in chosen.values()}
    if distorted := [name for name, shape in shapes.items() if _NOT_ANATOMICAL.search(shape)]:
        summary["notes"] = [
            f"The mesh {listing(distorted)} is not the brain's true shape. That leaves p-values "
            "as they are, but coordinates and smoothing follow it: a midthickness mesh is better."
        ]
    meshes = {name: Mesh.of(one.coordinates, one.faces, one.name) for name, one in chosen.items()}
    return meshes, summary


def _side_by_position(mesh: _GivenMesh) -> str | None:
    """Tell the side of a mesh that names none, if it is a hemisphere in the brain's own space."""
    low, high = np.percentile(mesh.coordinates[:, 0], [2, 98])
    is_beside_midline = min(abs(low), abs(high)) < _MIDLINE_MM
    if side_of(mesh.structure) or not is_beside_midline or high - low <= _NARROWEST_HEMISPHERE_MM:
        return None
    return "left" if low + high < 0 else "right"


def _choose(layout: Layout, source: object, data_name: str) -> dict[str, _GivenMesh]:
    """Pick each surface's mesh by its structure, else by its side, else as the only one."""
    given = _opened(source)
    chosen = {}
    for structure in layout.surfaces:
        side = structure.side
        candidates = [mesh for mesh in given if mesh.structure == structure.name]
        if not candidates and side:
            candidates = [mesh for mesh in given if side_of(mesh.structure) == side]
        if not candidates and len(layout.surfaces) == 1:
            candidates = [mesh for mesh in given if not (side and side_of(mesh.structure))]
        if not candidates:
            raise _missing(structure, given, data_name)
        if len(candidates) > 1:
            fix = "Give one mesh for each hemisphere."
            if structure.name == UNNAMED:
                fix = "Give only the one that fits, or put hemi-L or hemi-R in the data's names."
            names = listing(mesh.name for mesh in candidates)
            raise InputError(f"Any of {names} could be the mesh of {data_name}. {fix}")
        (mesh,) = candidates
        if len(mesh.coordinates) != structure.n_vertices:
            raise InputError(
                f"The mesh {mesh.name} has {len(mesh.coordinates):,} vertices, but {data_name} "
                f"lies on {structure.n_vertices:,}. {_advice(structure)}"
            )
        chosen[structure.name] = mesh
    return chosen


def _missing(structure: Structure, given: list[_GivenMesh], data_name: str) -> InputError:
    need = f"{data_name} needs a mesh of {structure.n_vertices:,} vertices"
    if structure.side:
        need += f" for the {structure.side} hemisphere"
    there = [f"{mesh.name} is {side_of(mesh.structure) or 'of no stated side'}" for mesh in given]
    if any(mesh.structure == UNNAMED for mesh in given):
        there[-1] += " (put hemi-L or hemi-R in its name)"
    but = f", but {listing(there)}" if there else ", given as --mesh"
    return InputError(f"{need}{but}. {_advice(structure)}")


def _advice(structure: Structure) -> str:
    where = _WHERE_FROM.get(structure.n_vertices)
    return "Give the mesh that the data were sampled on" + (f": {where}." if where else ".")


def _opened(source: object) -> list[_GivenMesh]:
    if source is None:
        return []
    if isinstance(source, list | tuple):
        return [mesh for item in source for mesh in _opened(item)]
    if isinstance(source, str) and source == BUNDLED:
        from nilearn.datasets import load_fsaverage

        return _of_nilearn(load_fsaverage(BUNDLED)["pial"], f"{BUNDLED} pial")
    if isinstance(source, str | os.PathLike):
        return [_read(os.path.abspath(path)) for path in expand(os.fspath(source))]
    if isinstance(source, nib.GiftiImage):
        return [_of_gifti(source, source.get_filename() or "the mesh")]
    if hasattr(source, "parts"):
        return _of_nilearn(cast(PolyMesh, source), "nilearn's mesh")
    if hasattr(source, "coordinates") and hasattr(source, "faces"):
        return [_GivenMesh("nilearn's mesh", UNNAMED, source.coordinates, source.faces)]
    raise InputError(
        f"mesh must be a path, a list of paths or a nilearn mesh, not a {type(source).__name__}."
    )


def _of_nilearn(mesh: PolyMesh, name: str) -> list[_GivenMesh]:
    return [
        _GivenMesh(f"{name} ({side})", f"CORTEX_{side.upper()}", part.coordinates, part.faces)
        for side, part in mesh.parts.items()
    ]


def _read(path: str) -> _GivenMesh:
    if not is_file(path):
        raise InputError(
            f"The mesh {path} is not a file. Meshes are never downloaded: give GIFTI or FreeSurfer "
            f"files, or {BUNDLED}, which comes with nilearn."
        )
    with decoding(path):
        if format_of(path) is Format.GIFTI:
            return _of_gifti(nib.load(path), path)
        if magic_number(path) != MESH_START:
            raise _no_mesh(path)
        return _GivenMesh(path, structure_name(path, {}), *freesurfer.read_geometry(path))


def _of_gifti(image: nib.GiftiImage, name: str) -> _GivenMesh:
    points = image.get_arrays_from_intent("pointset")
    triangles = image.get_arrays_from_intent("triangle")
    if not (points and triangles):
        raise _no_mesh(name)
    metadata = {**image.darrays[-1].meta, **image.darrays[0].meta, **image.meta, **points[0].meta}
    structure = structure_name(name, metadata)
    kind = metadata.get("GeometricType", "")
    return _GivenMesh(name, structure, points[0].data, triangles[0].data, kind)


def _no_mesh(name: str) -> InputError:
    return InputError(f"{name} holds no triangles. Give a mesh, such as a .surf.gii or lh.pial.")
