"""What an image's header and name say that it holds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import nibabel as nib

from ..utils.filenames import Format, format_of
from .software import afni, freesurfer, fsl, nilearn, spm
from .surface_file import SurfaceFile
from .volumes import ImageFile

AnyFile = ImageFile | SurfaceFile
#: FreeSurfer's signed -log10 p.
SIG = "sig"
TESTS = ("t", "F", "z", SIG)
EFFECT = "effect"
BETA = "beta"
ESTIMATE = "estimate"
VARIANCE = "variance"
P_VALUE = "p-value"
SQUARES = "sum-of-squares"
RESIDUAL = "residual"
R_SQUARED = "R-squared"
#: A pseudo-t or pseudo-F, whose variance was smoothed.
PSEUDO = "pseudo-t"
_PSEUDO_LABEL = re.compile("pseudo-[tF]")

# By NIfTI's intent code.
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
VAGUE_INTENTS = (ESTIMATE, "normal", "dimensionless", "time series")


_START = r"(?<![a-z])"  # Of a word.
_END = r"(?![a-z])"
_STATISTIC_WORD = rf"[-_]?(stat|map|score|val(ue)?s?{_END})"
_ENDING = re.compile(r"(\+(tlrc|orig))?(\.[a-z]+)+$")
# The words that people choose for a task or a contrast say nothing of the kind.
_FREE_ENTITY = re.compile(r"(?<![a-z])(sub|ses|task|acq|contrast|cond|condition)-[a-z0-9+]+")


class _Rule(NamedTuple):
    """Text that fits one of the patterns points to this kind. In a table, the first fit decides."""

    kind: str
    patterns: list[str]
    sure: bool = False


def _bids_stat(label: str) -> str:
    return rf"(^|_)stat-{label}(_|$)"


_NAMES = (
    # The names that programs give.
    _Rule(PSEUDO, [_bids_stat("pseudo[tf]")], sure=True),
    _Rule("t", [_bids_stat("t")], sure=True),
    _Rule("F", [_bids_stat("f")], sure=True),
    _Rule("z", [_bids_stat("z")], sure=True),
    _Rule(EFFECT, [_bids_stat("effect")], sure=True),
    _Rule(VARIANCE, [_bids_stat("variance"), fsl.VARIANCE_NAME, spm.VARIANCE_NAME], sure=True),
    _Rule(P_VALUE, [_bids_stat("p"), fsl.P_VALUE_NAME], sure=True),
    _Rule(R_SQUARED, [_bids_stat("rsquared")], sure=True),
    _Rule(RESIDUAL, [_bids_stat("errorts"), fsl.RESIDUAL_NAME, spm.RESIDUAL_NAME], sure=True),
    _Rule(EFFECT, [fsl.EFFECT_NAME, spm.EFFECT_NAME], sure=True),
    _Rule(BETA, [fsl.BETA_NAME, spm.BETA_NAME], sure=True),
    _Rule(SQUARES, [spm.SQUARES_NAME], sure=True),
    _Rule("z", [rf"{_START}z_?(f?stat|map|score)"], sure=True),
    _Rule("t", [rf"{_START}t_?(stat|map)", spm.T_NAME], sure=True),
    _Rule("F", [rf"{_START}f_?(stat|map)", spm.F_NAME], sure=True),
    # The names that people give.
    _Rule("z", [rf"{_START}z{_STATISTIC_WORD}"]),
    _Rule("t", [rf"{_START}t{_STATISTIC_WORD}", spm.T_WORD]),
    _Rule(
        VARIANCE,
        [fsl.VARIANCE_WORD, spm.VARIANCE_WORD, rf"{_START}(variance|stderr){_END}", "_var$"],
    ),
    _Rule(P_VALUE, [rf"{_START}(p[-_]?(val(ue)?s?|map)|(neg)?_?log(10)?_?p){_END}"]),
    _Rule(EFFECT, [spm.EFFECT_WORD, fsl.EFFECT_WORD, rf"{_START}effect(_?size)?{_END}"]),
)
# A script that saves its result with an input's header passes SPM's words on, so few are sure.
_DESCRIPTIONS = (
    _Rule("z", [nilearn.Z_DESCRIPTION], sure=True),
    _Rule(P_VALUE, [nilearn.P_VALUE_DESCRIPTION], sure=True),
    _Rule(EFFECT, [nilearn.EFFECT_DESCRIPTION], sure=True),
    _Rule(VARIANCE, [nilearn.VARIANCE_DESCRIPTION], sure=True),
    _Rule(EFFECT, [spm.EFFECT_DESCRIPTION]),
    _Rule(SQUARES, [spm.SQUARES_DESCRIPTION]),
    _Rule(BETA, [spm.BETA_DESCRIPTION]),
    _Rule(VARIANCE, [spm.VARIANCE_DESCRIPTION]),
)
_FREESURFER_NAMES = (
    _Rule(P_VALUE, [freesurfer.CORRECTED_SIG_NAME], sure=True),
    _Rule(SIG, [freesurfer.SIG_NAME], sure=True),
    _Rule("t", ["^t$"], sure=True),
    _Rule("F", ["^f$"], sure=True),
    _Rule("z", ["^z$"], sure=True),
    _Rule(EFFECT, [freesurfer.EFFECT_NAME], sure=True),
    _Rule(VARIANCE, [freesurfer.VARIANCE_NAME], sure=True),
    _Rule(RESIDUAL, [freesurfer.RESIDUAL_NAME], sure=True),
    _Rule(SIG, [freesurfer.SIG_WORD]),
)
_AFNI_LABELS = (
    _Rule("t", [afni.T_LABEL]),
    _Rule("F", [afni.F_LABEL]),
    _Rule("z", [afni.Z_LABEL]),
    _Rule(R_SQUARED, [afni.R_SQUARED_LABEL]),
    _Rule(EFFECT, [afni.EFFECT_LABEL]),
)


@dataclass(frozen=True)
class Hint:
    """What one ``source``, such as the name, says. One that is not ``sure`` only doubts."""

    kind: str
    source: str
    sure: bool
    df: tuple[float, ...] = ()


def description_of(image: object) -> str:
    """Return the header's description field; empty if there is none."""
    if isinstance(image, ImageFile):
        image = image.image
    if not isinstance(image, nib.AnalyzeImage):
        return ""
    analyze: nib.AnalyzeImage = image
    return analyze.header["descrip"].item().decode("latin-1")


