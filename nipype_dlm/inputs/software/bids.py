"""Each subject's effect map in a BIDS derivatives folder of FitLins or nilearn."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from ...errors import InputError, listing, private
from ...utils.filenames import entities, natural_order

#: The key-value pairs of each map, by its path.
_Maps = dict[str, dict[str, str]]

_SURFACES = (".gii", ".dscalar.nii", ".mgh", ".mgz")
_FLAGS = {"task": "--task", "space": "--space", "contrast": "--input-contrast"}
#: As nilearn's save_glm_to_bids writes the signs in a contrast's name.
_SIGNS = str.maketrans({"-": "minus", "\N{MINUS SIGN}": "minus", "+": "plus", ">": "gt", "<": "lt"})


def selection(
    task: str | None, space: str | None, contrast: str | None, others: Mapping[str, str] | None
) -> dict[str, str]:
    """Return the entities that the user asked for."""
    pairs = list(others.items()) if isinstance(others, Mapping) else others
    if pairs is not None and not (isinstance(pairs, list | tuple) and all(map(_is_pair, pairs))):
        raise InputError(f"select must be a dict, such as {{'run': '1'}}, not {others!r}.")
    wanted = {"task": task, "space": space, "contrast": contrast, **dict(pairs or ())}
    return {key: str(value) for key, value in wanted.items() if value is not None}


def find_effect_maps(
    folder: str, wanted: Mapping[str, str], prefer_surfaces: bool = False
) -> tuple[list[str], list[str]]:
    """Find one map per subject (and hemisphere), and return them with warnings."""
    found = _all_effect_maps(folder)
    if not found:
        raise InputError(
            f"{folder} is a folder, without the sub-*_stat-effect_statmap files of FitLins or "
            "nilearn. Give a quoted pattern that matches one effect image for each subject, such "
            "as '*/con_0001.nii'; or the subjects' .feat folders; or a group's SPM.mat alone."
        )
    chosen = _choose(folder, found, wanted)
    preferred = [path for path in chosen if path.endswith(_SURFACES) == prefer_surfaces]
    chosen = {path: chosen[path] for path in preferred or chosen}
    warnings = []
    for side in sorted({keys.get("hemi", "") for keys in chosen.values()}):
        of_side = {path: keys for path, keys in chosen.items() if keys.get("hemi", "") == side}
        warnings += _check_one_each(folder, of_side)
    if len({"hemi" in keys for keys in chosen.values()}) > 1:
        _check_one_each(folder, chosen)
    subjects = {keys["sub"] for keys in found.values()}
    subjects |= {path.name[4:] for path in Path(folder).glob("sub-*") if path.is_dir()}
    absent = sorted(subjects - {keys["sub"] for keys in chosen.values()}, key=natural_order)
    if absent:
        names = listing(f"sub-{label}" for label in absent)
        warnings.append(f"{folder} has no such effect map for some subjects {private(names)}.")
    paths = sorted(chosen, key=lambda path: natural_order(chosen[path]["sub"]))
    return paths, warnings


def _is_pair(item: object) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2


def _all_effect_maps(folder: str) -> _Maps:
    found = {}
    visited = set()
    for parent, children, names in os.walk(folder, followlinks=True):
        visited.add(os.path.realpath(parent))
        # Links are followed, but never in a circle.
        unseen = [one for one in children if os.path.realpath(Path(parent, one)) not in visited]
        children[:] = [child for child in unseen if not child.startswith(".")]
        for name in names:
            path = os.path.join(parent, name)
            keys = entities(os.path.relpath(path, folder))
            is_map = name.endswith((".nii", ".nii.gz", *_SURFACES)) and not name.startswith(".")
            if is_map and keys.get("stat") == "effect" and "sub" in keys:
                found[path] = keys
    return found


def _choose(folder: str, found: _Maps, wanted: Mapping[str, str]) -> _Maps:
    chosen = found
    # The contrast comes last, so that another task's contrasts are no rivals to it.
    for key in sorted(wanted, key=lambda key: key == "contrast"):
        on_offer = {keys.get(key, "none") for keys in chosen.values()}
        labels = _meant(key, str(wanted[key]), on_offer)
        if key == "contrast" and len(labels) > 1:
            raise InputError(
                f"In {folder}, the contrast {wanted[key]!r} could be any of "
                f"{listing(sorted(labels))}. Give --input-contrast exactly as one of these."
            )
        chosen = {path: keys for path, keys in chosen.items() if keys.get(key, "none") in labels}
    if not chosen:
        asked = ", ".join(f"{key}={value}" for key, value in wanted.items())
        there = _choices(list(found.values()), sorted(wanted))
        raise InputError(f"No effect map in {folder} has {asked}. The choices are: {there}.")
    return chosen


def _check_one_each(folder: str, chosen: _Maps) -> list[str]:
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
    """Return the flags that choose among these maps, as in ``--task a|b; --select run=1|2``."""
    choices = []
    for key in names:
        flag = f"{_FLAGS[key]} " if key in _FLAGS else f"--select {key}="
        labels = sorted({keys.get(key, "none") for keys in maps}, key=natural_order)
        choices.append(flag + "|".join(labels))
    return "; ".join(choices)


def _meant(key: str, asked: str, labels: set[str]) -> set[str]:
    """Return the labels that fit the strictest reading of what was asked that any label fits."""
    # run-1 and run-01 are one run, but the contrasts 05 and 5 need not be one contrast.
    if asked.isdecimal() and not (key == "contrast" and asked in labels):
        return {label for label in labels if label.isdecimal() and int(label) == int(asked)}
    if asked in labels:
        return {asked}
    if same := {label for label in labels if label.casefold() == asked.casefold()}:
        return same
    spelled = {label for label in labels if _spelled(label) == _spelled(asked)}
    # A label may have lost the dash of "two-back". Any other sign changes what is meant.
    unhyphenated = re.sub(r"(?<=[^\W_])-(?=[^\W_])", "", asked)
    return spelled or {label for label in labels if _spelled(label) == _spelled(unhyphenated)}


def _spelled(name: str) -> str:
    """Keep only letters and digits, with the signs as words."""
    return re.sub(r"[\W_]", "", name.translate(_SIGNS)).casefold()
