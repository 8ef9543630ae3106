"""SPM: the names and headers of its images, and the group model in an SPM.mat."""

import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import takewhile
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd
from nibabel.affines import from_matvec

from ...design.base import Contrast
from ...design.imported import ImportedDesign, Weighting
from ...design.table import tidy
from ...domains.lattice import Lattice
from ...errors import InputError, listing
from ...summary import Summary
from ...utils.files import FileStamps, decoding, file_stamps, first_file, is_file
from .base import ImportedAnalysis, ImportedModel

_STATISTIC = re.compile(r"SPM\{([TF])_\[(\d+\.?\d*(?:,\s*\d+\.?\d*)?)\s*\]\}")

_RECORDED_FRAME = re.compile(r"(.*?)((?:,\s*\d+)*)")
_MOST_IMAGES = 10_000

#: A MATLAB struct's fields, which may hold anything. In an array of structs, each is a list.
Struct = dict[str, Any]
#: A path's folders and name, from any operating system.
Parts = tuple[str, ...]
_LEVELS_UP = 8
# Patients and controls may have been on different disks.
_MOST_ORIGINS = 4


def described_statistic(description: str) -> tuple[str, tuple[float, ...]] | None:
    """Return the statistic and its degrees of freedom, if the description gives them.

    >>> described_statistic("SPM{F_[2.0,17.0]} - contrast 3: group")
    ('F', (2.0, 17.0))
    """
    match = _STATISTIC.search(description)
    if match is None:
        return None
    kind = "t" if match[1] == "T" else "F"
    return kind, tuple(float(number) for number in match[2].split(","))


def contrast_name(description: str) -> str | None:
    """Return the name that the user gave a contrast.

    >>> contrast_name("SPM{T_[19.0]} - contrast 1: faces > houses")
    'faces > houses'
    """
    match = re.search(r"contrast \d+: (.+)", description)
    return match[1] if match else None


def first_level_contrast(description: str) -> str:
    """Return the name of a con image's contrast, less what SPM adds to it; empty if there is none.

    >>> first_level_contrast("Contrast 2: faces - All Sessions")
    'faces'
    """
    pattern = r"(?:Contrast|SPM contrast -) \d+: (.+?)( - All Sessions| - conv\(.*)*$"
    match = re.match(pattern, description)
    return match[1] if match else ""


def model_file_of(path: str) -> str | None:
    """Return the SPM.mat that a path stands for, if any."""
    if os.path.isdir(path):
        return first_file([os.path.join(path, "SPM.mat")])
    return path if path.lower().endswith(".mat") else None


def read_spm(path: str, data_root: str | None) -> ImportedAnalysis:
    """Check that it is an estimated group model, and find its images."""
    if not is_file(path):
        raise InputError(f"{path} does not exist or is not a file. Check the path.")
    spm = _read_variable(path, file_stamps(path))
    if not isinstance(spm, dict):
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


@lru_cache(maxsize=2)
def _read_variable(path: str, stamps: FileStamps) -> object:
    """Read the variable SPM, without axes of length 1. It is shared, so none may edit it."""
    from pymatreader import read_mat

    # It warns of MATLAB's objects, in which we need nothing.
    with decoding(path), warnings.catch_warnings(action="ignore"):
        return read_mat(path, ["SPM"]).get("SPM")


