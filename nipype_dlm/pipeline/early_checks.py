"""Refuse, from the headers and the design alone, what a later step would refuse after the work."""

import os
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..classical.clusters import check_forming_height
from ..design.blocks import SignBlocks
from ..domains.lattice import Lattice
from ..domains.layout import Layout
from ..domains.neighborhoods import connectivity_offsets
from ..domains.smoothing import LocalMeans
from ..errors import InputError
from ..heights.gaussian_laws import HIGHEST_RHO, continuous_rft, lookup
from ..inference.cluster_table import forming_height
from ..inference.law_choice import doubt_method, plain_misfit
from ..inference.null_choice import choose_null
from ..inference.tfce import check_numba
from ..inputs.atlases import load_atlas
from ..inputs.image_set import AnyImageSet, SurfaceSet, VolumeSet
from ..inputs.masks import check_region, load_mask
from ..inputs.request import DesignRequest, ImagesRequest, MapRequest, needs_lattice
from ..inputs.small_volume import find_small_volume
from ..inputs.types import ImagesSource, MeshSource
from ..model.glm import statistic_of
from ..model.stat_map import thresholds_from_z
from ..model.statistic import Statistic
from ..noise.choice import (
    check_noise_source,
    check_smoothness_df,
    choose_noise,
    no_fwhm_on_surfaces,
)
from ..noise.noise_model import check_same_kind
from ..noise.surface_noise import load_covariance
from ..options import DEFAULTS, ESTIMATORS, Options
from ..outputs.files import planned_names
from ..outputs.folder import check_destination
from ..summary import Summary, merge
from ..utils.filenames import companions
from ..utils.files import PathLike
from .scratch_space import check_scratch_space
from .step import Given


def check_inputs(given: Given, options: Options, work_dir: PathLike | None = None) -> Summary:
    """Refuse what cannot be analysed, and return the doubts. ``work_dir`` is a workflow's."""
    if given.map_request:
        return merge(*(_check_map(one, given, options) for one in given.map_request.for_each_map))
    if given.images_request and given.design_request:
        return _check_group(given.images_request, given.design_request, given, options, work_dir)
    return {}


def _check_group(
    images: ImagesRequest,
    model: DesignRequest,
    given: Given,
    options: Options,
    work_dir: PathLike | None,
) -> Summary:
    check_noise_source(has_residuals=True, fwhm=None, options=options)
    if options.tfce:
        check_numba()
    design = model.build(images, options.has_null_maps, options.accept)
    statistics = {
        contrast.label: Statistic(statistic_of(design, contrast).df, options.smooth_variance or 0)
        for contrast in design.contrasts
    }
    kept = images.opened.keep(design.images)
    # The options that hold for each contrast: one with nothing to flip needs Gaussian theory.
    own = dict.fromkeys(statistics, options)
    found = [*design.summaries, kept.summary]
    for contrast in design.contrasts if options.has_null_maps else []:
        signs = SignBlocks.of(design, contrast)
        shuffling, chosen = choose_null(signs, contrast.name, statistics[contrast.label], options)
        own[contrast.label] = options if shuffling else options.changed(flips=0)
        found.append(chosen)
    strictest = min(own.values(), key=lambda in_force: in_force.flips)
    _check_against_images(kept, given, images.mesh, strictest)
    ndim = _check_dimensions(kept, given, strictest)
    if options.smooth_variance and _layout(kept):
        # A mesh limits the width.
        LocalMeans(images.search_region(given.mask).domain, options.smooth_variance)
    elif ndim and not options.smooth_variance:
        for label, statistic in statistics.items():
            found.append(_check_lattice_theory(statistic, ndim, own[label]))
            if options.compare or _needs_cluster_theory(own[label]):
                check_smoothness_df(statistic.df[-1], ndim)
    count_voxels = partial(_count_voxels, images, given.mask)
    check_scratch_space(kept, design, count_voxels, options, work_dir)
    if given.out_dir is not None:
        names = planned_names(statistics, _layout(images.opened), True, options)
        inputs = [*_paths(images.opened), model.design, given.mask, images.mesh]
        check_destination(given.out_dir, names, _files_among(inputs, options))
    return merge(*found, _check_places(images, kept, given, options))


def _count_voxels(request: ImagesRequest, mask: ImagesSource | None) -> int:
    """Count the first image's data within the mask, for which every image gets room."""
    region = request.search_region(mask)
    values = region.select(request.opened.read_first())
    return int(np.count_nonzero(np.isfinite(values) & ((values != 0) | region.from_user)))


def _check_map(request: MapRequest, given: Given, options: Options) -> Summary:
    check_noise_source(request.residuals is not None, given.fwhm, options)
    if options.check_calibration and request.residuals is None:
        raise InputError("The null maps of a calibration check need --residuals.")
    fitted = request.opened
    statistic = fitted.kind.statistic
    _check_against_images(fitted.source, given, request.mesh, options)
    found = [fitted.source.summary, fitted.kind.summary]
    if ndim := _check_dimensions(fitted.source, given, options):
        scaled = thresholds_from_z(options, statistic) if fitted.kind.gaussianized else options
        found.append(_check_lattice_theory(statistic, ndim, scaled))
    if given.out_dir is not None:
        statistics = {fitted.contrast["label"]: statistic}
        names = planned_names(statistics, _layout(fitted.source), False, options)
        inputs = [*_paths(fitted.source), *_paths(fitted.residuals), given.mask, request.mesh]
        check_destination(given.out_dir, names, _files_among(inputs, options))
    return merge(*found, _check_places(request, fitted.source, given, options))


