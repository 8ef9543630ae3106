"""Tell a surface file from a volume, find its hemisphere, and open it in any format."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import TypeGuard

import nibabel as nib
import numpy as np
from nibabel import freesurfer
from nibabel.cifti2 import BrainModelAxis

from ..domains.layout import CURV, NIFTI, UNNAMED, Layout, Structure, label_on, side_of
from ..errors import InputError
from ..utils import filenames
from ..utils.filenames import HEMISPHERE_TAGS, SURFACE_FORMATS, Format, format_of, split_frame
from ..utils.files import FileStamps, decoding, file_stamps, first_file, path_of
from .cifti import from_cifti_image, is_cifti, open_cifti
from .input_file import MapHeader, SurfaceFile, check_file, check_size, float_type, parameters_in
from .types import SurfaceImage

_Load = Callable[[], np.ndarray]

STRUCTURE_KEY = "AnatomicalStructurePrimary"

#: No volume is longer than this along an axis.
LONGEST_AXIS = 10_000
_CURV_START = b"\xff\xff\xff"
MESH_START = b"\xff\xff\xfe"
_TIME_SERIES = 2001
_NODE_INDEX = 2002
_POINTS = 1008
# With a mesh's triangles and normals.
_GEOMETRY = (_POINTS, 1009, 1007)
# The vertices of fsaverage and its coarser forms.
_ICOSAHEDRA = [10 * 4**order + 2 for order in range(2, 8)]


def structure_name(path: str, metadata: Mapping[str, str]) -> str:
    """Name a file's structure from GIFTI's metadata, else from its path.

    >>> structure_name("sub-01_contrast-left_hemi-R.func.gii", {})
    'CORTEX_RIGHT'
    """
    named_side = filenames.side_in(os.path.basename(path), HEMISPHERE_TAGS)
    declared = _declared(metadata.get(STRUCTURE_KEY, ""))
    if side_of(declared):
        if named_side not in (None, side_of(declared)):
            raise InputError(
                f"{path} is named as the {named_side} hemisphere, but its metadata say {declared}. "
                "Correct whichever is wrong (wb_command -set-structure)."
            )
        return declared
    if clue := filenames.side_clue(path):
        side, pattern = clue
        return f"CORTEX_{side.upper()}" if pattern in HEMISPHERE_TAGS else side.upper()
    return declared or UNNAMED


def _declared(text: str) -> str:
    try:
        name = BrainModelAxis.to_cifti_brain_structure_name(text)
    except (ValueError, IndexError):  # nibabel raises the latter for a bare "left".
        return ""
    return "" if name.endswith(("OTHER", "INVALID")) else name.removeprefix("CIFTI_STRUCTURE_")


def holds_vertices(shape: Sequence[int], fewest: int = 0) -> bool:
    """Tell whether a shape is FreeSurfer's for vertices: one axis, folded if they are very many."""
    sizes = sorted((*map(int, shape), 1, 1)[:3])
    n_values = math.prod(sizes)
    is_icosahedron = sizes[0] == 1 and n_values in _ICOSAHEDRA
    return (sizes[1] == 1 or sizes[2] > LONGEST_AXIS or is_icosahedron) and n_values >= fewest


def is_surface(source: object, on_mesh: bool = False) -> bool:
    """Tell whether a path or an object is one for :func:`open_surface`.

    NIfTI can hold vertices too, but is looked into only if the data are known to lie ``on_mesh``.
    """
    if isinstance(source, nib.MGHImage):
        return holds_vertices(source.shape)
    if isinstance(source, nib.Nifti1Image):
        return on_mesh and holds_vertices(source.shape, fewest=_ICOSAHEDRA[0])
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, nib.GiftiImage | nib.Cifti2Image) or is_nilearns(source)
    path = split_frame(os.path.expanduser(source))[0]
    file_format = format_of(path)
    if file_format in SURFACE_FORMATS:
        return True
    with suppress(InputError), decoding(path):  # The reader of volumes will say what is wrong.
        if file_format is Format.MGH:
            return is_surface(nib.load(path))
        if file_format is Format.NIFTI:
            return is_cifti(path) or (on_mesh and is_surface(nib.load(path), on_mesh))
        return os.path.isfile(path) and magic_number(path) in (_CURV_START, MESH_START)
    return False


def is_nilearns(source: object) -> TypeGuard[SurfaceImage]:
    """Tell whether this is a SurfaceImage, without importing nilearn."""
    return hasattr(source, "mesh") and hasattr(getattr(source, "data", None), "parts")


