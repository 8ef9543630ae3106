"""Whether images look like what they were given as: subjects' effects, or a statistic."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..errors import InputError, listing
from .image_kinds import (
    BETA,
    EFFECT,
    MASK,
    P_VALUE,
    R_SQUARED,
    SQUARES,
    VAGUE_INTENTS,
    VARIANCE,
    AnyFile,
    Clue,
    clues_of,
)

_UNMARKED = "unmarked"
# The SDs of one study's maps differ severalfold, but by small steps from each to the next.
_SCALE_GAP = 8
# A map of effects over many voxels reaches at least this many SDs below 0.
_CLEARLY_SIGNED = 1.5


def check_subject_kinds(volumes: Sequence[tuple[AnyFile, int]]) -> list[str]:
    """Warn of subjects' images that, by header or name, are not all effects of one kind."""
    clues = {file: clues_of(file) for file in {file for file, _ in volumes}}
    groups: dict[str, list[str]] = defaultdict(list)
    for file, index in volumes:
        name = file.volume_name(index)
        groups[_subject_kind(clues[file][index])].append(name)
    marked = groups.keys() - {_UNMARKED}
    if len(marked) < 2 and marked <= {EFFECT, BETA}:
        return []
    if len(groups) == 1:
        return _one_kind_warnings(*groups.popitem())
    counts = "; ".join(
        f"{len(names)} {kind} ({listing(names, 3)})" for kind, names in groups.items()
    )
    message = (
        f"By their headers and names, the images are of different kinds: {counts}. Each counts "
        "as one observation. Give only the effect (con, cope) images: narrow the pattern or list."
    )
    # A variance for each effect is the mark of a pattern that caught both.
    if VARIANCE in groups and len(groups[VARIANCE]) == len(groups.get(EFFECT, ())):
        raise InputError(message)
    return [message]


def _subject_kind(clues: list[Clue]) -> str:
    kinds = [clue.kind for clue in clues if clue.kind not in VAGUE_INTENTS]
    # A map that is derived from an effect often keeps part of the effect's name or header.
    derived = [kind for kind in kinds if kind not in (EFFECT, BETA, MASK)]
    effects = [kind for kind in kinds if kind != MASK]
    return (derived or effects or kinds or [_UNMARKED])[0]


def _one_kind_warnings(kind: str, names: list[str]) -> list[str]:
    start = f"By their headers or names, all {len(names)} images ({listing(names, 3)}) are {kind}"
    if kind in ("t", "z"):
        return [
            f"{start} statistic maps. The test is then about the subjects' statistics, which mix "
            "effect and noise. To test the effects, give the con, cope or effect images."
        ]
    if kind in ("F", "chi-square", VARIANCE, P_VALUE, SQUARES, R_SQUARED):
        return [
            f"{start} maps, whose mean is not 0 even where there is no effect. Unless you mean to "
            "compare these, give the con, cope or effect images."
        ]
    return []


def check_subject_values(
    names: Sequence[str], lowest: Sequence[float], highest: Sequence[float], spread: Sequence[float]
) -> list[str]:
    """Warn of images whose minimum, maximum and SD set them apart from the others."""
    low = np.asarray(lowest, float)
    high = np.asarray(highest, float)
    sd = np.asarray(spread, float)
    usable = np.isfinite(low) & np.isfinite(high) & np.isfinite(sd) & (sd > 0)
    if usable.sum() < 3:
        return []
    labels = np.asarray(names, object)[usable]
    low = low[usable]
    high = high[usable]
    sd = sd[usable]
    unsigned = low >= 0
    signed = (low < -_CLEARLY_SIGNED * sd) & (high > _CLEARLY_SIGNED * sd)
    # In a small region, subjects range from negative to positive by degrees, with many between.
    n_between = np.count_nonzero(~unsigned & ~signed)
    warnings = []
    if unsigned.any() and signed.sum() >= 2 and n_between <= 0.1 * signed.sum():
        warnings.append(
            f"{unsigned.sum()} of the {len(names)} images ({listing(labels[unsigned], 3)}) are "
            "never negative, while the others have both signs. Check that they are not variance, "
            "F or p maps, or thresholded."
        )
    # Split the images at the widest step in SD. The smaller group is the odd one.
    ordered = np.sort(sd)
    steps = ordered[1:] / ordered[:-1]
    larger = sd > ordered[steps.argmax()]
    odd = larger if larger.mean() <= 0.5 else ~larger
    already_named = bool(warnings) and (unsigned[odd].all() or unsigned[~odd].all())
    if steps.max() > _SCALE_GAP and not already_named:
        warnings.append(
            f"{odd.sum()} of the {len(names)} images ({listing(labels[odd], 3)}) are on another "
            f"scale: their SD is about {np.median(sd[odd]):.3g}, against "
            f"{np.median(sd[~odd]):.3g}. Check that all are the same kind of map, in one unit."
        )
    return warnings


def unlikely_values(values: np.ndarray, kind: str, header_has_df: bool) -> str:
    """Why a map's nonzero values can hardly be t, F or z; empty if they can."""
    # A small region can lie anywhere on the scale.
    if len(values) < 1000:
        return ""
    low = values.min()
    high = values.max()
    if low >= 0 and high <= 1:
        return "all lie between 0 and 1, like p-values or accuracies"
    if low >= -1 and high <= 1:
        return "all lie between -1 and 1, like correlations or effects"
    if header_has_df:
        return ""
    if np.array_equal(values, np.round(values)):
        return "are all whole numbers, like labels or counts"
    if kind == "F":
        return ""
    if 0 <= low < 0.01:
        return "come down to 0 but are never negative, like F, variances or -log p"
    typical = np.median(np.abs(values))  # 0.67 for a standard normal.
    if typical < 0.2 or (typical > 15 and low < -typical and high > typical):
        return f"have a typical size of {typical:.2g}, like effects in the data's own units"
    return ""
