"""Read a statistic map that was fitted elsewhere, with its residuals."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..design.contrasts import file_label
from ..design.table import is_number
from ..domains.stack import Stack
from ..doubts import Doubt
from ..errors import InputError, listing
from ..model.stat_map import StatMap
from ..model.study import Residuals
from ..noise.lags import residual_basis
from ..summary import ContrastRecord, MaskRecord, Summary, merge
from ..utils.filenames import entities, split_frame
from .identify import MapKind, identify
from .image_set import AnyImageSet, DifferenceSet, SurfaceSet, VolumeSet, checksum_of, has_value
from .images import list_files, open_files
from .masks import SearchRegion, brain_instead
from .quality import Variation, check_magnitude, check_reach
from .software import afni, fsl, spm
from .text import read_text
from .types import DfSource, ImagesSource
from .volumes import description_of

# With fewer voxels or vertices than this to a dimension, the rank may be the mask's own.
_VOXELS_PER_DIMENSION = 5
_FEWEST_RESIDUALS = 3
_VOXELS_FOR_RANK = 5000
# A program may have saved only some of the residuals, but hardly fewer than this share.
LEAST_SAVED = 0.8
# 3dttest++ stores every z above 8.2 as this.
_AFNI_HIGHEST_Z = 13
# The maps of SPM, FSL, FreeSurfer and BIDS that are easily taken for the residuals.
_VARIANCE_NAME = re.compile(
    r"(?i)^(resms|sigmasquareds)\b|^([lr]h\.)?(rvar|rstd)\.|stat-(variance|rsquared)_"
)


@dataclass(frozen=True, eq=False)
class FittedMap:
    """A map whose kind is known, and residuals whose headers have been checked."""

    #: A set of one image.
    source: AnyImageSet
    kind: MapKind
    residuals: AnyImageSet | None

    @property
    def contrast(self) -> ContrastRecord:
        """The contrast's name: a picked sub-brick's, else from BIDS or SPM, else the file's own."""
        image = self.source.images[0]
        file = image.file
        label = file.labels[image.index]
        # AFNI calls the sub-bricks that have no label #0, #1...
        if image.is_picked and file.sub_bricks and re.search("[A-Za-z]", label):
            return {"label": file_label(label), "description": label}
        name = Path(file.path or "map").name
        by_spm = spm.contrast_name(file.description)
        # FreeSurfer's names start with the hemisphere.
        stem = re.sub(r"^[lr]h\.", "", name).split(".")[0]
        text = entities(name).get("contrast") or by_spm or stem
        return {"label": file_label(text) or "map", "description": text}


def open_map(
    stat_img: ImagesSource,
    df: DfSource | None,
    stat: str | None,
    residuals: ImagesSource | None,
    has_mesh: bool = False,
) -> FittedMap:
    """Check all that can be checked before the residuals are read."""
    source = open_files(list_files(stat_img), has_mesh, unnamed="the statistic map")
    image, *others = source.images
    if len(source.files) > len(image.files):
        raise InputError(
            f"{len(source.images)} maps were given ({listing(source.names, 3)}), but one is tested "
            "at a time. Pick one, or one for each hemisphere."
        )
    if others and image.is_picked:
        raise InputError(
            f"The name given for {image.file.name} picks {len(source.images)} volumes, where one "
            "is needed. Pick one."
        )
    if others:
        raise image.file.needs_picking("one statistic map is tested at a time")

    values = source.read_first()
    kinds = [identify(file, values, image.index, df, stat) for file in image.files]
    kind = kinds[0]
    halves = ((other.statistic.df, other.gaussianized, other.values is values) for other in kinds)
    if len(set(halves)) > 1:
        names = listing(file.name for file in image.files)
        raise InputError(f"{names} hold different statistics. Give both halves of one map.")
    if residuals is None:
        return FittedMap(source, kind, None)
    opened = open_residuals(residuals, has_mesh=isinstance(source, SurfaceSet))
    if misfit := source.misfit(opened):
        raise InputError(
            f"{opened.files[0].name} is not {misfit}. Give the residuals of the same model."
        )
    tested = afni.tested_sets(image.file, image.index)
    opened, of_sets = residuals_of_test(opened, tested, *kind.statistic.df[-1:])
    kind = replace(kind, summary=merge(kind.summary, of_sets))
    return FittedMap(source, kind if kind.statistic.df else _with_df_of(opened, kind), opened)


