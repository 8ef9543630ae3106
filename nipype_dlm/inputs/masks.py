"""The search region: the voxels or vertices that the user's mask asks for."""

import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from ..domains.domain import Domain
from ..domains.grid import Grid
from ..domains.lattice import Lattice, as_lattice
from ..domains.smoothing import FWHM_PER_SIGMA, SurfaceSmoother
from ..domains.surface import SurfaceDomain
from ..doubts import Doubt
from ..errors import InputError
from ..summary import Summary, merge
from .image_set import SMALLEST_BACKGROUND, AnyImageSet, SurfaceSet, VolumeSet
from .images import list_files, open_volume
from .meshes import choose_meshes, load_meshes
from .surface_labels import SurfaceLabels, mask_scale
from .types import ImagesSource, MeshSource
from .volumes import ImageFile, compare_spaces, describe_headers, is_in_talairach

_TEMPLATES = ("gm", "brain")
MASK_NAMES = ("auto", *_TEMPLATES)
# A mask must share this much of itself, or of the data if they are smaller.
_LEAST_OVERLAP = 0.25
# With more than this outside the other, mask and data may be in different spaces.
_MUCH_OUTSIDE = 0.15
_SMALL_REGION = 0.1
# The depth of the ragged rim, as a share of the brain's radius: about 8 mm in an adult.
_RIM = 0.1


#: Smooths an image, given its values and where it has data.
Smoother = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class SearchRegion(ABC):
    """A mask before the data have had their say. ``inside`` has the shape of an image's values."""

    name: str
    inside: np.ndarray
    summary: Summary
    #: What messages call its elements.
    unit: ClassVar[str]

    @property
    def from_user(self) -> bool:
        return self.name not in MASK_NAMES

    @property
    @abstractmethod
    def domain(self) -> Domain: ...

    @abstractmethod
    def smoother(self, fwhm_mm: float) -> Smoother:
        """Return a weighted mean over the data alone, so that no background leaks in."""

    def select(self, values: np.ndarray) -> np.ndarray:
        """Return an image's values within the region, in the order of its domain."""
        return values[self.inside]

    def check_overlap(self, has_data: np.ndarray, image_name: str) -> None:
        """Refuse a mask that misses an image's data."""
        if not self.select(has_data).any():
            raise InputError(
                f"{image_name} is all NaN or zero in the mask. Remake it, or leave it out."
            )

    def describe_overlap(self, has_data: np.ndarray, image_name: str) -> Summary:
        """Say how much of the mask lies outside the data, where that can be a sign of a fault."""
        return {}

    def find_true_zeros(self, values: np.ndarray) -> np.ndarray:
        """Mark a fitted map's zeros that are values rather than background: a few, in a mask."""
        zeros = self.inside & (values == 0)
        return zeros & (self.from_user and np.count_nonzero(zeros) < SMALLEST_BACKGROUND)

    def without_rim(self, brain: np.ndarray) -> np.ndarray:
        """Remove the outer layers, where subjects always differ. A surface has none."""
        return brain


@dataclass(frozen=True, eq=False)
class SurfaceRegion(SearchRegion):
    """``whole`` has every vertex and voxel of the images."""

    whole: SurfaceDomain
    unit = "vertices"

    @cached_property
    def domain(self) -> SurfaceDomain:
        return self.whole.restrict(self.inside)

    def find_true_zeros(self, values: np.ndarray) -> np.ndarray:
        """Leave out those that join the medial wall, of which masks often take in a little."""
        zeros = super().find_true_zeros(values)
        neighbors = self.whole.neighbors(connectivity=26)
        while zeros.any():
            # The last value stands for a neighbour that is absent.
            is_background = np.append(((values == 0) | np.isnan(values)) & ~zeros, False)
            vertices = np.flatnonzero(zeros)
            around = [neighbors.in_slot(slot, vertices) for slot in range(neighbors.n_slots)]
            joins = is_background[np.array(around)].any(axis=0)
            if not joins.any():
                break
            zeros[vertices[joins]] = False
        return zeros

    def smoother(self, fwhm_mm: float) -> Smoother:
        smoother = SurfaceSmoother(self.whole, fwhm_mm / FWHM_PER_SIGMA)
        # It keeps the solver of the last image's gaps, so threads must take turns.
        lock = threading.Lock()

        def smooth(values: np.ndarray, has_data: np.ndarray) -> np.ndarray:
            with lock:
                return smoother.smooth(values, has_data)

        return smooth


