"""The subjects' effect maps in a BIDS derivatives folder of FitLins, nilearn or HALFpipe."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ...errors import InputError, listing, private
from ...summary import Summary
from ...utils.filenames import entities, natural_order

#: The entities that tell a person's runs apart. Opposite phase encodings are runs too.
OF_RUNS = ("run", "dir")
#: For each mean that is taken of a person's maps, in turn: the entities in which they differ.
Means = tuple[tuple[str, ...], ...]
# FitLins may leave these out of the name of a map that combines runs.
_LEFT_OUT = ("ses", "task", "acq", "rec", "space", "res", "den")
# A map that pools several of these does not stand for any one of them.
_KEPT_APART = ("ses", "task", "space")
#: The label of an entity that a name lacks.
_NONE = "none"
_SURFACES = (".gii", ".dscalar.nii", ".mgh", ".mgz")
_FLAGS = {"task": "--task", "space": "--space", "contrast": "--input-contrast"}
#: As nilearn's save_glm_to_bids writes the signs in a contrast's name.
_SIGNS = str.maketrans({"-": "minus", "\N{MINUS SIGN}": "minus", "+": "plus", ">": "gt", "<": "lt"})


@dataclass(frozen=True)
class EffectMap:
    """One file of one person."""

    path: str
    #: The entities in its path, and those together with what the other nodes' names imply.
    named: dict[str, str]
    keys: dict[str, str]
    #: Whether an F map lies beside it, so that it is no signed effect.
    is_of_f_test: bool
    #: By entity, the labels that it combines, as far as the other nodes' names show.
    pooled: dict[str, set[str]] = field(default_factory=dict)

    @property
    def is_surface(self) -> bool:
        return self.path.endswith(_SURFACES)

    def combines(self, other: "EffectMap") -> bool:
        """Tell whether another map is of a run that went into this one, whose name says less."""
        ours, theirs = self.named.get("node"), other.named.get("node")
        if (ours and ours == theirs) or not self.pooled.keys().isdisjoint(_KEPT_APART):
            return False
        may_lack = {*OF_RUNS, *(_LEFT_OUT if ours and theirs else ())}
        differing = {key for key, _ in self.named.items() ^ other.named.items()} - {"node"}
        return bool(differing) and differing <= may_lack - self.named.keys()

    def labels(self, key: str) -> set[str]:
        """Return its session, say, or else those that it is known to pool."""
        return {self.keys[key]} if key in self.keys else self.pooled.get(key, set())

    def keys_but(self, *ignored: str) -> frozenset[tuple[str, str]]:
        return frozenset(pair for pair in self.keys.items() if pair[0] not in ignored)


def selection(
    task: str | None, space: str | None, contrast: str | None, others: Mapping[str, str] | None
) -> dict[str, str]:
    """Return the entities that the user asked for."""
    pairs = list(others.items()) if isinstance(others, Mapping) else others
    if pairs is not None and not (isinstance(pairs, list | tuple) and all(map(_is_pair, pairs))):
        raise InputError(f"select must be a dict, such as {{'run': '1'}}, not {others!r}.")
    wanted: dict[str, str] = {}
    for key, value in [("task", task), ("space", space), ("contrast", contrast), *(pairs or ())]:
        if isinstance(value, list | tuple):
            raise InputError(f"{key} takes one value here, not {value!r}.")
        if value is not None and wanted.setdefault(key, str(value)) != str(value):
            raise InputError(f"{key} is chosen twice, as {wanted[key]} and as {value}. Give one.")
    return wanted


def find_effect_maps(
    folder: str, wanted: Mapping[str, str], prefer_surfaces: bool = False
) -> tuple[list[str], Summary]:
    """Find each subject's map or else their runs' maps, and say who has none."""
    found = all_effect_maps(folder)
    chosen = highest_level(of_one_kind(choose(folder, found, wanted), prefer_surfaces))
    paths, summary = checked_paths(folder, chosen)
    subjects = {one.keys["sub"] for one in found} | subject_folders(folder)
    absent = sorted(subjects - {one.keys["sub"] for one in chosen}, key=natural_order)
    if absent:
        names = private(listing(f"sub-{label}" for label in absent))
        summary["warnings"].append(f"{folder} has no such effect map for some subjects {names}.")
    return paths, summary


def _is_pair(item: object) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2


def subject_folders(folder: str) -> set[str]:
    """Return the labels of a dataset's ``sub-`` folders."""
    return {path.name[4:] for path in Path(folder).glob("sub-*") if path.is_dir()}


