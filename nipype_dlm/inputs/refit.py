"""Start from a finished analysis in SPM or FSL, and compare the refitted maps with its own."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..design.base import Design
from ..design.imported import side_by_side
from ..domains.domain import Domain
from ..domains.grid import Grid
from ..domains.lattice import as_lattice, make_image
from ..domains.surface import SurfaceDomain
from ..doubts import Doubt
from ..errors import InputError
from ..model.stat_map import StatMap
from ..model.statistic import Statistic
from ..model.study import Residuals
from ..summary import Summary, merge
from ..utils.files import PathLike, path_of
from .designs import typed_contrasts
from .image_set import AnyImageSet, VolumeSet
from .images import list_subjects, open_images, open_volume
from .masks import SearchRegion, VolumeRegion, load_mask, search_region
from .software.base import ImportedAnalysis, Limit
from .software.bids import OF_RUNS, Means
from .software.fsl import is_feat, read_feat
from .software.spm import model_file_of, read_spm
from .surfaces import open_surface
from .types import ContrastSource, ImageSource, ImagesSource, MeshSource
from .volumes import ImageFile

# Both programs store their maps as 32-bit floats, and FSL's design has six digits.
_TOLERATED = 0.01


@dataclass(frozen=True, eq=False)
class FoundImages:
    """The images behind patterns, lists, folders or a finished analysis, and notes on them."""

    images: list[ImageSource]
    summary: Summary
    analysis: ImportedAnalysis | None = None
    #: If they were picked from BIDS derivatives: how a person's runs are averaged.
    of_runs: Means = ()


def find_images(
    images: ImagesSource, select: Mapping[str, str], data_root: PathLike | None, has_mesh: bool
) -> FoundImages:
    """Open an SPM.mat or a FEAT folder or, if ``images`` are just images, spell them out."""
    items = images if isinstance(images, list | tuple) else [images]
    path = path_of(items[0]) if len(items) == 1 and isinstance(items[0], str | os.PathLike) else ""
    is_fsl = is_feat(path)
    spm_file = None if is_fsl else model_file_of(path)
    if data_root is not None and not spm_file:
        raise InputError("--data-root is where to look for the images of an SPM.mat. Leave it out.")
    if (spm_file and select) or (is_fsl and set(select) - {"contrast"}):
        raise InputError(f"{path} names its own images. Leave out the flags that choose maps.")
    if spm_file:
        analysis = read_spm(spm_file, None if data_root is None else path_of(data_root))
    elif is_fsl:
        analysis = read_feat(path, select.get("contrast"))
    else:
        # A mesh says which are meant, of a folder that has both kinds.
        listed, summary = list_subjects(images, select, prefer_surfaces=has_mesh)
        return FoundImages(listed, summary, of_runs=(OF_RUNS,) if os.path.isdir(path) else ())
    named: list[ImageSource] = [name for model in analysis.models for name in model.images]
    return FoundImages(named, analysis.summary, analysis)


def open_analysis_images(analysis: ImportedAnalysis, resample: bool, has_mesh: bool) -> AnyImageSet:
    """Open the images of every model, one after the other."""
    sets: list[Any] = []
    for model in analysis.models:
        opened = open_images(*list_subjects(model.images), resample, has_mesh)
        sets.append(opened)
        n_rows = len(model.design.matrix)
        if len(opened.images) != n_rows or sets[0].misfit(opened):
            raise InputError(
                f"{model.design.name} has {n_rows} rows, but there are {len(opened.images)} "
                f"different images ({opened.files[0].name}), or they are on another grid. Copy "
                "the whole analysis again."
            )
    images = [image for opened in sets for image in opened.images]
    return replace(sets[0], images=images, summary=merge(*(opened.summary for opened in sets)))


def analysis_mask(
    analysis: ImportedAnalysis,
    images: AnyImageSet,
    users_mask: ImagesSource | None,
    mesh: MeshSource | None,
) -> SearchRegion:
    """Load the user's mask, or else the analysis's own."""
    voxels = analysis.voxels
    summary: Summary = {"source": {"mask_taken": users_mask is None}}
    grid = images.grid if isinstance(images, VolumeSet) else None
    if users_mask is not None:
        mask = search_region(images, users_mask, mesh)
    elif analysis.mask_file:
        mask = search_region(images, analysis.mask_file, mesh)
        for limit in analysis.limits:
            mask = _within(mask, limit)
    elif voxels and grid and grid.matches(Grid(voxels.mask.shape, voxels.affine)):
        listed = load_mask(make_image(voxels.mask, voxels.affine), grid)
        mask = replace(listed, name=analysis.files[0], file=None)
        summary["notes"] = ["SPM's mask file is gone, so the voxels that SPM.mat lists were used."]
    else:
        mask = search_region(images, None, mesh)
        warning = (
            f"The mask of {analysis.files[0]} is gone, and its list of voxels does not fit these "
            "images. The voxels where all have data were used instead; give --mask if you have it."
        )
        summary = {"source": {"mask_taken": False}, "warnings": [warning]}
    return replace(mask, summary=merge(mask.summary, summary))


def _within(mask: SearchRegion, limit: Limit) -> SearchRegion:
    """Narrow an analysis's mask to where it searched."""
    if not isinstance(mask, VolumeRegion):
        return mask
    file = ImageFile(limit.path)
    is_on_grid = file.grid.matches(mask.grid)
    if not (is_on_grid or limit.is_mask):
        return mask
    inside = mask.inside.copy()
    for volume in file.read_each(range(file.n_volumes)):
        values = np.nan_to_num(volume)
        if not is_on_grid:
            values = file.grid.resample(values, mask.grid, "nearest")
        inside &= values > 0 if limit.is_mask else values != 0
    n_inside = np.count_nonzero(inside)
    if n_inside < 2:
        raise InputError(f"{file.name} leaves nothing of the mask {mask.name}. Give --mask.")
    if not (n_lost := np.count_nonzero(mask.inside) - n_inside):
        return mask
    note = f"{n_lost:,} voxels of the mask, {limit.described}, are not searched."
    summary = merge(mask.summary, {"notes": [note]})
    size = n_inside * mask.grid.voxel_volume
    return replace(mask, inside=inside, volume_mm3=size, summary=summary)