@dataclass(frozen=True, eq=False)
class VolumeRegion(SearchRegion):
    """A mask on the data's grid."""

    grid: Grid
    #: The mask's volume before it was resampled, and the share of that in the data's box.
    volume_mm3: float
    in_view: float = 1.0
    file: ImageFile | None = None
    #: Whether no mask was asked for, not even auto.
    is_default: bool = False
    unit = "voxels"

    @cached_property
    def domain(self) -> Lattice:
        return Lattice(self.inside, self.grid.affine, self.grid.code)

    @cached_property
    def _stored_order(self) -> np.ndarray:
        # Images are stored with their first axis fastest; the mask's voxels run in C order.
        return np.ravel_multi_index(np.nonzero(self.inside), self.grid.shape, order="F")

    def select(self, values: np.ndarray) -> np.ndarray:
        return values.ravel("F").take(self._stored_order)

    def smoother(self, fwhm_mm: float) -> Smoother:
        from scipy.ndimage import gaussian_filter

        sigma = fwhm_mm / FWHM_PER_SIGMA / self.grid.voxel_size  # In voxels, per axis.
        # A kernel need not reach past the image, however small its voxels are said to be.
        radius = np.minimum(4 * sigma + 0.5, self.grid.shape).astype(int).tolist()
        filtered = partial(gaussian_filter, sigma=sigma, mode="constant", radius=radius)

        def smooth(values: np.ndarray, has_data: np.ndarray) -> np.ndarray:
            total = filtered(np.where(has_data, values, 0))
            weight = filtered(has_data.astype(values.dtype))
            return np.divide(total, weight, out=values.copy(), where=has_data)

        return smooth

    def without_rim(self, brain: np.ndarray) -> np.ndarray:
        """Remove the brain's outer layers. Where the box cuts it off, there is no rim."""
        from scipy.ndimage import binary_erosion

        radius = (3 * brain.sum() / (4 * np.pi)) ** (1 / 3)  # Of a ball of its volume, in voxels.
        return binary_erosion(brain, iterations=max(2, round(_RIM * radius)), border_value=1)

    def check_overlap(self, has_data: np.ndarray, image_name: str) -> None:
        shared = np.count_nonzero(self.inside & has_data)
        most = min(self.volume_mm3 / self.grid.voxel_volume, float(has_data.sum()))
        if not shared or shared < _LEAST_OVERLAP * most:
            raise InputError(
                f"The mask {self.name} barely overlaps {image_name}: they share {shared:,} voxels, "
                f"{shared / most:.0%} of the smaller. Check that both are in the same space."
            )

    def describe_overlap(self, has_data: np.ndarray, image_name: str) -> Summary:
        """Doubt a displaced mask, or note a slab within a whole-brain mask."""
        shared = np.count_nonzero(self.inside & has_data)
        if self.name == "auto" or not shared:
            return {}
        mask_outside = 1 - self.in_view * shared / np.count_nonzero(self.inside)
        if mask_outside < 0.05:
            return {}
        amount = f"{mask_outside:.0%} of the mask {self.name} lies outside the data of {image_name}"
        # A small region that crosses the data's edge shows nothing of their spaces.
        is_small = np.count_nonzero(self.inside) < _SMALL_REGION * np.count_nonzero(has_data)
        if mask_outside < _MUCH_OUTSIDE or is_small or not _data_stick_out(self.inside, has_data):
            return {"notes": [f"{amount}, and is not analysed."]}
        data_outside = 1 - shared / np.count_nonzero(has_data)
        return Doubt.MASK_SPACE.raised(
            f"{amount}, and {data_outside:.0%} of the data lie outside the mask. Only their "
            "overlap would be analysed. Give a mask in the data's space."
        )


