"""What an image's header and name say that it holds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib

from ..utils.filenames import Format, format_of
from .input_file import InputFile, MapHeader
from .software import freesurfer, spm

#: FreeSurfer's signed -log10 p.
SIG = "sig"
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

TESTS = ("t", "F", "z", SIG)
SIGNED_STATISTICS = ("t", "z", SIG, PSEUDO)
#: Their mean is not 0 even where there is no effect.
NEVER_ZERO = ("F", "chi-square", VARIANCE, P_VALUE, SQUARES, R_SQUARED)
#: These tell little: an effect or a statistic could carry any of them.
VAGUE_INTENTS = (ESTIMATE, "normal", "dimensionless", "time series")

# By NIfTI's intent code.
_STATISTIC_INTENTS = {3: "t", 4: "F", 5: "z", 6: "chi-square", 7: "beta-distributed"}
_INTENTS = _STATISTIC_INTENTS | {22: P_VALUE, 23: P_VALUE, 24: P_VALUE, 1001: ESTIMATE}

_START = r"(?<![a-z])"  # Of a word.
_END = r"(?![a-z])"
# Smoothing, warping and reslicing each put a letter in front of one of SPM's names.
_SPM = rf"{_START}[swr]*"
_BIDS = "(^|_)stat-{}(_|$)".format
_STATISTIC_WORD = rf"[-_]?(stat|map|score|val(ue)?s?{_END})"
_ENDING = re.compile(r"(\+(tlrc|orig))?(\.[a-z]+)+$")
# The words that people choose for a task or a contrast say nothing of the kind.
_FREE_ENTITY = re.compile(r"(?<![a-z])(sub|ses|task|acq|contrast|cond|condition)-[a-z0-9+]+")

#: A rule has a kind, a pattern that points to it, and whether that is sure. The first fit decides.
_Rules = Sequence[tuple[str, str, bool]]

# For a file's name, in lower case and without its ending.
_NAMES: _Rules = (
    # The names that BIDS, FSL and SPM give.
    (PSEUDO, _BIDS("pseudo[tf]"), True),
    ("t", _BIDS("t"), True),
    ("F", _BIDS("f"), True),
    ("z", _BIDS("z"), True),
    (EFFECT, _BIDS("effect"), True),
    (VARIANCE, rf"{_BIDS('variance')}|^varcope\d|^sigmasquareds$|^resms$", True),
    (P_VALUE, rf"{_BIDS('p')}|_(corr)?p_[tf]stat", True),
    (R_SQUARED, _BIDS("rsquared"), True),
    (RESIDUAL, rf"{_BIDS('errorts')}|^res4d$|^resi?_\d{{4}}$", True),
    (EFFECT, r"^cope\d|^con_\d", True),
    (BETA, rf"{_START}pe\d|{_SPM}beta_\d{{4}}", True),
    (SQUARES, rf"{_SPM}ess_\d{{4}}", True),
    ("z", rf"{_START}z_?(f?stat|map|score)", True),
    ("t", rf"{_START}t_?(stat|map)|{_SPM}spmt_", True),
    ("F", rf"{_START}f_?(stat|map)|{_SPM}spmf_", True),
    # The names that people give.
    ("z", rf"{_START}z{_STATISTIC_WORD}", False),
    ("t", rf"{_START}(t{_STATISTIC_WORD}|spmt)", False),
    (VARIANCE, rf"var_?cope|sigmasquareds|resms|{_START}(variance|stderr){_END}|_var$", False),
    (P_VALUE, rf"{_START}(p[-_]?(val(ue)?s?|map)|(neg)?_?log(10)?_?p){_END}", False),
    (EFFECT, rf"{_START}([swr]*con|cope|effect(_?size)?){_END}", False),
)
# For the description field. Only its start counts, since a contrast's name follows.
_DESCRIPTIONS: _Rules = (
    (PSEUDO, "^pseudo-[tF]$", True),
    # nilearn's.
    ("z", "^z_score of contrast", True),
    (P_VALUE, "^p_value of contrast", True),
    (EFFECT, "^effect_size of contrast", True),
    (VARIANCE, "^effect_variance of contrast", True),
    # SPM's, which a script passes on if it saves its result with an input's header.
    (EFFECT, r"^(Contrast \d+:|SPM contrast - )", False),
    (SQUARES, r"^(ESS contrast \d+:|SPM ESS)", False),
    (BETA, "^spm_spm:beta", False),
    (VARIANCE, "^spm_spm:Residual sum-of-squares", False),
)
# For what freesurfer.map_name gives.
_FREESURFER_NAMES: _Rules = (
    # The thresholded or corrected forms that mri_glmfit-sim writes.
    (P_VALUE, r"(^|\.)sig\.(masked|cluster|voxel|vertex|ocn)|(^|\.)fdr\.sig$", True),
    (SIG, r"(^|\.)sig$", True),
    ("t", "^t$", True),
    ("F", "^f$", True),
    ("z", "^z$", True),
    (EFFECT, "^(ces|cespct)$", True),
    (VARIANCE, "^(gammavar|cesvar|cesvarpct|rvar|rstd)$", True),
    (RESIDUAL, "^eres$", True),
    (SIG, f"{_START}sig{_END}", False),
)
# For a sub-brick's label, in lower case.
_AFNI_LABELS: _Rules = (
    ("t", "[_:# ]t-?stat$|:t$", False),
    ("F", "[_:# ]f-?stat$|[: ]f$", False),
    ("z", "[_:# ]zscr$|:z$", False),
    (R_SQUARED, r"_r\^2$", False),
    (EFFECT, "[_:# ](coef|mean)$|:b$", False),
)


@dataclass(frozen=True)
class Hint:
    """What one ``source``, such as the name, says. One that is not ``sure`` only doubts."""

    kind: str
    source: str
    sure: bool
    df: tuple[float, ...] = ()


def find_hints(file: InputFile) -> list[list[Hint]]:
    """List, for each volume, what its sub-brick record, the file's name and the header say."""
    stem = _ENDING.sub("", Path(file.path).name.lower())
    shared = _first_match(_NAMES, _FREE_ENTITY.sub("", stem), "name")
    if described := spm.described_statistic(file.description):
        shared.append(Hint(described[0], "description", sure=True, df=described[1]))
    else:
        shared += _first_match(_DESCRIPTIONS, file.description, "description")
    by_volume = [shared + _intent_hints(header, "intent") for header in file.headers]
    for hints, header in zip(by_volume, file.headers, strict=True):
        if re.fullmatch("pseudo-[tF]", header.name):
            hints.append(Hint(PSEUDO, "header", sure=True))
    has_statistics = any(brick.intent_code for brick in file.sub_bricks)
    for index, brick in enumerate(file.sub_bricks):
        by_volume[index] = _brick_hints(brick, has_statistics) + by_volume[index]
    name = _FREE_ENTITY.sub("", freesurfer.map_name(file.path))
    of_freesurfer = _first_match(_FREESURFER_NAMES, name, "name")
    # Elsewhere than in MGH, gamma may as well be a band of frequencies.
    if name == "gamma" and format_of(file.path) is Format.MGH:
        of_freesurfer = [Hint(EFFECT, "name", sure=True)]
    # FreeSurfer's names are so short that anything else that is sure outranks them.
    return [hints if any(h.sure for h in hints) else hints + of_freesurfer for hints in by_volume]


