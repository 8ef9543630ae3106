"""Name the region of each peak, from an atlas and its list of labels."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pandas as pd

from ..design.table import cell_text, is_number, tidy
from ..errors import InputError, listing
from ..files import read_bytes
from ..inference.peak_table import with_columns
from ..summary import Summary, merge
from .images import as_list, open_volume
from .surface_labels import UNLABELLED, SurfaceRegions
from .surfaces import is_surface
from .tables import is_workbook, read_cells
from .text import read_text
from .types import AtlasLabels, ImagesSource
from .volumes import header_facts

#: Each region's value in the image, as text, and its name.
Numbering = list[tuple[str, str]]

_NUMBER_COLUMNS = (
    *("index", "roiid", "roi_id", "id", "value", "number", "label_id", "roi", "label", "code"),
)
_NAME_COLUMNS = (
    *("name", "roiname", "region", "label_name", "roi_name", "region_name", "label"),
    *("description", "roiabbr", "abbreviation"),
)
_BACKGROUND = re.compile(r"background|unknown|unlabell?ed|none|clear label|\?*", re.IGNORECASE)
_GAP = r"[\s,;]+"
_COLOURED_LISTS = (
    # ITK-SNAP: value, red, green, blue, opacity, two switches, "name".
    re.compile(rf'(\d+)(?:{_GAP}[\d.]+){{6}}{_GAP}"(.*)"'),
    # FSLeyes: value, red, green, blue, name.
    re.compile(r"(\d+)(?:\s+[\d.]+(?:e-\d+)?){3}\s+(.+)"),
    # FreeSurfer: value, name, red, green, blue, transparency.
    re.compile(rf"(\d+){_GAP}(.+?)(?:{_GAP}\d+){{4}}(?:\s*#.*)?"),
    # The same without transparency.
    re.compile(rf"(\d+){_GAP}(.+?)(?:{_GAP}\d{{1,3}}){{3}}"),
)

_WHOLE = re.compile(r"\d+(\.0+)?")


def read_numberings(source: str | pd.DataFrame) -> tuple[list[Numbering], list[str]]:
    """Each way in which a list numbers its regions, the likeliest first, and notes."""
    if isinstance(source, str) and not is_workbook(read_bytes(os.path.expanduser(source))):
        text, notes = read_text(source)
        if text.lstrip().startswith("<"):
            return [_from_xml(text, source)], notes
        lines = [line.strip().rstrip(",;\t ") for line in text.splitlines()]
        lines = [line for line in lines if line and not line.startswith("#")]
        if lines:
            found = _coloured(lines) or _number_first(lines) or _number_last(lines)
            if found:
                return found, notes
    return _from_table(source)


def by_position(labels: Iterable[object], values: Sequence[int]) -> Numbering:
    """Names in the order of the image's values, as nilearn's atlases give them."""
    names = [cell_text(name.decode() if isinstance(name, bytes) else name) for name in labels]
    has_background = bool(names and _BACKGROUND.fullmatch(names[0]))
    highest = max(values, default=0)
    fits = highest < len(names) if has_background else highest == len(names)
    # A Nipype interface takes each text in a list for a path.
    if not fits or all(map(os.path.isabs, names)):
        raise InputError(
            f"The list of {len(names)} atlas labels does not say which name goes with which of the "
            f"atlas's values (up to {highest}). Give a dict from value to name, such as "
            "dict(zip(atlas.indices, atlas.labels)), or the atlas's table of labels."
        )
    first_value = 0 if has_background else 1
    return [(str(value), name) for value, name in enumerate(names, first_value)]


def _from_xml(text: str, source: str) -> Numbering:
    # Scripts that write these files leave the ampersands in names bare.
    text = re.sub(r"&(?!#?\w+;)", "&amp;", text.strip())
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{source} is not valid XML ({error}). Restore the file.") from None
    # FSL's index is a volume of the 4D atlas, and the label image holds that index plus 1.
    # Some of its files spell the type "Probabalistic".
    kind = tidy(root.findtext("header/type", "")).casefold()
    counts_volumes = kind.startswith(("probab", "statistic"))
    pairs = []
    for label in root.iterfind(".//label"):
        if "index" in label.attrib:
            number = label.attrib["index"].strip()
            name = label.text
            if counts_volumes and number.isdecimal():
                number = str(int(number) + 1)
        else:  # AAL and CAT12 use SPM's layout.
            number = label.findtext("index", "").strip()
            name = label.findtext("name") or label.findtext("short_name")
        pairs.append((number, tidy(name or "")))
    if not pairs:
        raise InputError(f"{source} lists no labels. Give the XML file that came with the atlas.")
    return pairs


def _coloured(lines: list[str]) -> list[Numbering]:
    for pattern in _COLOURED_LISTS:
        rows = [pattern.fullmatch(line) for line in lines]
        if all(rows):
            pairs = [(row[1], _unquoted(row[2])) for row in rows if row]
            return [[pair for pair in pairs if pair != ("0", "Clear Label")]]
    return []


def _number_first(lines: list[str]) -> list[Numbering]:
    """Lines such as ``1 Area 44``, or AAL's ``1 Precentral_L 2001`` with an index and a code."""
    rows = [re.fullmatch(rf'"?(\d+)"?(?:{_GAP}(.+))?', line) for line in lines]
    if not all(rows):
        return []
    rests = [(row[1], row[2]) for row in rows if row and row[2]]
    plain = [(number, _unquoted(rest)) for number, rest in rests]
    endings = [re.fullmatch(rf"(.+?)({_GAP})(\d+)", rest) for _, rest in rests]
    by_index = []
    by_code = []
    n_set_apart = 0
    n_like_aal = 0
    for (number, whole), ending in zip(plain, endings, strict=True):
        name = _unquoted(ending[1]) if ending else whole
        by_index.append((number, name))
        if ending:
            by_code.append((ending[3], name))
            # More than spaces between the name and the number make it a column of its own.
            if ending[2].strip(" ") or ending[1].endswith('"'):
                n_set_apart += 1
            # AAL's codes have four digits, and AAL3's repeat the index.
            if len(ending[3]) >= 4 or ending[3] == number:
                n_like_aal += 1
    # In "Network 1" and "Network 2" the number is part of the name.
    names_differ = len({name for _, name in by_index}) == len(by_index)
    half = len(plain) / 2
    if n_set_apart > half or (names_differ and n_like_aal > half):
        return [by_index, by_code]
    return [plain]