def find_hints(file: AnyFile) -> list[list[Hint]]:
    """List, for each volume, what its sub-brick record, the file's name and the header say."""
    # FreeSurfer's names are so short that anything else that is sure outranks them.
    name = _FREE_ENTITY.sub("", freesurfer.map_name(file.path))
    by_name = _first_match(_FREESURFER_NAMES, name, "name")
    if name == freesurfer.CONTRAST_ESTIMATE and format_of(file.path) is Format.MGH:
        by_name = [Hint(EFFECT, "name", sure=True)]
    return [
        hints if any(hint.sure for hint in hints) else hints + by_name
        for hints in _general_hints(file)
    ]


def _general_hints(file: AnyFile) -> list[list[Hint]]:
    stem = _ENDING.sub("", Path(file.path).name.lower())
    shared = _first_match(_NAMES, _FREE_ENTITY.sub("", stem), "name")
    if isinstance(file, SurfaceFile):
        return [
            shared
            + _intent_hints(header.intent_code, header.intent_parameters, "intent")
            + _label_hints(header.name)
            for header in file.headers
        ]
    shared += _description_hints(description_of(file.image))
    shared += _label_hints(description_of(file.image))
    if isinstance(file.image, nib.Nifti1Pair):
        header = file.image.header
        parameters = tuple(float(header[f"intent_p{number}"]) for number in (1, 2))
        shared += _intent_hints(int(header["intent_code"]), parameters, "NIfTI intent")
    bricks = afni.sub_bricks(file)
    has_statistics = any(brick.code for brick in bricks)
    by_brick = [_brick_hints(brick, has_statistics) + shared for brick in bricks]
    return by_brick or [shared] * file.n_volumes


def _first_match(table: Sequence[_Rule], text: str, source: str) -> list[Hint]:
    for rule in table:
        if any(re.search(pattern, text) for pattern in rule.patterns):
            return [Hint(rule.kind, source, rule.sure)]
    return []


def _label_hints(label: str) -> list[Hint]:
    return [Hint(PSEUDO, "header", sure=True)] if _PSEUDO_LABEL.fullmatch(label) else []


def _description_hints(description: str) -> list[Hint]:
    if statistic := spm.described_statistic(description):
        kind, df = statistic
        return [Hint(kind, "description", sure=True, df=df)]
    # Only the start counts, since a contrast's name follows.
    for rule in _DESCRIPTIONS:
        if any(re.match(pattern, description) for pattern in rule.patterns):
            return [Hint(rule.kind, "description", rule.sure)]
    return []


def _intent_hints(code: int, parameters: tuple[float, ...], source: str) -> list[Hint]:
    if code == 0:
        return []
    kind = _INTENTS.get(code) or nib.nifti1.intent_codes.label.get(code)
    if kind is None:
        return []
    n_df = {"t": 1, "F": 2}.get(kind, 0)
    df = parameters[:n_df]
    # FSL sets the intent but leaves its parameters at 0.
    known = all(value >= 1 for value in df)
    return [Hint(kind, source, kind not in VAGUE_INTENTS, df if known else ())]


def _brick_hints(brick: afni.SubBrick, has_statistics: bool) -> list[Hint]:
    source = f"AFNI sub-brick {brick.label}".strip()
    by_label = _first_match(_AFNI_LABELS, brick.label.lower(), source)
    if brick.code:
        return _intent_hints(brick.code, brick.parameters, source) + by_label
    # Where AFNI has marked the statistics, an unmarked sub-brick is surely none.
    if has_statistics and not any(hint.kind in TESTS for hint in by_label):
        return [Hint(by_label[0].kind if by_label else ESTIMATE, source, True)]
    return by_label
