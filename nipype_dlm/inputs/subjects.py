"""Read the subjects' images in one pass: their in-mask values, and the mask that they leave."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from isal.isal_zlib import crc32

from ..domains.grid import Grid
from ..domains.lattice import Lattice
from ..domains.layout import Layout
from ..domains.stack import Stack
from ..domains.surface import SurfaceDomain
from ..errors import InputError, listing
from ..model.study import MaskedImages
from ..noise.kernels import FWHM_PER_SIGMA
from ..options import ESTIMATORS, Options
from ..summary import MaskRecord, Summary, merge
from .hemispheres import SurfaceSet
from .images import ImageSet, Volume
from .masks import RequestedMask
from .meshes import meshes_for
from .quality import SMALLEST_BACKGROUND, Coverage, check_subject_kinds, check_subject_values
from .surface_labels import SurfaceRegions
from .types import ImagesSource
from .volumes import mask_space_facts

# About this many voxels are enough for an image's SD.
_SPREAD_SAMPLE = 5000

# Shares of the sites.
_MUCH_LOST = 0.05
_MANY_ZEROS = 0.01


@dataclass(frozen=True)
class ValueRange:
    """The minimum, maximum and SD of one image's data."""

    lowest: float
    highest: float
    spread: float


@dataclass(frozen=True, eq=False)
class _Subject:
    """One image at the voxels of the requested mask. ``values`` are ``raw``, smoothed if asked."""

    raw: np.ndarray
    values: np.ndarray
    missing: np.ndarray
    background: np.ndarray
    range: ValueRange
    #: Where the whole volume has data; for the first image only.
    has_data: np.ndarray | None


class _VolumeReader:
    """Takes each volume to the common grid, and picks the voxels of the mask."""

    def __init__(self, images: ImageSet, mask: RequestedMask, smooth: float | None) -> None:
        self._grid = images.grid
        self._first = images.volumes[0]
        self._mask = mask
        self._smooth = smooth
        # Images are stored with their first axis fastest; the mask's voxels run in C order.
        self._where = np.ravel_multi_index(np.nonzero(mask.inside), self._grid.shape, order="F")

    def read(self, volume: Volume, values: np.ndarray) -> _Subject:
        if not volume.file.grid.matches(self._grid):
            values = _resampled(values, volume, self._grid)
        raw = self._in_mask(values)
        missing = ~np.isfinite(raw)
        if volume.file.quantized:
            background = self._in_mask(_background(values, quantized=True))
        else:
            background = raw == 0
        present = raw[~(missing | background)]
        has_data = None
        if volume is self._first or len(present) == 0:
            has_data = _checked_data(values, volume, self._mask, self._grid)
        value_range = checked_range(present, volume.name)
        used = raw
        if self._smooth:
            sigma = self._smooth / FWHM_PER_SIGMA / self._grid.voxel_size  # In voxels, per axis.
            used = self._in_mask(_smoothed(values, volume, sigma))
        return _Subject(raw, used, missing, background, value_range, has_data)

    def _in_mask(self, values: np.ndarray) -> np.ndarray:
        return values.ravel("F").take(self._where)


class SubjectTally:
    """What is needed to tell whether some subjects are repeated, or unlike the others."""

    def __init__(self) -> None:
        self._names: list[str] = []
        self._ranges: list[ValueRange] = []
        self._by_content: dict[tuple[int, bytes], list[str]] = defaultdict(list)

    def add(self, name: str, row: np.ndarray, value_range: ValueRange) -> None:
        self._names.append(name)
        self._ranges.append(value_range)
        checksum = crc32(row.astype(np.float32, copy=False).data)
        # The first few values guard against two checksums that agree by chance.
        self._by_content[checksum, row[:8].tobytes()].append(name)

    def warnings(self) -> list[str]:
        unlike = check_subject_values(
            self._names,
            lowest=[one.lowest for one in self._ranges],
            highest=[one.highest for one in self._ranges],
            spread=[one.spread for one in self._ranges],
        )
        twins = [names for names in self._by_content.values() if len(names) > 1]
        return unlike + _twin_warnings(twins)


def read_subjects(
    images: ImageSet, mask: RequestedMask, smooth: float | None, n_threads: int | None
) -> tuple[MaskedImages, Summary]:
    """Decode each image once, and keep the voxels where all of them have data."""
    grid = images.grid
    names = images.names
    warnings = check_subject_kinds([(volume.file, volume.index) for volume in images.volumes])
    coverage = Coverage(mask, grid, names)
    tally = SubjectTally()
    subjects = images.map(_VolumeReader(images, mask, smooth).read, n_threads)
    for index, subject in enumerate(subjects):
        coverage.add(subject.raw, subject.missing, subject.background)
        if index == 0:
            assert subject.has_data is not None
            first_has_data = subject.has_data
            # A voxel that the first image lacks is lost anyway, so it is given no memory.
            stored = coverage.complete
            stores_all = stored.all()
            stack = Stack.empty((len(names), int(stored.sum())), images.dtype)
        row = subject.values if stores_all else subject.values[stored]
        stack.set_row(index, row)
        tally.add(names[index], row, subject.range)
    warnings += tally.warnings()
    facts = merge(
        images.facts,
        mask.facts,
        mask_space_facts(mask.file, images.volumes[0].file) if mask.file else {},
        coverage.facts(first_has_data),
        {"inputs": {"n_images": len(names), "images": names}, "warnings": warnings},
    )
    keep = coverage.usable
    lattice = Lattice(mask.inside, grid.affine, grid.code).restrict(keep)
    return MaskedImages(stack.select(keep[stored]), lattice, names), facts