def open_surface(source: object, fallback_name: str = "the image") -> SurfaceFile:
    """Open a surface file or object of any format. Its values are read later."""
    path = path_of(source)
    name = path or fallback_name
    if isinstance(source, str | os.PathLike):
        check_file(path)
        return _open_path(path, file_stamps(path))
    if is_nilearns(source):
        return _from_nilearn(source, name)
    with decoding(name):
        if isinstance(source, nib.Cifti2Image):
            return from_cifti_image(source, name, path)
        if isinstance(source, nib.GiftiImage):
            return _from_gifti(source, name, path, partial(_gifti_rows, source))
        return _from_folded(source, name, path)


@lru_cache(maxsize=4096)
def _open_path(path: str, stamps: FileStamps) -> SurfaceFile:
    """Open a file, and keep its description: several steps ask for it, and GIFTI is slow."""
    with decoding(path):
        file_format = format_of(path)
        if file_format is Format.CIFTI or (file_format is Format.NIFTI and is_cifti(path)):
            return open_cifti(path)
        if file_format in (Format.NIFTI, Format.MGH):
            return _from_folded(nib.load(path), path, path)
        if file_format is Format.GIFTI:
            return _from_gifti(nib.load(path), path, path, lambda: _gifti_rows(nib.load(path)))
        return _from_freesurfer(path)


def magic_number(path: str) -> bytes:
    """Read the bytes by which FreeSurfer marks its formats."""
    with open(path, "rb") as file:
        return file.read(3)


def _is_a_mesh(name: str) -> InputError:
    return InputError(f"{name} is a mesh, not a map of values. Give it as --mesh.")


@lru_cache(maxsize=16)
def _whole(name: str, n_vertices: int) -> Structure:
    """Make a structure of all of a mesh's vertices, which the subjects' files share."""
    # GIFTI writes CortexLeft.
    metadata = {STRUCTURE_KEY: name.title().replace("_", "")} if _declared(name) else {}
    return Structure(name, np.arange(n_vertices), n_vertices, metadata)


def _value_arrays(image: nib.GiftiImage) -> list[nib.gifti.GiftiDataArray]:
    return [array for array in image.darrays if array.intent not in _GEOMETRY]


def _gifti_rows(image: nib.GiftiImage) -> np.ndarray:
    """Stack the maps, each of which is an array or a column of one, in the vertices' order."""
    arrays = _value_arrays(image)
    rows = np.vstack([np.atleast_2d(np.squeeze(array.data).T) for array in arrays])
    numbers = image.get_arrays_from_intent(_NODE_INDEX)
    return rows[:, np.argsort(numbers[0].data.ravel())] if numbers else rows


def _numbers_vertices(array: nib.gifti.GiftiDataArray, name: str, is_alone: bool) -> bool:
    """Tell whether an array only numbers the vertices, by its intent or else by its values."""
    values = array.data.ravel()
    count = np.arange(len(values))
    if array.intent != _NODE_INDEX:
        # Alone, it may be an atlas that gives each vertex a label of its own.
        return not is_alone and values[0] in (0, 1) and np.array_equal(values - values[0], count)
    if not np.array_equal(np.sort(values), count):
        raise InputError(
            f"{name} has values for only some of its mesh's vertices. Give it all of them, as "
            "with AFNI's ConvertDset -pad_to_node."
        )
    return True


def _from_gifti(image: nib.GiftiImage, name: str, path: str, load: _Load) -> SurfaceFile:
    arrays = _value_arrays(image)
    points = image.get_arrays_from_intent(_POINTS)
    if points and not arrays:
        raise _is_a_mesh(name)
    rows = _gifti_rows(image)
    n_vertices = rows.shape[1]
    labels = {label.key: getattr(label, "label", "") for label in image.labeltable.labels}
    # Some programs name the structure in the first array only, or in the mesh's.
    shared = {**(points[0].meta if points else {}), **arrays[0].meta}
    metadata = [{**shared, **array.meta, **image.meta} for array in arrays]
    layouts = [_gifti_layout(path, n_vertices, items) for items in metadata]
    is_mixed = len({layout.structures[0].name for layout in layouts}) > 1
    headers = []
    for array, layout in zip(arrays, layouts, strict=True):
        n_columns = array.data.size // n_vertices
        header = MapHeader(
            name=array.meta.get("Name", "") if n_columns == 1 else "",
            intent_code=array.intent if array.intent < _POINTS else 0,
            intent_parameters=parameters_in(array.meta),
            is_time_point=array.intent == _TIME_SERIES or "_bold." in os.path.basename(path),
            numbers_vertices=_numbers_vertices(array, name, is_alone=len(arrays) == 1),
            labels=labels,
            layout=layout if is_mixed else None,
        )
        headers += [header] * n_columns
    if all(header.numbers_vertices for header in headers):
        raise InputError(f"{name} holds only vertex numbers. Give a file of values.")
    # SPM records the mesh's file beside the values.
    recorded = os.path.join(os.path.dirname(path), image.meta.get("SurfaceID", ""))
    mesh = (path or image) if points else first_file([recorded])
    return SurfaceFile(name, path, headers, float_type(rows.dtype), layouts[0], load, mesh)


