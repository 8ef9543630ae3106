"""FSL: its design files, the names of its images, and FEAT's folders."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

from ...design.base import Contrast
from ...design.imported import ImportedDesign
from ...design.people import VarianceGroups
from ...doubts import Doubt
from ...errors import InputError, listing
from ...summary import Summary
from ...utils.filenames import image_stem, natural_order
from ...utils.files import PathLike, first_file, is_file
from ..text import read_text
from .base import ImportedAnalysis, ImportedModel, Limit

_IMAGE_ENDINGS = (".nii.gz", ".nii", ".img", ".img.gz")
_COPE_FOLDER = re.compile(r"cope(\d+)\.feat")

_OLS = "ordinary least squares"
_FIXED = "fixed effects"
# By the value of fmri(mixed_yn) in design.fsf.
_ESTIMATION = {"0": _OLS, "1": "FLAME 1+2", "2": "FLAME 1", "3": _FIXED, "4": _OLS}
_RANDOMISE = "4"


def read_vest(path: PathLike) -> tuple[np.ndarray, dict[str, str]]:
    """Read the matrix and the header fields of a file in FSL's VEST format."""
    header, *body = re.split(r"(?im)^\s*/Matrix\b", read_text(path), maxsplit=1)
    # Header lines read "/NumWaves 2".
    fields = {key: text.strip() for key, text in re.findall(r"(?m)^\s*/(\w+)[ \t]*(.*)$", header)}
    try:
        matrix = np.array([line.split() for line in body[0].splitlines() if line.strip()], float)
        n_rows, n_columns = matrix.shape
        stated_rows = int(fields.get("NumPoints") or fields.get("NumContrasts") or str(n_rows))
        whole = (stated_rows, int(fields.get("NumWaves", str(n_columns)))) == matrix.shape
    except (IndexError, ValueError):
        whole = False
    if not whole or not np.isfinite(matrix).all():
        raise InputError(
            f"{path} is not a whole FSL design file: it needs a /Matrix line, then as many rows "
            "and columns of numbers as its header says. Write it again with Glm or Text2Vest."
        )
    return matrix, fields


def with_ev_names(numbers: np.ndarray) -> pd.DataFrame:
    """Name a matrix's columns EV1, EV2..., as FSL calls its explanatory variables."""
    return pd.DataFrame(numbers, dtype=float).rename(columns=lambda index: f"EV{index + 1}")


def groups_file(design: PathLike) -> Path | None:
    """Return the design.grp beside a design.mat, if there is one."""
    path = Path(design).with_suffix(".grp")
    return path if is_file(path) else None


def read_groups(path: PathLike, n_images: int) -> np.ndarray:
    """Read each image's group from a design.grp."""
    matrix, _ = read_vest(path)
    if matrix.shape != (n_images, 1):
        raise InputError(
            f"{path} has {len(matrix)} rows of {matrix.shape[1]} numbers, but needs one variance "
            f"group for each of {n_images} images. Correct it, or move it away from the design."
        )
    return matrix[:, 0]


def read_t_contrasts(path: PathLike) -> list[Contrast]:
    """Read the rows of a design.con."""
    matrix, fields = read_vest(path)
    contrasts = []
    for number, row in enumerate(matrix, 1):
        name = fields.get(f"ContrastName{number}", "").strip('"') or f"c{number}"
        contrasts.append(Contrast(name, name, row[None]))
    return contrasts


def read_f_contrasts(path: PathLike, t_contrasts: list[Contrast]) -> list[Contrast]:
    """Read the rows of a design.fts, each of which picks some t contrasts."""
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


def residual_dof_files(residuals: Path) -> list[Path]:
    """Return the dof file beside a res4d, if there is one."""
    return list(residuals.parent.glob("dof")) if residuals.name.startswith("res4d.") else []


def dof_files(stat_map: Path) -> list[Path]:
    """List the files with the degrees of freedom of a tstat or zstat, the most specific first."""
    match = re.match(r"[tz]stat(\d+)\.", stat_map.name)
    if match is None:
        return []
    of_this_contrast = sorted(stat_map.parent.glob(f"tdof_t{match[1]}.*"))
    return [*of_this_contrast, *stat_map.parent.glob("dof")]


def is_feat(path: str) -> bool:
    """Tell whether a path is a .feat or .gfeat folder, or holds cope folders."""
    folder = Path(path)
    if not os.path.isdir(folder):  # Path.is_dir raises if the name is too long.
        return False
    return folder.suffix in (".feat", ".gfeat") or bool(cope_folders(folder))


