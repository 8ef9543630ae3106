"""What an image holds, from its header, its name and its values."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ..errors import InputError, listing
from .image_file import ImageFile
from .packages.afni import SubBrick, sub_bricks

TESTS = ("t", "F", "z")
EFFECT = "effect"
BETA = "beta"
ESTIMATE = "estimate"
VARIANCE = "variance"
P_VALUE = "p-value"
SQUARES = "sum-of-squares"
RESIDUAL = "residual"
MASK = "mask"
UNMARKED = "unmarked"

_INTENTS = {
    3: "t",
    4: "F",
    5: "z",
    6: "chi-square",
    7: "beta-distributed",
    22: P_VALUE,
    23: P_VALUE,
    24: P_VALUE,
    1001: ESTIMATE,
}
# These tell little: an effect or a statistic could carry any of them.
_VAGUE_INTENTS = (ESTIMATE, "normal", "dimensionless", "time series")

# Each row is a pattern, its kind, and whether a match is sure. The first match decides.
_NAMES = (
    (r"(^|_)stat-t(_|$)", "t", True),
    (r"(^|_)stat-f(_|$)", "F", True),
    (r"(^|_)stat-z(_|$)", "z", True),
    (r"(^|_)stat-effect(_|$)", EFFECT, True),
    (r"(^|_)stat-variance(_|$)|^varcope\d|^resms$|^sigmasquareds$", VARIANCE, True),
    (r"(^|_)stat-p(_|$)|_(corr)?p_[tf]stat", P_VALUE, True),
    (r"(^|_)stat-rsquared(_|$)", "R-squared", True),
    (r"(^|_)stat-errorts(_|$)|^res4d$|^resi?_\d{4}$", RESIDUAL, True),
    (r"^(cope|con_)\d", EFFECT, True),
    (r"^(pe|beta_)\d", BETA, True),
    (r"^ess_\d", SQUARES, True),
    (r"(?<![a-z])z_?(f?stat|map|score)", "z", True),
    (r"(?<![a-z])(t_?(stat|map)|[swr]*spmt_)", "t", True),
    (r"(?<![a-z])(f_?(stat|map)|[swr]*spmf_)", "F", True),
    (r"(?<![a-z])z[-_]?(stat|map|score|val(ue)?s?(?![a-z]))", "z", False),
    (r"(?<![a-z])(t[-_]?(stat|map|score|val(ue)?s?(?![a-z]))|spmt)", "t", False),
    (r"var_?cope|resms|sigmasquareds|(?<![a-z])(variance|stderr)(?![a-z])|_var$", VARIANCE, False),
    (r"(?<![a-z])(p[-_]?(val(ue)?s?|map)|(neg)?_?log(10)?_?p)(?![a-z])", P_VALUE, False),
    (r"(?<![a-z])[swr]*ess_\d{4}", SQUARES, False),
    (r"(?<![a-z])([swr]*con|cope|effect(_?size)?)(?![a-z])", EFFECT, False),
    (r"(?<![a-z])([swr]*beta_\d{4}|pe\d)", BETA, False),
    (r"(^|_|brain)mask$", MASK, False),
)
# The words that people choose for a task or a contrast say nothing of the kind.
_FREE_ENTITY = re.compile(r"(?<![a-z])(sub|ses|task|acq|contrast|cond|condition)-[a-z0-9+]+")
# A script that saves its result with an input's header passes SPM's words on, so few are sure.
_DESCRIPTIONS = (
    (r"z_score of contrast", "z", True),
    (r"p_value of contrast", P_VALUE, True),
    (r"effect_size of contrast", EFFECT, True),
    (r"effect_variance of contrast", VARIANCE, True),
    (r"Contrast \d+:|SPM contrast - ", EFFECT, False),
    (r"ESS contrast \d+:|SPM ESS", SQUARES, False),
    (r"spm_spm:beta", BETA, False),
    (r"spm_spm:Residual sum-of-squares", VARIANCE, False),
)
_SPM_STATISTIC = re.compile(r"SPM\{([TF])_\[(\d+\.?\d*(?:,\s*\d+\.?\d*)?)\s*\]\}")
_AFNI_LABELS = (
    (r"[_:# ]t-?stat$|:t$", "t", False),
    (r"[_:# ]f-?stat$|[: ]f$", "F", False),
    (r"[_:# ]zscr$|:z$", "z", False),
    (r"_r\^2$", "R-squared", False),
    (r"[_:# ](coef|mean)$|:b$", EFFECT, False),
)

# The SDs of one study's maps differ severalfold, but by small steps from each to the next.
_SCALE_GAP = 8
# A map of effects over many voxels reaches at least this many SDs below 0.
_CLEARLY_SIGNED = 1.5


@dataclass(frozen=True)
class Clue:
    """What one ``source``, such as the name, says. A clue that is not ``sure`` only warns."""

    kind: str
    source: str
    sure: bool
    df: tuple[float, ...] = ()


def description_of(image: Any) -> str:
    if not isinstance(image, nib.AnalyzeImage):
        return ""
    return image.header["descrip"].item().decode("latin-1")


def clues_of(file: ImageFile) -> list[list[Clue]]:
    """For each volume, what its sub-brick record, the file's name and the header say."""
    stem = re.sub(r"(\+(tlrc|orig))?(\.[a-z]+)+$", "", Path(file.path).name.lower())
    shared = _first_match(_NAMES, _FREE_ENTITY.sub("", stem), "name")
    shared += _description_clues(description_of(file.image))
    if isinstance(file.image, nib.Nifti1Pair):
        header = file.image.header
        parameters = tuple(float(header[f"intent_p{number}"]) for number in (1, 2))
        shared += _code_clues(int(header["intent_code"]), parameters, "NIfTI intent")
    bricks = sub_bricks(file)
    has_statistics = any(brick.code for brick in bricks)
    by_brick = [_brick_clues(brick, has_statistics) + shared for brick in bricks]
    return by_brick or [shared] * file.n_volumes