def images_in(folder: str) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield each image under a folder, with the entities in its path from there."""
    visited = set()
    for parent, children, names in os.walk(folder, followlinks=True):
        visited.add(os.path.realpath(parent))
        # Links are followed, but never in a circle.
        unseen = [one for one in children if os.path.realpath(Path(parent, one)) not in visited]
        children[:] = [child for child in unseen if not child.startswith(".")]
        within = entities(os.path.relpath(parent, folder))
        for name in names:
            if name.endswith((".nii", ".nii.gz", *_SURFACES)) and not name.startswith("."):
                yield os.path.join(parent, name), within | entities(name)


def all_effect_maps(*folders: str) -> list[EffectMap]:
    """List every subject's every effect map."""
    images = dict(image for folder in folders for image in images_in(folder))
    maps = []
    for path, named in sorted(images.items()):
        if named.pop("stat", None) == "effect" and "sub" in named:
            if "taskcontrast" in named and "contrast" not in named:  # HALFpipe's word.
                named["contrast"] = named.pop("taskcontrast")
            has_f = "stat-F".join(path.rsplit("stat-effect", 1)) in images
            maps.append(EffectMap(path, named, named, has_f))
    if not maps:
        raise InputError(
            f"{listing(folders)} is a folder, without the sub-*_stat-effect_statmap files that "
            "FitLins, nilearn or HALFpipe make of first-level models. Give such a folder; or to "
            "nipype-dlm run, a quoted pattern that matches one effect image for each subject, such "
            "as '*/con_0001.nii', or the subjects' .feat folders, or a group's SPM.mat alone."
        )
    return _with_implied_entities(maps)


def _with_implied_entities(maps: list[EffectMap]) -> list[EffectMap]:
    """Where a name lacks its task or the like, go by that contrast's maps at the other nodes."""
    by_contrast = defaultdict(list)
    for one in maps:
        by_contrast[one.named.get("contrast"), one.is_surface].append(one)
    completed = {}
    for alike in by_contrast.values():
        names = grouped(alike, but=("sub",))
        for same_name in names:
            name = same_name[0].named
            labels = _labels_elsewhere(name, [others[0].named for others in names])
            implied = {
                key: min(own) for key, own in labels.items() if len(own) == 1 and key in _LEFT_OUT
            }
            pooled = {key: own for key, own in labels.items() if key not in implied}
            for one in same_name:
                completed[one.path] = replace(one, keys=implied | one.named, pooled=pooled)
    return [completed[one.path] for one in maps]


def _labels_elsewhere(name: dict[str, str], names: list[dict[str, str]]) -> dict[str, set[str]]:
    """For each entity that a name lacks, find the labels in other nodes' names that fit it."""
    telling = {*_LEFT_OUT, *OF_RUNS}
    by_node = defaultdict(list)
    for other in names:
        agrees = all(name[key] == other[key] for key in telling & name.keys() & other.keys())
        if agrees and "node" in name and other.get("node", name["node"]) != name["node"]:
            by_node[other["node"]].append(other)
    labels: dict[str, set[str]] = defaultdict(set)
    for others in by_node.values():
        for key in telling.intersection(set().union(*others)) - name.keys():
            labels[key] |= {other.get(key, _NONE) for other in others}
    return dict(labels)


