"""FSL's design.mat, design.con, design.fts and design.grp."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from ...design.specification import Contrast
from ...errors import InputError
from ...files import PathLike, read_bytes
from ..decoding import read_text


def read_vest(path: PathLike) -> tuple[np.ndarray, dict[str, str]]:
    """The matrix and the header fields of a file in FSL's VEST format."""
    if read_bytes(path).startswith((b"MATLAB", b"Octave")):
        raise InputError(
            f"{path} is a binary MATLAB file, not one of FSL's text files. In MATLAB, write the "
            "matrix as text with save('X.txt', 'X', '-ascii'), and give that file."
        )
    header, *body = re.split(r"(?im)^\s*/Matrix\b", read_text(path)[0], maxsplit=1)
    # Header lines read "/NumWaves 2".
    fields = {key: text.strip() for key, text in re.findall(r"(?m)^\s*/(\w+)[ \t]*(.*)$", header)}
    try:
        matrix = np.array([line.split() for line in body[0].splitlines() if line.strip()], float)
        stated_rows = fields.get("NumPoints") or fields.get("NumContrasts")
        stated_columns = fields.get("NumWaves")
        whole = matrix.ndim == 2 and all(
            stated is None or int(stated) == size
            for stated, size in zip((stated_rows, stated_columns), matrix.shape, strict=True)
        )
    except (IndexError, ValueError):
        whole = False
    if not whole or not np.isfinite(matrix).all():
        raise InputError(
            f"{path} is not a whole FSL design file: it needs a /Matrix line, then as many rows "
            "and columns of numbers as its header says. Write it again with Glm or Text2Vest."
        )
    return matrix, fields


def with_ev_names(numbers: np.ndarray) -> pd.DataFrame:
    """Columns called EV1, EV2..., as FSL calls its explanatory variables."""
    return pd.DataFrame(numbers, dtype=float).rename(columns=lambda index: f"EV{index + 1}")


def groups_file(design: PathLike) -> Path | None:
    """The design.grp beside a design.mat, if there is one."""
    path = Path(design).with_suffix(".grp")
    return path if path.exists() else None


def read_groups(path: PathLike, n_images: int) -> np.ndarray:
    """Each image's group in a design.grp."""
    matrix, _ = read_vest(path)
    if matrix.shape != (n_images, 1):
        raise InputError(
            f"{path} has {len(matrix)} rows of {matrix.shape[1]} numbers, but needs one variance "
            f"group for each of {n_images} images. Correct it, or move it away from the design."
        )
    return matrix[:, 0]


def read_t_contrasts(path: PathLike) -> list[Contrast]:
    """The rows of a design.con."""
    matrix, fields = read_vest(path)
    contrasts = []
    for number, row in enumerate(matrix, 1):
        name = fields.get(f"ContrastName{number}", "").strip('"') or f"c{number}"
        contrasts.append(Contrast(name, name, row[None]))
    return contrasts


def read_f_contrasts(path: PathLike, t_contrasts: list[Contrast]) -> list[Contrast]:
    """The rows of a design.fts, each of which picks some t contrasts."""
    matrix, _ = read_vest(path)
    if matrix.shape[1] != len(t_contrasts) or not matrix.any(axis=1).all():
        raise InputError(
            f"{path} picks among {matrix.shape[1]} t contrasts, and {len(t_contrasts)} were given. "
            "Give its design.con before it, and pick at least one in each row."
        )
    tests = []
    for number, row in enumerate(matrix, 1):
        picked = [t_contrasts[index] for index in np.flatnonzero(row)]
        description = "; ".join(contrast.description for contrast in picked)
        weights = np.vstack([contrast.weights for contrast in picked])
        tests.append(Contrast(f"f{number}", description, weights, "F"))
    return tests


# Patterns for the name of one of FEAT's images, in lower case and without its ending.
EFFECT_NAME = r"^cope\d"
BETA_NAME = r"^pe\d"
VARIANCE_NAME = r"^varcope\d|^sigmasquareds$"
RESIDUAL_NAME = r"^res4d$"
P_VALUE_NAME = r"_(corr)?p_[tf]stat"  # From randomise.
# These may stand anywhere in a name that a person has changed.
EFFECT_WORD = r"(?<![a-z])cope(?![a-z])"
BETA_WORD = r"(?<![a-z])pe\d"
VARIANCE_WORD = r"var_?cope|sigmasquareds"


def is_residual_variance(file_name: str) -> bool:
    """Whether an image is sigmasquareds, which is easily taken for the residuals."""
    return re.match(r"sigmasquareds\b", file_name, re.IGNORECASE) is not None


def is_z_of_f(file_name: str) -> bool:
    """Whether a name is like zfstat1, the z map of an F test."""
    return re.search(r"z_?f_?stat", file_name.lower()) is not None


def residual_dof_files(residuals: Path) -> list[Path]:
    """The dof file beside a res4d, if there is one."""
    return list(residuals.parent.glob("dof")) if residuals.name.startswith("res4d.") else []


def dof_files(stat_map: Path) -> list[Path]:
    """The files that give the degrees of freedom of a tstat or zstat, the most specific first."""
    match = re.match(r"[tz]stat(\d+)\.", stat_map.name)
    if match is None:
        return []
    of_this_contrast = sorted(stat_map.parent.glob(f"tdof_t{match[1]}.*"))
    return [*of_this_contrast, *stat_map.parent.glob("dof")]
