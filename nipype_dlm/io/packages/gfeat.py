"""A finished group analysis in FEAT."""

from pathlib import Path

from ...design.assembly import VarianceGroups
from ...design.fitted_model import FittedModel
from ...errors import InputError, listing
from ...summary import Summary
from .feat_layout import (
    cope_folders,
    cope_number,
    image_at,
    is_higher_level,
    missing_cope_folders,
    setting,
)
from .finished import FinishedAnalysis, Refit
from .fsl import (
    groups_file,
    read_f_contrasts,
    read_groups,
    read_t_contrasts,
    read_vest,
    with_ev_names,
)

_OLS = "ordinary least squares"
_FIXED = "fixed effects"
# By the value of fmri(mixed_yn) in design.fsf.
_ESTIMATION = {"0": _OLS, "1": "FLAME 1+2", "2": "FLAME 1", "3": _FIXED}


def read_feat(path: str, input_contrast: str | None) -> FinishedAnalysis:
    """A .gfeat, or one copeN.feat in it. ``input_contrast`` picks one of those."""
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
        names = [folder.name for folder in folders]
        folders = [one for one in folders if one.name == f"cope{cope_number(input_contrast)}.feat"]
        if not folders:
            raise InputError(f"{top} has no cope{input_contrast}.feat, only {listing(names)}.")
    elif top.suffix != ".feat" and (missing := missing_cope_folders(top)):
        raise InputError(
            f"{top} has no {listing(missing)}, which its design.fsf asks for. Let FEAT finish, "
            "copy all of it, or pick one that is there with --input-contrast."
        )
    masks = [image_at(folder / "mask") for folder in ([top] if len(folders) > 1 else []) + folders]
    mask_file = next(filter(None, masks), None) or image_at(folders[0].parent / "mask")
    if mask_file is None:
        raise _lacks(folders[0], "mask.nii.gz")
    refits = [_refit(folder) for folder in folders]
    files = [str(file) for folder in folders for file in sorted(folder.glob("design.*"))]
    files += [file for refit in refits for file in refit.model.own_maps.values()]
    facts: Summary = {
        "source": {"program": "FSL", "path": path},
        "notes": [f"The images, design and contrasts were taken from {path}."],
    }
    return FinishedAnalysis(refits, mask_file, files, facts)


def _lacks(folder: Path, name: str) -> InputError:
    return InputError(f"{folder} has no {name}. Let FEAT finish, or copy the whole folder again.")


def _design_file(folder: Path, ending: str) -> Path | None:
    """FEAT keeps the design in each copeN.feat, and at the top."""
    paths = [folder / f"design{ending}"]
    if folder.parent.suffix == ".gfeat":
        paths.append(folder.parent / f"design{ending}")
    return next((path for path in paths if path.is_file()), None)


def _refit(folder: Path) -> Refit:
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
    elif setting(folder, "nftests_real") not in (None, "0"):
        raise _lacks(folder, "design.fts, though its design.fsf has F-tests")
    if setting(folder, "evs_vox") not in (None, "0"):
        raise InputError(
            f"{folder} has voxelwise EVs, which design.mat does not hold, so it cannot be "
            "refitted. Give its zstat and res4d to nipype-dlm map."
        )
    if contrasts[0].weights.shape[1] != numbers.shape[1]:
        raise InputError(
            f"{contrast_file} does not have a weight for each column of {matrix_file}. Copy the "
            "whole analysis again."
        )
    groups = None
    if groups_path := groups_file(matrix_file) or _design_file(folder, ".grp"):
        groups = VarianceGroups(str(groups_path), read_groups(groups_path, len(numbers)))
    estimation = _ESTIMATION.get(
        setting(folder, "mixed_yn") or "", "a method that it does not record"
    )
    maps = {number: image_at(folder / "stats" / stem) for number, stem in enumerate(stems, 1)}
    has_one_variance = groups is None or len(set(groups.of_image)) == 1
    is_comparable = estimation == _OLS and has_one_variance
    own_maps = {number: file for number, file in maps.items() if file and is_comparable}
    model = FittedModel(str(matrix_file), with_ev_names(numbers), contrasts, None, groups, own_maps)
    facts: Summary = {"source": {"estimation": estimation}, "inputs": {"design": str(matrix_file)}}
    if estimation == _FIXED:
        facts["warnings"] = [
            f"{folder} is a fixed-effects analysis, usually of one subject's runs. It was refitted "
            "as a sample of subjects, by least squares. Is this the group's folder?"
        ]
    elif estimation != _OLS:
        facts["notes"] = [
            f"FEAT fitted this model by {estimation}. It was refitted by {_OLS}, which does not "
            "weigh subjects by their own variance, so these t and z values differ from FEAT's."
        ]
    return Refit(folder.stem, [data], model, facts)
