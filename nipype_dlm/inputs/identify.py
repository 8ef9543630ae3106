"""Decide which statistic a fitted map holds, and find its degrees of freedom."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np

from ..design.table import is_number
from ..doubts import Doubt
from ..errors import InputError, listing
from ..model.statistic import Statistic
from ..summary import Summary, merge
from ..utils.filenames import Format, are_hemispheres, format_of, split_frame
from .hints import PSEUDO, SIG, TESTS, Hint, find_hints
from .image_set import has_value
from .images import open_volume
from .input_file import InputFile
from .software import freesurfer, fsl, nilearn
from .text import read_text
from .types import DfSource, ImageSource
from .volumes import ImageFile

#: No number for z, one for t, and two for F.
Degrees = tuple[float, ...]

_Z_IN_NAME = re.compile(r"(?i)(?<=stat-)z(?=[_.])|(?<![a-z])z(?=[-_]?(map|score)|[-_]stat)")
_TEXT_SUFFIXES = ("", ".txt", ".dof", ".dat")


@dataclass(frozen=True)
class MapKind:
    """``statistic`` is what the field is; a Gaussianized map holds that statistic's z."""

    statistic: Statistic
    gaussianized: bool
    summary: Summary
    #: The map's values or, if it held p-values, the statistic that they came from.
    values: np.ndarray

    def as_z_of(self, df: Degrees) -> "MapKind":
        """Take a z map to be converted from the statistic with these degrees of freedom."""
        statistic = Statistic(df)
        note = (
            f"The z map was turned back into {statistic.kind}, whose exact law is used. Heights "
            "given as thresholds are z values."
        )
        summary = merge(self.summary, {"notes": [note], "given_as_z": True})
        return MapKind(statistic, True, summary, self.values)


def identify(
    file: InputFile, values: np.ndarray, index: int, df: DfSource | None, stat: str | None
) -> MapKind:
    """Decide whether a map holds t, F or z, and find its degrees of freedom.

    ``stat`` and ``df`` win. Then come the header, the file's name and the files beside it.

    ``values`` are those of the volume ``index``.
    """
    hints = find_hints(file)[index]
    if marked := [hint for hint in hints if hint.kind == PSEUDO]:
        raise InputError(
            f"{file.name} holds a pseudo-t or pseudo-F, by its {marked[0].source}. That has no "
            "known distribution, so it cannot be tested as a fitted map. Give the subjects' images "
            "to nipype-dlm run, with --smooth-variance."
        )
    given = _given_df(df)
    kind, of_kind = _choose_kind(file, hints, given, stat)
    degrees, of_df = _find_df(file, values, hints, kind, given)
    summary = merge(of_kind, of_df)
    if _holds_freesurfers_p(file, values, kind, degrees):
        return _from_freesurfers_p(file, values, kind, degrees, summary)
    if kind != "z" and Statistic(degrees).kind != kind:
        name = "a t" if kind == "t" else "an F"
        form = "--df N, or FSL's dof or tdof file" if kind == "t" else "--df P N"
        raise InputError(
            f"{file.name} comes from {name} statistic, whose degrees of freedom are missing or "
            f"of the wrong number. Give {form}."
        )
    if reason := _unlikely_values(values[has_value(values)], kind, bool(_header_df(hints))):
        message = f"{file.name} is taken as {kind}, but its values {reason}."
        summary = merge(summary, _doubt_kind(message, stat))
    identified = MapKind(Statistic(degrees), False, summary, values)
    return identified.as_z_of(degrees) if kind == "z" and degrees else identified


def _doubt_kind(evidence: str, stat: str | None) -> Summary:
    """Doubt the kind of a map, unless the user has stated it."""
    if stat:
        return {"warnings": [f"{evidence} If --stat is wrong, the p-values mean nothing."]}
    return Doubt.MAP_KIND.raised(f"{evidence} Give a t, F or z map, and say which with --stat.")


