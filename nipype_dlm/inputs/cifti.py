"""CIFTI-2's dense files: a NIfTI-2 image whose extension describes its rows and columns in XML.

nibabel takes half a second over each header, and refuses the HCP's files whose pixdim is 0.
So the long part, which all subjects share, is parsed here, and only once.
"""

import os
import re
import struct
from functools import lru_cache, partial
from pathlib import Path
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy

from ..domains.domain import Intent
from ..domains.layout import CIFTI, Layout, Structure, scalar_axis
from ..errors import InputError
from .input_file import MapHeader, SurfaceFile, check_size, float_type, parameters_in

_HEADER_BYTES = 540
# Four bytes say that there are extensions, and each starts with its size and its code.
_FIRST_EXTENSION = _HEADER_BYTES + 4
_EXTENSION_CODE = 32
_INTENT_CODES = range(3000, 3100)
_BRAIN_MODELS = b"CIFTI_INDEX_TYPE_BRAIN_MODELS"
_MAP_END = b"</MatrixIndicesMap>"
_STATISTICS = {"t test": 3, "f test": 4, "z score": 5}


def is_cifti(path: str) -> bool:
    """Tell whether a .nii file's header is that of CIFTI."""
    with open(path, "rb") as file:
        header = _header(file.read(_HEADER_BYTES))
    return header is not None and int(header["intent_code"]) in _INTENT_CODES


def open_cifti(path: str) -> SurfaceFile:
    """Open a dense CIFTI file from its header."""
    with open(path, "rb") as file:
        header = _header(file.read(_HEADER_BYTES))
        if header is None:
            raise ValueError("it has no NIfTI-2 header")
        offset = int(header["vox_offset"])
        extensions = file.read(min(offset, os.path.getsize(path)) - _HEADER_BYTES)
    layout, maps = _described(_xml_in(extensions, header.endianness), path)
    n_maps, n_entries = map(int, header["dim"][5:7])
    check_size(path, n_maps * n_entries)
    if n_entries != layout.n_entries:
        raise ValueError("its header and its structures differ in size")
    if os.path.getsize(path) < offset + n_maps * n_entries * header.get_data_dtype().itemsize:
        raise EOFError("it ends before its data do")
    values = ArrayProxy(path, header, mmap=False).reshape((n_maps, n_entries))
    dtype = float_type(values.dtype if (values.slope, values.inter) == (1, 0) else float)
    headers = _map_headers(maps, n_maps)
    return SurfaceFile(path, path, headers, dtype, layout, partial(np.asarray, values))


def from_cifti_image(image: nib.Cifti2Image, name: str, path: str) -> SurfaceFile:
    """Open one of nibabel's CIFTI images."""
    layout, maps = _described(image.header.to_xml(), name)
    load = partial(np.asarray, image.dataobj)
    dtype = float_type(np.asarray(image.dataobj[:1, :1]).dtype)
    return SurfaceFile(name, path, _map_headers(maps, image.shape[0]), dtype, layout, load)


def write_cifti(rows: np.ndarray, layout: Layout, intent: Intent | None, path: Path) -> Path:
    """Write a row of entries for each map as a .dscalar.nii."""
    maps = scalar_axis(len(rows), intent).to_mapping(0).to_xml()
    xml = b'<CIFTI Version="2"><Matrix>' + maps + layout.brain_models + b"</Matrix></CIFTI>"
    # An extension, with the 8 bytes that start it, fills a multiple of 16.
    xml += b" " * (-(len(xml) + 8) % 16)
    header = nib.Nifti2Header(endianness="<")
    header.set_data_shape((1, 1, 1, 1, *rows.shape))
    header.set_data_dtype(np.float32)
    header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
    header.set_slope_inter(1, 0)
    header["vox_offset"] = _FIRST_EXTENSION + 8 + len(xml)
    with path.open("wb") as file:
        file.write(header.binaryblock + struct.pack("<3i", 1, len(xml) + 8, _EXTENSION_CODE) + xml)
        file.write(rows.astype("<f4").tobytes("F"))
    return path


def _header(block: bytes) -> nib.Nifti2Header | None:
    for order in "<>":
        if len(block) == _HEADER_BYTES and block[:4] == struct.pack(f"{order}i", _HEADER_BYTES):
            return nib.Nifti2Header(block, order, check=False)
    return None


def _xml_in(extensions: bytes, byte_order: str) -> bytes:
    start = 4
    while True:
        size, code = struct.unpack_from(f"{byte_order}2i", extensions, start)
        if code == _EXTENSION_CODE:
            return extensions[start + 8 : start + size].rstrip(b"\0")
        start += max(size, 8)


def _described(xml: bytes, name: str) -> tuple[Layout, ElementTree.Element]:
    """Return the structures, and the element that describes the maps."""
    if re.search(rb"<CIFTI[^>]*Version=.1", xml[:1000]):
        raise InputError(
            f"{name} is a CIFTI-1 file. Convert it to CIFTI-2: "
            "wb_command -file-convert -cifti-version-convert IN 2 OUT."
        )
    mark = xml.rfind(_BRAIN_MODELS)
    start = xml.rfind(b"<MatrixIndicesMap", 0, mark)
    stop = xml.find(_MAP_END, mark) + len(_MAP_END)
    rest = xml[:start] + xml[stop:]
    maps = ElementTree.fromstring(rest).find(".//MatrixIndicesMap") if mark >= 0 else None
    is_dense = maps is not None and maps.get("AppliesToMatrixDimension") == "0"
    if maps is None or not is_dense or _BRAIN_MODELS in rest or b"TYPE_PARCELS" in rest:
        raise InputError(
            f"{name} holds parcels or connections, which have no peaks. Give .dscalar.nii maps."
        )
    return _layout(xml[start:stop]), maps


@lru_cache(maxsize=4)
def _layout(brain_models: bytes) -> Layout:
    root = ElementTree.fromstring(brain_models)
    structures = []
    for model in sorted(root.iter("BrainModel"), key=lambda one: int(one.attrib["IndexOffset"])):
        name = model.attrib["BrainStructure"].removeprefix("CIFTI_STRUCTURE_")
        places = np.array((model[0].text or "").split(), int)
        if model.attrib["ModelType"].endswith("SURFACE"):
            structures.append(Structure(name, places, int(model.attrib["SurfaceNumberOfVertices"])))
        else:
            structures.append(Structure(name, places.reshape(-1, 3)))
    volume = root.find("Volume")
    if volume is None:
        return Layout(CIFTI, tuple(structures), brain_models=brain_models)
    affine = np.array((volume[0].text or "").split(), float).reshape(4, 4)
    affine[:3] *= 10.0 ** (int(volume[0].attrib["MeterExponent"]) + 3)
    shape = tuple(map(int, volume.attrib["VolumeDimensions"].split(",")))
    return Layout(CIFTI, tuple(structures), affine, shape, brain_models)


def _map_headers(maps: ElementTree.Element, n_maps: int) -> list[MapHeader]:
    is_series = maps.attrib["IndicesMapToDataType"].endswith("SERIES")
    headers = []
    for named_map in maps.findall("NamedMap"):
        name = named_map.findtext("MapName", "")
        items = named_map.iter("MD")
        metadata = {item.findtext("Name", ""): item.findtext("Value", "") for item in items}
        labels = {int(label.attrib["Key"]): label.text or "" for label in named_map.iter("Label")}
        intent_code = _STATISTICS.get(name, 0)
        headers.append(MapHeader(name, intent_code, parameters_in(metadata), labels=labels))
    return headers or [MapHeader(is_time_point=is_series)] * n_maps
