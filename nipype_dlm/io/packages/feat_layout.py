"""Where FEAT keeps things, and each subject's copes."""

import os
import re
from pathlib import Path

from ...errors import InputError
from ...filenames import natural_order
from ..decoding import read_text

_IMAGE_ENDINGS = (".nii.gz", ".nii", ".img", ".img.gz")
_COPE_FOLDER = re.compile(r"cope(\d+)\.feat")


def is_feat(path: str) -> bool:
    folder = Path(path)
    if not os.path.isdir(folder):  # Path.is_dir raises if the name is too long.
        return False
    return folder.suffix in (".feat", ".gfeat") or bool(cope_folders(folder))


def standard_cope(path: str, input_contrast: str | None) -> str:
    """One subject's image of a contrast, in standard space, from their .feat or .gfeat."""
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
    text = str(input_contrast).removeprefix("cope")
    if not text.isdecimal():
        raise InputError(f"For FEAT folders, --input-contrast is a cope's number, not {text!r}.")
    return int(text)


def cope_folders(top: Path) -> list[Path]:
    found = [one for one in top.glob("cope*.feat") if _COPE_FOLDER.fullmatch(one.name)]
    return sorted(found, key=lambda folder: natural_order(folder.name))


def missing_cope_folders(top: Path) -> list[str]:
    """Those that design.fsf asks for and that are not there."""
    setup = top / "design.fsf"
    # The choice among lower-level contrasts counts only if the inputs were FEAT folders.
    if not setup.is_file() or setting(top, "inputtype") != "1":
        return []
    numbers = re.findall(r"(?m)^set fmri\(copeinput\.(\d+)\)\s+1\b", read_text(setup)[0])
    names = [f"cope{number}.feat" for number in numbers]
    return [name for name in names if not (top / name).is_dir()]


def setting(folder: Path, name: str) -> str | None:
    """A value of design.fsf, which a copeN.feat has too."""
    for file in (folder / "design.fsf", folder.parent / "design.fsf"):
        if file.is_file():
            match = re.search(rf"(?m)^set fmri\({name}\)\s+(\S+)", read_text(file)[0])
            return match[1] if match else None
    return None


def is_higher_level(folder: Path) -> bool:
    has_setup = (folder / "design.fsf").is_file()
    level = setting(folder, "level") if has_setup else None
    return level != "1" if level else bool(_COPE_FOLDER.fullmatch(folder.name))


def image_at(stem: Path) -> str | None:
    paths = (Path(f"{stem}{ending}") for ending in _IMAGE_ENDINGS)
    return next((str(path) for path in paths if path.is_file()), None)
