"""FSL's design.mat, design.con, design.fts and design.grp."""

import re
from pathlib import Path

import numpy as np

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
    fields = {key: text.strip() for key, text in re.findall(r"(?m)^\s*/(\w+)[ \t]*(.*)$", header)}
    try:
        matrix = np.array([line.split() for line in body[0].splitlines() if line.strip()], float)
        shape = fields.get("NumPoints") or fields.get("NumContrasts"), fields.get("NumWaves")
        whole = matrix.ndim == 2 and all(
            stated is None or int(stated) == size
            for stated, size in zip(shape, matrix.shape, strict=True)
        )
    except (IndexError, ValueError):
        whole = False
    if not whole or not np.isfinite(matrix).all():
        raise InputError(
            f"{path} is not a whole FSL design file: it needs a /Matrix line, then as many rows "
            "and columns of numbers as its header says. Write it again with Glm or Text2Vest."
        )
    return matrix, fields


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
    names = [
        fields.get(f"ContrastName{n + 1}", "").strip('"') or f"c{n + 1}" for n in range(len(matrix))
    ]
    return [Contrast(name, name, row[None]) for name, row in zip(names, matrix, strict=True)]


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
        tests.append(
            Contrast(f"f{number}", description, np.vstack([c.weights for c in picked]), "F")
        )
    return tests
