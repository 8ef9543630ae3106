"""Each subject's effect map in a BIDS derivatives folder of FitLins or nilearn."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from ..errors import InputError, listing
from .paths import natural_order

_FLAGS = {"task": "--task", "space": "--space", "contrast": "--input-contrast"}


def entities(path: str) -> dict[str, str]:
    """The key-value pairs in a path; the file's name outranks its folders.

    >>> entities("node-run/sub-01/sub-01_task-a_stat-effect_statmap.nii.gz")
    {'node': 'run', 'sub': '01', 'task': 'a', 'stat': 'effect'}
    """
    return dict(re.findall(r"(?:^|[/\\_])([a-z]+)-([^\W_]+)", path))


def selection(
    task: str | None, space: str | None, contrast: str | None, others: Mapping[str, str] | None
) -> dict[str, str]:
    """The entities that the user asked for."""
    wanted = {"task": task, "space": space, "contrast": contrast, **dict(others or {})}
    return {key: str(value) for key, value in wanted.items() if value is not None}


def find_effect_maps(folder: str, wanted: Mapping[str, str]) -> tuple[list[str], list[str]]:
    """One map per subject, and warnings."""
    found = {}
    visited = set()
    for parent, children, names in os.walk(folder, followlinks=True):
        visited.add(os.path.realpath(parent))
        children[:] = [
            child
            for child in children
            if not child.startswith(".")
            and os.path.realpath(os.path.join(parent, child)) not in visited
        ]
        for name in names:
            path = os.path.join(parent, name)
            keys = entities(os.path.relpath(path, folder))
            is_map = name.endswith((".nii", ".nii.gz")) and not name.startswith(".")
            if is_map and keys.get("stat") == "effect" and "sub" in keys:
                found[path] = keys
    if not found:
        raise InputError(
            f"{folder} is a folder with no sub-*_stat-effect_statmap.nii[.gz] files. Give the "
            "output of FitLins or of nilearn's save_glm_to_bids, or name the images themselves."
        )
    chosen = {
        path: keys
        for path, keys in found.items()
        if all(_plain(keys.get(key, "none")) == _plain(value) for key, value in wanted.items())
    }
    if not chosen:
        asked = ", ".join(f"{key}={value}" for key, value in wanted.items())
        there = _choices(list(found.values()), sorted(wanted))
        raise InputError(f"No effect map in {folder} has {asked}. The choices are: {there}.")
    warnings = _check_one_each(folder, chosen)
    subjects = {keys["sub"] for keys in found.values()}
    subjects |= {path.name[4:] for path in Path(folder).glob("sub-*") if path.is_dir()}
    absent = sorted(subjects - {keys["sub"] for keys in chosen.values()}, key=natural_order)
    warning = f"{folder} has no such effect map for {listing(f'sub-{s}' for s in absent)}."
    paths = sorted(chosen, key=lambda path: natural_order(chosen[path]["sub"]))
    return paths, warnings + [warning] * bool(absent)


def _check_one_each(folder: str, chosen: Mapping[str, dict[str, str]]) -> list[str]:
    maps = list(chosen.values())
    names = sorted({key for keys in maps for key in keys} - {"sub"})
    varying = [key for key in names if len({keys.get(key) for keys in maps}) > 1]
    subject, count = Counter(keys["sub"] for keys in maps).most_common(1)[0]
    if varying and (count > 1 or set(varying) & _FLAGS.keys()):
        raise InputError(
            f"Several kinds of effect map in {folder} match. Choose with {_choices(maps, varying)}."
        )
    if count > 1:
        twins = listing(path for path, keys in chosen.items() if keys["sub"] == subject)
        raise InputError(f"sub-{subject} has several effect maps: {twins}. Keep only one.")
    mixed = f"The subjects' maps in {folder} are not all of one kind: {_choices(maps, varying)}."
    return [mixed] if varying else []


def _choices(maps: list[dict[str, str]], names: list[str]) -> str:
    return "; ".join(
        (f"{_FLAGS[key]} " if key in _FLAGS else f"--select {key}=")
        + "|".join(sorted({keys.get(key, "none") for keys in maps}, key=natural_order))
        for key in names
    )


def _plain(value: object) -> str:
    """Both packages strip a contrast's name to letters and digits; nilearn spells out signs."""
    text = str(value).replace(" - ", "minus").replace(" + ", "plus")
    return re.sub(r"[\W_]", "", text).casefold().lstrip("0")
