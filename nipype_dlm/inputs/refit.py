"""Starting from a finished analysis in SPM or FSL, instead of from images and a design."""

import os
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..design.base import Design
from ..design.build import GivenMatrix, calls_for_flips
from ..design.imported import import_design, side_by_side
from ..domains.grid import Grid
from ..domains.lattice import Lattice, make_image
from ..errors import InputError
from ..filenames import split_frame
from ..files import PathLike
from ..model.stat_map import StatMap
from ..summary import Summary, merge
from .designs import typed_contrasts
from .image_set import VolumeSet
from .images import open_images, open_volume
from .masks import VolumeRegion, load_mask
from .software.base import ImportedAnalysis
from .software.fsl import is_feat, read_feat
from .software.spm import model_file_of, read_spm
from .surfaces import is_surface
from .types import ContrastSource, ImagesSource

# Both programs store their maps as 32-bit floats, and FSL's design has six digits.
_TOLERATED = 0.01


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


def analysis_has_groups(images: object) -> bool:
    """Tell whether ``images`` is a FEAT analysis that declares variance groups or blocks."""
    path = analysis_path(images)
    if path is None or not is_feat(path):
        return False
    try:
        model = read_feat(path, None).models[0].design
    except InputError:  # The step that reads it will say why.
        return False
    return calls_for_flips(GivenMatrix(model.matrix, model.name, model.variance_groups))


def open_analysis_images(analysis: ImportedAnalysis, resample: bool) -> VolumeSet:
    """Open the images of every model, one after the other."""
    sets: list[VolumeSet] = []
    for model in analysis.models:
        is_volume = not any(map(is_surface, model.images[:1]))
        opened = open_images(model.images, resample=resample) if is_volume else None
        if not isinstance(opened, VolumeSet):
            raise InputError(
                f"{analysis.path} is a model of surface maps, which cannot be refitted from it. "
                "Give the maps themselves, with --mesh and --design."
            )
        sets.append(opened)
        n_rows = len(model.design.matrix)
        if len(opened.images) != n_rows or sets[0].misfit(opened):
            raise InputError(
                f"{model.design.name} has {n_rows} rows, but there are {len(opened.images)} "
                f"different images ({opened.files[0].name}), or they are on another grid. Copy "
                "the whole analysis again."
            )
    images = [image for opened in sets for image in opened.images]
    return VolumeSet(images, merge(*(opened.summary for opened in sets)), sets[0].grid)


def analysis_files(analysis: ImportedAnalysis) -> list[str]:
    """List every file on which an analysis rests."""
    images = [split_frame(name)[0] for imported in analysis.models for name in imported.images]
    return [*analysis.files, *images, *filter(None, [analysis.mask_file])]


def analysis_mask(
    analysis: ImportedAnalysis, users_mask: ImagesSource | None, grid: Grid
) -> VolumeRegion:
    """Load the user's mask, or else the analysis's own."""
    voxels = analysis.voxels
    summary: Summary = {"source": {"mask_taken": users_mask is None}}
    if users_mask is not None or analysis.mask_file:
        mask = load_mask(analysis.mask_file if users_mask is None else users_mask, grid)
    elif voxels and grid.matches(Grid(voxels.mask.shape, voxels.affine)):
        mask = load_mask(make_image(voxels.mask, voxels.affine), grid)
        mask = replace(mask, name=analysis.files[0], file=None)
        summary["notes"] = ["SPM's mask file is gone, so the voxels that SPM.mat lists were used."]
    else:
        mask = load_mask(None, grid)
        warning = (
            f"The mask of {analysis.files[0]} is gone, and its list of voxels does not fit these "
            "images. The voxels where all have data were used instead; give --mask if you have it."
        )
        summary = {"source": {"mask_taken": False}, "warnings": [warning]}
    return replace(mask, summary=merge(mask.summary, summary))


def analysis_design(
    analysis: ImportedAnalysis, images: list[str], contrast: ContrastSource | None, uses_flips: bool
) -> Design:
    """Build the design for the images that :func:`open_analysis_images` gave, by name."""
    asked = typed_contrasts(contrast)
    designs = {}
    start = 0
    for imported in analysis.models:
        stop = start + len(imported.design.matrix)
        design = import_design(imported.design, images[start:stop], asked, uses_flips)
        summaries = [merge(analysis.summary, imported.summary, part) for part in design.summaries]
        designs[imported.name] = replace(design, summaries=summaries)
        start = stop
    return side_by_side(designs) if len(designs) > 1 else next(iter(designs.values()))


def compare_with_original(stat_map: StatMap, path: str) -> Summary:
    """Compare the refitted map with the one that the other program gave."""
    file, volume = open_volume(path, "the original map")
    lattice = stat_map.domain
    if not isinstance(lattice, Lattice) or volume.shape != lattice.mask.shape:
        return {"warnings": [f"{file.name} is not on the images' grid. Are these its images?"]}
    theirs = volume[lattice.mask]
    both = np.isfinite(theirs) & (theirs != 0)
    difference = np.abs(stat_map.values - theirs)[both]
    largest = float(difference.max(initial=0))
    n_different = int(np.sum(difference > _TOLERATED * np.maximum(np.abs(theirs[both]), 1)))
    summary: Summary = {"source": {"largest_difference": largest}}
    if n_different or not both.any():
        summary["warnings"] = [
            f"The refitted map differs from {file.name} at {n_different:,} of the {both.sum():,} "
            f"voxels that both have, by up to {largest:.3g}. The images or the model may have "
            "changed since it was made. Find the cause before you use these results."
        ]
    return summary
