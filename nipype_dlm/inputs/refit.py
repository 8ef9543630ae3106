"""Starting from a finished analysis in SPM or FSL, instead of from images and a design."""

import os
from collections.abc import Mapping
from dataclasses import replace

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
from .masks import SearchRegion, VolumeRegion, load_mask, search_region
from .software.base import ImportedAnalysis, Limit
from .software.fsl import is_feat, read_feat
from .software.spm import model_file_of, read_spm
from .types import ContrastSource, ImagesSource, MeshSource
from .volumes import ImageFile


def analysis_path(images: object) -> str | None:
    """Return the SPM.mat or FEAT folder, if that alone is what was given."""
    if isinstance(images, list | tuple) and len(images) == 1:
        images = images[0]
    if not isinstance(images, str | os.PathLike):
        return None
    path = os.path.abspath(os.path.expanduser(images))
    return path if is_feat(path) else model_file_of(path)


def open_analysis(
    images: object, select: Mapping[str, str], data_root: PathLike | None
) -> ImportedAnalysis | None:
    """Open an SPM.mat or a FEAT folder. Return None if ``images`` are just images."""
    path = analysis_path(images)
    is_spm = path is not None and not is_feat(path)
    if data_root is not None and not is_spm:
        raise InputError("--data-root is where to look for the images of an SPM.mat. Leave it out.")
    if path is None:
        return None
    if set(select) - (set() if is_spm else {"contrast"}):
        raise InputError(
            f"{path} names its own images. Leave out the flags that choose among maps."
        )
    if not is_spm:
        return read_feat(path, select.get("contrast"))
    return read_spm(
        path, None if data_root is None else os.path.abspath(os.path.expanduser(data_root))
    )


def open_analysis_images(analysis: ImportedAnalysis, resample: bool, has_mesh: bool) -> AnyImageSet:
    """Open the images of every model, one after the other."""
    sets: list[AnyImageSet] = []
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
    # Only FEAT has several models, and those are of volumes.
    volumes = [opened for opened in sets if isinstance(opened, VolumeSet)]
    if not volumes:
        return sets[0]
    images = [image for opened in volumes for image in opened.images]
    return VolumeSet(images, merge(*(opened.summary for opened in sets)), volumes[0].grid)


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
    return replace(
        mask, inside=inside, volume_mm3=n_inside * mask.grid.voxel_volume, summary=summary
    )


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