def _with_df_of(residuals: AnyImageSet, kind: MapKind) -> MapKind:
    """Take a z map to come from the t test whose residuals these are."""
    voxels = np.flatnonzero(has_value(kind.values))
    voxels = voxels[:: 1 + len(voxels) // max(_VOXELS_FOR_RANK, 50 * len(residuals.names))]
    rows = np.array(list(residuals.map(lambda _, values: values.ravel()[voxels], 1)), float)
    rows = rows[:, np.isfinite(rows).all(axis=0) & (np.ptp(rows, axis=0) > 0)]
    rows = (rows / np.abs(rows).max(axis=0)).astype(np.float32)
    if not rows.size:
        return kind  # Reading them says what is wrong.
    # Every model has at least a mean.
    df = min(_residual_df(Stack(rows), residuals.names[0], ()), len(rows) - 1)
    note = f"The degrees of freedom, {df:g}, are the residuals'. If the test's differ, give --df."
    return replace(kind, summary=merge(kind.summary, {"notes": [note]})).as_z_of((float(df),))


def open_residuals(residuals: ImagesSource, has_mesh: bool = False) -> AnyImageSet:
    """Check that these are residual images, and enough of them."""
    items = list_files(residuals)
    for item in items:
        name = Path(item).name if isinstance(item, str) else ""
        if _VARIANCE_NAME.search(name) or "Residual sum-of-squares" in description_of(item):
            raise InputError(
                f"{item if name else 'The image'} holds the residuals' variance, not the "
                "residuals, and says nothing of how neighbours covary. In SPM, estimate the "
                "model with 'Write residuals' and give Res_*.nii; in FSL give res4d; in nilearn, "
                "the errorts map; in FreeSurfer, eres."
            )
    images = open_files(items, has_mesh, are_residuals=True)
    if isinstance(images, VolumeSet):
        images.check_grids("Give the residuals of one model.")
    if len(images.names) < _FEWEST_RESIDUALS:
        raise InputError(
            f"{images.names[0]}: {len(images.names)} residual images are too few. Give one for "
            "each image in the model: Res_*.nii, res4d or the errorts map."
        )
    return images


def residuals_of_test(
    images: AnyImageSet, tested: str = "", df: float | None = None
) -> tuple[AnyImageSet, Summary]:
    """Pick from the two sets in 3dttest++'s residuals what a test of A, of B or of AB rests on.

    For a paired test it saves each set less its own mean, not the residuals of the differences.
    """
    if not isinstance(images, VolumeSet) or len(images.files) > 1:
        return images, {}
    (file,) = images.files
    labels = file.labels
    a = [image for image in images.images if re.fullmatch(r"Ares\d+", labels[image.index])]
    b = [image for image in images.images if re.fullmatch(r"Bres\d+", labels[image.index])]
    if not (a and b):
        return images, {}
    # A singleton's only "residual" is its difference from the others.
    tested = "B" if len(a) == 1 else tested
    if tested in ("A", "B"):
        note = f"The map's error is set {tested}'s, so only its residuals in {file.name} were used."
        return replace(images, images=a if tested == "A" else b), {"notes": [note]}
    is_paired = afni.ran_paired(file.image.header) if df is None else df < max(len(a), len(b))
    if is_paired is None and len(a) == len(b):
        raise InputError(
            f"{file.name} holds the residuals of two sets, and nothing shows whether the test was "
            "paired. Give its degrees of freedom as --df."
        )
    if not is_paired:
        return images, {}
    if (df and not tested) or len(a) != len(b):
        raise InputError(
            f"{file.name} holds the residuals of two sets, but the degrees of freedom are those "
            "of one set or of a paired test. Give the map with 3dttest++'s own label, or only the "
            "residuals that it rests on: for a paired test, subtract B from A."
        )
    partners = {first.index: second.index for first, second in zip(a, b, strict=True)}
    note = f"The test is paired, so the residuals are those of A less those of B in {file.name}."
    return DifferenceSet(a, images.summary, images.grid, partners), {"notes": [note]}


def read_map(
    fitted: FittedMap, region: SearchRegion, n_threads: int | None
) -> tuple[StatMap, Residuals | None, Summary]:
    """Read the map and its residuals at the voxels or vertices where both have data."""
    image = fitted.source.images[0]
    name = image.file.name
    statistic = fitted.kind.statistic
    has_data = _find_data(fitted.kind.values, region, name)
    requested = region.select(fitted.kind.values).astype(float)
    keep = region.select(has_data)
    n_with_data = int(keep.sum())
    check_magnitude(np.abs(requested[keep]).max(initial=0), name)
    _check_unthresholded(fitted.kind, name, requested[keep], len(requested))
    region.check_overlap(has_data, name)
    summary = merge(
        fitted.source.summary,
        fitted.kind.summary,
        region.summary,
        {"doubts": region.describe_overlap(has_data, name).get("doubts", {})},
        _check_top(name, requested[keep]),
        {"contrast": fitted.contrast, "inputs": {"stat_map": image.file.volume_name(image.index)}},
        {"inputs": {"checksum": checksum_of(fitted.kind.values)}},
    )
    residuals = None
    sd = np.zeros(0)
    if fitted.residuals is not None:
        residuals, keep = read_residuals(fitted.residuals, region, keep, n_threads)
        df = _residual_df(residuals.stack, residuals.names[0], statistic.df)
        residuals = replace(residuals, df=df)
        sd = residuals.stack.lengths
        summary["inputs"] |= {"n_images": len(residuals.names), "residuals": residuals.names}
        if paths := fitted.residuals.summary.get("inputs", {}).get("surface_files"):
            summary["inputs"]["surface_files"] = summary["inputs"]["surface_files"] + paths
        summary = merge(summary, check_df(residuals, statistic.df[-1]))
    elif not statistic.df:
        summary["warnings"].append(
            f"{name} is treated as a Gaussian field. If it was converted from t or F, give "
            "--df: with few subjects the p-values are otherwise too small."
        )
    n_images = len(residuals.names) if residuals else 0
    summary = merge(summary, check_reach(region, keep, np.zeros(1), sd, df=n_images - 1))
    domain = residuals.domain if residuals else region.domain.restrict(keep)
    heights = _undo_gaussianizing(requested[keep], fitted.kind, name)
    summary["mask"] = mask_record(region.name, requested, n_with_data, len(heights))
    return StatMap(heights, statistic, domain, fitted.kind.gaussianized), residuals, summary


def read_residuals(
    images: AnyImageSet, region: SearchRegion, wanted: np.ndarray, n_threads: int | None
) -> tuple[Residuals, np.ndarray]:
    """Read residuals where they are ``wanted`` in a region, finite and varying. Mark where."""
    stack = Stack.empty((len(images.images), int(wanted.sum())), np.float32)
    variation = Variation(stack.shape[1])
    rows = images.map(lambda _, values: region.select(values)[wanted], n_threads)
    for index, row in enumerate(rows):
        variation.add(row, images.images[index].name)
        stack.set_row(index, row)
    usable, _ = variation.usable(~variation.missing, region.unit)
    if usable.sum() < 2:
        raise InputError(
            f"{images.names[0]}: the residuals are NaN or constant throughout the mask. "
            "Give the residuals of the same model."
        )
    keep = wanted.copy()
    keep[wanted] = usable
    return Residuals(stack.select(usable), region.domain.restrict(keep), images.names), keep


def _find_data(values: np.ndarray, region: SearchRegion, name: str) -> np.ndarray:
    """Mark where a map has data. It must have some, and none that is infinite within the mask."""
    if np.isinf(region.select(values)).any():
        raise InputError(f"{name} holds infinite values. Give the t or F map, or mask them out.")
    has_data = has_value(values)
    if has_data.sum() < 2:
        raise InputError(f"{name} is all NaN or zero. Give the unthresholded map.")
    return has_data | region.find_true_zeros(values)


def _undo_gaussianizing(values: np.ndarray, kind: MapKind, name: str) -> np.ndarray:
    """Bring a map's values to the scale of its own statistic."""
    if kind.gaussianized:
        values = kind.statistic.from_z(values)
    if kind.statistic.kind == "F" and values.min() < 0:
        raise InputError(f"{name} has negative values, so it is not F. Check --df and --stat.")
    return values


def read_residuals_alone(
    images: AnyImageSet, region: SearchRegion, df: float | None, n_threads: int | None
) -> tuple[Residuals, Summary]:
    """Read residuals that come without their map, and raise the same doubts as with it."""
    everywhere = np.ones(region.domain.n_voxels, bool)
    residuals, keep = read_residuals(images, region, everywhere, n_threads)
    reach = check_reach(region, keep, np.zeros(1), residuals.stack.lengths, len(images.names) - 1)
    found = merge(images.summary, region.summary, reach, check_df(residuals, df) if df else {})
    if brain := brain_instead(images, found):
        return read_residuals_alone(images, brain, df, n_threads)
    return replace(residuals, df=df), {"doubts": found.get("doubts", {})}


def mask_record(source: str, values: np.ndarray, n_with_data: int, n_analysed: int) -> MaskRecord:
    """Count what became of the voxels or vertices that were asked for, which have these values."""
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


def _check_unthresholded(kind: MapKind, name: str, values: np.ndarray, n_requested: int) -> None:
    """Refuse a thresholded map: a mask that is chosen by height voids every p-value."""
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


def _check_top(name: str, values: np.ndarray) -> Summary:
    """Doubt a map in which many voxels share the most extreme value, and not the next."""
    for end, heights in (("top", values), ("bottom", -values)):
        levels, counts = np.unique(heights[heights > 1], return_counts=True)
        if len(levels) < 2:
            continue
        is_flat = counts[-1] >= 3 and counts[-1] > 2 * counts[-5:-1].max()
        if is_flat or (levels[-1] == _AFNI_HIGHEST_Z and levels[-2] < 8.5):
            lost = "highest peak" if end == "top" else "deepest trough, which --two-sided tests,"
            return Doubt.FLAT_TOP.raised(
                f"{name} is cut off at its {end}: {counts[-1]:,} of its values have the size "
                f"{levels[-1]:g}, and the next is {levels[-2]:.3g}. The place of the {lost} is "
                "lost. Give the t map (from 3dttest++, without -toz), or the subjects' images to "
                "nipype-dlm run."
            )
    return {}


def check_df(residuals: Residuals, df: float) -> Summary:
    """Doubt degrees of freedom that the residuals cannot have given."""
    n_images, n_voxels = residuals.stack.shape
    # The rank tells of the model only if voxels far outnumber images.
    is_telling = n_voxels >= 50 * n_images
    rank = residual_basis(residuals.stack).shape[1] if is_telling else n_images
    start = (
        f"The {n_images} residual images ({residuals.names[0]}) span at most {rank} dimensions, "
        f"but the map has {df:g} degrees of freedom."
    )
    if df > (rank + 0.5 if rank < n_images else n_images / LEAST_SAVED):
        return Doubt.DF.raised(f"{start} Give the group model's --df, and all its residuals.")
    if not is_telling or abs(rank - df) < 0.5:
        return {}
    # A fit takes out the mean. In images that were not fitted, this is 1 or more.
    in_mean = np.mean((sum(residuals.stack) / residuals.stack.lengths) ** 2)
    if df < rank == n_images and in_mean > 0.5:
        return Doubt.DF.raised(
            f"{start} Their mean is not 0. Give all the residuals, not the images."
        )
    return {"notes": [f"{start} That is expected of a weighted or mixed-effects fit."]}


def _residual_df(stack: Stack, name: str, statistic_df: tuple[float, ...]) -> float:
    """Find the number of images less the design's rank, on which the covariance's bias depends.

    FLAME's tdof, or Satterthwaite's, gives the law of the statistic and is another number.
    """
    n_images, n_voxels = stack.shape
    rank = residual_basis(stack).shape[1]
    stated = statistic_df[-1] if statistic_df else rank
    if statistic_df and abs(stated - rank) < 0.5:
        return stated
    has_enough_voxels = n_voxels >= _VOXELS_PER_DIMENSION * rank
    most = rank if has_enough_voxels else n_images
    # FSL writes the number beside its residuals.
    files = fsl.residual_dof_files(Path(split_frame(name)[0]))
    text = read_text(files[0]).strip() if files else ""
    recorded = float(text) if is_number(text) else 0
    if 0 < recorded <= most:
        return recorded
    if has_enough_voxels and rank < n_images:
        return rank
    # Weights that vary between voxels, or rounding, fill every dimension and hide the design.
    return min(stated, most)
