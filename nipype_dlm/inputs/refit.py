"""Starting from a finished analysis in SPM or FSL, instead of from images and a design."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..design.base import Design
from ..design.imported import import_design, side_by_side
from ..domains.grid import Grid
from ..domains.lattice import make_image
from ..errors import InputError
from ..summary import Summary, merge
from ..utils.files import PathLike
from .designs import typed_contrasts
from .image_set import AnyImageSet, VolumeSet
from .images import list_subjects, open_images
from .input_file import path_of
from .masks import SearchRegion, VolumeRegion, load_mask, search_region
from .software.base import ImportedAnalysis, Limit
from .software.fsl import is_feat, read_feat
from .software.spm import model_file_of, read_spm
from .types import ContrastSource, ImagesSource, MeshSource
from .volumes import ImageFile


def open_analysis(
    images: object, select: Mapping[str, str], data_root: PathLike | None
) -> ImportedAnalysis | None:
    """Open an SPM.mat or a FEAT folder. Return None if ``images`` are just images."""
    items = images if isinstance(images, list | tuple) else [images]
    path = path_of(items[0]) if len(items) == 1 and isinstance(items[0], str | os.PathLike) else ""
    is_fsl = is_feat(path)
    spm_file = None if is_fsl else model_file_of(path)
    if data_root is not None and not spm_file:
        raise InputError("--data-root is where to look for the images of an SPM.mat. Leave it out.")
    if (spm_file and select) or (is_fsl and set(select) - {"contrast"}):
        raise InputError(f"{path} names its own images. Leave out the flags that choose maps.")
    if spm_file:
        return read_spm(spm_file, None if data_root is None else path_of(data_root))
    return read_feat(path, select.get("contrast")) if is_fsl else None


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
        design = import_design(imported.design, images[start:stop], asked, origin, uses_flips)
        designs[imported.name] = design
        start = stop
    return side_by_side(designs) if len(designs) > 1 else next(iter(designs.values()))
