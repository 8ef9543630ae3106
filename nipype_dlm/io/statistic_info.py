"""What kind of statistic a map holds, and its degrees of freedom. Neither is ever guessed."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ..errors import InputError
from ..facts import Facts
from ..fields.statistic import Statistic
from .image_file import ImageFile
from .images import open_volume
from .tables import is_number
from .text import read_text

#: The NIfTI intent name of a working file that holds a z map, turned back into t or F.
FROM_Z = "given as z"
_NOT_A_TEST = "something other than a t, F or z statistic"
_INTENT_KINDS = {"t test": "t", "f test": "F", "z score": "z", "p value": _NOT_A_TEST}
# The first pattern that a name matches decides.
_NAME_KINDS = (
    (r"(^|_)stat-t_", "t"),
    (r"(^|_)stat-f_", "F"),
    (r"(^|_)stat-z_", "z"),
    (
        r"(^|_)stat-(effect|variance|p)_|_(corr)?p_[tf]stat|^((var)?cope|pe|con_|beta_|ess_)\d",
        _NOT_A_TEST,
    ),
    (r"(?<![a-z])z_?(f?stat|map|score)", "z"),
    (r"(?<![a-z])(t_?(stat|map)|spmt_)", "t"),
    (r"(?<![a-z])(f_?(stat|map)|spmf_)", "F"),
)
_SPM_DESCRIPTION = re.compile(r"SPM\{([TF])_\[([\d.,\s]+)\]\}")


@dataclass(frozen=True)
class MapKind:
    """``statistic`` is what the field is; a Gaussianized map holds that statistic's z.

    ``given_as_z`` also holds once an earlier node has turned that z back.
    """

    statistic: Statistic
    gaussianized: bool
    given_as_z: bool
    facts: Facts


def identify(file: ImageFile, df: Any = None, stat: str | None = None) -> MapKind:
    """From what the user says, the header, the file's name and FSL's files beside it."""
    if stat is not None and str(stat).lower() not in ("t", "f", "z"):
        raise InputError(f"stat must be t, F or z, not {stat!r}.")
    kinds, header_df = _evidence(file)
    given, notes, warnings = _given_df(df), [], []
    degrees = given or header_df
    if not degrees and (beside := _fsl_df_file(file)):
        degrees = _given_df(beside)
        notes.append(f"The degrees of freedom, {degrees[0]:g}, were read from {beside}.")
    if stat is not None:
        kind = "F" if stat.lower() == "f" else stat.lower()
        if kinds - {kind}:
            warnings.append(
                f"{file.name} was taken as {kind}, as asked, but its header or name says "
                f"{' and '.join(sorted(kinds - {kind}))}."
            )
    elif len(kinds) > 1 or _NOT_A_TEST in kinds:
        raise InputError(
            f"By its header and name, {file.name} holds {' or '.join(sorted(kinds))}. Give a map "
            "of t, F or z, and say which with --stat."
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
    # FSL's zfstat is a Gaussianized F, whose peaks do not behave like a Gaussian field's.
    needed = "F" if "zfstat" in Path(file.name).name else kind
    if needed != "z" and Statistic(degrees).kind != needed:
        form = "--df N, or FSL's dof or tdof file" if needed == "t" else "--df P N"
        raise InputError(
            f"{file.name} comes from an {needed} statistic, whose degrees of freedom are missing "
            "or "
            f"of the wrong number. Give {form}.".replace("an t", "a t")
        )
    if given and len(given) == len(header_df) and not np.allclose(given, header_df, atol=0.051):
        warnings.append(
            f"The degrees of freedom given, {list(given)}, were used, but the header of "
            f"{file.name} says {list(header_df)}."
        )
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
    marked = isinstance(file.image, nib.Nifti1Pair) and file.image.header.get_intent()[2] == FROM_Z
    facts: Facts = {"notes": notes, "warnings": warnings}
    if gaussianized or marked:
        facts["given_as_z"] = True
    return MapKind(statistic, gaussianized, gaussianized or marked, facts)


def description_of(image: Any) -> str:
    if not isinstance(image, nib.AnalyzeImage):
        return ""
    return image.header["descrip"].item().decode("latin-1")


def _evidence(file: ImageFile) -> tuple[set[str], tuple[float, ...]]:
    name, description = Path(file.name).name.lower(), description_of(file.image)
    kinds = {next((kind for pattern, kind in _NAME_KINDS if re.search(pattern, name)), "")}
    degrees: tuple[float, ...] = ()
    if isinstance(file.image, nib.Nifti1Pair):
        intent, parameters, _ = file.image.header.get_intent()
        kinds.add(_INTENT_KINDS.get(intent, ""))
        # FSL sets the intent but leaves its parameters at 0.
        if intent in ("t test", "f test") and min(parameters) >= 1:
            degrees = tuple(parameters)
    if spm := _SPM_DESCRIPTION.search(description):
        kinds.add("t" if spm[1] == "T" else "F")
        degrees = Statistic.from_df([float(number) for number in spm[2].split(",")]).df
    if nilearn := re.match(
        r"(z_score|p_value|effect_size|effect_variance) of contrast", description
    ):
        kinds.add("z" if nilearn[1] == "z_score" else _NOT_A_TEST)
    return kinds - {""}, degrees


def df_files(stat_path: str) -> list[Path]:
    """The files in which FSL keeps the degrees of freedom of a tstat or zstat image."""
    path = Path(stat_path)
    if not (match := re.match(r"[tz]stat(\d+)\.", path.name)):
        return []
    return [*sorted(path.parent.glob(f"tdof_t{match[1]}.*")), *path.parent.glob("dof")]


def _fsl_df_file(file: ImageFile) -> Path | None:
    return next(iter(df_files(file.path or "")), None)


def _given_df(df: Any) -> tuple[float, ...]:
    df = df.tolist() if isinstance(df, np.ndarray) else df
    parts = list(df) if isinstance(df, list | tuple) else [] if df is None else [df]
    return Statistic.from_df([_one_df(part) for part in parts]).df


def _one_df(source: Any) -> Any:
    if isinstance(source, str) and is_number(source):
        return float(source)
    if isinstance(source, str | os.PathLike) and Path(source).suffix in ("", ".txt"):
        if not is_number(text := read_text(source)[0].strip()):
            raise InputError(f"{source} does not hold a single number. Give FSL's dof file.")
        return float(text)
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "dataobj"):
        return source
    file, values = open_volume(source, "the image of degrees of freedom")
    values = values[np.isfinite(values) & (values > 0)]
    if len(values) == 0 or np.ptp(values) > 0.01 * values.max():
        raise InputError(
            f"{file.name} is empty or its degrees of freedom vary between voxels, and the method "
            "needs one value. Give the smallest as --df, or refit with one design for all voxels."
        )
    return float(values.min())
