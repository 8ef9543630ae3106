"""The files that carry products between nodes. They are a cache, not formats to keep."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from ..design.specification import Adjustment, Contrast, Design, SubjectLevel
from ..domains.domain import Domain
from ..domains.lattice import Lattice, as_lattice
from ..domains.stack import FileStack, Stack
from ..domains.surface import SurfaceDomain
from ..errors import InputError
from ..files import PathLike, read_json
from ..inference.flip_tally import FlipTally
from ..io.statistic_info import FROM_Z
from ..io.surfaces.stored import domain_bytes, read_domain
from ..io.writers import save_image
from ..model.stat_map import StatMap
from ..model.statistic import Statistic
from ..model.study import MaskedImages, Residuals
from ..model.tested import TestedModel
from ..noise.smoothness import Smoothness

STACK_SUFFIX = ".stack"


def is_stack(source: object) -> bool:
    return isinstance(source, str) and source.endswith(STACK_SUFFIX)


def save_stack(images: MaskedImages, stem: Path) -> Path:
    """In-mask values, row by row, after their domain."""
    df = images.df if isinstance(images, Residuals) else None
    return _save_rows(images, {"df": df}, stem.with_name(stem.name + STACK_SUFFIX))


def load_stack(path: PathLike) -> Residuals:
    """Subjects' data come back as residuals without degrees of freedom."""
    file = open(path, "rb", buffering=0)  # noqa: SIM115 (the stack closes it)
    header = json.loads(np.load(file).item())
    domain: Domain
    if "code" in header:
        domain = Lattice(np.load(file), np.load(file), header["code"])
    else:
        domain = read_domain(np.load(file).tobytes(), str(path))
    shape = len(header["names"]), domain.n_sites
    stack = FileStack(file, shape, header["dtype"], file.tell())
    return Residuals(stack, domain, header["names"], header.get("df"))


def _save_rows(images: MaskedImages, extras: dict[str, object], path: Path) -> Path:
    header = {"names": images.names, "dtype": images.stack.dtype.str, **extras}
    if isinstance(images.domain, SurfaceDomain):
        arrays = [np.frombuffer(domain_bytes(images.domain), np.uint8)]
    else:
        lattice = as_lattice(images.domain, "A working file")
        header["code"] = lattice.code
        arrays = [lattice.mask, lattice.affine]
    with path.open("wb") as file:
        for array in (np.array(json.dumps(header)), *arrays):
            np.save(file, array)
        for row in images.stack:
            file.write(np.ascontiguousarray(row).data)
    return path


def _save_on_surface(
    values: np.ndarray, domain: Domain, extras: dict[str, object], stem: Path
) -> Path:
    """As a stack, because no surface format holds its own mesh."""
    rows = np.atleast_2d(values)
    images = MaskedImages(Stack(rows), domain, [""] * len(rows))
    return _save_rows(images, extras, stem.with_name(stem.name + STACK_SUFFIX))


def load_surface_map(path: PathLike) -> StatMap:
    """What :func:`save_map` wrote for a surface."""
    with open(path, "rb") as file:
        header = json.loads(np.load(file).item())
    if "statistic" not in header:
        raise InputError(f"{path} holds no statistic map. Give one of FitModel's stat_files.")
    saved = load_stack(path)
    statistic = Statistic(tuple(header["statistic"]))
    return StatMap(saved.stack.row(0), statistic, saved.domain, header["given_as_z"])


def save_design(design: Design, stem: Path) -> Path:
    content = {
        "matrix": design.matrix.to_dict("list"),
        "pairing": design.pairing.to_dict("list"),
        "contrasts": [asdict(contrast) for contrast in design.contrasts],
        "facts": design.facts,
        "person_of_image": design.person_of_image,
    }
    path = stem.with_suffix(".json")
    path.write_text(json.dumps(content, default=np.ndarray.tolist))
    return path


def load_saved_design(path: PathLike) -> Design:
    content = read_json(path)
    contrasts = []
    for fields in content["contrasts"]:
        if level := fields["subject_level"]:
            arrays = {key: np.array(level[key]) for key in ("averaging", "matrix", "weights")}
            fields["subject_level"] = SubjectLevel(**level | arrays)
        if fields["adjustment"]:
            fields["adjustment"] = Adjustment(**fields["adjustment"])
        contrasts.append(Contrast(**fields | {"weights": np.array(fields["weights"])}))
    matrix = pd.DataFrame(content["matrix"])
    pairing = pd.DataFrame(content["pairing"])
    return Design(
        matrix, pairing, contrasts, content["facts"], np.array(content["person_of_image"])
    )


def save_values(values: np.ndarray, domain: Domain, stem: Path) -> Path:
    if isinstance(domain, SurfaceDomain):
        return _save_on_surface(values, domain, {}, stem)
    return save_image(domain.to_image(values), stem.with_suffix(".nii"))


def load_values(path: PathLike, domain: Domain) -> np.ndarray:
    if is_stack(path):
        rows = np.array(list(load_stack(path).stack))
        return rows[0] if len(rows) == 1 else rows
    return domain.values_of(nib.load(path))


def save_map(stat_map: StatMap, stem: Path) -> Path:
    """Uncompressed, with the statistic's kind and degrees of freedom in the header."""
    stem = stem.with_name(f"{stem.name}_stat-{stat_map.statistic.kind}_statmap")
    if isinstance(stat_map.domain, SurfaceDomain):
        extras = {"statistic": stat_map.statistic.df, "given_as_z": stat_map.given_as_z}
        return _save_on_surface(stat_map.values, stat_map.domain, extras, stem)
    image = stat_map.to_image()
    if stat_map.given_as_z:
        image.header["intent_name"] = FROM_Z
    return save_image(image, stem.with_name(f"{stem.name}.nii"))


def save_arrays(product: Smoothness | TestedModel | FlipTally, stem: Path) -> Path:
    path = stem.with_suffix(".npz")
    np.savez(path, **vars(product))
    return path


def load_tested(path: PathLike) -> TestedModel:
    with np.load(path) as arrays:
        names = {key: arrays[key].tolist() for key in ("names", "split_names", "no_flips")}
        return TestedModel(**{**arrays, **names})


def load_tally(paths: Sequence[PathLike]) -> FlipTally:
    """The sum of some batches."""
    tallies = []
    for path in paths:
        with np.load(path) as arrays:
            tallies.append(FlipTally(**arrays))
    if len(set(paths)) < len(paths):
        raise InputError("A batch of sign flips is given twice. Give each once.")
    return sum(tallies[1:], tallies[0])


def load_smoothness(path: PathLike, domain: Domain) -> Smoothness:
    with np.load(path) as arrays:
        smoothness = Smoothness(arrays["fwhm"], arrays["rho"])
    if smoothness.rho.shape[1] != domain.n_sites:
        raise InputError(f"{path} was estimated in another mask. Give both steps the same one.")
    return smoothness