def _holds_freesurfers_p(file: InputFile, values: np.ndarray, kind: str, degrees: Degrees) -> bool:
    """Tell whether a map is a sig, or the z that mri_glmfit makes of a two-sided p for F."""
    if kind != "z" or len(degrees) != 2 or freesurfer.map_name(file.path) != "z":
        return kind == SIG
    is_glmfits = format_of(file.path) is Format.MGH or bool(freesurfer.model_files(Path(file.path)))
    # The usual z of an F-test has both signs.
    return (degrees[0] == 1 and is_glmfits) or not np.any(values < 0)


def _from_freesurfers_p(
    file: InputFile, values: np.ndarray, kind: str, degrees: Degrees, summary: Summary
) -> MapKind:
    is_signed = bool(np.any(values < 0))
    has_one_row = degrees[:1] == (1,) and len(degrees) == 2
    is_known = any(path.name == "C.dat" for path in freesurfer.model_files(Path(file.path)))
    if not degrees or (len(degrees) == 1 and not (is_signed or is_known)):
        raise InputError(
            f"{file.name} is FreeSurfer's -log10 p, which can be turned back into t or F only with "
            "the model's degrees of freedom. Give --df P N: the contrast's rows (1 for a t-test), "
            "then the number in dof.dat."
        )
    statistic = Statistic(degrees[1:] if has_one_row else degrees)
    if statistic.kind == "F" and is_signed:
        raise InputError(
            f"{file.name} has negative values, so its contrast has one row. Check --df."
        )
    if kind == SIG:
        values = freesurfer.from_sig(values, statistic, file.name)
    else:
        values = freesurfer.from_z(values, statistic)
    note = (
        f"{file.name} holds FreeSurfer's {'-log10 p' if kind == SIG else 'z'}, and was turned back "
        f"into {statistic.kind}. Heights given as thresholds are {statistic.kind} values."
    )
    return MapKind(statistic, False, merge(summary, {"notes": [note]}), values)


def _find_df(
    file: InputFile, values: np.ndarray, hints: list[Hint], kind: str, given: Degrees
) -> tuple[Degrees, Summary]:
    """Take the user's degrees of freedom, else the header's, else a file's beside the map."""
    notes = []
    doubts: Summary = {}
    header_df = _header_df(hints)
    degrees = given or header_df
    if not degrees and (beside := fsl.dof_files(Path(file.path))):
        degrees = _given_df(beside[0])
        notes.append(f"The degrees of freedom, {degrees[0]:g}, were read from {beside[0]}.")
    if (completed := freesurfer.complete_df(Path(file.path), kind, degrees)) != degrees:
        degrees = Statistic.from_df(completed).df
        notes.append(
            f"The degrees of freedom are {list(degrees)}, by mri_glmfit's dof.dat and C.dat."
        )
    # A Gaussianized F has peaks that behave neither like a Gaussian field's nor like a t field's.
    if kind == "z" and len(degrees) != 2 and (origin := _f_origin(file, values, hints)):
        if origin.df and not given:
            degrees = origin.df
            notes.append(f"The degrees of freedom, {list(degrees)}, are those of {origin.source}.")
        elif origin.sure:
            raise InputError(
                f"{file.name} is the z map of an F test, to judge by {origin.source}, and F has "
                "two degrees of freedom. Give --df P N: the contrast's rows, then the residuals'."
            )
        else:
            doubts = Doubt.DF.raised(
                f"{file.name} may be the z map of an F test, to judge by {origin.source}. If the "
                "contrast has several rows, give --df P N. It would be taken as that of a t test."
            )
    # SPM rounds the degrees of freedom in its header to one decimal.
    if given and len(given) == len(header_df) and not np.allclose(given, header_df, atol=0.051):
        message = (
            f"The degrees of freedom are given as {list(given)}, but the header of {file.name} "
            f"says {list(header_df)}. Leave out --df."
        )
        doubts = merge(doubts, Doubt.DF.raised(message))
    return degrees, merge({"notes": notes}, doubts)


def _header_df(hints: list[Hint]) -> Degrees:
    known = [hint.df for hint in hints if hint.df]
    return Statistic.from_df(known[0] if known else None).df