def _check_places(
    request: ImagesRequest | MapRequest, images: AnyImageSet, given: Given, options: Options
) -> Summary:
    """Compare the atlas, and any small volume, with where the first image has data."""
    if options.atlas is None and options.region is None:
        return {}
    region = request.search_region(given.mask)
    values = region.select(images.read_first())
    has_data = np.isfinite(values) & (values != 0)
    if has_data.sum() < 2:
        return {}
    domain = region.domain.restrict(has_data)
    if options.region is not None:
        find_small_volume(domain, options)
    if options.atlas is None:
        return {}
    atlas = load_atlas(options.atlas, options.atlas_labels)
    return atlas.describe_fit(domain, images.summary.get("in_mni"))


def refuse_flips(method: object) -> None:
    """Refuse sign flips where there is only a map to go on."""
    if method == "flips":
        raise InputError(
            "Null maps need the subjects' images and the design, and a fitted map has neither. "
            "Give those to nipype-dlm run (or, between interfaces, use CalibratedPValues)."
        )


def refuse_lattice_options(options: Options, layout: Layout) -> None:
    """Refuse, for data on a surface, what is defined by the axes of a lattice."""
    asked = {
        f"--method {options.method}": options.method not in ("mcdlm", "flips"),
        "--compare": options.compare,
        "--covariance isotropic": options.covariance == "isotropic",
    }
    for flag, is_asked in asked.items():
        if is_asked:
            raise needs_lattice(flag)
    if _needs_cluster_theory(options):
        raise InputError(
            "Random field theory's clusters assume a regular lattice of voxels. On a mesh, "
            "--cluster-threshold needs null maps: give nipype-dlm run the images of enough "
            "subjects to flip, without --flips 0."
        )
    if options.connectivity != DEFAULTS.connectivity and not layout.volume_shape:
        raise InputError(
            "--connectivity is for voxels. On a mesh, the triangles say who neighbours whom."
        )


def _check_against_images(
    images: AnyImageSet, given: Given, mesh: MeshSource | None, options: Options
) -> None:
    layout = _layout(images)
    if layout:
        refuse_lattice_options(options, layout)
        if given.fwhm is not None:
            raise no_fwhm_on_surfaces()
    check_region(images, given.mask, mesh)
    covariance = options.covariance
    if covariance not in ESTIMATORS:
        saved = load_covariance(covariance) if isinstance(covariance, str) else covariance
        check_same_kind(saved, is_on_surface=layout is not None)
    if options.atlas is not None:
        load_atlas(options.atlas, options.atlas_labels).check(layout)


def _check_dimensions(images: AnyImageSet, given: Given, options: Options) -> int | None:
    """Count the axes that the first image's data span in the mask, if any option depends on them.

    A noise that is not estimated must have as many.
    """
    is_classical = options.compare or _needs_cluster_theory(options)
    assumes_a_lattice = is_classical or options.method not in ("mcdlm", "flips")
    has_given_noise = given.fwhm is not None or options.covariance not in ESTIMATORS
    if not isinstance(images, VolumeSet) or not (assumes_a_lattice or has_given_noise):
        return None
    region = load_mask(given.mask, images.grid)
    has_data = images.find_data(images.images[0], images.read_first())
    if np.count_nonzero(region.inside & has_data) < 2:
        return None  # Reading this image is the first work, and says what is wrong with it.
    region.check_overlap(has_data, images.names[0])
    lattice = Lattice(region.inside & has_data, images.grid.affine)
    if has_given_noise:
        choose_noise(lattice, None, given.fwhm, options)
    return lattice.ndim


def _needs_cluster_theory(options: Options) -> bool:
    return options.cluster_threshold is not None and not options.has_null_maps


def _check_lattice_theory(statistic: Statistic, ndim: int, options: Options) -> Summary:
    offsets = connectivity_offsets(options.connectivity, ndim)
    if options.method == "rft" or (options.compare and statistic.kind != "F"):
        continuous_rft(ndim, options.kappa)
    if options.method == "lookup":
        lookup(HIGHEST_RHO, ndim, offsets)
    if _needs_cluster_theory(options) and (height := forming_height(statistic, options)):
        check_forming_height(statistic, ndim, height)
    return doubt_method(plain_misfit(options.method, statistic, offsets))


def _layout(images: AnyImageSet) -> Layout | None:
    return images.layout if isinstance(images, SurfaceSet) else None


def _paths(images: AnyImageSet | None) -> list[str]:
    files = images.files if images else []
    return [path for file in files for path in companions(file.path) if path]


def _files_among(sources: list[object], options: Options) -> Iterator[str]:
    for source in [*sources, options.covariance, options.atlas, options.atlas_labels]:
        for item in source if isinstance(source, list | tuple) else [source]:
            if isinstance(item, str | os.PathLike) and os.path.isfile(item):
                yield os.fspath(item)
