"""What kind of statistic a map holds, and its degrees of freedom. Neither is ever guessed."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np

from ..design.cells import is_number
from ..errors import InputError, listing
from ..filenames import split_frame
from ..model.statistic import Statistic
from ..summary import Summary, merge
from .accepted import DfSource, ImageSource
from .decoding import read_text
from .image_file import ImageFile
from .image_kinds import TESTS, AnyFile, Clue, clues_of, description_of
from .image_set import open_volume
from .packages import fsl, nilearn
from .plausibility import unlikely_values

_Z_IN_NAME = re.compile(
    r"(?<=stat-)z(?=[_.])|(?<![a-z])z(?=[-_]?(map|score)|[-_]stat)", re.IGNORECASE
)


@dataclass(frozen=True)
class MapKind:
    """``statistic`` is what the field is; a Gaussianized map holds that statistic's z."""

    statistic: Statistic
    gaussianized: bool
    facts: Summary


def identify(
    file: AnyFile,
    values: np.ndarray,
    index: int = 0,
    df: DfSource | None = None,
    stat: str | None = None,
) -> MapKind:
    """From what the user says, the header, the file's name and the files beside it.

    ``values`` are those of the volume ``index``.
    """
    if stat is not None and str(stat).lower() not in ("t", "f", "z"):
        raise InputError(f"stat must be t, F or z, not {stat!r}.")
    clues = clues_of(file)[index]
    header_df = _header_df(clues)
    given = _given_df(df)
    kind, kind_facts = _choose_kind(file, clues, given, stat)
    degrees, df_facts = _find_df(file, values, clues, kind, given)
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
        warnings.append(
            f"{file.name} is treated as a Gaussian field. If it was converted from t or F, give "
            "--df: with few subjects the p-values are otherwise too small."
        )
    gaussianized = kind == "z" and bool(degrees)
    present = values[np.isfinite(values) & (values != 0)]
    if reason := unlikely_values(present, kind, bool(header_df)):
        warnings.append(
            f"{file.name} is tested as {kind}, but its values {reason}. If it is no {kind} map, "
            "the p-values mean nothing."
        )
    facts = merge(kind_facts, df_facts, {"notes": notes, "warnings": warnings})
    if gaussianized:
        facts["given_as_z"] = True
    return MapKind(statistic, gaussianized, facts)


def _find_df(
    file: AnyFile, values: np.ndarray, clues: list[Clue], kind: str, given: tuple[float, ...]
) -> tuple[tuple[float, ...], Summary]:
    """The user's degrees of freedom, else the header's, else those of a file beside the map."""
    notes = []
    warnings = []
    header_df = _header_df(clues)
    degrees = given or header_df
    if not degrees and (beside := fsl.dof_files(Path(file.path))):
        degrees = _given_df(beside[0])
        notes.append(f"The degrees of freedom, {degrees[0]:g}, were read from {beside[0]}.")
    # A Gaussianized F has peaks that behave neither like a Gaussian field's nor like a t field's.
    if kind == "z" and len(degrees) != 2 and (origin := _f_origin(file, values, clues)):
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


def _header_df(clues: list[Clue]) -> tuple[float, ...]:
    known = [clue.df for clue in clues if clue.df]
    return Statistic.from_df(known[0] if known else None).df


def _choose_kind(
    file: AnyFile, clues: list[Clue], given: tuple[float, ...], stat: str | None
) -> tuple[str, Summary]:
    """t, F or z, with notes and warnings."""
    sure = [clue for clue in clues if clue.sure]
    kinds = {clue.kind for clue in sure}
    notes = []
    if stat is not None:
        kind = "F" if stat.lower() == "f" else stat.lower()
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
    against = [clue for clue in clues if clue.kind != kind]
    # A loose word in the name weighs nothing against a header that is sure.
    if any(clue.kind == kind for clue in sure):
        against = [clue for clue in against if clue.sure or clue.source != "name"]
    if not against:
        return kind, {"notes": notes}
    asked = ", as asked" if stat else ""
    warning = (
        f"{file.name} was taken as {kind}{asked}, but {_told(against)}. If it is no {kind} map, "
        "the p-values mean nothing."
    )
    return kind, {"notes": notes, "warnings": [warning]}


def _told(clues: list[Clue]) -> str:
    return " and ".join(f"its {clue.source} says {clue.kind}" for clue in clues)


def _other_volumes(file: AnyFile) -> str:
    """Point to the statistics among an AFNI dataset's sub-bricks."""
    tests = [
        f"{Path(file.name).name}[{index}] ({clues[0].kind})"
        for index, clues in enumerate(clues_of(file))
        if clues and clues[0].kind in TESTS and clues[0].source.startswith("AFNI")
    ]
    if file.n_volumes == 1 or not tests:
        return ""
    return f"Its statistics are {listing(tests, 4)}. "


def _f_origin(file: AnyFile, z: np.ndarray, clues: list[Clue]) -> Clue | None:
    """What shows that a z map was converted from F, if anything does."""
    for path in _f_maps_beside(Path(file.path)):
        if not isinstance(file, ImageFile):
            return Clue("F", f"{path.name} beside it", True)
        with suppress(InputError):  # A damaged neighbour is no reason to refuse this map.
            other = ImageFile(path)
            if other.grid.matches(file.grid) and _rise_together(z, other.read()):
                df = _header_df(clues_of(other)[0])
                return Clue("F", f"{path.name} beside it", True, df if len(df) == 2 else ())
    if fsl.is_z_of_f(Path(file.path).name):
        return Clue("F", "its name", True)
    for clue in clues:
        if clue.kind == "F":
            return Clue("F", f"its {clue.source}", True)
    several_rows = nilearn.has_several_rows(description_of(file))
    if several_rows is False:
        return None
    return Clue("F", "the matrix of weights in its header", sure=several_rows is True)


def _rise_together(z: np.ndarray, f: np.ndarray) -> bool:
    """Whether z is a rising function of F, which the z of another test is not."""
    both = np.isfinite(z) & np.isfinite(f) & (z != 0) & (f > 0)
    z_in_order_of_f = z[both][np.argsort(f[both])]
    steps = np.diff(z_in_order_of_f)
    return len(steps) > 0 and bool(steps.min() > -0.05)  # Rounding can swap close values.


def df_files(stat_path: str) -> list[Path]:
    """The files beside a map that can say what it is, or give its degrees of freedom."""
    path = Path(split_frame(os.path.expanduser(stat_path))[0])
    return fsl.dof_files(path) + fsl.residual_dof_files(path) + _f_maps_beside(path)


def _f_maps_beside(path: Path) -> list[Path]:
    """Files that are named like a z map, but with F for z."""
    if not _Z_IN_NAME.search(path.name):
        return []
    candidates = [path.with_name(_Z_IN_NAME.sub(letter, path.name)) for letter in "Ff"]
    return [candidate for candidate in candidates if candidate.is_file()]


def _given_df(df: DfSource | None) -> tuple[float, ...]:
    """The degrees of freedom as numbers, in whichever form they came."""
    if df is None:
        return ()
    plain = df.tolist() if isinstance(df, np.ndarray) else df
    parts = plain if isinstance(plain, list | tuple) else [plain]
    return Statistic.from_df([_one_df(part) for part in parts]).df


def _one_df(source: float | ImageSource) -> float:
    """From a number, a text file of one number, or an image of one value."""
    if isinstance(source, str) and is_number(source):
        return float(source)
    if isinstance(source, str | os.PathLike) and Path(source).suffix in ("", ".txt"):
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
