"""Divide a BIDS study into its analyses: which maps, which people and which model each has."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import dropwhile

import numpy as np
import pandas as pd

from ..design.match_rows import declared_id
from ..design.node_design import NodeDesign
from ..design.path_ids import plain_id
from ..design.table import Table, is_missing
from ..errors import InputError, listing, private
from ..summary import Summary, merge
from ..utils.filenames import natural_order
from ..utils.files import first_file
from .refit import FoundImages
from .software import bids
from .software.bids import EffectMap
from .software.stats_model import SHORT_NAMES, DatasetNode, Filter, bare, short
from .tables import read_table
from .types import DesignSource

# A person's maps may differ in these within one analysis. Any other entity divides the study.
_MODELLED = ("ses", "task", "contrast")
_OF_ONE_PERSON = ("sub", "node", "hemi", *bids.OF_RUNS)
# An analysis's name has these first, as BIDS orders them.
_NAME_ORDER = ("node", "ses", "task", "acq", "space", "res", "den")
_ENTITIES = {*SHORT_NAMES.values(), *_MODELLED, *_NAME_ORDER, *bids.OF_RUNS, "echo"}
_OF_ACQUISITION = ("ses", "acq", "rec", "echo", *bids.OF_RUNS)
# In a model's Input these choose the scans, and say nothing of the maps.
_OF_SCANS = ("suffix", "extension", "datatype")


@dataclass(frozen=True, eq=False)
class Part:
    """One analysis's share of a study. It is named by its ``entities``."""

    entities: dict[str, str]
    maps: list[EffectMap]
    participants: Table
    summary: Summary
    of_runs: bids.Means