def _choose_kind(
    file: InputFile, hints: list[Hint], given: Degrees, stat: str | None
) -> tuple[str, Summary]:
    """Choose t, F or z, with notes and doubts."""
    sure = [hint for hint in hints if hint.sure]
    kinds = {hint.kind for hint in sure}
    notes = []
    if stat is not None:
        kind = stat
    elif len(kinds) > 1 or kinds - set(TESTS):
        other = "something other than a t, F or z statistic"
        problem = " or ".join(sorted(kinds)) if kinds <= set(TESTS) else other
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
    message = f"{file.name} is taken as {kind}, but {_told(against)}."
    if any(hint.kind == SIG for hint in against):
        message += " FreeSurfer's -log10 p needs --stat sig."
    return kind, merge({"notes": notes}, _doubt_kind(message, stat))


def _told(hints: list[Hint]) -> str:
    return " and ".join(f"its {hint.source} says {hint.kind}" for hint in hints)


def _other_volumes(file: InputFile) -> str:
    """Point to the statistics among an AFNI dataset's sub-bricks."""
    tests = [
        f"{Path(file.name).name}[{index}] ({hints[0].kind})"
        for index, hints in enumerate(find_hints(file))
        if hints and hints[0].kind in TESTS and hints[0].source.startswith("AFNI")
    ]
    return f"Its statistics are {listing(tests, 4)}. " if tests and file.n_volumes > 1 else ""


def _f_origin(file: InputFile, z: np.ndarray, hints: list[Hint]) -> Hint | None:
    """Find what shows that a z map was converted from F, if anything does."""
    for path in _f_maps_beside(Path(file.path)):
        if not isinstance(file, ImageFile):
            return Hint("F", f"{path.name} beside it", True)
        with suppress(InputError):  # A damaged neighbour is no reason to refuse this map.
            other = ImageFile(path)
            if other.grid.matches(file.grid) and _rise_together(z, other.read()):
                df = _header_df(find_hints(other)[0])
                return Hint("F", f"{path.name} beside it", True, df if len(df) == 2 else ())
    if re.search("z_?f_?stat", Path(file.path).name.lower()):
        return Hint("F", "its name", True)
    for hint in hints:
        if hint.kind == "F":
            return Hint("F", f"its {hint.source}", True)
    several_rows = nilearn.has_several_rows(file.description)
    if several_rows is False:
        return None
    return Hint("F", "the matrix of weights in its header", sure=several_rows is True)


def _rise_together(z: np.ndarray, f: np.ndarray) -> bool:
    """Tell whether z is a rising function of F, which the z of another test is not."""
    both = np.isfinite(z) & np.isfinite(f) & (z != 0) & (f > 0)
    steps = np.diff(z[both][np.argsort(f[both])])
    return len(steps) > 0 and bool(steps.min() > -0.05)  # Rounding can swap close values.


def df_files(stat_path: str) -> list[Path]:
    """Return the files beside a map that can say what it is, or give its degrees of freedom."""
    path = Path(split_frame(os.path.expanduser(stat_path))[0])
    of_fsl = fsl.dof_files(path) + fsl.residual_dof_files(path)
    return of_fsl + freesurfer.model_files(path) + _f_maps_beside(path)


def _f_maps_beside(path: Path) -> list[Path]:
    """Find the files that are named like a z map, but with F for z."""
    if not _Z_IN_NAME.search(path.name):
        return []
    candidates = [path.with_name(_Z_IN_NAME.sub(letter, path.name)) for letter in "Ff"]
    return [candidate for candidate in candidates if candidate.is_file()]


def _given_df(df: DfSource | None) -> Degrees:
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
    if isinstance(source, str | os.PathLike) and Path(source).suffix in _TEXT_SUFFIXES:
        text = read_text(source).strip()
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


def _unlikely_values(values: np.ndarray, kind: str, header_has_df: bool) -> str:
    """Say why a map's nonzero values can hardly be t, F or z; nothing if they can."""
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
