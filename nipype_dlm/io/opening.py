"""Opening what the user gave, as volumes or as surfaces."""

import os
from collections.abc import Mapping, Sequence

from ..domains.layout import MGH
from ..errors import InputError, listing
from ..filenames import split_frame
from .accepted import DfSource, ImagesSource
from .fitted_maps import ExternalMap, check_enough_residuals, open_map, open_residuals
from .image_set import ImageSet, as_list, open_volumes, resolve
from .surfaces.fitted import ExternalSurfaceMap, open_surface_map
from .surfaces.formats import is_surface, open_surface
from .surfaces.pairing import SurfaceSet, open_surfaces


def open_any_images(
    images: ImagesSource, select: Mapping[str, str], resample: bool, has_mesh: bool
) -> ImageSet | SurfaceSet:
    """A mesh says which are meant, of a BIDS folder that has both kinds."""
    items, facts = resolve(images, select, prefer_surfaces=has_mesh)
    if _are_surfaces(items):
        return open_surfaces(items, facts)
    _refuse_mesh(items, has_mesh)
    return open_volumes(items, facts, resample)


def open_any_residuals(residuals: ImagesSource) -> ImageSet | SurfaceSet:
    residuals = as_list(residuals)  # A generator can be read only once.
    items, facts = resolve(residuals)
    if not _are_surfaces(items):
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
        _refuse_mesh(given, has_mesh)
        return open_map(given[0], df, stat, residuals)
    items, facts = resolve(given)
    _are_surfaces(items)
    opened = None if residuals is None else open_any_residuals(residuals)
    if isinstance(opened, ImageSet):
        raise InputError(
            f"{opened.names[0]} is a volume, but the map lies on a surface. Give the residuals "
            "of the same model."
        )
    return open_surface_map(open_surfaces(items, facts), df, stat, opened)


def _are_surfaces(items: Sequence[object]) -> bool:
    kinds = [is_surface(item) for item in items]
    if any(kinds) and not all(kinds):
        _refuse_unreadable([item for item, kind in zip(items, kinds, strict=True) if not kind])
        names = [item if isinstance(item, str) else f"image {n}" for n, item in enumerate(items, 1)]
        surfaces = listing([name for name, kind in zip(names, kinds, strict=True) if kind], 2)
        others = listing([name for name, kind in zip(names, kinds, strict=True) if not kind], 2)
        raise InputError(
            f"Surface maps ({surfaces}) are mixed with volumes or other files ({others}). Give one "
            "kind; only CIFTI holds both."
        )
    return any(kinds)


def _refuse_unreadable(items: Sequence[object]) -> None:
    """FreeSurfer's files are told from volumes by their content, which a damaged one lacks."""
    for item in items:
        if isinstance(item, str | os.PathLike):
            path = split_frame(os.path.expanduser(item))[0]
            if path.lower().endswith(MGH) or not os.path.exists(path) or not os.path.getsize(path):
                open_surface(path)


def _refuse_mesh(items: Sequence[object], has_mesh: bool) -> None:
    if has_mesh:
        _refuse_unreadable(items)
        raise InputError(
            "--mesh is for surface data, but these images are volumes. Leave it out, or project "
            "them first (nilearn's SurfaceImage.from_volume)."
        )