def checked_range(present: np.ndarray, name: str) -> ValueRange:
    lowest = float(present.min())
    highest = float(present.max())
    if len(present) > 1 and lowest == highest:
        raise InputError(
            f"{name} has the one value {present[0]:g} throughout, like a mask. "
            "Leave it out of the subjects' images."
        )
    stride = 1 + len(present) // _SPREAD_SAMPLE
    return ValueRange(lowest, highest, spread=float(present[::stride].std(dtype=float)))


def _twin_warnings(groups: list[list[str]]) -> list[str]:
    if not groups:
        return []
    others = f", and so do {len(groups) - 1} more set(s) of images" if len(groups) > 1 else ""
    return [
        f"{listing(groups[0], 4)} hold the same data{others}. An image given twice makes p-values "
        "too small."
    ]


def _checked_data(
    values: np.ndarray, volume: Volume, mask: RequestedMask, grid: Grid
) -> np.ndarray:
    """Where an image has data. It must have some, and in the mask."""
    has_data = np.isfinite(values) & (values != 0)
    if not has_data.any():
        raise InputError(
            f"{volume.name} is all NaN or zero. Rerun its first-level model, or leave it out."
        )
    # Only the refusal is wanted: a displaced mask is judged from all the images together.
    mask.check_overlap(has_data, grid, volume.name)
    return has_data


def _background(values: np.ndarray, quantized: bool) -> np.ndarray:
    """The zeros that mean no data. Among integers, a few zeros together may be true values."""
    zero = values == 0
    if not quantized or not zero.any():
        return zero
    from scipy import ndimage

    patches, _ = ndimage.label(zero)
    is_large = np.bincount(patches.ravel()) >= SMALLEST_BACKGROUND
    return zero & is_large[patches]


def _has_data(values: np.ndarray, volume: Volume) -> np.ndarray:
    return np.isfinite(values) & ~_background(values, volume.file.quantized)


def _smoothed(values: np.ndarray, volume: Volume, sigma: np.ndarray) -> np.ndarray:
    """A weighted mean of the voxels that have data, so that the background does not leak in."""
    from scipy.ndimage import gaussian_filter

    has_data = _has_data(values, volume)
    total = gaussian_filter(np.where(has_data, values, 0), sigma, mode="constant")
    weight = gaussian_filter(has_data.astype(values.dtype), sigma, mode="constant")
    return np.divide(total, weight, out=values.copy(), where=has_data)


def _resampled(values: np.ndarray, volume: Volume, grid: Grid) -> np.ndarray:
    """Interpolated from the voxels that have data, and NaN where those are the lesser part."""
    has_data = _has_data(values, volume)
    own_grid = volume.file.grid
    total = own_grid.resample(np.where(has_data, values, 0), grid, "linear")
    weight = own_grid.share_of_each_voxel(has_data, grid)
    if has_data.any() and not (weight > 0.5).any():
        raise InputError(f"{volume.name} lies outside the other images. Check its space.")
    return np.divide(total, weight, out=np.full(grid.shape, np.nan), where=weight > 0.5)


def refuse_lattice_options(options: Options, layout: Layout) -> None:
    """What is defined by the axes of a lattice has no meaning on a mesh."""
    asked = {
        f"--method {options.method}": options.method in ("adlm", "rft", "lookup"),
        "--compare": options.compare,
        "--cluster-threshold": options.cluster_threshold is not None,
        "--covariance isotropic": options.covariance == ESTIMATORS[1],
        "--resample": options.resample,
    }
    for flag in (flag for flag, is_asked in asked.items() if is_asked):
        raise InputError(
            f"{flag} assumes a regular lattice of voxels, and has no meaning on a mesh. "
            "Leave it out: the methods mcdlm and flips work on surfaces."
        )
    if options.connectivity != Options.connectivity and not layout.volume_shape:
        raise InputError(
            "--connectivity is for voxels. On a mesh, the triangles say who neighbours whom."
        )