def _number_last(lines: list[str]) -> list[Numbering]:
    """Lines such as AAL's ``FAG Precentral_L 2001``, with or without the abbreviation."""
    matches = [re.fullmatch(rf"(.+?){_GAP}(\d+)", line) for line in lines]
    if not all(matches):
        return []
    rows = [match for match in matches if match]
    # An abbreviation stands before a tab or a semicolon, or is in capitals. No two are alike.
    for pattern in (r"([^\t;]+)[\t;]+(.+)", r"([a-z]?[A-Z\d_]{2,})[ ,]+(.+)"):
        parts = [part for row in rows if (part := re.fullmatch(pattern, row[1]))]
        if len({part[1] for part in parts}) == len(rows):
            return [[(row[2], _unquoted(part[2])) for row, part in zip(rows, parts, strict=True)]]
    return [[(row[2], _unquoted(row[1])) for row in rows]]


def _unquoted(name: str) -> str:
    return tidy(name.strip().strip('"'))


def _from_table(source: str | pd.DataFrame) -> tuple[list[Numbering], list[str]]:
    table = read_cells(source)
    cells = table.cells
    numbers = list(filter(None, map(table.find, _NUMBER_COLUMNS)))
    names = list(filter(None, map(table.find, _NAME_COLUMNS)))
    # A column called label may hold either.
    numeric = [column for column in numbers if all(map(is_number, cells[column]))]
    numbers = numeric or numbers[:1]
    names = [column for column in names if column not in numbers]
    if not numbers or not names:
        name = source if isinstance(source, str) else "The table of atlas labels"
        raise InputError(f"{name} needs the columns index and name, but has {listing(cells)}.")
    numberings = [list(zip(cells[column], cells[names[0]], strict=True)) for column in numbers]
    return numberings, table.notes + table.warnings


@dataclass(frozen=True, eq=False)
class Atlas:
    """An image of whole numbers, and their names."""

    values: np.ndarray
    affine: np.ndarray
    names: dict[int, str]
    facts: Summary

    def add_regions(self, table: pd.DataFrame) -> tuple[pd.DataFrame, Summary]:
        """Name each peak by the atlas voxel nearest to it, whatever the atlas's grid."""
        places = table[["x_mm", "y_mm", "z_mm"]].to_numpy(float)
        to_voxels = np.linalg.inv(self.affine)
        voxels = np.rint(nib.affines.apply_affine(to_voxels, places)).astype(int)
        inside = ((voxels >= 0) & (voxels < self.values.shape)).all(axis=1)
        numbers = np.zeros(len(table), int)
        numbers[inside] = self.values[tuple(voxels[inside].T)]
        facts = self.facts
        if len(table) and not numbers.any():
            warning = "No peak lies in a region of the atlas. Is it in the data's space?"
            facts = merge(facts, {"warnings": [warning]})
        regions = [self.names.get(number, UNLABELLED) for number in numbers]
        return with_columns(table, region=regions), facts