def standard_cope(path: str, input_contrast: str | None) -> str:
    """Find one subject's image of a contrast, in standard space, in their .feat or .gfeat."""
    folder = Path(path)
    if input_contrast is None:
        raise InputError(
            f"{folder} is an FSL FEAT folder. Say which of its contrasts to take, as in "
            "--input-contrast 1. For a finished group analysis, give its .gfeat alone."
        )
    number = cope_number(input_contrast)
    if folder.suffix != ".feat":
        stats = folder / f"cope{number}.feat" / "stats"
        if image_at(stats / "cope2"):
            raise InputError(
                f"{stats.parent} has several contrasts. Give the cope{number}.feat folders "
                "themselves, and pick among theirs with --input-contrast."
            )
        wanted = stats / "cope1"
    elif is_higher_level(folder):
        wanted = folder / "stats" / f"cope{number}"
    else:
        wanted = folder / "reg_standard" / "stats" / f"cope{number}"
        if not image_at(wanted) and image_at(folder / "stats" / f"cope{number}"):
            raise InputError(
                f"The standard-space copes of {folder} have not been made (reg_standard/stats), "
                "and those in stats are in the subject's own space. Run featregapply on each one."
            )
    if found := image_at(wanted):
        return found
    raise InputError(f"{folder} has no {wanted.relative_to(folder)}. Check --input-contrast.")


def cope_number(input_contrast: str) -> int:
    """Parse a cope's number, as in 2 or cope2."""
    text = str(input_contrast).removeprefix("cope")
    if not text.isdecimal():
        raise InputError(f"For FEAT folders, --input-contrast is a cope's number, not {text!r}.")
    return int(text)


def cope_folders(top: Path) -> list[Path]:
    """List the copeN.feat folders, by number."""
    found = [path for path in top.glob("cope*.feat") if _COPE_FOLDER.fullmatch(path.name)]
    return sorted(found, key=lambda folder: natural_order(folder.name))


def _settings(folder: Path) -> dict[str, str]:
    """Read the fmri(...) values of the design.fsf in a folder or, for a copeN.feat, above it."""
    file = first_file([folder / "design.fsf", folder.parent / "design.fsf"])
    lines = re.findall(r'(?m)^set fmri\((.+?)\)\s+(".*"|\S+)', read_text(file)) if file else []
    return {name: value.strip('"') for name, value in reversed(lines)}


def _missing_cope_folders(top: Path) -> list[str]:
    """List the cope folders that design.fsf asks for and that are not there."""
    settings = _settings(top) if is_file(top / "design.fsf") else {}
    # The choice among lower-level contrasts counts only if the inputs were FEAT folders.
    if settings.get("inputtype") != "1":
        return []
    asked = [name for name in settings if name.startswith("copeinput.") and settings[name] == "1"]
    names = sorted((f"cope{name.partition('.')[2]}.feat" for name in asked), key=natural_order)
    return [name for name in names if not (top / name).is_dir()]


def is_higher_level(folder: Path) -> bool:
    """Tell whether a FEAT folder combines other analyses."""
    level = _settings(folder).get("level") if is_file(folder / "design.fsf") else None
    return level != "1" if level else bool(_COPE_FOLDER.fullmatch(folder.name))


def image_at(*stems: Path) -> str | None:
    """Find the first image that has one of these paths but for its suffix."""
    return first_file(f"{stem}{ending}" for stem in stems for ending in _IMAGE_ENDINGS)


def read_feat(path: str, input_contrast: str | None) -> ImportedAnalysis:
    """Read a .gfeat, or one copeN.feat in it. ``input_contrast`` picks one of those."""
    top = Path(path)
    if top.suffix == ".feat" and not is_higher_level(top):
        raise InputError(
            f"{top} is a first-level analysis, of one subject. Give the group's .gfeat, or every "
            "subject's .feat folder with --input-contrast N."
        )
    folders = [top] if top.suffix == ".feat" else cope_folders(top)
    if not folders:
        raise InputError(f"{top} has no cope*.feat folder. Let FEAT finish, or copy all of it.")
    if input_contrast is not None:
        by_name = {folder.name: folder for folder in folders}
        wanted = f"cope{cope_number(input_contrast)}.feat"
        if wanted not in by_name:
            raise InputError(f"{top} has no {wanted}, only {listing(by_name)}.")
        folders = [by_name[wanted]]
    elif top.suffix != ".feat" and (missing := _missing_cope_folders(top)):
        raise InputError(
            f"{top} has no {listing(missing)}, which its design.fsf asks for. Let FEAT finish, "
            "copy all of it, or pick one that is there with --input-contrast."
        )
    places = [*folders, folders[0].parent]
    # Several contrasts share the mask at the top.
    shared = [top] if len(folders) > 1 else []
    mask_file = image_at(*(place / "mask" for place in shared + places))
    if mask_file is None:
        raise _lacks(folders[0], "mask.nii.gz")
    models = [_refit(folder) for folder in folders]
    files = [str(file) for place in places for file in sorted(place.glob("design.*"))]
    files += [file for imported in models for file in imported.design.original_maps.values()]
    summary: Summary = {
        "source": {"program": "FSL", "path": path},
        "notes": [f"The images, design and contrasts were taken from {path}."],
    }
    limits = [limit for folder in folders for limit in _fitted_voxels(folder)]
    if region := _settings(folders[0]).get("threshmask"):
        if found := _moved_image(region, top):
            limits.append(Limit(found, f"outside FEAT's pre-threshold mask {found}", is_mask=True))
        else:
            summary["warnings"] = [
                f"FEAT searched only within its pre-threshold mask {region}, which is gone. Unless "
                "you give that as --mask, peaks are sought and corrected beyond it."
            ]
    files += [limit.path for limit in limits]
    return ImportedAnalysis(path, models, mask_file, files, summary, limits=limits)


