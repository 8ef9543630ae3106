"""Read a statistic map that was fitted elsewhere, with its residuals."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..design.contrasts import file_label
from ..design.table import is_number
from ..domains.lattice import Lattice, as_lattice
from ..domains.stack import Stack
from ..domains.surface import SurfaceDomain
from ..errors import InputError, listing
from ..filenames import entities, split_frame
from ..model.stat_map import StatMap
from ..model.study import Residuals
from ..noise.lags import residual_basis
from ..options import Options
from ..summary import ContrastRecord, MaskRecord, Summary, merge
from .hemispheres import SurfaceSet, open_surfaces
from .identify import AnyFile, MapKind, description_of, identify
from .images import (
    ImageSet,
    are_surfaces,
    as_list,
    open_images,
    open_volume,
    refuse_mesh,
    resolve,
)
from .masks import RequestedMask, load_mask
from .paths import one_volume
from .software import afni, fsl, spm
from .subjects import search_region
from .surface_file import SurfaceFile
from .surfaces import is_surface
from .text import read_text
from .types import DfSource, ImageSource, ImagesSource
from .volumes import ImageFile, place_facts

# With fewer voxels than this to a dimension, the rank may be the mask's and not the model's.
_VOXELS_PER_DIMENSION = 5

# Within the user's own mask, fewer zeros than this are values rather than background.
_STRAY_ZEROS = 27
_BIDS_VARIANCE = re.compile(r"stat-(variance|rsquared)_", re.IGNORECASE)


def residual_df(residuals: Residuals, statistic_df: tuple[float, ...]) -> float:
    """The number of images less the design's rank, on which the covariance's bias depends.

    FLAME's tdof, or Satterthwaite's, gives the law of the statistic and is another number.
    """
    n_images, n_voxels = residuals.stack.shape
    rank = residual_basis(residuals.stack).shape[1]
    stated = statistic_df[-1] if statistic_df else rank
    if statistic_df and abs(stated - rank) < 0.5:
        return stated
    has_enough_voxels = n_voxels >= _VOXELS_PER_DIMENSION * rank
    most = rank if has_enough_voxels else n_images
    recorded = _recorded_df(residuals.names[0])
    if 0 < recorded <= most:
        return recorded
    if has_enough_voxels and rank < n_images:
        return rank
    # Weights that vary between voxels, or rounding, fill every dimension and hide the design.
    return min(stated, most)


def _recorded_df(name: str) -> float:
    """What FSL wrote beside its residuals, or 0."""
    for path in fsl.residual_dof_files(Path(split_frame(name)[0])):
        text = read_text(path)[0].strip()
        if is_number(text):
            return float(text)
    return 0


@dataclass(frozen=True, eq=False)
class ExternalMap:
    """A map whose kind is known, and residuals whose headers have been checked."""

    file: ImageFile
    values: np.ndarray
    kind: MapKind
    residuals: ImageSet | None
    #: The volume, from 0, if one was picked.
    frame: int | None = None


def open_map(
    stat_img: ImageSource, df: DfSource | None, stat: str | None, residuals: ImagesSource | None
) -> ExternalMap:
    """Everything that can be checked before the residuals are read."""
    file, values = open_volume(stat_img, "the statistic map")
    frame = None
    if isinstance(stat_img, str | os.PathLike):
        _, frame = split_frame(one_volume(os.fspath(stat_img)))
    kind = identify(file, values, frame or 0, df, stat)
    images = None if residuals is None else open_residuals(residuals)
    if images is not None and not images.grid.matches(file.grid):
        raise InputError(
            f"{images.volumes[0].file.name} is not on the grid of {file.name} "
            f"({images.grid.difference(file.grid)}). Give the residuals of the same model."
        )
    return ExternalMap(file, values, kind, images, frame)


def open_residuals(residuals: ImagesSource) -> ImageSet:
    """Check that these are residual images, and enough of them."""
    residuals = as_list(residuals)  # A generator can be read only once.
    for item in resolve(residuals)[0]:
        name = Path(item).name if isinstance(item, str) else ""
        if _is_variance(name, description_of(item)):
            raise InputError(
                f"{item if name else 'The image'} holds the residuals' variance, not the "
                "residuals, and says nothing of how neighbours covary. In SPM, estimate the "
                "model with 'Write residuals' and give Res_*.nii; in FSL give res4d; in nilearn, "
                "the errorts map."
            )
    images = open_images(residuals)
    check_enough_residuals(images.names)
    return images


def check_enough_residuals(names: list[str]) -> None:
    if len(names) < 3:
        raise InputError(
            f"{names[0]}: {len(names)} residual images are too few. Give one for each image in "
            "the model: Res_*.nii, res4d or the errorts map."
        )


def _is_variance(file_name: str, description: str) -> bool:
    return (
        spm.is_residual_variance(file_name, description)
        or fsl.is_residual_variance(file_name)
        or _BIDS_VARIANCE.search(file_name) is not None
    )


def read_residuals(
    images: ImageSet, inside: np.ndarray, df: float | None, n_threads: int | None
) -> Residuals:
    """The residuals at those voxels of ``inside`` where they are finite and vary."""
    stack = Stack.empty((len(images.volumes), int(inside.sum())), np.float32)
    rows = images.map(lambda _, values: values[inside], n_threads)
    keep = varying_residuals(rows, stack, images.names[0])
    lattice = Lattice(inside, images.grid.affine, images.grid.code).restrict(keep)
    return Residuals(stack.select(keep), lattice, images.names, df)


def varying_residuals(rows: Iterable[np.ndarray], stack: Stack, name: str) -> np.ndarray:
    """Fill a stack, and say which of its columns are finite and vary."""
    finite = np.ones(stack.shape[1], bool)
    varies = np.zeros(stack.shape[1], bool)
    for index, row in enumerate(rows):
        stack.set_row(index, row)
        if index == 0:
            first = row
        finite &= np.isfinite(row)
        varies |= row != first
    keep = finite & varies
    if keep.sum() < 2:
        raise InputError(
            f"{name}: the residuals are NaN or constant throughout the mask. "
            "Give the residuals of the same model."
        )
    return keep


def read_map(
    source: ExternalMap, mask: ImagesSource | None, n_threads: int | None
) -> tuple[StatMap, Residuals | None, Summary]:
    """The map and its residuals, at the voxels of the mask where both have data."""
    file = source.file
    values = source.values.astype(float)
    statistic = source.kind.statistic
    requested = load_mask(mask, file.grid)
    has_data = _checked_data(values, requested, file.name)
    inside = np.ascontiguousarray(requested.inside & has_data)
    check_unthresholded(source.kind, file.name, values[inside], int(requested.inside.sum()))
    overlap_warnings = requested.check_overlap(has_data, file.grid, file.name)
    contrast = contrast_of(file, source.frame)
    facts = merge(place_facts(file), source.kind.facts, requested.facts, {"contrast": contrast})
    facts["warnings"] += overlap_warnings
    facts["inputs"] = {"stat_map": file.volume_name(source.frame or 0)}

    lattice = Lattice(inside, file.grid.affine, file.grid.code)
    residuals = None
    if source.residuals is not None:
        residuals = read_residuals(source.residuals, inside, None, n_threads)
        # The map's own affine serves both, should they differ by rounding.
        varying = as_lattice(residuals.domain, "A volume's map").mask
        lattice = Lattice(varying, file.grid.affine, file.grid.code)
        residuals = replace(residuals, domain=lattice, df=residual_df(residuals, statistic.df))
        facts["inputs"] |= {"n_images": len(residuals.names), "residuals": residuals.names}
        facts["warnings"] += rank_warnings(residuals, statistic.df)

    heights = heights_on_own_scale(values[lattice.mask], source.kind, file.name)
    facts["mask"] = mask_record(
        requested.name, values[requested.inside], int(inside.sum()), len(heights)
    )
    return StatMap(heights, statistic, lattice, source.kind.gaussianized), residuals, facts


def _checked_data(values: np.ndarray, requested: RequestedMask, name: str) -> np.ndarray:
    """Where a map has data. It must have some, and none that is infinite within the mask."""
    if np.isinf(values[requested.inside]).any():
        raise InputError(f"{name} holds infinite values. Give the t or F map, or mask them out.")
    has_data = np.isfinite(values) & (values != 0)
    zeros = requested.inside & (values == 0)
    if requested.from_user and np.count_nonzero(zeros) < _STRAY_ZEROS:
        has_data |= zeros
    if not values[has_data].any():
        raise InputError(f"{name} is all NaN or zero. Give the unthresholded map.")
    return has_data


def heights_on_own_scale(values: np.ndarray, kind: MapKind, name: str) -> np.ndarray:
    """A map's values on the scale of its own statistic."""
    if kind.gaussianized:
        values = kind.statistic.from_z(values)
    if kind.statistic.kind == "F" and values.min() < 0:
        raise InputError(f"{name} has negative values, so it is not F. Check --df and --stat.")
    return values