def _gifti_layout(path: str, n_vertices: int, metadata: Mapping[str, str]) -> Layout:
    anatomy = {key: text for key, text in metadata.items() if key.startswith("Anatomical")}
    structure = _whole(structure_name(path, anatomy), n_vertices)
    if anatomy.get(STRUCTURE_KEY):
        structure = replace(structure, metadata=anatomy)
    return Layout(".shape.gii" if ".shape.gii" in path else ".func.gii", (structure,))


def _from_folded(image: nib.MGHImage | nib.Nifti1Image, name: str, path: str) -> SurfaceFile:
    """Open vertices that are stored as if they were voxels."""
    shape = tuple(map(int, image.shape)) + (1,) * (3 - image.ndim)
    check_size(name, math.prod(shape))
    n_vertices = math.prod(shape[:3])
    structure = replace(_whole(structure_name(path, {}), n_vertices), shape=shape[:3])
    suffix = ".mgz" if path.endswith(".mgz") else ".mgh"
    header = MapHeader(label_on(image))
    if isinstance(image, nib.Nifti1Image):
        suffix = NIFTI
        label = image.header["intent_name"].item().decode("latin-1")
        header = MapHeader(label, int(image.header["intent_code"]), parameters_in(image.header))
    layout = Layout(suffix, (structure,), np.eye(4) if image.affine is None else image.affine)

    def load() -> np.ndarray:
        return np.asarray(image.dataobj).reshape(n_vertices, -1, order="F").T.copy()

    headers = [header] * math.prod(shape[3:])
    return SurfaceFile(name, path, headers, float_type(image.dataobj.dtype), layout, load)


def _from_freesurfer(path: str) -> SurfaceFile:
    """Open a .label, an .annot or a curv file, each of which holds one map."""
    name = structure_name(path, {})
    if format_of(path) is Format.LABEL:
        # A list of vertices does not say how large its mesh is.
        vertices = np.unique(freesurfer.read_label(path))
        layout = Layout(".label", (Structure(name, vertices, int(vertices.max()) + 1),))
        header = MapHeader(labels={1: os.path.basename(path).removesuffix(".label")})
        return _one_map(path, header, layout, partial(np.ones, len(vertices)))
    if format_of(path) is Format.ANNOT:
        numbers, _, names = freesurfer.read_annot(path)
        labels = {number: text.decode(errors="replace") for number, text in enumerate(names, 1)}
        layout = Layout(CURV, (_whole(name, len(numbers)),))
        # A vertex without a label has -1.
        return _one_map(path, MapHeader(labels=labels), layout, lambda: numbers + 1)
    if magic_number(path) == MESH_START:
        raise _is_a_mesh(path)
    n_vertices = int(np.fromfile(path, ">i4", 1, offset=len(_CURV_START))[0])
    check_size(path, n_vertices)
    if os.path.getsize(path) < 15 + 4 * n_vertices:
        raise EOFError("it ends before its data do")
    layout = Layout(CURV, (_whole(name, n_vertices),))
    return _one_map(path, MapHeader(), layout, partial(freesurfer.read_morph_data, path))


def _one_map(path: str, header: MapHeader, layout: Layout, load: _Load) -> SurfaceFile:
    return SurfaceFile(path, path, [header], np.dtype(np.float32), layout, lambda: load()[None])


def _from_nilearn(image: SurfaceImage, name: str) -> SurfaceFile:
    parts = dict(sorted(image.data.parts.items()))
    structures = tuple(_whole(f"CORTEX_{side.upper()}", len(part)) for side, part in parts.items())
    layout = Layout(".func.gii", structures, from_nilearn=True)
    rows = np.hstack([np.atleast_2d(part.T) for part in parts.values()])
    headers = [MapHeader(label_on(image))] * len(rows)
    return SurfaceFile(name, "", headers, float_type(rows.dtype), layout, lambda: rows, image.mesh)
