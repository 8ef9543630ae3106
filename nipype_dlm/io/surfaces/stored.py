"""Surface results on disk: maps in the input's format, and the domain that they lie on."""

import io
import json
from pathlib import Path

import numpy as np
from nibabel import freesurfer

from ...domains.domain import Image, Intent
from ...domains.layout import CIFTI, CURV, Layout, Structure
from ...domains.mesh import Mesh
from ...domains.surface import SurfaceDomain
from ...domains.surface_images import structure_image, surface_image
from ...files import check_format_version
from .cifti import write_cifti
from .contents import decoding
from .formats import open_surface

FORMAT_VERSION = 1
_MESH_ARRAYS = ("coordinates", "triangles", "rings", "ring_sizes")


def map_names(layout: Layout, stem: str, ending: str, n_maps: int = 1) -> list[str]:
    """A map's files, such as ``<stem>hemi-L_<ending>.func.gii``."""
    if layout.suffix == CIFTI:
        return [f"{stem}{ending}{CIFTI}"]
    # A curv file holds one map only.
    suffix = ".mgh" if layout.suffix == CURV and n_maps > 1 else layout.suffix
    sides = [f"hemi-{one.side[0].upper()}_" if one.side else "" for one in layout.structures]
    return [f"{stem}{side}{ending}{suffix}" for side in sides]


def save_surface_map(
    rows: np.ndarray, layout: Layout, paths: list[Path], intent: Intent | None = None
) -> list[Path]:
    """Write a row of entries for each map."""
    if layout.suffix == CIFTI:
        return [write_cifti(rows, layout, intent, paths[0])]
    for structure, span, path in zip(layout.structures, layout.spans, paths, strict=True):
        if path.suffix == CURV:
            freesurfer.write_morph_data(path, rows[0, span])
        else:
            structure_image(rows[:, span], layout, structure, intent).to_filename(path)
    return paths


def load_surface_map(domain: SurfaceDomain, paths: list[Path], intent: Intent | None) -> Image:
    rows = np.hstack([open_surface(path).read() for path in paths])
    return surface_image(rows, domain.layout, domain.meshes, intent)


def domain_bytes(domain: SurfaceDomain) -> bytes:
    """As NumPy's .npz: the layout, the meshes and the sites."""
    layout = domain.layout
    description = {
        "format_version": FORMAT_VERSION,
        "suffix": layout.suffix,
        "volume_shape": layout.volume_shape,
        "from_nilearn": layout.from_nilearn,
        "structures": [
            {
                "name": one.name,
                "n_vertices": one.n_vertices,
                "meta": one.metadata,
                "shape": one.shape,
            }
            for one in layout.structures
        ],
    }
    arrays = {
        "description": np.array(json.dumps(description)),
        "affine": layout.affine,
        "brain_models": np.frombuffer(layout.brain_models, np.uint8),
        "entries": domain.entries.astype(np.int32),
    }
    for number, one in enumerate(layout.structures):
        arrays[f"places{number}"] = one.places.astype(np.int32)
        if one.n_vertices:
            mesh = domain.meshes[one.name]
            arrays |= {f"{name}{number}": getattr(mesh, name) for name in _MESH_ARRAYS}
    file = io.BytesIO()
    np.savez(file, **arrays)  # type: ignore[arg-type]  # NumPy's stub takes them for its options.
    return file.getvalue()


def read_domain(content: bytes, name: str) -> SurfaceDomain:
    """Undo :func:`domain_bytes`."""
    with decoding(name), np.load(io.BytesIO(content)) as arrays:
        description = json.loads(arrays["description"].item())
        check_format_version(description, FORMAT_VERSION, name)
        structures = []
        meshes = {}
        for number, one in enumerate(description["structures"]):
            places = arrays[f"places{number}"]
            shape = tuple(one["shape"])
            structures.append(Structure(one["name"], places, one["n_vertices"], one["meta"], shape))
            if one["n_vertices"]:
                meshes[one["name"]] = Mesh(*(arrays[f"{key}{number}"] for key in _MESH_ARRAYS))
        layout = Layout(
            suffix=description["suffix"],
            structures=tuple(structures),
            affine=arrays["affine"],
            volume_shape=tuple(description["volume_shape"]),
            brain_models=arrays["brain_models"].tobytes(),
            from_nilearn=description["from_nilearn"],
        )
        return SurfaceDomain(layout, meshes, arrays["entries"])