def _analysis(spm: Struct, path: str, data_root: str | None) -> ImportedAnalysis:
    folder = os.path.dirname(path)
    recorded = _recorded_images(spm["xY"])
    n_images = len(recorded)
    if n_images > _MOST_IMAGES:
        raise InputError(f"{path} has {n_images:,} images, past the limit of {_MOST_IMAGES:,}.")
    numbers = _numbers(spm["xX"]["X"], n_images)
    names = [tidy(name) for name in _texts(spm["xX"].get("name", []))]
    if len(names) != numbers.shape[1] or len(set(names)) < len(names) or not all(names):
        names = [f"EV{number}" for number in range(1, numbers.shape[1] + 1)]
    matrix = pd.DataFrame(numbers, columns=names)
    weighting = _weighting(spm, n_images, path)
    contrasts = []
    original_maps = {}
    for number, record in enumerate(_structs(spm.get("xCon")), 1):
        contrasts.append(_contrast(record, matrix.shape[1], number))
        if original := _beside(folder, record.get("Vspm")):
            original_maps[number] = original
    files = _relocate([file for file, _ in recorded], path, data_root)
    images = [file + frame for file, (_, frame) in zip(files, recorded, strict=True)]
    notes = [f"The images, design and contrasts were taken from {path}."]
    if files != [file for file, _ in recorded]:
        notes.append(f"Its images have moved, and were found in {os.path.commonpath(files)}.")
    summary: Summary = {
        "source": {"program": "SPM", "path": path, "estimation": "least squares"},
        "inputs": {"design": path},
        "notes": notes,
    }
    model = ImportedDesign(path, matrix, contrasts, weighting, original_maps=original_maps)
    mask_file = _beside(folder, spm.get("VM"))
    voxels = None if mask_file else _analysed_voxels(_struct(spm.get("xVol")))
    models = [ImportedModel("", images, model)]
    read = [path, *original_maps.values()]
    return ImportedAnalysis(path, models, mask_file, read, summary, voxels)


def _structs(value: object) -> list[Struct]:
    """List the structs of an array of none, one or several."""
    if not isinstance(value, dict):
        return []
    if not all(isinstance(field, list) for field in value.values()):
        return [value]
    return [dict(zip(value, row, strict=True)) for row in zip(*value.values(), strict=True)]


def _struct(value: object) -> Struct:
    """Return the first struct of an array, or an empty one."""
    return (_structs(value) or [{}])[0]


def _texts(value: object) -> list[str]:
    """Return the rows of a character matrix, or the cells of a cell array."""
    return [str(text).strip("\0 ") for text in np.ravel(np.array(value, object))]


def _numbers(value: object, n_rows: int) -> np.ndarray:
    dense = value.toarray() if hasattr(value, "toarray") else value
    numbers = np.asarray(dense, float).reshape(n_rows, -1)
    if not np.isfinite(numbers).all():
        raise ValueError("it holds numbers that are not finite")
    return numbers


def _recorded_images(data: Struct) -> list[tuple[str, str]]:
    """Return each file, and the ``,1`` that picks its volume."""
    if "P" in data:
        names = _texts(data["P"])
    else:
        names = [f"{one['fname']},{int(np.ravel(one['n'])[0])}" for one in _structs(data["VY"])]
    matches = filter(None, map(_RECORDED_FRAME.fullmatch, names))
    return [(match[1], ",".join(match[2].split(",")[:2])) for match in matches]


def _weighting(spm: Struct, n_images: int, path: str) -> Weighting:
    design = spm["xX"]
    if _structs(design.get("K")):
        raise InputError(
            f"{path} filters a time series, so it is no group model. Give one that is."
        )
    factors = _struct(spm.get("xGX")).get("gSF", [])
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
    """Return the file of one of SPM's own images, if it is still there."""
    record = _struct(volume)
    return _present(Path(folder, PureWindowsPath(str(record["fname"])).name)) if record else None


def _analysed_voxels(search: Struct) -> Lattice | None:
    shape = np.ravel(search.get("DIM", [])).astype(int)
    if len(shape) != 3 or shape[1] == 1 or not np.size(search.get("XYZ", [])):
        return None
    mask = np.zeros(shape, bool)
    # SPM counts voxels from 1.
    mask[tuple(_numbers(search["XYZ"], 3).astype(int) - 1)] = True
    return Lattice(mask, _numbers(search["M"], 4) @ from_matvec(np.eye(3), np.ones(3)))


def _relocate(recorded: list[str], model_file: str, data_root: str | None) -> list[str]:
    """Find each image: as recorded, or else near the model's file, or else under ``data_root``.

    The images must still lie in the same places relative to each other.
    """
    if data_root is not None and not os.path.isdir(data_root):
        raise InputError(f"--data-root {data_root} is not a folder. Check the path.")
    as_recorded = [_present(Path(path)) for path in recorded if os.path.isabs(path)]
    if len(as_recorded) == len(recorded) and all(as_recorded):
        return [str(path) for path in as_recorded]
    parts = [tuple(filter(None, re.split(r"[/\\]", path))) for path in recorded]
    search = _Search(model_file, data_root)
    found = search.find(sorted(set(parts)))
    if found is None:
        raise search.failure(recorded, parts)
    return [found[path_parts] for path_parts in parts]


