"""SPM.mat: the images, design, weighting, mask and contrasts of a second-level model."""

import os
import re

import numpy as np
import pandas as pd

from ...design.cells import tidy
from ...design.fitted_model import FittedModel
from ...design.specification import Contrast
from ...design.whitening import Weighting
from ...domains.lattice import Lattice
from ...errors import InputError
from ...summary import Summary
from ..relocation import relocate
from .finished import FinishedAnalysis, Refit
from .matlab import Struct, read_struct
from .spm import MODEL_FILE

_FIELDS = ("xY", "xX", "xGX", "xCon", "xVol", "VM", "Sess")
_FRAME = re.compile(r"(.*?)((?:,\s*\d+)*)")
_MOST_IMAGES = 10_000


def model_file_of(path: str) -> str | None:
    """The SPM.mat that a path stands for, if any."""
    if os.path.isdir(path):
        inside = os.path.join(path, MODEL_FILE)
        return inside if os.path.exists(inside) else None
    return path if path.lower().endswith(".mat") else None


def read_spm(path: str, data_root: str | None) -> FinishedAnalysis:
    """Check that it is an estimated group model, and find its images."""
    spm = read_struct(path, "SPM", _FIELDS)
    if spm is None:
        raise InputError(
            f"{path} holds no SPM model. Give the SPM.mat of a second-level analysis, not a batch."
        )
    if "Sess" in spm:
        raise InputError(
            f"{path} is a first-level model, of one subject's scans. Give the SPM.mat of the group "
            "analysis, or one con image for each subject."
        )
    try:
        if "erdf" not in spm["xX"]:
            raise InputError(f"{path} has not been estimated. Run Estimate in SPM first.")
        return _analysis(spm, path, data_root)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{path} is not a whole SPM model ({type(error).__name__}: {error}). Copy it again, or "
            "estimate it again in SPM."
        ) from None


def _analysis(spm: Struct, path: str, data_root: str | None) -> FinishedAnalysis:
    folder = os.path.dirname(path)
    recorded = _recorded_images(spm["xY"])
    if len(recorded) > _MOST_IMAGES:
        raise InputError(
            f"{path} has {len(recorded):,} images, past the limit of {_MOST_IMAGES:,}."
        )
    matrix = _design_matrix(spm["xX"], len(recorded))
    weighting = _weighting(spm, len(recorded), path)
    defined = _structs(spm.get("xCon"))
    contrasts = [_contrast(one, matrix.shape[1], number) for number, one in enumerate(defined, 1)]
    maps = {number: _beside(folder, one.get("Vspm")) for number, one in enumerate(defined, 1)}
    own_maps = {number: file for number, file in maps.items() if file}
    files = relocate([file for file, _ in recorded], path, data_root)
    images = [file + frame for file, (_, frame) in zip(files, recorded, strict=True)]
    notes = [f"The images, design and contrasts were taken from {path}."]
    if files != [file for file, _ in recorded]:
        notes.append(f"Its images have moved, and were found in {os.path.commonpath(files)}.")
    facts: Summary = {
        "source": {"program": "SPM", "path": path, "estimation": "least squares"},
        "inputs": {"design": path},
        "notes": notes,
    }
    model = FittedModel(path, matrix, contrasts, weighting, own_maps=own_maps)
    mask_file = _beside(folder, spm.get("VM"))
    voxels = None if mask_file else _analysed_voxels(spm.get("xVol"))
    refit = Refit("", images, model)
    return FinishedAnalysis([refit], mask_file, [path, *own_maps.values()], facts, voxels)


def _structs(value: object) -> list[Struct]:
    """An array of none, one or several."""
    items = np.ravel(value) if isinstance(value, list | np.ndarray) else [value]
    return [item for item in items if isinstance(item, dict)]


def _texts(value: object) -> list[str]:
    """The rows of a character matrix, or the cells of a cell array."""
    return [str(text).strip("\0 ") for text in np.ravel(np.array(value, object))]


def _numbers(value: object, n_rows: int) -> np.ndarray:
    dense = value.toarray() if hasattr(value, "toarray") else value
    numbers = np.asarray(dense, float).reshape(n_rows, -1)
    if not np.isfinite(numbers).all():
        raise ValueError("it holds numbers that are not finite")
    return numbers


def _recorded_images(data: Struct) -> list[tuple[str, str]]:
    """Each file, and the ``,1`` that picks its volume."""
    if "P" in data:
        names = _texts(data["P"])
    else:
        names = [f"{one['fname']},{int(np.ravel(one['n'])[0])}" for one in _structs(data["VY"])]
    matches = filter(None, map(_FRAME.fullmatch, names))
    return [(match[1], ",".join(match[2].split(",")[:2])) for match in matches]


def _design_matrix(design: Struct, n_images: int) -> pd.DataFrame:
    numbers = _numbers(design["X"], n_images)
    names = [tidy(name) for name in _texts(design.get("name", []))]
    if len(names) != numbers.shape[1] or len(set(names)) < len(names) or not all(names):
        names = [f"EV{number}" for number in range(1, numbers.shape[1] + 1)]
    return pd.DataFrame(numbers, columns=names)


def _weighting(spm: Struct, n_images: int, path: str) -> Weighting:
    design = spm["xX"]
    if _structs(design.get("K")):
        raise InputError(
            f"{path} filters a time series, so it is no group model. Give one that is."
        )
    factors = (_structs(spm.get("xGX")) or [{}])[0].get("gSF", [])
    scaling = _numbers(factors, n_images)[:, 0] if np.size(factors) else np.ones(n_images)
    whitening = _numbers(design.get("W", np.eye(n_images)), n_images)
    covariance = _numbers(design.get("V", np.eye(n_images)), n_images)
    if not whitening.shape == covariance.shape == (n_images, n_images):
        raise ValueError("its whitening does not fit its images")
    return Weighting(scaling, whitening, covariance, float(design["erdf"]))


def _contrast(defined: Struct, n_columns: int, number: int) -> Contrast:
    name = tidy(" ".join(_texts(defined["name"]))) or f"c{number}"
    # SPM has a column for each row of weights.
    weights = _numbers(defined["c"], n_columns).T
    is_f = defined["STAT"] == "F"
    if is_f and weights.any():
        weights = weights[weights.any(axis=1)]
    return Contrast(name, name, weights, "F" if is_f or len(weights) > 1 else "t")


def _beside(folder: str, volume: object) -> str | None:
    """The file of one of SPM's own images, if it is still there."""
    for record in _structs(volume):
        path = os.path.join(folder, re.split(r"[/\\]", str(record["fname"]))[-1])
        return next((one for one in (path, f"{path}.gz") if os.path.isfile(one)), None)
    return None


def _analysed_voxels(search: object) -> Lattice | None:
    for record in _structs(search):
        if np.size(record.get("XYZ", [])) and "DIM" in record:
            mask = np.zeros(np.ravel(record["DIM"]).astype(int), bool)
            mask[tuple(_numbers(record["XYZ"], 3).astype(int) - 1)] = True
            # SPM counts voxels from 1.
            from_zero = np.eye(4)
            from_zero[:3, 3] = 1
            return Lattice(mask, _numbers(record["M"], 4) @ from_zero)
    return None
