"""Decide what an image holds, and a statistic's degrees of freedom, from its header and name."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, cast

import nibabel as nib
import numpy as np

from ..design.table import is_number
from ..errors import InputError, listing
from ..filenames import are_hemispheres, split_frame
from ..model.statistic import Statistic
from ..summary import Summary, merge
from .images import open_volume
from .software import afni, fsl, nilearn, spm
from .surface_file import SurfaceFile
from .text import read_text
from .types import DfSource, ImageSource
from .volumes import ImageFile

AnyFile = ImageFile | SurfaceFile
TESTS = ("t", "F", "z")
EFFECT = "effect"
BETA = "beta"
ESTIMATE = "estimate"
VARIANCE = "variance"
P_VALUE = "p-value"
SQUARES = "sum-of-squares"
RESIDUAL = "residual"
MASK = "mask"
R_SQUARED = "R-squared"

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

_Z_IN_NAME = re.compile(
    r"(?<=stat-)z(?=[_.])|(?<![a-z])z(?=[-_]?(map|score)|[-_]stat)", re.IGNORECASE
)


class _Rule(NamedTuple):
    """Text that fits one of the patterns points to this kind. In a table, the first fit decides."""

    kind: str
    patterns: list[str]
    sure: bool = False


def _bids_stat(label: str) -> str:
    return rf"(^|_)stat-{label}(_|$)"


_NAMES = (
    # The names that programs give.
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
    _Rule(SQUARES, [spm.SQUARES_WORD]),
    _Rule(EFFECT, [spm.EFFECT_WORD, fsl.EFFECT_WORD, rf"{_START}effect(_?size)?{_END}"]),
    _Rule(BETA, [spm.BETA_WORD, fsl.BETA_WORD]),
    _Rule(MASK, [r"(^|_|brain)mask$"]),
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
_AFNI_LABELS = (
    _Rule("t", [afni.T_LABEL]),
    _Rule("F", [afni.F_LABEL]),
    _Rule("z", [afni.Z_LABEL]),
    _Rule(R_SQUARED, [afni.R_SQUARED_LABEL]),
    _Rule(EFFECT, [afni.EFFECT_LABEL]),
)


@dataclass(frozen=True)
class Hint:
    """What one ``source``, such as the name, says. A hint that is not ``sure`` only warns."""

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
    stem = _ENDING.sub("", Path(file.path).name.lower())
    shared = _first_match(_NAMES, _FREE_ENTITY.sub("", stem), "name")
    if isinstance(file, SurfaceFile):
        return [
            shared + _intent_hints(header.intent_code, header.intent_parameters, "intent")
            for header in file.headers
        ]
    shared += _description_hints(description_of(file.image))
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


@dataclass(frozen=True)
class MapKind:
    """``statistic`` is what the field is; a Gaussianized map holds that statistic's z."""

    statistic: Statistic
    gaussianized: bool
    summary: Summary


def identify(
    file: AnyFile,
    values: np.ndarray,
    index: int = 0,
    df: DfSource | None = None,
    stat: str | None = None,
) -> MapKind:
    """Decide whether a map holds t, F or z, and find its degrees of freedom.

    ``stat`` and ``df`` win. Then come the header, the file's name and the files beside it.

    ``values`` are those of the volume ``index``.
    """
    hints = find_hints(file)[index]
    header_df = _header_df(hints)
    given = _given_df(df)
    kind, kind_summary = _choose_kind(file, hints, given, stat)
    degrees, df_summary = _find_df(file, values, hints, kind, given)
    _check_df(file, kind, degrees)
    notes = []
    warnings = []
    statistic = Statistic(degrees)
    if kind == "z" and degrees:
        notes.append(
            f"The z map was turned back into {statistic.kind}, whose exact law is used. Heights "
            "given as thresholds are z values."
        )
    elif kind == "z":
        warnings.append(gaussian_field_warning(file.name))
    gaussianized = kind == "z" and bool(degrees)
    present = values[np.isfinite(values) & (values != 0)]
    if reason := unlikely_values(present, kind, bool(header_df)):
        warnings.append(
            f"{file.name} is tested as {kind}, but its values {reason}. If it is no {kind} map, "
            "the p-values mean nothing."
        )
    summary = merge(kind_summary, df_summary, {"notes": notes, "warnings": warnings})
    if gaussianized:
        summary["given_as_z"] = True
    return MapKind(statistic, gaussianized, summary)


