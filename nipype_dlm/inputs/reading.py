"""The steps that read the user's input: the design, the images, fitted maps and an atlas."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from ..design.base import Design
from ..domains.domain import Domain
from ..domains.surface import SurfaceDomain
from ..errors import InputError, listing
from ..model.stat_map import StatMap
from ..model.study import MaskedImages, Residuals
from ..options import Method
from ..summary import Summary, merge
from .atlases import load_atlas
from .designs import load_design
from .image_checks import check_contents
from .masks import brain_instead
from .request import DesignRequest, ImagesRequest, MapRequest
from .stat_maps import read_map
from .subjects import read_subjects
from .types import AtlasLabels, ImagesSource


class ReadImages(NamedTuple):
    """The subjects' values within the mask."""

    data: MaskedImages
    domain: Domain
    mesh_sizes: dict[str, int]
    in_mni: bool | None
    summary: Summary


class ReadMap(NamedTuple):
    """A fitted map, and any residuals, within the mask."""

    stat_map: StatMap
    residuals: Residuals | None
    domain: Domain
    mesh_sizes: dict[str, int]
    in_mni: bool | None
    summary: Summary


def build_design(
    images_request: ImagesRequest,
    design_request: DesignRequest,
    calibrated: bool | None,
    method: Method,
    accept: Sequence[str],
) -> Design:
    """Match a table's rows to the images, code the regressors and check the contrasts.

    Blocks need null maps: ``calibrated=True`` or ``method="flips"`` says that they will follow.
    """
    return design_request.build(images_request, bool(calibrated) or method == "flips", accept)


def read_images(
    images_request: ImagesRequest,
    mask: ImagesSource | None,
    design: Design | None,
    smooth: float | None,
    n_procs: int | None,
) -> ReadImages:
    """Find the voxels to analyse. Each image is decoded, and smoothed if asked, only here.

    Given a design, only the images that it kept are read.
    """
    images = images_request.opened.keep(design.images) if design else images_request.opened
    data, summary = read_subjects(images, images_request.search_region(mask), smooth, n_procs)
    if brain := brain_instead(images, summary):
        data, summary = read_subjects(images, brain, smooth, n_procs)
    if design is None:
        summary = merge(summary, *check_contents(images, load_design(images.names)))
    return ReadImages(data, data.domain, _mesh_sizes(data.domain), summary.get("in_mni"), summary)


def read_maps(
    map_request: MapRequest, mask: ImagesSource | None, n_procs: int | None
) -> list[ReadMap]:
    """Check and mask one model's maps, which were fitted elsewhere, and read its residuals."""
    first, *others = map_request.for_each_map
    maps = [read_one_map(first, mask, n_procs)]
    for request in others:
        read = read_one_map(request, mask, n_procs)
        if not read.domain.has_same_voxels(maps[0].domain):
            raise InputError(
                f"{request.stat_img} has data at other voxels than {first.stat_img}. Give the maps "
                "of one model and its mask, or analyse each map by itself."
            )
        # Maps that share their residuals share the estimate of the noise.
        residuals, shared = read.residuals, maps[0].residuals
        if residuals and shared and (residuals.names, residuals.df) == (shared.names, shared.df):
            residuals = shared
        maps.append(read._replace(residuals=residuals, domain=maps[0].domain))
    labels = [read.summary["contrast"]["label"].casefold() for read in maps]
    if len(set(labels)) < len(labels):
        raise InputError(
            f"Some of the maps would share the name of their results: {listing(labels)}. Give the "
            "maps of one model, each once."
        )
    if others:
        for number, read in enumerate(maps, 1):
            read.summary["contrast"].update({"number": number, "n_in_run": len(maps)})
    return maps


def read_one_map(request: MapRequest, mask: ImagesSource | None, n_procs: int | None) -> ReadMap:
    """Check and mask a fitted map, and read its residuals."""
    stat_map, residuals, summary = read_map(request.opened, request.search_region(mask), n_procs)
    if brain := brain_instead(request.opened.source, summary):
        stat_map, residuals, summary = read_map(request.opened, brain, n_procs)
    domain = stat_map.domain
    return ReadMap(stat_map, residuals, domain, _mesh_sizes(domain), summary.get("in_mni"), summary)


def add_regions(
    peaks: pd.DataFrame,
    mesh_sizes: Mapping[str, int] | None,
    domain: Domain | None,
    in_mni: bool | None,
    atlas: ImagesSource,
    atlas_labels: AtlasLabels | None,
) -> tuple[pd.DataFrame, Summary]:
    """Name each peak's region from an atlas."""
    loaded = load_atlas(atlas, atlas_labels)
    peaks, described = loaded.add_regions(peaks, mesh_sizes or {}, domain)
    return peaks, merge(loaded.describe_fit(domain, in_mni), described)


def _mesh_sizes(domain: Domain) -> dict[str, int]:
    return domain.layout.mesh_sizes if isinstance(domain, SurfaceDomain) else {}