def mask_record(source: str, values: np.ndarray, n_with_data: int, n_analysed: int) -> MaskRecord:
    """What became of the sites that were asked for, which have these values."""
    n_requested = len(values)
    n_nan = int(np.isnan(values).sum())
    return {
        "source": source,
        "n_requested": n_requested,
        "n_nan": n_nan,
        "n_zero_filled": n_requested - n_nan - n_with_data,
        "n_constant": n_with_data - n_analysed,
        "n_voxels": n_analysed,
    }


def check_unthresholded(kind: MapKind, name: str, values: np.ndarray, n_requested: int) -> None:
    """A threshold would pass for a mask, and one chosen by height voids every p-value."""
    if len(values) == 0 or len(values) > 0.9 * n_requested:
        return
    is_f = kind.statistic.kind == "F" and not kind.gaussianized
    # A complete map has values near 0 and, unless it is F or small, of both signs.
    gap = np.abs(values).min() > (1.0 if is_f else 0.5)
    one_sided = not is_f and len(values) > 1000 and values.min() > 0
    if gap or one_sided:
        raise InputError(
            f"{name} looks thresholded, or is no t, F or z map: it has no values "
            f"between {'0' if gap else 'minus infinity'} and {np.abs(values).min():.3g}. Give the "
            "unthresholded map and use --height-threshold; if it is complete, give its mask as "
            "--mask."
        )


