"""FreeSurfer: the maps of mri_glmfit, and its design, the group descriptor (FSGD) file."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from ...design.base import Contrast
from ...design.table import Table, cell_text, fold, is_number
from ...errors import InputError, listing
from ...model.statistic import Statistic
from ...utils.filenames import image_stem
from ...utils.files import PathLike, is_file
from ..tables import is_workbook
from ..text import read_text

# Where p underflows, sig is set to 1e10.
_HIGHEST_SIG = 1000

ID_COLUMN = "participant_id"
_CLASS_COLUMN = "Class"
_FIRST_TAG = "groupdescriptorfile"


def map_name(path: str) -> str:
    """Return a file's name in lower case, without its hemisphere and suffix.

    >>> map_name("glm/osgm/lh.F.nii.gz")
    'f'
    """
    return re.sub(r"^[lr]h\.|\.[lr]h$", "", image_stem(os.path.basename(path)).lower())


def model_files(stat_map: Path) -> list[Path]:
    """List those that exist of the contrast's C.dat and, one folder up, the model's dof.dat."""
    is_glmfits = re.search(r"^[tzf]$|(^|\.)sig$", map_name(stat_map.name))
    paths = [stat_map.with_name("C.dat"), stat_map.parent.parent / "dof.dat"] if is_glmfits else []
    return [path for path in paths if is_file(path)]


def complete_df(stat_map: Path, kind: str, given: tuple[float, ...]) -> tuple[float, ...]:
    """Fill in the degrees of freedom that were not given from the files of mri_glmfit's folder."""
    texts = {path.name: read_text(path).strip() for path in model_files(stat_map)}
    if not given and is_number(texts.get("dof.dat", "")):
        given = (float(texts["dof.dat"]),)
    n_rows = len(texts.get("C.dat", "").splitlines())
    is_f = n_rows > 1 or (n_rows == 1 and kind == "F")
    return (float(n_rows), *given) if len(given) == 1 and is_f else given


def from_sig(sig: np.ndarray, statistic: Statistic, name: str) -> np.ndarray:
    """Recover t or F from -log10 p. For t, p is two-sided and sig has the effect's sign."""
    if np.any(np.abs(sig) > _HIGHEST_SIG):
        raise InputError(
            f"{name} has p-values that were too small to store. Give the F map beside it, or the "
            "subjects' maps to nipype-dlm run."
        )
    return _from_log_p(-np.abs(sig.astype(float)) * np.log(10), np.sign(sig), statistic)


def from_z(z: np.ndarray, statistic: Statistic) -> np.ndarray:
    """Recover t or F from mri_glmfit's z, which has half of p in its tail even for an F-test."""
    log_p = np.log(2) + special.log_ndtr(-np.abs(z.astype(float)))
    return _from_log_p(log_p, np.sign(z), statistic)


def _from_log_p(log_p: np.ndarray, signs: np.ndarray, statistic: Statistic) -> np.ndarray:
    """Invert the p-values of F, or the two-sided ones of t. A sign of 0 or NaN marks no data."""
    has_data = (np.abs(signs) == 1) & (log_p < 0)
    log_tail = log_p[has_data] - (np.log(2) if statistic.kind == "t" else 0)
    values = np.where(np.isnan(signs), np.nan, 0.0)
    if has_data.any():
        values[has_data] = signs[has_data] * statistic.from_z(-special.ndtri_exp(log_tail))
    return values


@dataclass(frozen=True, eq=False)
class GroupDescriptor:
    """An FSGD file as a table, with the formula that gives mri_glmfit's columns in its order."""

    table: Table
    formula: str
    contrasts: list[Contrast]


def is_fsgd(path: PathLike) -> bool:
    """Tell a group descriptor by its suffix or, as it is often a .txt file, by its first word."""
    if os.fspath(path).lower().endswith(".fsgd"):
        return True
    return not is_workbook(path) and read_text(path).lstrip().lower().startswith(_FIRST_TAG)


