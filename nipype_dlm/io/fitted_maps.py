"""A statistic map fitted elsewhere, with its residuals."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..design.contrasts import file_label
from ..domains.lattice import Lattice, as_lattice
from ..domains.stack import Stack
from ..errors import InputError
from ..model.stat_map import StatMap
from ..model.study import Residuals
from ..noise.lags import residual_basis
from ..summary import ContrastRecord, Summary, merge
from .image_file import ImageFile
from .image_kinds import description_of
from .image_set import ImageSet, as_list, open_images, open_volume, resolve
from .masks import load_mask
from .packages.bids import entities
from .paths import split_frame
from .placement import place_facts
from .statistic_info import MapKind, identify

# Within the user's own mask, fewer zeros than this are values rather than background.
_STRAY_ZEROS = 27
_MEAN_SQUARE_NAME = re.compile(r"^(resms|sigmasquareds)\b|stat-(variance|rsquared)_", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class ExternalMap:
    """A map whose kind is known, and residuals whose headers have been checked."""

    file: ImageFile
    values: np.ndarray
    kind: MapKind
    residuals: ImageSet | None


def open_map(stat_img: Any, df: Any, stat: str | None, residuals: Any) -> ExternalMap:
    """Everything that can be checked before the residuals are read."""
    file, values = open_volume(stat_img, "the statistic map")
    named = isinstance(stat_img, str | os.PathLike)
    frame = split_frame(os.path.expanduser(stat_img))[1] if named else None
    kind = identify(file, values, frame or 0, df, stat)
    images = None if residuals is None else open_residuals(residuals)
    if images is not None and not images.grid.matches(file.grid):
        raise InputError(
            f"{images.volumes[0].file.name} is not on the grid of {file.name} "
            f"({images.grid.difference(file.grid)}). Give the residuals of the same model."
        )
    return ExternalMap(file, values, kind, images)


def open_residuals(residuals: Any) -> ImageSet:
    """Check that these are residual images, and enough of them."""
    residuals = as_list(residuals)  # A generator can be read only once.
    for item in resolve(residuals)[0]:
        name = Path(item).name if isinstance(item, str) else ""
        if _MEAN_SQUARE_NAME.search(name) or "Residual sum-of-squares" in description_of(item):
            raise InputError(
                f"{item if name else 'The image'} holds the residuals' variance, not the "
                "residuals, and says nothing of how neighbours covary. In SPM, estimate the "
                "model with 'Write residuals' and give Res_*.nii; in FSL give res4d; in nilearn, "
                "the errorts map."
            )
    images = open_images(residuals)
    if len(images.volumes) < 3:
        raise InputError(
            f"{images.names[0]}: {len(images.volumes)} residual images are too few. Give one for "
            "each image in the model: Res_*.nii, res4d or the errorts map."
        )
    return images


def read_residuals(
    images: ImageSet, inside: np.ndarray, df: float | None, n_threads: int | None
) -> Residuals:
    """The residuals at those voxels of ``inside`` where they are finite and vary."""
    stack = Stack.empty((len(images.volumes), int(inside.sum())), np.float32)
    finite, varies = np.ones(stack.shape[1], bool), np.zeros(stack.shape[1], bool)
    for index, row in enumerate(images.map(lambda _, values: values[inside], n_threads)):
        stack.set_row(index, row)
        if index == 0:
            first = row
        finite &= np.isfinite(row)
        varies |= row != first
    if (keep := finite & varies).sum() < 2:
        raise InputError(
            f"{images.names[0]}: the residuals are NaN or constant throughout the mask. "
            "Give the residuals of the same model."
        )
    lattice = Lattice(inside, images.grid.affine, images.grid.code).restrict(keep)
    return Residuals(stack.select(keep), lattice, images.names, df)


def read_map(
    source: ExternalMap, mask: Any, n_threads: int | None
) -> tuple[StatMap, Residuals | None, Summary]:
    """The map and its residuals, at the voxels of the mask where both have data."""
    file, values, statistic = source.file, source.values.astype(float), source.kind.statistic
    requested = load_mask(mask, file.grid)
    if np.isinf(values[requested.inside]).any():
        raise InputError(
            f"{file.name} holds infinite values. Give the t or F map, or mask them out."
        )
    has_data = np.isfinite(values) & (values != 0)
    if requested.from_user and np.count_nonzero(requested.inside & (values == 0)) < _STRAY_ZEROS:
        has_data |= requested.inside & (values == 0)
    if not values[has_data].any():
        raise InputError(f"{file.name} is all NaN or zero. Give the unthresholded map.")
    inside = np.ascontiguousarray(requested.inside & has_data)
    _check_unthresholded(source, values[inside], int(requested.inside.sum()))
    coverage = requested.check_overlap(has_data, file.grid, file.name)
    lattice = Lattice(inside, file.grid.affine, file.grid.code)
    residuals = None
    facts = merge(
        place_facts(file), source.kind.facts, requested.facts, {"contrast": contrast_of(file)}
    )
    facts["warnings"] += coverage
    facts["inputs"] = {"stat_map": file.name}
    if source.residuals is not None:
        error_df = statistic.df[-1] if statistic.df else None
        residuals = read_residuals(source.residuals, inside, error_df, n_threads)
        # The map's own affine serves both, should they differ by rounding.
        varying = as_lattice(residuals.domain, "A volume's map").mask
        lattice = Lattice(varying, file.grid.affine, file.grid.code)
        residuals = replace(residuals, domain=lattice)
        facts["inputs"] |= {"n_images": len(residuals.names), "residuals": residuals.names}
        facts["warnings"] += _rank_warnings(residuals, statistic.df)
    in_mask = values[lattice.mask]
    if source.kind.gaussianized:
        in_mask = statistic.from_z(in_mask)
    if statistic.kind == "F" and in_mask.min() < 0:
        raise InputError(f"{file.name} has negative values, so it is not F. Check --df and --stat.")
    n_requested, n_nan = int(requested.inside.sum()), int(np.isnan(values[requested.inside]).sum())
    facts["mask"] = {
        "source": requested.name,
        "n_requested": n_requested,
        "n_nan": n_nan,
        "n_zero_filled": n_requested - n_nan - int(inside.sum()),
        "n_constant": int(inside.sum()) - len(in_mask),
        "n_voxels": len(in_mask),
    }
    stat_map = StatMap(in_mask, statistic, lattice, source.kind.given_as_z)
    return stat_map, residuals, facts


def _check_unthresholded(source: ExternalMap, values: np.ndarray, n_requested: int) -> None:
    """A threshold would pass for a mask, and one chosen by height voids every p-value."""
    if len(values) == 0 or len(values) > 0.9 * n_requested:
        return
    is_f = source.kind.statistic.kind == "F" and not source.kind.gaussianized
    gap = np.abs(values).min() > (1.0 if is_f else 0.5)
    if gap or (not is_f and len(values) > 1000 and values.min() > 0):
        raise InputError(
            f"{source.file.name} looks thresholded, or is no t, F or z map: it has no values "
            f"between {'0' if gap else 'minus infinity'} and {np.abs(values).min():.3g}. Give the "
            "unthresholded map and use --height-threshold; if it is complete, give its mask as "
            "--mask."
        )


def _rank_warnings(residuals: Residuals, df: tuple[float, ...]) -> list[str]:
    n_images, n_voxels = residuals.stack.shape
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


def contrast_of(file: ImageFile) -> ContrastRecord:
    name = Path(file.path or "map").name
    spm = re.search(r"contrast \d+: (.+)", description_of(file.image))
    text = entities(name).get("contrast") or (spm[1] if spm else name.split(".")[0])
    return {"label": file_label(text) or "map", "description": text}