def gaussian_field_warning(name: str) -> str:
    """Warn of a z map that comes without degrees of freedom."""
    return (
        f"{name} is treated as a Gaussian field. If it was converted from t or F, give "
        "--df: with few subjects the p-values are otherwise too small."
    )


def _find_df(
    file: AnyFile, values: np.ndarray, hints: list[Hint], kind: str, given: tuple[float, ...]
) -> tuple[tuple[float, ...], Summary]:
    """Take the user's degrees of freedom, else the header's, else a file's beside the map."""
    notes = []
    warnings = []
    header_df = _header_df(hints)
    degrees = given or header_df
    if not degrees and (beside := fsl.dof_files(Path(file.path))):
        degrees = _given_df(beside[0])
        notes.append(f"The degrees of freedom, {degrees[0]:g}, were read from {beside[0]}.")
    # A Gaussianized F has peaks that behave neither like a Gaussian field's nor like a t field's.
    if kind == "z" and len(degrees) != 2 and (origin := _f_origin(file, values, hints)):
        if origin.df and not given:
            degrees = origin.df
            notes.append(
                f"The degrees of freedom, {list(degrees)}, are known from {origin.source}."
            )
        elif origin.sure:
            raise InputError(
                f"{file.name} is the z map of an F test, to judge by {origin.source}, and F has "
                "two degrees of freedom. Give --df P N: the contrast's rows, then the residuals'."
            )
        else:
            warnings.append(
                f"{file.name} may be the z map of an F test, to judge by {origin.source}. If the "
                "contrast has several rows, these p-values are wrong: give --df P N."
            )
    # SPM rounds the degrees of freedom in its header to one decimal.
    if given and len(given) == len(header_df) and not np.allclose(given, header_df, atol=0.051):
        warnings.append(
            f"The degrees of freedom given, {list(given)}, were used, but the header of "
            f"{file.name} says {list(header_df)}."
        )
    return degrees, {"notes": notes, "warnings": warnings}


def _check_df(file: AnyFile, kind: str, degrees: tuple[float, ...]) -> None:
    if kind != "z" and Statistic(degrees).kind != kind:
        name = "a t" if kind == "t" else "an F"
        form = "--df N, or FSL's dof or tdof file" if kind == "t" else "--df P N"
        raise InputError(
            f"{file.name} comes from {name} statistic, whose degrees of freedom are missing or "
            f"of the wrong number. Give {form}."
        )


def _header_df(hints: list[Hint]) -> tuple[float, ...]:
    known = [hint.df for hint in hints if hint.df]
    return Statistic.from_df(known[0] if known else None).df


def _choose_kind(
    file: AnyFile, hints: list[Hint], given: tuple[float, ...], stat: str | None
) -> tuple[str, Summary]:
    """Choose t, F or z, with notes and warnings."""
    sure = [hint for hint in hints if hint.sure]
    kinds = {hint.kind for hint in sure}
    notes = []
    if stat is not None:
        kind = stat
    elif len(kinds) > 1 or kinds - set(TESTS):
        problem = "something other than a t, F or z statistic"
        if kinds <= set(TESTS):
            problem = " or ".join(sorted(kinds))
        raise InputError(
            f"{file.name} holds {problem}: {_told(sure)}. {_other_volumes(file)}Give a map of t, "
            "F or z. If this is one, say which with --stat."
        )
    elif kinds:
        kind = kinds.pop()
    elif given:
        kind = Statistic(given).kind
        notes.append(
            f"{file.name} is taken as {kind}, which is what the degrees of freedom given stand "
            "for. If it holds z values, give --stat z."
        )
    else:
        raise InputError(
            f"{file.name} does not say what statistic it holds. Give --df N for t, --df P N for F, "
            "or --stat z."
        )
    against = [hint for hint in hints if hint.kind != kind]
    # A loose word in the name weighs nothing against a header that is sure.
    if any(hint.kind == kind for hint in sure):
        against = [hint for hint in against if hint.sure or hint.source != "name"]
    if not against:
        return kind, {"notes": notes}
    asked = ", as asked" if stat else ""
    warning = (
        f"{file.name} was taken as {kind}{asked}, but {_told(against)}. If it is no {kind} map, "
        "the p-values mean nothing."
    )
    return kind, {"notes": notes, "warnings": [warning]}


def _told(hints: list[Hint]) -> str:
    return " and ".join(f"its {hint.source} says {hint.kind}" for hint in hints)


