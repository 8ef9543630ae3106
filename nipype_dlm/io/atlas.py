"""Region names for peaks, from the user's own atlas."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass

import nibabel as nib
import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..inference.peak_table import with_columns
from ..summary import Summary, merge
from .accepted import AtlasLabels, ImagesSource
from .image_set import as_list, open_volume
from .label_lists import Numbering, by_position, read_numberings
from .placement import header_facts
from .surfaces.formats import is_surface
from .surfaces.regions import UNLABELLED, SurfaceRegions

_WHOLE = re.compile(r"\d+(\.0+)?")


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