def _fitted_voxels(folder: Path) -> list[Limit]:
    """Find an image that is 0 where some subject had no variance, which FLAME leaves out."""
    if _settings(folder).get("mixed_yn") == _RANDOMISE:
        return []
    stems = ("stats/tstat1", "stats/zstat1", "var_filtered_func_data")
    found = image_at(*(folder / stem for stem in stems))
    return [Limit(found, f"which FEAT left out of {found}")] if found else []


def _moved_image(recorded: str, top: Path) -> str | None:
    """Find an image where FEAT recorded it, with any suffix, or else near the analysis."""
    stem = Path(image_stem(recorded))
    # FEAT's own is called mask, and so are too many others.
    near = [] if stem.name == "mask" else [top, *top.parents[:2]]
    return image_at(top.parent / stem, *(folder / stem.name for folder in near))


def _lacks(folder: Path, name: str) -> InputError:
    return InputError(f"{folder} has no {name}. Let FEAT finish, or copy the whole folder again.")


def _design_file(folder: Path, ending: str) -> str | None:
    """Find a file of the design, which FEAT keeps in each copeN.feat and at the top."""
    places = [folder, folder.parent] if folder.parent.suffix == ".gfeat" else [folder]
    return first_file(place / f"design{ending}" for place in places)


def _refit(folder: Path) -> ImportedModel:
    settings = _settings(folder)
    data = image_at(folder / "filtered_func_data")
    matrix_file = _design_file(folder, ".mat")
    contrast_file = _design_file(folder, ".con")
    if data is None:
        raise _lacks(folder, "filtered_func_data.nii.gz, which holds the subjects' copes")
    if matrix_file is None or contrast_file is None:
        raise _lacks(folder, "design.con" if matrix_file else "design.mat")
    numbers, _ = read_vest(matrix_file)
    contrasts = read_t_contrasts(contrast_file)
    stems = [f"tstat{number + 1}" for number in range(len(contrasts))]
    if f_file := _design_file(folder, ".fts"):
        f_tests = read_f_contrasts(f_file, contrasts)
        stems += [f"fstat{number + 1}" for number in range(len(f_tests))]
        contrasts += f_tests
    elif settings.get("nftests_real", "0") != "0":
        raise _lacks(folder, "design.fts, though its design.fsf has F-tests")
    if settings.get("evs_vox", "0") != "0":
        raise InputError(
            f"{folder} has voxelwise EVs, which design.mat does not hold, so it cannot be "
            "refitted. Give its zstat and res4d to nipype-dlm map."
        )
    if contrasts[0].weights.shape[1] != numbers.shape[1]:
        raise InputError(
            f"{contrast_file} does not have a weight for each column of {matrix_file}. Copy the "
            "whole analysis again."
        )
    choice = settings.get("mixed_yn", "")
    groups = None
    if groups_path := groups_file(matrix_file) or _design_file(folder, ".grp"):
        of_image = read_groups(groups_path, len(numbers))
        groups = VarianceGroups(str(groups_path), of_image, for_randomise=choice == _RANDOMISE)
    estimation = _ESTIMATION.get(choice, "a method that it does not record")
    maps = {number: image_at(folder / "stats" / stem) for number, stem in enumerate(stems, 1)}
    has_one_variance = groups is None or groups.for_randomise or len(set(groups.of_image)) == 1
    is_comparable = estimation == _OLS and has_one_variance
    original_maps = {number: file for number, file in maps.items() if file and is_comparable}
    matrix = with_ev_names(numbers)
    model = ImportedDesign(matrix_file, matrix, contrasts, None, groups, original_maps)
    summary: Summary = {"source": {"estimation": estimation}, "inputs": {"design": matrix_file}}
    if estimation == _FIXED:
        summary |= Doubt.FIXED_EFFECTS.raised(
            f"{folder} is a fixed-effects analysis, usually of one subject's runs, which a refit "
            "counts as people. Give the group's folder."
        )
    elif choice == _RANDOMISE:
        summary["notes"] = [
            "FEAT tested this model with randomise. The t values are the same here, and p_fwe is "
            "the nearest to its voxel-wise corrected p-value."
        ]
    elif estimation != _OLS:
        summary["notes"] = [
            f"FEAT fitted this model by {estimation}. It was refitted by {_OLS}, which does not "
            "weigh subjects by their own variance, so these t and z values differ from FEAT's."
        ]
    return ImportedModel(folder.stem, [data], model, summary)
