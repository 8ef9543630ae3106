"""The maps in a folder of results: NIfTI for volumes, and the input's format for surfaces."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from ..domains.domain import Image, Intent
from ..domains.layout import CURV
from ..domains.stack import Stack
from ..domains.surface import SurfaceDomain
from ..domains.surface_images import rows_of
from ..errors import InputError
from ..model.study import MaskedImages
from .folder_layout import DOMAIN, RESIDUALS
from .image_file import ImageFile
from .surfaces.stored import (
    domain_bytes,
    load_surface_map,
    map_names,
    read_domain,
    save_surface_map,
)
from .writers import SavedSeries, save_image, save_series

_RESIDUALS = RESIDUALS.removesuffix(".nii.gz")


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
            return [save_image(image, *self._paths(stem, ending))]
        rows = rows_of(image, self.surface.layout)
        paths = self._paths(stem, ending, len(rows))
        return save_surface_map(rows, self.surface.layout, paths, intent)

    def save_mask(self, image: Image) -> list[Path]:
        files = self.save(image, "", "mask")
        if self.surface:
            files.append(self.folder / DOMAIN)
            files[-1].write_bytes(domain_bytes(self.surface))
        return files

    def save_residuals(self, residuals: MaskedImages | SavedSeries) -> list[Path]:
        if isinstance(residuals, SavedSeries):
            return [residuals.copy_to(self.folder / RESIDUALS)]
        if self.surface is None:
            return [save_series(residuals, self.folder / RESIDUALS)]
        rows = self.surface.spread(np.array(list(residuals.stack)))
        return save_surface_map(rows, self.surface.layout, self._paths("", _RESIDUALS, len(rows)))

    def has(self, stem: str, ending: str) -> bool:
        return self._saved(stem, ending)[0].exists()

    def load(self, stem: str, ending: str, intent: Intent | None = None) -> Image:
        """Read at once, so that a later run into the same folder cannot change it."""
        paths = self._saved(stem, ending)
        if self.surface:
            return load_surface_map(self.surface, paths, intent)
        return nib.Nifti1Image.from_bytes(ImageFile(paths[0]).image.to_bytes())

    def saved_residuals(self) -> MaskedImages | SavedSeries | None:
        if not self.has("", _RESIDUALS):
            return None
        if self.surface is None:
            return SavedSeries(self.folder / RESIDUALS)
        values = self.surface.values_of(self.load("", _RESIDUALS)).astype(np.float32)
        return MaskedImages(Stack(values), self.surface, [""] * len(values))

    def _paths(self, stem: str, ending: str, n_maps: int = 1) -> list[Path]:
        if self.surface is None:
            return [self.folder / f"{stem}{ending}.nii.gz"]
        return [self.folder / name for name in map_names(self.surface.layout, stem, ending, n_maps)]

    def _saved(self, stem: str, ending: str) -> list[Path]:
        one_map = self._paths(stem, ending)
        is_other = one_map[0].suffix == CURV and not one_map[0].exists()
        return self._paths(stem, ending, n_maps=2) if is_other else one_map
