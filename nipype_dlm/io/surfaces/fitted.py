"""A statistic map on a surface that was fitted elsewhere, with its residuals."""

from dataclasses import dataclass, replace

import numpy as np

from ...domains.stack import Stack
from ...domains.surface import SurfaceDomain
from ...errors import InputError, listing
from ...model.stat_map import StatMap
from ...model.study import Residuals
from ...options import Options
from ...summary import Summary, merge
from ..accepted import DfSource, ImagesSource
from ..fitted_maps import (
    check_unthresholded,
    contrast_of,
    heights_on_own_scale,
    mask_record,
    rank_warnings,
    varying_residuals,
)
from ..residual_df import residual_df
from ..statistic_info import MapKind, identify
from .contents import SurfaceFile
from .pairing import SurfaceSet
from .subject_maps import search_region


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