def rank_warnings(residuals: Residuals, df: tuple[float, ...]) -> list[str]:
    n_images, n_voxels = residuals.stack.shape
    # The rank tells of the model only if voxels far outnumber images.
    if not df or n_voxels < 50 * n_images:
        return []
    rank = residual_basis(residuals.stack).shape[1]
    if abs(rank - df[-1]) < 0.5:
        return []
    return [
        f"The {n_images} residual images span {rank} dimensions, but the map has {df[-1]:g} "
        "degrees of freedom. That is expected of a weighted or mixed-effects fit, for which the "
        "p-values are approximate. Otherwise, check that these are all the residuals of this model."
    ]


def contrast_of(file: AnyFile, frame: int | None = None) -> ContrastRecord:
    """The contrast's name: a picked sub-brick's, else from BIDS or SPM, else the file's own."""
    if frame is not None and isinstance(file, ImageFile) and (bricks := afni.sub_bricks(file)):
        text = bricks[frame].label
        # AFNI calls the sub-bricks that have no label #0, #1...
        if re.search("[A-Za-z]", text):
            return {"label": file_label(text), "description": text}
    name = Path(file.path or "map").name
    by_spm = spm.contrast_name(description_of(file))
    # FreeSurfer's names start with the hemisphere.
    stem = re.sub(r"^[lr]h\.", "", name).split(".")[0]
    text = entities(name).get("contrast") or by_spm or stem
    return {"label": file_label(text) or "map", "description": text}


@dataclass(frozen=True, eq=False)
class ExternalSurfaceMap:
    """A map whose kind is known, and residuals whose headers have been checked."""

    source: SurfaceSet
    values: np.ndarray
    kind: MapKind
    residuals: SurfaceSet | None

    @property
    def file(self) -> SurfaceFile:
        return self.source.first_file