@dataclass(frozen=True, eq=False)
class BidsStudy:
    """The first-level maps that the user's flags leave, and the table of their people."""

    bids_dir: str
    derivatives: list[str]
    maps: list[EffectMap]
    participants: Table

    @classmethod
    def open(
        cls,
        bids_dir: str,
        derivatives: list[str],
        table: DesignSource | None,
        wanted: Sequence[Mapping[str, str]],
        labels: Sequence[str],
    ) -> "BidsStudy":
        """``table`` stands in for participants.tsv. A map must fit one of ``wanted``."""
        for folder in (bids_dir, *derivatives):
            if not os.path.isdir(folder):
                raise InputError(f"{folder} is not a folder. Check its path.")
        found = bids.all_effect_maps(*derivatives)
        chosen = {
            one.path: one for own in wanted for one in bids.choose(listing(derivatives), found, own)
        }
        people = {one.keys["sub"] for one in found} | bids.subject_folders(bids_dir)
        table = first_file([os.path.join(bids_dir, "participants.tsv")]) if table is None else table
        if table is None:
            ids = [f"sub-{label}" for label in sorted(people, key=natural_order)]
            table = pd.DataFrame({"participant_id": ids})
        if not isinstance(table, str | os.PathLike | pd.DataFrame):
            raise InputError("In a BIDS study, design is a table in place of participants.tsv.")
        participants = read_table(table)
        if declared_id(participants) is None:
            raise InputError(f"{participants.name} has no column participant_id. Add it.")
        known = set(map(plain_id, people))
        if unknown := [one for one in labels if plain_id(one) not in known]:
            raise InputError(f"The study has no participant {listing(unknown)}. Check the labels.")
        study = cls(bids_dir, derivatives, list(chosen.values()), participants)
        return study._passing({"sub": list(labels)}) if labels else study

    def parts(self, node: DatasetNode, prefer_surfaces: bool) -> Iterator[Part]:
        """Yield the analyses of a node, by its GroupBy."""
        study = self._passing({key: own for key, own in node.input.items() if key not in _OF_SCANS})
        maps = [_as_filtered(one, node) for one in study.maps]
        usable = _usable(maps, {"space", *node.group_by}, prefer_surfaces)
        study = replace(study, maps=usable)._input_of(node)
        untested = study._untested(node)
        effects = [one for one in bids.highest_level(study.maps) if not one.is_of_f_test]
        effects.sort(key=lambda one: [natural_order(one.keys.get(key, "")) for key in _MODELLED])
        # What only the names at other nodes imply divides no node of a model.
        named = {key for one in effects for key in one.named}
        implied = [key for key in ("acq", "rec") if node.name and key not in named]
        of_runs = tuple((*bids.OF_RUNS, *implied, *keys) for keys in node.averaged_over)
        together = {*_OF_ONE_PERSON, *_MODELLED, *of_runs[-1]}.difference(node.group_by)
        # Without a model, the names are ours, and none is a column.
        columns = [name for name in node.group_by if node.name and not self._is_entity(name)]
        groups = [
            group
            for maps in bids.grouped(effects, but=together)
            for group in replace(study, maps=maps)._by(columns)
        ]
        if not groups:
            raise InputError(
                f"{node.model.name}: {listing(self.derivatives)} has no effect map of a t contrast "
                "that fits. Check the flags that choose maps, and any Input, Filter and GroupBy."
            )
        for levels, members, summary in groups:
            entities = _entities_of(members.maps, node) | levels
            said = merge(summary, untested)
            yield Part(entities, members.maps, members.participants, said, of_runs)

    def _untested(self, node: DatasetNode) -> Summary:
        """Say which first-level contrasts a node gets no effect maps of."""
        summary: Summary = {}
        if of_f := {one.keys.get("contrast", "") for one in self.maps if one.is_of_f_test}:
            note = (
                f"The first-level F tests ({listing(sorted(of_f))}) have no signed effect to test."
            )
            summary["notes"] = [note]
        found = {bare(one.keys.get("contrast", "")) for one in self.maps}
        listed = node.sources[0].filter.get("contrast", []) if node.sources else []
        if absent := [name for name in listed if bare(name) not in found]:
            summary["warnings"] = [f"{node.model.name} has no maps of {listing(absent)} to test."]
        return summary

    def images(self, part: Part) -> FoundImages:
        """Check that a part's maps go together."""
        if len({one.keys["sub"] for one in part.maps}) == 1:
            raise InputError(
                f"Too few subjects: only sub-{part.maps[0].keys['sub']} has such a map. Check the "
                "maps' names, and any column by which the model groups or filters."
            )
        may_differ = (*_MODELLED, *part.of_runs[-1])
        paths, summary = bids.checked_paths(listing(self.derivatives), part.maps, may_differ)
        for key, word in (("ses", "sessions"), ("task", "tasks")):
            labels = sorted(set().union(*(one.labels(key) for one in part.maps)), key=natural_order)
            if len(labels) > 1:
                note = f"As was asked, the {word} {listing(labels)} are in one analysis."
                summary = merge(summary, {"notes": [note]})
        table = self.participants.name
        origin: Summary = {"inputs": {"design": table}} if os.path.isfile(table) else {}
        return FoundImages(list(paths), merge(summary, part.summary, origin), of_runs=part.of_runs)

    def design(self, part: Part, node: DatasetNode) -> NodeDesign:
        """Give a node's model the part's people, and what each map's name says."""
        keys = {"subject": "sub", "session": "ses", "task": "task", "contrast": "contrast"}
        by_image = {}
        for one in part.maps:
            own = {name: one.keys[key] for name, key in keys.items() if key in one.keys}
            if "contrast" in own:
                own["contrast"] = node.spellings.get(bare(own["contrast"]), own["contrast"])
            by_image[one.path] = own
        return NodeDesign(node.model, part.participants, by_image)

    def _input_of(self, node: DatasetNode) -> "BidsStudy":
        """Keep the maps of a node's source and, where a mean of runs is missing, those runs."""
        study = self
        taken: list[EffectMap] = []
        for source in node.sources:
            study = study._passing(source.filter, must_name=True)
            # nilearn and HALFpipe name no node.
            nodes = {bare(source.name), *[""] * source.is_first_level}
            done: dict[str, list[frozenset[tuple[str, str]]]] = {}
            for one in taken:
                done.setdefault(one.keys["sub"], []).append(one.keys_but("node"))
            spaces = {one.keys.get("space") for one in taken or study.maps}
            for one in (one for one in study.maps if bare(one.keys.get("node", "")) in nodes):
                is_done = any(keys <= one.keys_but() for keys in done.get(one.keys["sub"], []))
                if not is_done and one.keys.get("space") in spaces:
                    taken.append(one)
            is_one_contrast = len({one.keys.get("contrast") for one in study.maps}) < 2
            if source.is_mean and ("contrast" in source.group_by or is_one_contrast):
                continue
            if not (taken or source.is_first_level):
                raise InputError(
                    f"{node.model.name} needs the maps of the node {source.name}, which are not in "
                    f"{listing(self.derivatives)} and are no plain means of runs. Fit that first."
                )
            break
        return replace(study, maps=taken) if node.sources else study

    def _is_entity(self, name: str) -> bool:
        is_named = any(one.labels(name) for one in self.maps)
        column = self.participants.find(name, *(key for key in SHORT_NAMES if short(key) == name))
        if name in _ENTITIES and column and not is_named:
            raise InputError(
                f"In the model, {column} could be an entity or the column of "
                f"{self.participants.name}. Rename the column."
            )
        return is_named or name in _ENTITIES

    def _passing(self, conditions: Filter, must_name: bool = False) -> "BidsStudy":
        """Keep the maps and the people that pass a filter of entities and columns."""
        study = self
        for key, values in conditions.items():
            if is_entity := self._is_entity(key):
                passes = self._test_of(key, values, must_name)
                study = replace(study, maps=list(filter(passes, study.maps)))
            if key == "sub" or not is_entity:
                cells = study._column(str(declared_id(self.participants)) if key == "sub" else key)
                study = study._with_rows(cells.map(plain_id).isin(set(map(plain_id, values))))
        return study

    def _test_of(self, key: str, values: list[str], must_name: bool) -> Callable[[EffectMap], bool]:
        """Make the test of whether a map has one of some values of an entity.

        A map of several runs need not name the entity, unless it ``must_name`` all but the task and
        the space: the model's Input has chosen those runs already. But it must if its like do, or
        if it names no node, and so was not made by that model.
        """
        spelled = bare if key == "contrast" else plain_id
        wanted = set(map(spelled, values))
        # Every scan has a task, and a session if any has: a map without one pools several.
        may_pool = key in ("ses", "task") and len(wanted) > 1
        naming = {_node_and_contrast(one) for one in self.maps if key in one.named}

        def passes(one: EffectMap) -> bool:
            if labels := one.labels(key):
                return wanted >= set(map(spelled, labels))
            if must_name and key not in ("task", "space"):
                return False
            if key in _OF_ACQUISITION and "node" not in one.named:
                return False
            return may_pool or _node_and_contrast(one) not in naming

        return passes

    def _by(self, columns: list[str]) -> Iterator[tuple[dict[str, str], "BidsStudy", Summary]]:
        """Yield each combination of some columns' values, with its people."""
        if not columns:
            yield {}, self, {}
            return
        cells = pd.DataFrame({name: self._column(name) for name in columns})
        ids = self._column(str(declared_id(self.participants)))
        if ids.name in columns:
            raise InputError(f"GroupBy {ids.name} leaves no group to test. Take it out.")
        groups = [cells[name].map(plain_id) for name in columns]
        has_map = ids.map(plain_id).isin({plain_id(one.keys["sub"]) for one in self.maps})
        is_blank = cells.map(is_missing).any(axis=1) | ~has_map.groupby(groups).transform("any")
        names = private(listing(ids[is_blank]))
        warning = f"Some people {names} are in no analysis: they lack a group, or it lacks maps."
        summary: Summary = {"warnings": [warning] if is_blank.any() else []}
        for _, rows in cells[~is_blank].groupby(groups):
            yield rows.iloc[0].to_dict(), self._with_rows(cells.index.isin(rows.index)), summary

    def _column(self, name: str) -> pd.Series:
        table = self.participants
        if name not in table.cells:
            raise InputError(
                f"The model groups or filters by {name}, which is neither an entity nor a column "
                f"of {table.name} ({listing(table.cells, 20)}). Correct one of them."
            )
        return table.cells[name]

    def _with_rows(self, is_kept: pd.Series | np.ndarray) -> "BidsStudy":
        """Leave out some people. A map without any row stays, for the design to refuse."""
        table = self.participants
        gone = set(table.cells.loc[~is_kept, declared_id(table)].map(plain_id))
        maps = [one for one in self.maps if plain_id(one.keys["sub"]) not in gone]
        return replace(self, maps=maps, participants=replace(table, cells=table.cells[is_kept]))