def _other_volumes(file: AnyFile) -> str:
    """Point to the statistics among an AFNI dataset's sub-bricks."""
    tests = [
        f"{Path(file.name).name}[{index}] ({hints[0].kind})"
        for index, hints in enumerate(find_hints(file))
        if hints and hints[0].kind in TESTS and hints[0].source.startswith("AFNI")
    ]
    if file.n_volumes == 1 or not tests:
        return ""
    return f"Its statistics are {listing(tests, 4)}. "


def _f_origin(file: AnyFile, z: np.ndarray, hints: list[Hint]) -> Hint | None:
    """Find what shows that a z map was converted from F, if anything does."""
    for path in _f_maps_beside(Path(file.path)):
        if not isinstance(file, ImageFile):
            return Hint("F", f"{path.name} beside it", True)
        with suppress(InputError):  # A damaged neighbour is no reason to refuse this map.
            other = ImageFile(path)
            if other.grid.matches(file.grid) and _rise_together(z, other.read()):
                df = _header_df(find_hints(other)[0])
                return Hint("F", f"{path.name} beside it", True, df if len(df) == 2 else ())
    if fsl.is_z_of_f(Path(file.path).name):
        return Hint("F", "its name", True)
    for hint in hints:
        if hint.kind == "F":
            return Hint("F", f"its {hint.source}", True)
    several_rows = nilearn.has_several_rows(description_of(file))
    if several_rows is False:
        return None
    return Hint("F", "the matrix of weights in its header", sure=several_rows is True)


def _rise_together(z: np.ndarray, f: np.ndarray) -> bool:
    """Tell whether z is a rising function of F, which the z of another test is not."""
    both = np.isfinite(z) & np.isfinite(f) & (z != 0) & (f > 0)
    z_in_order_of_f = z[both][np.argsort(f[both])]
    steps = np.diff(z_in_order_of_f)
    return len(steps) > 0 and bool(steps.min() > -0.05)  # Rounding can swap close values.


def df_files(stat_path: str) -> list[Path]:
    """Return the files beside a map that can say what it is, or give its degrees of freedom."""
    path = Path(split_frame(os.path.expanduser(stat_path))[0])
    return fsl.dof_files(path) + fsl.residual_dof_files(path) + _f_maps_beside(path)


def _f_maps_beside(path: Path) -> list[Path]:
    """Find the files that are named like a z map, but with F for z."""
    if not _Z_IN_NAME.search(path.name):
        return []
    candidates = [path.with_name(_Z_IN_NAME.sub(letter, path.name)) for letter in "Ff"]
    return [candidate for candidate in candidates if candidate.is_file()]


def _given_df(df: DfSource | None) -> tuple[float, ...]:
    """Return the degrees of freedom as numbers, in whichever form they came."""
    if df is None:
        return ()
    plain = df.tolist() if isinstance(df, np.ndarray) else df
    parts = plain if isinstance(plain, list | tuple) else [plain]
    degrees = [_one_df(part) for part in parts]
    paths = [os.fspath(part) for part in parts if isinstance(part, str | os.PathLike)]
    if len(paths) > 1 and are_hemispheres(*paths[-2:]):
        if degrees[-2] != degrees[-1]:
            raise InputError(
                f"{paths[-2]} and {paths[-1]} hold different degrees of freedom. Give the halves "
                "of one model, or test each hemisphere alone."
            )
        degrees.pop()
    return Statistic.from_df(degrees).df


def _one_df(source: float | ImageSource) -> float:
    """Read a number, a text file of one number, or an image of one value."""
    if isinstance(source, str) and is_number(source):
        return float(source)
    if isinstance(source, str | os.PathLike) and Path(source).suffix in (
        "",
        ".txt",
        ".dof",
        ".dat",
    ):
        text = read_text(os.path.expanduser(source))[0].strip()
        if not is_number(text):
            raise InputError(f"{source} does not hold a single number. Give FSL's dof file.")
        return float(text)
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "dataobj"):
        return cast(float, source)
    file, values = open_volume(source, "the image of degrees of freedom")
    values = values[np.isfinite(values) & (values > 0)]
    if len(values) == 0 or np.ptp(values) > 0.01 * values.max():
        raise InputError(
            f"{file.name} is empty or its degrees of freedom vary between voxels, and the method "
            "needs one value. Give the smallest as --df, or refit with one design for all voxels."
        )
    return float(values.min())


def unlikely_values(values: np.ndarray, kind: str, header_has_df: bool) -> str:
    """Say why a map's nonzero values can hardly be t, F or z; nothing if they can."""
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