def analysis_design(
    analysis: ImportedAnalysis, images: list[str], contrast: ContrastSource | None, uses_flips: bool
) -> Design:
    """Build the design for the images that :func:`open_analysis_images` gave, by name."""
    asked = typed_contrasts(contrast)
    designs = {}
    start = 0
    for imported in analysis.models:
        stop = start + len(imported.design.matrix)
        origin = merge(analysis.summary, imported.summary)
        design = imported.design.build(images[start:stop], asked, origin, uses_flips)
        designs[imported.name] = design
        start = stop
    return side_by_side(designs) if len(designs) > 1 else next(iter(designs.values()))


def compare_with_original(stat_map: StatMap, residuals: Residuals, path: str) -> Summary:
    """Compare the refitted map with the one that the other program gave."""
    theirs = _values_on(stat_map.domain, path)
    if theirs is None:
        return Doubt.REFIT_DIFFERS.raised(f"{path} is not on the images' grid. Find its images.")
    both = np.isfinite(theirs) & (theirs != 0)
    ours, theirs = stat_map.values[both], theirs[both]
    largest = float(np.abs(ours - theirs).max(initial=0))
    summary: Summary = {"source": {"largest_difference": largest}}
    n_different = _count_different(ours, theirs)
    if both.any() and not n_different:
        return summary
    squares = residuals.stack.lengths[both] ** 2
    if both.any() and _differ_by_a_floor(ours, theirs, squares, stat_map.statistic):
        summary["source"]["variance_floor"] = True
        summary["notes"] = [
            f"The refitted map differs from {path} by up to {largest:.3g}, only because SPM's PET "
            "& VBM mode adds a floor to the residual variance (ResMS). That is not done here, as "
            "it makes the statistic too small for its distribution. Where the variance is very "
            "low, outside the tissue, use a tighter --mask."
        ]
    else:
        summary |= Doubt.REFIT_DIFFERS.raised(
            f"The refitted map differs from {path} at {n_different:,} of the {both.sum():,} "
            f"voxels that both have, by up to {largest:.3g}. The images or the model may have "
            "changed since it was made. Restore them, or estimate the model again."
        )
    return summary


def _values_on(domain: Domain, path: str) -> np.ndarray | None:
    """Read a map at a domain's voxels or vertices, if it has them."""
    if isinstance(domain, SurfaceDomain):
        row = open_surface(path).read()
        return row[domain.entries] if len(row) == domain.layout.n_entries else None
    _, volume = open_volume(path, "the original map")
    mask = as_lattice(domain, "A volume").mask
    return volume[mask] if volume.shape == mask.shape else None


def _count_different(ours: np.ndarray, theirs: np.ndarray) -> int:
    return int(np.sum(np.abs(ours - theirs) > _TOLERATED * np.maximum(np.abs(theirs), 1)))


def _differ_by_a_floor(
    ours: np.ndarray, theirs: np.ndarray, squares: np.ndarray, statistic: Statistic
) -> bool:
    """Tell whether one small amount, added to every residual sum of squares, gives their map."""
    power = 2 if statistic.kind == "t" else 1
    # A floor shows best where the variance is low.
    is_low = squares <= np.quantile(squares, 0.1)
    floor = np.median((squares * (np.abs(ours / theirs) ** power - 1))[is_low])
    if floor <= 0:
        return False
    return not _count_different(ours * (squares / (squares + floor)) ** (1 / power), theirs)