def _node_and_contrast(one: EffectMap) -> tuple[str | None, str | None]:
    return one.keys.get("node"), one.keys.get("contrast")


def _as_filtered(one: EffectMap, node: DatasetNode) -> EffectMap:
    """Narrow what a map is known to pool, such as sessions, to what the edges below it pass."""
    own_node = bare(one.keys.get("node", ""))
    pooled = dict(one.pooled)
    from_its_own = dropwhile(lambda source: bare(source.name) != own_node, node.sources)
    for below in list(from_its_own)[1:]:
        for key in below.filter.keys() & pooled.keys():
            passes = set(map(plain_id, below.filter[key]))
            pooled[key] = {label for label in pooled[key] if plain_id(label) in passes}
    return replace(one, pooled=pooled)


def _usable(maps: list[EffectMap], apart: set[str], prefer_surfaces: bool) -> list[EffectMap]:
    """Keep one kind of file for each contrast, and no map that pools what must be ``apart``.

    Such a map, as of several sessions, stays only if those that it pools are not at hand.
    """
    at_hand = set()
    for one in maps:
        # A map without a task may pool this one's.
        for task in (one.keys.get("task"), None):
            at_hand |= {(one.keys.get("contrast"), task, key) for key in one.named}
    by_contrast: dict[tuple[str | None, str | None], list[EffectMap]] = {}
    for one in maps:
        contrast, task = one.keys.get("contrast"), one.keys.get("task")
        if not any((contrast, task, key) in at_hand for key in apart & one.pooled.keys()):
            by_contrast.setdefault((contrast, task), []).append(one)
    return [one for own in by_contrast.values() for one in bids.of_one_kind(own, prefer_surfaces)]


def _entities_of(maps: list[EffectMap], node: DatasetNode) -> dict[str, str]:
    """Name an analysis by its node, and by what its maps share."""
    # FitLins's names may lack the task, which the model then knows.
    known = {key: own[0] for key, own in node.input.items() if key in _NAME_ORDER and len(own) == 1}
    if node.name:
        known["node"] = node.name
    of_people = set(_OF_ONE_PERSON).difference(node.group_by)
    known.update(frozenset.intersection(*(one.keys_but(*of_people) for one in maps)))
    return {key: known[key] for key in (*_NAME_ORDER, *sorted(known)) if key in known}