def choose(folder: str, found: list[EffectMap], wanted: Mapping[str, str]) -> list[EffectMap]:
    """Keep the maps that have the wanted entities. "none" asks for a name without one."""
    wanted = {key: label for key, label in wanted.items() if (key, label) != ("stat", "effect")}
    if "taskcontrast" in wanted and not any("taskcontrast" in one.keys for one in found):
        wanted["contrast"] = wanted.pop("taskcontrast")
    chosen = found
    # The contrast comes last, so that another task's contrasts are no rivals to it.
    for key in sorted(wanted, key=lambda key: key == "contrast"):
        if wanted[key] == _NONE:
            chosen = [one for one in chosen if one.named.get(key, _NONE) == _NONE]
            continue
        labels = meant(key, wanted[key], {one.keys[key] for one in chosen if key in one.keys})
        if key == "contrast" and len(labels) > 1:
            raise InputError(
                f"In {folder}, the contrast {wanted[key]!r} could be any of "
                f"{listing(sorted(labels))}. Give --input-contrast exactly as one of these."
            )
        chosen = [one for one in chosen if one.keys.get(key) in labels]
    if not chosen:
        asked = ", ".join(f"{key}={value}" for key, value in wanted.items())
        there = _choices(found, sorted(wanted))
        unnamed = " Where that is only none, leave the flag out." * (_NONE in there)
        raise InputError(
            f"No effect map in {folder} has {asked}. The choices are: {there}.{unnamed}"
        )
    return chosen


def of_one_kind(maps: list[EffectMap], prefer_surfaces: bool) -> list[EffectMap]:
    """Keep the surface maps or the volumes, if there are both."""
    return [one for one in maps if one.is_surface == prefer_surfaces] or maps


def highest_level(maps: list[EffectMap]) -> list[EffectMap]:
    """Leave out the runs of a person who has a map that combines them."""
    kept = []
    for own in grouped(maps, but=("node", *OF_RUNS, *_LEFT_OUT)):
        kept += [one for one in own if not any(other.combines(one) for other in own)]
    return kept


def grouped(maps: Iterable[EffectMap], but: Collection[str]) -> list[list[EffectMap]]:
    """Put together the maps whose entities are the same, but for some."""
    groups = defaultdict(list)
    for one in maps:
        groups[one.keys_but(*but)].append(one)
    return list(groups.values())


def checked_paths(
    folder: str, maps: list[EffectMap], modelled: Sequence[str] = ()
) -> tuple[list[str], Summary]:
    """Refuse a person's several maps, unless they are runs or differ in a ``modelled`` entity."""
    ignored = ("sub", *modelled, *OF_RUNS)
    if all("hemi" in one.keys for one in maps):
        ignored += ("hemi",)
    kinds = {one.keys_but(*ignored) for one in maps}
    varying = sorted({key for key, _ in frozenset.union(*kinds) - frozenset.intersection(*kinds)})
    people_by_kind = {(one.keys["sub"], one.keys_but(*ignored)) for one in maps}
    has_several = len(people_by_kind) > len({one.keys["sub"] for one in maps})
    if has_several or set(varying) & {*_FLAGS, "hemi"}:
        by_session = " Or test every session: nipype-dlm BIDS_DIR OUT_DIR group --derivatives DIR."
        raise InputError(
            f"Several kinds of effect map in {folder} match. Choose with {_choices(maps, varying)}."
            + by_session * ("ses" in varying)
        )
    for twins in grouped(maps, but=()):
        if len(twins) > 1:
            paths = listing(one.path for one in twins)
            subject = twins[0].keys["sub"]
            raise InputError(f"sub-{subject} has several effect maps: {paths}. Keep only one.")
    mixed = f"The subjects' maps in {folder} are not all of one kind: {_choices(maps, varying)}."
    in_order = sorted(maps, key=lambda one: natural_order(one.keys["sub"]))
    return [one.path for one in in_order], {"warnings": [mixed] if varying else []}


def number_runs(paths: Sequence[str], of_runs: Collection[str]) -> list[int]:
    """Give the same number, from 0, to those of a folder's maps that differ only in their run."""
    numbers: dict[frozenset[tuple[str, str]], int] = {}
    names = (entities(path).items() for path in paths)
    without_runs = (frozenset(pair for pair in name if pair[0] not in of_runs) for name in names)
    return [numbers.setdefault(name, len(numbers)) for name in without_runs]


def _choices(maps: list[EffectMap], names: list[str]) -> str:
    """Return the flags that choose among these maps, as in ``--task a|b; --select run=1|2``."""
    choices = []
    for key in names:
        flag = f"{_FLAGS[key]} " if key in _FLAGS else f"--select {key}="
        labels = sorted({one.keys.get(key, _NONE) for one in maps}, key=natural_order)
        choices.append(flag + "|".join(labels))
    return "; ".join(choices)


def meant(key: str, asked: str, labels: set[str]) -> set[str]:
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