def open_surface_map(
    source: SurfaceSet, df: DfSource | None, stat: str | None, residuals: SurfaceSet | None
) -> ExternalSurfaceMap:
    if len(source.maps) > 1:
        raise InputError(
            f"{len(source.maps)} maps were given ({listing(source.names, 3)}), but we test one at "
            f"a time. Give one for each hemisphere, or pick one, as in {source.first_file.name},1."
        )
    (values,) = source.rows()
    (own,) = source.maps
    kinds = [identify(file, values, own.index, df, stat) for file in own.files]
    if len({(kind.statistic.df, kind.gaussianized) for kind in kinds}) > 1:
        names = listing(file.name for file in own.files)
        raise InputError(f"{names} hold different statistics. Give both halves of one map.")
    if residuals is not None and (difference := residuals.layout.difference(source.layout)):
        raise InputError(
            f"{residuals.first_file.name} is not on the surface of {own.name} ({difference}). "
            "Give the residuals of the same model."
        )
    return ExternalSurfaceMap(source, values, kinds[0], residuals)


def read_surface_residuals(maps: SurfaceSet, domain: SurfaceDomain, df: float | None) -> Residuals:
    """At those of the domain's sites where they are finite and vary."""
    stack = Stack.empty((len(maps.maps), domain.n_sites), np.float32)
    keep = varying_residuals((row[domain.entries] for row in maps.rows()), stack, maps.names[0])
    return Residuals(stack.select(keep), domain.restrict(keep), maps.names, df)


def read_surface_map(
    source: ExternalSurfaceMap, mask: ImagesSource | None, options: Options
) -> tuple[StatMap, Residuals | None, Summary]:
    """The map and its residuals, at the sites of the mask where both have data."""
    name = source.file.name
    statistic = source.kind.statistic
    whole, requested, facts = search_region(source.source, mask, options)
    values = source.values[whole.entries].astype(float)
    if np.isinf(values[requested]).any():
        raise InputError(f"{name} holds infinite values. Give the t or F map, or mask them out.")
    inside = requested & np.isfinite(values) & (values != 0)
    if inside.sum() < 2:
        raise InputError(f"{name} is all NaN or zero. Give the unthresholded map.")
    check_unthresholded(source.kind, name, values[inside], int(requested.sum()))
    facts = merge(facts, source.kind.facts, {"contrast": contrast_of(source.file)})
    facts["inputs"]["stat_map"] = source.file.volume_name(source.source.maps[0].index)
    domain = whole.restrict(inside)
    residuals = None
    if source.residuals is not None:
        residuals = read_surface_residuals(source.residuals, domain, None)
        residuals = replace(residuals, df=residual_df(residuals, statistic.df))
        assert isinstance(residuals.domain, SurfaceDomain)
        domain = residuals.domain
        facts["inputs"] |= {"n_images": len(residuals.names), "residuals": residuals.names}
        facts["inputs"]["surface_files"] += source.residuals.facts["inputs"]["surface_files"]
        facts["warnings"] += rank_warnings(residuals, statistic.df)
    heights = heights_on_own_scale(source.values[domain.entries].astype(float), source.kind, name)
    n_with_data = int(inside.sum())
    facts["mask"] = mask_record(
        facts["mask"]["source"], values[requested], n_with_data, len(heights)
    )
    return StatMap(heights, statistic, domain, source.kind.gaussianized), residuals, facts


def open_any_residuals(residuals: ImagesSource) -> ImageSet | SurfaceSet:
    residuals = as_list(residuals)  # A generator can be read only once.
    items, facts = resolve(residuals)
    if not are_surfaces(items):
        return open_residuals(residuals)
    maps = open_surfaces(items, facts)
    check_enough_residuals(maps.names)
    return maps


def open_any_map(
    stat_img: ImagesSource,
    df: DfSource | None,
    stat: str | None,
    residuals: ImagesSource | None,
    has_mesh: bool,
) -> ExternalMap | ExternalSurfaceMap:
    given = as_list(stat_img)
    if not any(map(is_surface, given)):
        if len(given) != 1:
            raise InputError(f"{len(given)} maps were given, but one is tested at a time.")
        refuse_mesh(given, has_mesh)
        return open_map(given[0], df, stat, residuals)
    items, facts = resolve(given)
    are_surfaces(items)
    opened = None if residuals is None else open_any_residuals(residuals)
    if isinstance(opened, ImageSet):
        raise InputError(
            f"{opened.names[0]} is a volume, but the map lies on a surface. Give the residuals "
            "of the same model."
        )
    return open_surface_map(open_surfaces(items, facts), df, stat, opened)