def read_fsgd(path: PathLike) -> GroupDescriptor:
    """Read a design in which each class has its own offset and, unless it says DOSS, slopes."""
    lines = _Lines(path)
    if not lines.tagged(_FIRST_TAG) or not lines.tagged("input"):
        raise InputError(
            f"{path} is no whole FSGD file: it needs the lines GroupDescriptorFile 1, Class and "
            "Input. Correct it, or give a table with another suffix."
        )
    if lines.tagged("variablefromfile", "variablefromaseg") or lines.is_set("logy"):
        raise InputError(
            f"{path} has VariableFromFile, VariableFromASeg or LogY, which are not read. List "
            "every variable on the Input lines, and take any logarithm beforehand."
        )
    classes = [words[0] for words in lines.tagged("class").values() if words]
    variables = [word for words in lines.tagged("variables", "variable").values() for word in words]
    columns = [ID_COLUMN, _CLASS_COLUMN, *variables]
    for names in (classes, columns):
        if len(set(map(fold, names))) < len(names):
            raise InputError(f"{path}: two of {listing(names)} have the same name. Rename one.")
    inputs = lines.tagged("input")
    _check_inputs(path, inputs, classes, variables)
    cells = pd.DataFrame(list(inputs.values()), list(inputs), columns, dtype=object)
    table = Table(str(path), cells, categories={_CLASS_COLUMN: tuple(classes)})
    for variable in variables if lines.is_set("demeanflag") or lines.is_set("rescaleflag") else []:
        values = table.numbers(variable)
        assert values is not None
        centre = values.mean() if lines.is_set("demeanflag") else 0
        scale = (values.std(ddof=1) or 1) if lines.is_set("rescaleflag") else 1
        cells[variable] = [cell_text(value) for value in (values - centre) / scale]

    # mri_glmfit's own copy, y.fsgd, records the choice after the matrix's file.
    recorded = [word.lower() for words in lines.tagged("designmatfile").values() for word in words]
    has_one_slope = bool(lines.tagged("doss")) or "doss" in recorded
    names = [name if name.isidentifier() else f"`{name}`" for name in variables]
    slopes = names if has_one_slope else [f"{_CLASS_COLUMN}:{name}" for name in names]
    formula = " + ".join(["0", _CLASS_COLUMN, *slopes])
    return GroupDescriptor(table, formula, _contrasts(path, lines))


class _Lines:
    """An FSGD file's lines, each of which starts with a tag in any letter case."""

    def __init__(self, path: PathLike) -> None:
        # A spreadsheet may put quotation marks around a cell.
        split = (line.replace('"', "").split() for line in read_text(path).splitlines())
        self._words = {number: words for number, words in enumerate(split, 1) if words}
        # mri_glmfit skips what it does not know, which would lose a subject here.
        for number, (tag, *_) in self._words.items():
            if tag.lower() != "input" and re.match(r"(?i)in?p?u?t\b|input", tag):
                raise InputError(
                    f"{path}: line {number} starts with {tag}. Write Input and a space."
                )

    def tagged(self, *tags: str) -> dict[int, list[str]]:
        """Return the words after a tag, by their line's number."""
        return {n: words[1:] for n, words in self._words.items() if words[0].lower() in tags}

    def is_set(self, flag: str) -> bool:
        return any(words[:1] != ["0"] for words in self.tagged(flag).values())


def _check_inputs(
    path: PathLike, inputs: dict[int, list[str]], classes: list[str], variables: list[str]
) -> None:
    for number, words in inputs.items():
        if len(words) != 2 + len(variables) or words[1] not in classes:
            raise InputError(
                f"{path}: after Input, line {number} needs a subject, one of the classes "
                f"({listing(classes)}) and {len(variables)} numbers, but has {' '.join(words)!r}."
            )
        if texts := [word for word in words[2:] if not is_number(word.replace(",", "."))]:
            raise InputError(
                f"{path}: line {number} has {texts[0]!r} for a variable, which must be a number. "
                "Correct it, or make classes of that variable."
            )
    if unused := set(classes) - {words[1] for words in inputs.values()}:
        raise InputError(f"{path}: nobody is in the class {listing(sorted(unused))}. Remove it.")


def _contrasts(path: PathLike, lines: _Lines) -> list[Contrast]:
    """Read the Contrast lines, and the FContrast lines that name some of those."""
    rows = {}
    for number, words in lines.tagged("contrast").items():
        if len(words) < 2 or not all(map(is_number, words[1:])):
            raise InputError(f"{path}: line {number} needs a contrast's name, then its weights.")
        rows[words[0]] = np.array([words[1:]], float)
    if len({weights.size for weights in rows.values()}) > 1:
        raise InputError(
            f"{path}: its contrasts differ in length. Give one weight for each column."
        )
    contrasts = [Contrast(name, name, weights) for name, weights in rows.items()]
    for number, words in lines.tagged("fcontrast").items():
        if len(words) < 2 or not set(words[1:]) <= rows.keys():
            raise InputError(f"{path}: line {number} needs a name, then some of {listing(rows)}.")
        weights = np.vstack([rows[name] for name in words[1:]])
        contrasts.append(Contrast(words[0], words[0], weights, "F"))
    return contrasts