def check_atlas(image: ImagesSource, labels: AtlasLabels | None) -> None:
    """Refuse what can be refused without the peaks."""
    if any(map(is_surface, as_list(image))):
        SurfaceRegions(image, "atlas")
    else:
        load_atlas(image, labels)


def label_peaks(
    table: pd.DataFrame, image: ImagesSource, labels: AtlasLabels | None, so_far: Summary
) -> tuple[pd.DataFrame, Summary]:
    """Add each peak's region, from an atlas of voxels or of vertices."""
    if not any(map(is_surface, as_list(image))):
        table, facts = load_atlas(image, labels).add_regions(table)
        if "structure" in table:
            note = "Regions go by coordinates, so the mesh must be in the atlas's space."
            facts = merge(facts, {"notes": [note]})
        return table, facts
    regions = SurfaceRegions(image, "atlas")
    if "structures" not in so_far:
        raise InputError(
            f"The atlas {listing(regions.paths)} lies on a surface, but the peaks do not. "
            "Give an atlas of voxels (or, between interfaces, connect facts)."
        )
    names = {}
    if labels is not None:
        listed = os.fspath(labels) if isinstance(labels, os.PathLike) else labels
        names = _names(_numberings(listed, regions.numbers)[0][0], "The table of atlas labels")
    return regions.add_regions(table, so_far["structures"], names)


def load_atlas(image: ImagesSource, labels: AtlasLabels | None) -> Atlas:
    """``labels`` is a file or table of labels, a mapping from value to name, or a list."""
    file, values = open_volume(image, "the atlas (labels, not probabilities)", "image")
    if labels is None:
        raise InputError("atlas has no effect without atlas_labels. Give both, or neither.")
    values = np.nan_to_num(values)
    numbers = np.rint(values).astype(int)
    if np.abs(values - numbers).max() > 0.01:
        raise InputError(
            f"The atlas {file.name} holds fractions. Give a label image, resampled (if at all) by "
            "nearest neighbour."
        )
    source = "The table of atlas labels"
    if isinstance(labels, str | os.PathLike):
        labels = os.fspath(labels)
        source = os.path.abspath(os.path.expanduser(labels))
    present = [number for number in np.unique(numbers).tolist() if number]
    numberings, notes = _numberings(labels, present)
    # Of AAL's index and code, an image holds one or the other.
    fitting = min(numberings, key=lambda pairs: len(_unnamed(pairs, present)))
    names = _names(fitting, source)
    if unnamed := [number for number in present if not names.get(number)]:
        raise InputError(
            f"{source} has no name for the value {listing(unnamed)} of the atlas {file.name}. Give "
            "the list that came with this image, or one whose indices are the image's own values."
        )
    if fitting is not numberings[0]:
        notes.append(f"{source}: the atlas's values are the list's codes, not its indices.")
    facts: Summary = {"inputs": {"atlas": file.name, "atlas_labels": source}, "notes": notes}
    return Atlas(numbers, file.grid.affine, names, merge(header_facts([file]), facts))


def _numberings(labels: object, present: list[int]) -> tuple[list[Numbering], list[str]]:
    if isinstance(labels, Mapping):
        return [[(str(number), str(name)) for number, name in labels.items()]], []
    if isinstance(labels, str | pd.DataFrame):
        return read_numberings(labels)
    if isinstance(labels, list | tuple | np.ndarray):
        return [by_position(labels, present)], []
    raise InputError("Give the atlas labels as a table, or as a dict from value to name.")


def _unnamed(pairs: Numbering, present: list[int]) -> set[int]:
    named = {int(float(number)) for number, _ in pairs if _WHOLE.fullmatch(number)}
    return set(present) - named


def _names(pairs: Numbering, source: str) -> dict[int, str]:
    names: dict[int, str] = {}
    for number, name in pairs:
        if not _WHOLE.fullmatch(number):
            raise InputError(f"{source}: the index {number!r} is not a whole number. Correct it.")
        if names.setdefault(int(float(number)), name) != name:
            raise InputError(f"{source} names the index {number} twice. Keep one name.")
    return names
