"""Write and reopen the maps of a result: NIfTI for volumes, and the input's format for surfaces."""

import io
import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel import freesurfer

from ..domains.domain import Image, Intent
from ..domains.lattice import as_lattice, make_image
from ..domains.layout import CIFTI, CURV, Layout, Structure, rows_of, structure_image, surface_image
from ..domains.mesh import Mesh
from ..domains.neighborhoods import unmask
from ..domains.stack import Stack
from ..domains.surface import SurfaceDomain
from ..errors import InputError
from ..inputs.cifti import write_cifti
from ..inputs.surfaces import open_surface
from ..inputs.volumes import ImageFile
from ..model.study import MaskedImages
from ..utils.files import check_format_version, decoding
from .folder import DOMAIN

_DOMAIN_FORMAT_VERSION = 1
_MESH_ARRAYS = ("coordinates", "triangles", "rings", "ring_sizes")

RESIDUALS_ENDING = "stat-errorts_statmap"
_VOLUME_RESIDUALS = f"{RESIDUALS_ENDING}.nii.gz"


def save_series(images: MaskedImages, path: Path) -> Path:
    """Write a compressed 4D image, one volume at a time."""
    lattice = as_lattice(images.domain, "--save-residuals")
    one_voxel = np.zeros((1, 1, 1), np.float32)
    header = make_image(one_voxel, lattice.affine, code=lattice.code).header
    header.set_data_shape((*lattice.mask.shape, len(images.stack)))
    with path.open("wb") as raw, igzip.IGzipFile("", "wb", 1, raw, mtime=0) as file:
        header.write_to(file)
        for row in images.stack:
            file.write(unmask(row.astype(np.float32), lattice.mask).tobytes("F"))
    return path


class SavedSeries:
    """What :func:`save_series` wrote. It is too large to hold, so its checksum stands guard."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        self._checksum = _gzip_trailer(path)

    def copy_to(self, target: Path) -> Path:
        if not self._path.exists() or _gzip_trailer(self._path) != self._checksum:
            raise InputError(
                f"{self._path} was replaced or removed after these results were loaded, so they "
                "cannot be saved whole. Restore it, or run the analysis again."
            )
        return shutil.copyfile(self._path, target)


def _gzip_trailer(path: Path) -> bytes:
    """Return the last 8 bytes, which hold the checksum and the length of the inflated data."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 8, 0))
        return file.read()


def map_names(layout: Layout | None, stem: str, ending: str, n_maps: int = 1) -> list[str]:
    """Name a map's files, such as ``<stem>hemi-L_<ending>.func.gii``. A volume has no layout."""
    if layout is None:
        return [f"{stem}{ending}.nii.gz"]
    if layout.suffix == CIFTI:
        return [f"{stem}{ending}{CIFTI}"]
    # A curv file holds one map only.
    suffix = ".mgh" if layout.suffix == CURV and n_maps > 1 else layout.suffix
    sides = [structure.side for structure in layout.structures]
    hemispheres = [f"hemi-{side[0].upper()}_" if side else "" for side in sides]
    return [f"{stem}{hemisphere}{ending}{suffix}" for hemisphere in hemispheres]


def domain_bytes(domain: SurfaceDomain) -> bytes:
    """Pack the layout, the meshes and the analysed vertices as NumPy's .npz."""
    layout = domain.layout
    description = {
        "format_version": _DOMAIN_FORMAT_VERSION,
        "suffix": layout.suffix,
        "volume_shape": layout.volume_shape,
        "from_nilearn": layout.from_nilearn,
        "structures": [
            {
                "name": structure.name,
                "n_vertices": structure.n_vertices,
                "meta": structure.metadata,
                "shape": structure.shape,
            }
            for structure in layout.structures
        ],
    }
    arrays = {
        "description": np.array(json.dumps(description)),
        "affine": layout.affine,
        "brain_models": np.frombuffer(layout.brain_models, np.uint8),
        "entries": domain.entries.astype(np.int32),
    }
    for number, structure in enumerate(layout.structures):
        arrays[f"places{number}"] = structure.places.astype(np.int32)
        if structure.n_vertices:
            mesh = domain.meshes[structure.name]
            arrays |= {f"{name}{number}": getattr(mesh, name) for name in _MESH_ARRAYS}
    file = io.BytesIO()
    np.savez(file, **arrays)  # type: ignore[arg-type]  # NumPy's stub takes them for its options.
    return file.getvalue()