def search_region(
    maps: SurfaceSet, mask: ImagesSource | None, options: Options
) -> tuple[SurfaceDomain, np.ndarray, Summary]:
    """The domain of all the entries, and which of its sites the mask asks for."""
    layout = maps.layout
    refuse_lattice_options(options, layout)
    first = maps.first_file
    meshes, facts = meshes_for(layout, options.mesh, first.meshes, first.name)
    whole = SurfaceDomain(layout, meshes)
    sizes = {one.name: one.n_vertices for one in layout.structures}
    facts = merge(maps.facts, facts, {"structures": sizes, "mask": {"source": "auto"}})
    if isinstance(mask, list | tuple) and len(mask) == 1:
        mask = mask[0]
    if mask is None or (isinstance(mask, str) and mask == "auto"):
        return whole, np.ones(whole.n_sites, bool), facts
    regions = SurfaceRegions(mask, "mask")
    inside = regions.inside(layout)[whole.entries]
    mask_facts: Summary = {
        "mask": {"source": regions.paths[0]},
        "inputs": {"mask_files": regions.paths},
        "notes": regions.notes,
    }
    return whole, inside, merge(facts, mask_facts)


def read_surface_subjects(
    maps: SurfaceSet, mask: ImagesSource | None, options: Options
) -> tuple[MaskedImages, Summary]:
    """Keep the sites where all have data. A 0 is no data, except within the user's own mask."""
    whole, inside, facts = search_region(maps, mask, options)
    zeros_are_data = facts["mask"]["source"] != "auto"
    names = maps.names
    smoother = None
    if options.smooth:
        from ..domains.diffusion import SurfaceSmoother  # SciPy's solvers are slow to import.

        smoother = SurfaceSmoother(whole, options.smooth / FWHM_PER_SIGMA)
    n_requested = int(inside.sum())
    tally = SubjectTally()
    missing = np.zeros(n_requested, bool)
    varies = np.zeros(n_requested, bool)
    blanks = []
    n_blank = np.zeros(n_requested, int)
    for index, entries in enumerate(maps.rows()):
        values = entries[whole.entries]
        has_data = np.isfinite(values) & (values != 0)
        if not has_data[inside].any():
            raise InputError(
                f"{names[index]} is all NaN or zero in the mask. Remake it, or leave it out."
            )
        raw = values[inside]
        if index == 0:
            first = raw
            stack = Stack.empty((len(names), n_requested), raw.dtype)
        row = smoother.smooth(values, has_data)[inside] if smoother else raw
        stack.set_row(index, row)
        tally.add(names[index], raw, checked_range(raw[has_data[inside]], names[index]))
        missing |= ~np.isfinite(raw)
        varies |= raw != first
        n_blank += ~has_data[inside]
        blanks.append(np.packbits(~has_data[inside]))
    keep = varies & ~missing & (zeros_are_data | (n_blank == 0))
    if keep.sum() < 2:
        raise InputError(
            f"No vertices have data that vary across all the maps (from {names[0]} on). Check "
            "that they are different maps of the same hemisphere."
        )
    counts: MaskRecord = {
        "n_requested": n_requested,
        "n_nan": int(missing.sum()),
        "n_constant": int((~missing & ~varies).sum()),
        "n_zero_filled": int((~missing & varies & ~keep).sum()),
        "n_voxels": int(keep.sum()),
    }
    warnings = check_subject_kinds([(one.files[0], one.index) for one in maps.maps])
    warnings += tally.warnings() + _gap_warnings(names, blanks, n_blank, keep)
    cortex = _is_covered(n_blank, len(names))
    coverage = 1 - _n_within(blanks, cortex) / max(cortex.sum(), 1)
    inputs: Summary = {
        "inputs": {"n_images": len(names), "images": names},
        "subjects": {"coverage": coverage.round(4).tolist()},
    }
    data = MaskedImages(stack.select(keep), whole.restrict(inside).restrict(keep), names)
    return data, merge(facts, inputs, {"mask": counts, "warnings": warnings})


def _is_covered(n_blank: np.ndarray, n_maps: int) -> np.ndarray:
    """What hardly anyone covers is the medial wall."""
    return n_maps - n_blank >= max(2, n_maps / 4)


def _n_within(blanks: list[np.ndarray], region: np.ndarray) -> np.ndarray:
    """For each map, the sites of a region at which it is blank."""
    packed = np.packbits(region)
    return np.array([np.bitwise_count(own & packed).sum() for own in blanks], int)


def _gap_warnings(
    names: list[str], blanks: list[np.ndarray], n_blank: np.ndarray, keep: np.ndarray
) -> list[str]:
    """How much of the surface was lost, or filled with zeros, and by whom."""

    def most_to_blame(region: np.ndarray) -> str:
        counts = _n_within(blanks, region)
        order = np.argsort(-counts)
        return listing([names[row] for row in order if counts[row] > counts.max() / 2], 3)

    warnings = []
    covered = _is_covered(n_blank, len(names))
    lost = covered & ~keep & (n_blank > 0)
    if lost.sum() > _MUCH_LOST * covered.sum():
        warnings.append(
            f"{lost.sum() / covered.sum():.0%} of the surface is not analysed, because some maps "
            f"have NaN or 0 there, above all {most_to_blame(lost)}. Check those, or leave them out."
        )
    filled = keep & (n_blank > 0)
    if filled.sum() > _MANY_ZEROS * keep.sum():
        warnings.append(
            f"At {filled.sum() / keep.sum():.0%} of the mask some maps hold exactly 0, above all "
            f"{most_to_blame(filled)}. That counts as data; if it means none, leave out --mask."
        )
    return warnings