def _first_match(table: Sequence[tuple[str, str, bool]], text: str, source: str) -> list[Clue]:
    for pattern, kind, sure in table:
        if re.search(pattern, text):
            return [Clue(kind, source, sure)]
    return []


def _description_clues(description: str) -> list[Clue]:
    if spm := _SPM_STATISTIC.search(description):
        df = tuple(float(number) for number in spm[2].split(","))
        return [Clue("t" if spm[1] == "T" else "F", "description", True, df)]
    # Only the start counts, since a contrast's name follows.
    for pattern, kind, sure in _DESCRIPTIONS:
        if re.match(pattern, description):
            return [Clue(kind, "description", sure)]
    return []


def _code_clues(code: int, parameters: tuple[float, ...], source: str) -> list[Clue]:
    if code == 0:
        return []
    kind = _INTENTS.get(code) or nib.nifti1.intent_codes.label.get(code)
    if kind is None:
        return []
    df = parameters[: {"t": 1, "F": 2}.get(kind, 0)]
    # FSL sets the intent but leaves its parameters at 0.
    known = all(value >= 1 for value in df)
    return [Clue(kind, source, kind not in _VAGUE_INTENTS, df if known else ())]


def _brick_clues(brick: SubBrick, has_statistics: bool) -> list[Clue]:
    source = f"AFNI sub-brick {brick.label}".strip()
    by_label = _first_match(_AFNI_LABELS, brick.label.lower(), source)
    if brick.code:
        return _code_clues(brick.code, brick.parameters, source) + by_label
    if has_statistics and not any(clue.kind in TESTS for clue in by_label):
        return [Clue(by_label[0].kind if by_label else ESTIMATE, source, True)]
    return by_label


def check_subject_kinds(volumes: Sequence[tuple[ImageFile, int]]) -> list[str]:
    """Warn of subjects' images that, by header or name, are not all effects of one kind."""
    clues = {file: clues_of(file) for file in {file for file, _ in volumes}}
    groups: dict[str, list[str]] = defaultdict(list)
    for file, index in volumes:
        name = file.name + (f",{index + 1}" if file.n_volumes > 1 else "")
        groups[_subject_kind(clues[file][index])].append(name)
    if len(groups.keys() - {UNMARKED}) < 2 and groups.keys() <= {EFFECT, BETA, UNMARKED}:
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
    kinds = [clue.kind for clue in clues if clue.kind not in _VAGUE_INTENTS]
    # A map that is derived from an effect often keeps part of the effect's name or header.
    derived = [kind for kind in kinds if kind not in (EFFECT, BETA, MASK)]
    effects = [kind for kind in kinds if kind != MASK]
    return (derived or effects or kinds or [UNMARKED])[0]


def _one_kind_warnings(kind: str, names: list[str]) -> list[str]:
    start = f"By their headers or names, all {len(names)} images ({listing(names, 3)}) are {kind}"
    if kind in ("t", "z"):
        return [
            f"{start} statistic maps. The test is then about the subjects' statistics, which mix "
            "effect and noise. To test the effects, give the con, cope or effect images."
        ]
    if kind in ("F", "chi-square", VARIANCE, P_VALUE, SQUARES, "R-squared"):
        return [
            f"{start} maps, whose mean is not 0 even where there is no effect. Unless you mean to "
            "compare these, give the con, cope or effect images."
        ]
    return []


def check_subject_values(
    names: Sequence[str], lowest: Sequence[float], highest: Sequence[float], spread: Sequence[float]
) -> list[str]:
    """Warn of images whose minimum, maximum and SD set them apart from the others."""
    low, high, sd = (np.asarray(values, float) for values in (lowest, highest, spread))
    usable = np.isfinite(low) & np.isfinite(high) & np.isfinite(sd) & (sd > 0)
    if usable.sum() < 3:
        return []
    labels = np.asarray(names, object)[usable]
    low, high, sd = low[usable], high[usable], sd[usable]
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
    low, high = values.min(), values.max()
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