def _data_stick_out(inside: np.ndarray, has_data: np.ndarray) -> bool:
    """Tell whether much of the data lie beyond the mask, as those of a slab would not."""
    data = np.argwhere(has_data)
    mask = np.argwhere(inside)
    length = np.ptp(data, axis=0) + 1
    if np.count_nonzero(has_data) > 0.95 * length.prod():
        # Unmasked data always take in air. A displaced mask leaves by one side, far from the other.
        room_before = mask.min(axis=0) - data.min(axis=0)
        room_after = data.max(axis=0) - mask.max(axis=0)
        leaves = np.minimum(room_before, room_after) <= 0
        far = np.maximum(room_before, room_after) > _MUCH_OUTSIDE * length
        return bool((leaves & far).any())
    # White matter is not beyond a grey-matter mask: it has mask on both sides, along most axes.
    n_enclosing = np.zeros(inside.shape, np.int8)
    for axis in range(3):
        before = np.logical_or.accumulate(inside, axis)
        after = np.flip(np.logical_or.accumulate(np.flip(inside, axis), axis), axis)
        n_enclosing += before & after
    return bool(np.mean(n_enclosing[has_data] < 2) > _MUCH_OUTSIDE)


def search_region(
    images: AnyImageSet, mask: ImagesSource | None, mesh: MeshSource | None = None
) -> SearchRegion:
    """Find the voxels or vertices of some images that a mask asks for."""
    if isinstance(images, VolumeSet):
        region = load_mask(mask, images.grid)
        misfit = compare_spaces(region.file, images.files[0]) if region.file else {}
        if region.name in _TEMPLATES and any(map(is_in_talairach, images.files)):
            misfit = Doubt.MASK_SPACE.raised(
                f"{images.names[0]} is marked as in Talairach space, but the mask {region.name} is "
                "an MNI template, which is larger. Give a mask of their space."
            )
        return replace(region, summary=merge(region.summary, misfit))
    meshes, summary = load_meshes(images, mesh)
    whole = SurfaceDomain(images.layout, meshes)
    summary["structures"] = images.layout.mesh_sizes
    if _mask_name(mask) == "auto":
        return SurfaceRegion("auto", np.ones(whole.n_voxels, bool), summary, whole)
    labels = SurfaceLabels(mask, "mask")
    inside = labels.as_mask(images.layout)[whole.entries]
    summary = merge(summary, {"inputs": {"mask_files": labels.paths}}, labels.summary)
    return SurfaceRegion(labels.paths[0], inside, summary, whole)


def brain_instead(images: AnyImageSet, found: Summary) -> VolumeRegion | None:
    """Return the brain's template, if data in its space were ``found`` to reach far beyond it."""
    is_too_wide = Doubt.WIDE_MASK.word in found.get("doubts", {}).values()
    if not (is_too_wide and found.get("in_mni") and isinstance(images, VolumeSet)):
        return None
    note = (
        "No mask was given, and the data reach far beyond the brain. They are in MNI space, so "
        "they were searched as by --mask brain. To search every voxel, give --mask auto."
    )
    return replace(_template("brain", images.grid), summary={"notes": [note]})


def check_region(images: AnyImageSet, mask: ImagesSource | None, mesh: MeshSource | None) -> None:
    """Refuse the files that :func:`search_region` would, without the cost of building it."""
    if isinstance(images, SurfaceSet):
        choose_meshes(images, mesh)
        if _mask_name(mask) != "auto":
            SurfaceLabels(mask, "mask").as_mask(images.layout)
    elif _mask_name(mask) is None:
        load_mask(mask, images.grid)


def within_mask(domain: Domain, mask: ImagesSource | None, name: str) -> tuple[np.ndarray, Summary]:
    """Mark those voxels or vertices of the map ``name`` that lie in a mask, and check their fit."""
    if _mask_name(mask) == "auto":
        return np.ones(domain.n_voxels, bool), {}
    if isinstance(domain, SurfaceDomain):
        labels = SurfaceLabels(mask, "mask")
        keep = labels.as_mask(domain.layout)[domain.entries]
        if not keep.any():
            raise InputError(f"{name} has no data in the mask {labels.paths[0]}. Check its side.")
        return keep, labels.summary
    lattice = as_lattice(domain, "This mask")
    region = load_mask(mask, Grid(lattice.mask.shape, lattice.affine))
    region.check_overlap(lattice.mask, name)
    misfit = region.describe_overlap(lattice.mask, name).get("doubts", {})
    return region.inside[lattice.mask], merge(region.summary, {"doubts": misfit})


