"""The lists of region names that come with atlases."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from ..design.table import cell_text, is_number, tidy
from ..errors import InputError, listing
from .tables import is_workbook, read_cells
from .text import read_text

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


def read_numberings(source: str | pd.DataFrame) -> list[Numbering]:
    """Read each way in which a list numbers its regions, the likeliest first."""
    if isinstance(source, str) and not is_workbook(source):
        text = read_text(source)
        if text.lstrip().startswith("<"):
            return [_from_xml(text, source)]
        lines = [line.strip().rstrip(",;\t ") for line in text.splitlines()]
        lines = [line for line in lines if line and not line.startswith("#")]
        for parse in (_coloured, _number_first, _number_last):
            if lines and (found := parse(lines)):
                return found
    return _from_table(source)


def _by_position(labels: Iterable[object], values: Sequence[int]) -> Numbering:
    """Number names that are in the order of the image's values, as nilearn's atlases have them."""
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
    """Parse lines such as ``1 Area 44``, or AAL's ``1 Precentral_L 2001`` (index and code)."""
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
    """Parse lines such as AAL's ``FAG Precentral_L 2001``, with or without the abbreviation."""
    rows = [row for line in lines if (row := re.fullmatch(rf"(.+?){_GAP}(\d+)", line))]
    if len(rows) < len(lines):
        return []
    # An abbreviation stands before a tab or a semicolon, or is in capitals. No two are alike.
    for pattern in (r"([^\t;]+)[\t;]+(.+)", r"([a-z]?[A-Z\d_]{2,})[ ,]+(.+)"):
        parts = [part for row in rows if (part := re.fullmatch(pattern, row[1]))]
        if len({part[1] for part in parts}) == len(rows):
            return [[(row[2], _unquoted(part[2])) for row, part in zip(rows, parts, strict=True)]]
    return [[(row[2], _unquoted(row[1])) for row in rows]]


def _unquoted(name: str) -> str:
    return tidy(name.strip().strip('"'))


def _from_table(source: str | pd.DataFrame) -> list[Numbering]:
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
    return [list(zip(cells[column], cells[names[0]], strict=True)) for column in numbers]


def name_values(
    labels: object, present: list[int], atlas_name: str
) -> tuple[dict[int, str], str, list[str]]:
    """Name the values that an atlas holds. Also return what to call the list, and notes.

    ``labels`` is a file or table of labels, a mapping from value to name, or a list of names.
    """
    source = "The table of atlas labels"
    if isinstance(labels, str | os.PathLike):
        labels = source = os.path.abspath(os.path.expanduser(labels))
    if isinstance(labels, Mapping):
        numberings = [[(str(number), str(name)) for number, name in labels.items()]]
    elif isinstance(labels, str | pd.DataFrame):
        numberings = read_numberings(labels)
    elif isinstance(labels, list | tuple | np.ndarray):
        numberings = [_by_position(labels, present)]
    else:
        raise InputError("Give the atlas labels as a table, or as a dict from value to name.")

    def n_unnamed(pairs: Numbering) -> int:
        named = {int(float(number)) for number, _ in pairs if _WHOLE.fullmatch(number)}
        return len(set(present) - named)

    # Of AAL's index and code, an image holds one or the other.
    fitting = min(numberings, key=n_unnamed)
    names: dict[int, str] = {}
    for number, name in fitting:
        if not _WHOLE.fullmatch(number):
            raise InputError(f"{source}: the index {number!r} is not a whole number. Correct it.")
        if names.setdefault(int(float(number)), name) != name:
            raise InputError(f"{source} names the index {number} twice. Keep one name.")
    if unnamed := [number for number in present if not names.get(number)]:
        raise InputError(
            f"{source} has no name for the value {listing(unnamed)} of the atlas {atlas_name}. "
            "Give the list that came with this image, or one whose indices are the image's own "
            "values."
        )
    note = f"{source}: the atlas's values are the list's codes, not its indices."
    return names, source, [] if fitting is numberings[0] else [note]


def name_volumes(
    labels: object, n_volumes: int, atlas_name: str
) -> tuple[dict[int, str], str, list[str]]:
    """As :func:`name_values`, for a 4D atlas's volumes from 1. The list may count from 0 or 1."""
    first = 1
    try:
        names, source, notes = name_values(labels, list(range(1, n_volumes + 1)), atlas_name)
    except InputError as from_1:
        first = 0
        try:
            names, source, notes = name_values(labels, list(range(n_volumes)), atlas_name)
        except InputError:
            raise from_1 from None
    regions = {n: name for n, name in names.items() if n or not _BACKGROUND.fullmatch(name)}
    # With a name too many or too few, each volume could get its neighbour's.
    if len(regions) != n_volumes:
        raise InputError(
            f"{source} has {len(regions)} names of regions, but the atlas {atlas_name} has "
            f"{n_volumes} volumes. Give a list with one name for each volume."
        )
    return {number + 1 - first: name for number, name in regions.items()}, source, notes


def values_present(values: np.ndarray) -> list[int]:
    return np.unique(values[values != 0]).astype(int).tolist()