def read_domain(content: bytes, name: str) -> SurfaceDomain:
    """Undo :func:`domain_bytes`."""
    with decoding(name), np.load(io.BytesIO(content)) as arrays:
        description = json.loads(arrays["description"].item())
        check_format_version(description, _DOMAIN_FORMAT_VERSION, name)
        structures = []
        meshes = {}
        for number, record in enumerate(description["structures"]):
            places = arrays[f"places{number}"]
            n_vertices = record["n_vertices"]
            shape = tuple(record["shape"])
            structures.append(Structure(record["name"], places, n_vertices, record["meta"], shape))
            if n_vertices:
                meshes[record["name"]] = Mesh(*(arrays[f"{key}{number}"] for key in _MESH_ARRAYS))
        layout = Layout(
            suffix=description["suffix"],
            structures=tuple(structures),
            affine=arrays["affine"],
            volume_shape=tuple(description["volume_shape"]),
            brain_models=arrays["brain_models"].tobytes(),
            from_nilearn=description["from_nilearn"],
        )
        return SurfaceDomain(layout, meshes, arrays["entries"])


@dataclass(frozen=True, eq=False)
class MapFolder:
    """A map's name is a ``stem``, then the hemisphere if it has one, then an ``ending``."""

    folder: Path
    surface: SurfaceDomain | None

    @classmethod
    def opened(cls, folder: Path, on_surface: bool) -> "MapFolder":
        if not on_surface:
            return cls(folder, None)
        path = folder / DOMAIN
        if not path.is_file():
            raise InputError(f"{path} is missing, and it holds the results' mesh. Restore it.")
        return cls(folder, read_domain(path.read_bytes(), str(path)))

    def save(
        self, image: Image, stem: str, ending: str, intent: Intent | None = None
    ) -> list[Path]:
        if self.surface is None:
            (path,) = self._paths(stem, ending)
            image.to_filename(path)
            return [path]
        return self._save_rows(rows_of(image, self.surface.layout), stem, ending, intent)

    def _save_rows(
        self, rows: np.ndarray, stem: str, ending: str, intent: Intent | None = None
    ) -> list[Path]:
        """Write the maps of a surface, each given as a row of entries."""
        assert self.surface is not None
        layout = self.surface.layout
        paths = self._paths(stem, ending, len(rows))
        if layout.suffix == CIFTI:
            return [write_cifti(rows, layout, intent, paths[0])]
        for structure, span, path in zip(layout.structures, layout.spans, paths, strict=True):
            if path.suffix == CURV:
                freesurfer.write_morph_data(path, rows[0, span])
            else:
                structure_image(rows[:, span], layout, structure, intent).to_filename(path)
        return paths

    def save_mask(self, image: Image) -> list[Path]:
        files = self.save(image, "", "mask")
        if self.surface:
            files.append(self.folder / DOMAIN)
            files[-1].write_bytes(domain_bytes(self.surface))
        return files

    def save_residuals(self, residuals: MaskedImages | SavedSeries) -> list[Path]:
        if isinstance(residuals, SavedSeries):
            return [residuals.copy_to(self.folder / _VOLUME_RESIDUALS)]
        if self.surface is None:
            return [save_series(residuals, self.folder / _VOLUME_RESIDUALS)]
        rows = self.surface.spread(np.array(list(residuals.stack)))
        return self._save_rows(rows, "", RESIDUALS_ENDING)

    def has(self, stem: str, ending: str) -> bool:
        return self._saved(stem, ending)[0].exists()

    def load(self, stem: str, ending: str, intent: Intent | None = None) -> Image:
        """Read at once, so that a later run into the same folder cannot change it."""
        paths = self._saved(stem, ending)
        if self.surface:
            rows = np.hstack([open_surface(path).read_all() for path in paths])
            return surface_image(rows, self.surface.layout, self.surface.meshes, intent)
        return nib.Nifti1Image.from_bytes(ImageFile(paths[0]).image.to_bytes())

    def saved_residuals(self) -> MaskedImages | SavedSeries | None:
        if not self.has("", RESIDUALS_ENDING):
            return None
        if self.surface is None:
            return SavedSeries(self.folder / _VOLUME_RESIDUALS)
        values = self.surface.values_of(self.load("", RESIDUALS_ENDING)).astype(np.float32)
        return MaskedImages(Stack(values), self.surface, [""] * len(values))

    def _paths(self, stem: str, ending: str, n_maps: int = 1) -> list[Path]:
        layout = self.surface.layout if self.surface else None
        return [self.folder / name for name in map_names(layout, stem, ending, n_maps)]

    def _saved(self, stem: str, ending: str) -> list[Path]:
        one_map = self._paths(stem, ending)
        is_other = one_map[0].suffix == CURV and not one_map[0].exists()
        return self._paths(stem, ending, n_maps=2) if is_other else one_map