def _mask_name(mask: ImagesSource | None) -> str | None:
    """Return auto, gm or brain, if that is what was given."""
    if isinstance(mask, list | tuple) and len(mask) == 1:
        mask = mask[0]
    if mask is None:
        return "auto"
    return mask if isinstance(mask, str) and mask in MASK_NAMES else None


def load_mask(mask: ImagesSource | None, grid: Grid) -> VolumeRegion:
    """Put a file, an image, ``gm``, ``brain`` or ``auto`` (the same as None) on a grid."""
    name = _mask_name(mask)
    if name == "auto":
        everywhere = np.ones(grid.shape, bool)
        return VolumeRegion("auto", everywhere, {}, grid, np.inf, is_default=mask is None)
    return _template(name, grid) if name else _from_image(mask, grid)


def _from_image(mask: ImagesSource, grid: Grid) -> VolumeRegion:
    """Put on a grid the one image that a path, a pattern or a list stands for."""
    masks = list_files(mask)
    if len(masks) != 1:
        raise InputError(
            f"{len(masks)} masks were given, but the analysis needs one group mask. Use --mask "
            "auto for the voxels where every image has data, or intersect them: nilearn.masking."
            "intersect_masks(masks, threshold=1, connected=False).to_filename('mask.nii.gz')."
        )
    (source,) = masks
    if isinstance(source, str) and "." not in source and not os.path.lexists(source):
        raise InputError(
            f"The mask {source} is not a file, nor one of {', '.join(MASK_NAMES)}. Give a file's "
            "name with its ending."
        )
    file, values = open_volume(source, "the mask", "image")
    values = np.where(np.isfinite(values), values, 0)
    whole, summary = mask_scale(values, file.name, is_graded=_is_graded(values))
    values = values / whole if whole else (values != 0).astype(np.float32)
    summary = merge(describe_headers([file]), summary)
    volume = np.count_nonzero(values > 0.5) * file.grid.voxel_volume
    if volume < 2 * file.grid.voxel_volume:
        raise InputError(f"The mask {file.name} is empty, or a single voxel. Make it again.")
    in_view = 1.0
    if not file.grid.matches(grid):
        in_view = file.grid.share_within(values > 0.5, grid)
        values = file.grid.resample(values, grid, "linear" if whole else "nearest")
        how = file.grid.difference(grid)
        summary["notes"].append(f"The mask {file.name} was resampled to the data's grid: {how}.")
    inside = np.ascontiguousarray(values > 0.5)
    return VolumeRegion(file.name, inside, summary, grid, volume, in_view, file)


def _is_graded(values: np.ndarray) -> bool:
    """Tell values that change from voxel to voxel, or per cent in steps, from an atlas's labels."""
    top = values.max()
    axes = [np.moveaxis(values, axis, 0) for axis in range(3)]
    own = np.concatenate([along[1:][along[1:] != 0] for along in axes])
    beside = np.concatenate([along[:-1][along[1:] != 0] for along in axes])
    is_alike = (own == beside)[(own < top) & (beside != 0)]
    if is_alike.sum() < len(is_alike) / 2:
        return True
    # Per cent fall towards the region's edge, where any label may lie.
    at_edge = own[beside == 0]
    return bool(50 < top <= 100 and np.sum(at_edge > 50) < len(at_edge) * np.mean(own > 50) / 4)


def _template(name: str, grid: Grid) -> VolumeRegion:
    """Put nilearn's bundled MNI152 grey-matter or brain mask, of 1 mm, on a grid."""
    from nilearn import datasets

    if name == "gm":
        template = datasets.load_mni152_gm_mask(resolution=1, threshold=0.5, n_iter=1)
    else:
        template = datasets.load_mni152_brain_mask(resolution=1)
    values = np.asarray(template.dataobj)
    own_grid = Grid(template.shape, template.affine)
    inside = np.ascontiguousarray(own_grid.resample(values, grid, "nearest", margin=0) > 0.5)
    note = f"The mask is the MNI152 {name} template, so the images must be in MNI space."
    volume = np.count_nonzero(values > 0.5) * own_grid.voxel_volume
    in_view = own_grid.share_within(values > 0.5, grid)
    return VolumeRegion(name, inside, {"notes": [note]}, grid, volume, in_view)