def _present(path: Path) -> str | None:
    """Find a file or its compressed copy: images are often compressed once SPM is done."""
    return first_file([path, f"{path}.gz"])


class _Search:
    def __init__(self, model_file: str, data_root: str | None) -> None:
        self._model_file = model_file
        self._near = list(Path(model_file).parents)[:_LEVELS_UP]
        self._data_root = data_root
        #: The most images that any one place has held, and that place.
        self._best: dict[Parts, str] = {}
        self._best_place = ""

    def find(self, paths: list[Parts]) -> dict[Parts, str] | None:
        levels = zip(*(path[:-1] for path in paths), strict=False)
        shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
        prefix = paths[0][:shared]
        rivals: list[Path] = []
        for places in self._stages(prefix, paths[0][shared:], paths[-1][shared:]):
            complete = self._complete(places, paths, shared)
            if len(complete) == 1:
                return next(iter(complete.values()))
            rivals = list(complete) or rivals
        if rivals:
            raise InputError(
                f"The images of {self._model_file} have moved, and could be those in any of "
                f"{listing(rivals)}. Give the right one of these folders as --data-root."
            )
        return self._by_origin(paths, shared)

    def failure(self, recorded: list[str], parts: list[Parts]) -> InputError:
        unseen = [path for path, key in zip(recorded, parts, strict=True) if key not in self._best]
        missing = [path for path in unseen if not _present(Path(path))]
        others = f"; the others are in {self._best_place or 'their places'}"
        where = others if len(missing) < len(recorded) else ""
        # Several images of each subject have different names, which the user needs to see.
        by_name = {PureWindowsPath(path).name: path for path in reversed(missing)}
        if 1 < len(by_name) <= _MOST_ORIGINS:
            missing.sort(key=lambda path: path not in by_name.values())
        searched = f" or under {self._data_root}" if self._data_root else ""
        return InputError(
            f"{len(missing)} of the {len(recorded)} images of {self._model_file} were not found "
            f"near it{searched}: {listing(missing, 3)}{where}. Restore them, or give the folder "
            "that holds the subjects' folders as --data-root."
        )

    def _stages(self, prefix: Parts, *tails: Parts) -> Iterator[Iterable[Path]]:
        """Yield lists of places that may have taken the place of the images' common folder."""
        endings = [prefix[start:] for start in range(len(prefix) + 1)]
        yield [folder.joinpath(*ending) for folder in self._near for ending in endings]
        if self._data_root is None:
            return
        # So that naming one of several candidates settles it.
        yield [Path(self._data_root)]
        firsts = {tail[0] for tail in tails} | {f"{tail[0]}.gz" for tail in tails}
        walk = os.walk(self._data_root)
        below = [Path(top) for top, folders, files in walk if firsts & {*folders, *files}]
        yield [*below, *(Path(self._data_root, *ending) for ending in endings)]

    def _complete(
        self, places: Iterable[Path], paths: list[Parts], shared: int
    ) -> dict[Path, dict[Parts, str]]:
        """Return the places that hold all the images. Links to the same files count once."""
        complete = {}
        seen = set()
        for place in filter(os.path.isdir, places):
            files = {path: _present(place.joinpath(*path[shared:])) for path in paths}
            there = {path: os.path.abspath(file) for path, file in files.items() if file}
            if len(there) > len(self._best):
                self._best = there
                self._best_place = str(place)
            real = tuple(map(os.path.realpath, there.values()))
            if len(there) == len(paths) and real not in seen:
                seen.add(real)
                complete[place] = there
        return complete

    def _by_origin(self, paths: list[Parts], shared: int) -> dict[Parts, str] | None:
        origins = defaultdict(list)
        for path in paths:
            origins[path[shared]].append(path)
        if not 1 < len(origins) <= _MOST_ORIGINS or min(map(len, origins.values())) < 2:
            return None
        found: dict[Parts, str] = {}
        for same_origin in origins.values():
            found |= self.find(same_origin) or {}
        # Two groups with files of the same names must not end up with the same files.
        return found if len(set(found.values())) == len(paths) else None