def _first_match(rules: _Rules, text: str, source: str) -> list[Hint]:
    for kind, pattern, sure in rules:
        if re.search(pattern, text):
            return [Hint(kind, source, sure)]
    return []


def _intent_hints(header: MapHeader, source: str) -> list[Hint]:
    code = header.intent_code
    kind = _INTENTS.get(code) or nib.nifti1.intent_codes.label.get(code)
    if code == 0 or kind is None:
        return []
    df = header.intent_parameters[: {"t": 1, "F": 2}.get(kind, 0)]
    # FSL sets the intent but leaves its parameters at 0.
    known = all(value >= 1 for value in df)
    return [Hint(kind, source, kind not in VAGUE_INTENTS, df if known else ())]


def _brick_hints(brick: MapHeader, has_statistics: bool) -> list[Hint]:
    source = f"AFNI sub-brick {brick.name}".strip()
    by_label = _first_match(_AFNI_LABELS, brick.name.lower(), source)
    if brick.intent_code:
        return _intent_hints(brick, source) + by_label
    # Where AFNI has marked the statistics, an unmarked sub-brick is surely none.
    if has_statistics and not any(hint.kind in TESTS for hint in by_label):
        return [Hint(by_label[0].kind if by_label else ESTIMATE, source, True)]
    return by_label
