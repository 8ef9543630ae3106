"""The Dataset nodes of a BIDS Stats Model. What is not supported is refused by its name."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, takewhile
from typing import Any, Literal

import numpy as np

from ...design.node_design import NodeContrast, NodeModel
from ...design.node_terms import INTERCEPT, Transformation, parse_formula, stands_for
from ...errors import InputError, listing
from ...utils.files import read_json

#: By entity or column, the values that pass.
Filter = dict[str, list[str]]
#: The entities as a model names them, and as files do.
SHORT_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "direction": "dir",
    "reconstruction": "rec",
    "resolution": "res",
    "density": "den",
    "description": "desc",
}
# What each transformation may be given, beside its Name and Input.
_PARAMETERS = {
    "Factor": (),
    "Product": ("Output",),
    "Demean": ("Output",),
    "Scale": ("Output", "Demean", "Rescale"),
    "Rename": ("Output",),
    "Copy": ("Output",),
}
_TESTS: dict[str, Literal["t", "F"] | None] = {"t": "t", "f": "F", "pass": None, "skip": None}


@dataclass(frozen=True)
class Source:
    """A node on the way to a Dataset node, and the filter on the edge that leaves it."""

    name: str
    filter: Filter
    is_first_level: bool
    #: Whether it only averages each person's maps, and the entities that it keeps apart.
    is_mean: bool
    group_by: Sequence[str]


@dataclass(frozen=True)
class DatasetNode:
    """By default, it tests the mean of every first-level contrast, by task and session."""

    name: str | None = None
    model: NodeModel = field(default_factory=NodeModel)
    group_by: Sequence[str] = ("contrast", "task", "ses")
    #: The nearest first.
    sources: Sequence[Source] = ()
    #: The entities of the whole model's Input, and of the node's mask.
    input: Filter = field(default_factory=dict)
    mask: Filter = field(default_factory=dict)
    #: How the model spells its names, by :func:`bare`.
    spellings: dict[str, str] = field(default_factory=dict)

    @property
    def averaged_over(self) -> list[tuple[str, ...]]:
        """For each mean that the nodes below take, from the first: its entities beside the run."""
        read = self.model.names_read
        apart = {short(name) for name in ("session", "task") if stands_for(read, name)}
        apart |= set(self.group_by)
        means: list[tuple[str, ...]] = []
        for source in takewhile(lambda source: source.is_mean, self.sources):
            apart |= set(source.group_by)
            means.insert(0, tuple(key for key in ("ses", "task", "acq", "rec") if key not in apart))
        return means or [()]


def bare(name: str) -> str:
    """Return what a node's or a contrast's name has in common with FitLins's label for it.

    >>> bare("trial_type.word") == bare("trialTypeWord")
    True
    """
    return re.sub(r"[\W_]", "", name).casefold()


class _Part:
    """One of the model's JSON objects. As for pybids, GroupBy may be written group_by."""

    def __init__(self, content: object, where: str) -> None:
        if not isinstance(content, dict):
            raise InputError(f"{where} must be a JSON object, not {content!r}. Correct the model.")
        self.where = where
        self.content: dict[str, object] = content
        self._by_key = {bare(key): value for key, value in content.items() if value is not None}

    def get(self, key: str, default: object = None) -> Any:  # noqa: ANN401 (any JSON)
        value = self._by_key.get(bare(key), default)
        if value is None:
            raise InputError(f"{self.where} has no {key}. Add it to the model.")
        return value

    def has(self, key: str) -> bool:
        return bare(key) in self._by_key

    def names(self, key: str, default: object = None) -> list[str]:
        """Read one name or a list, where 1 is the intercept."""
        return [INTERCEPT if name == 1 else str(name) for name in _listed(self.get(key, default))]

    def part(self, key: str) -> "_Part":
        return _Part(self.get(key, {}), f"{self.where}, {key}")

    def parts(self, key: str) -> list["_Part"]:
        return [_Part(item, f"{self.where}, {key}") for item in _listed(self.get(key, []))]

    def filter(self, key: str) -> Filter:
        entries = self.part(key).content.items()
        return {short(name): list(map(str, _listed(own))) for name, own in entries}

    def allow(self, *keys: str) -> None:
        """Refuse any other entry that holds something."""
        known = set(map(bare, [*keys, "Description"]))
        for key, value in self.content.items():
            if bare(key) not in known and value not in (None, {}, []):
                raise self.unsupported(key)

    def unsupported(self, what: str) -> InputError:
        return InputError(
            f"{self.where}: {what} is not supported. Take it out of the model, or choose the other "
            "nodes with --node."
        )


def short(name: str) -> str:
    """Spell an entity as files do."""
    return SHORT_NAMES.get(name.casefold(), name)


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def read_stats_model(path: str, wanted: Sequence[str]) -> list[DatasetNode]:
    """Read the wanted Dataset nodes, or all of them."""
    model = _Part(read_json(path), path)
    model.allow("Name", "BIDSModelVersion", "Input", "Nodes", "Edges", "$schema")
    named = [(str(node.get("Name")), node.content) for node in model.parts("Nodes")]
    nodes = {name: _Part(content, f"{path}, node {name}") for name, content in named}
    if len(set(map(bare, nodes))) < len(named):
        raise InputError(f"{path} has several nodes of one name. Rename them.")
    at_dataset = {bare(name): name for name, node in nodes.items() if _level(node) == "dataset"}
    if not at_dataset or not at_dataset.keys() >= set(map(bare, wanted)):
        raise InputError(
            f"The Dataset nodes of {path} are: {listing(at_dataset.values()) or 'none'}. Choose "
            "among those with --node, or leave out --model to test each contrast's mean."
        )
    read = []
    for name in dict.fromkeys(at_dataset[key] for key in map(bare, wanted or at_dataset)):
        node = nodes[name]
        # The node's own spelling comes last, and wins.
        texts = [*_texts(model.content), *_texts(node.content)]
        read.append(
            DatasetNode(
                name,
                _node_model(node),
                list(map(short, node.names("GroupBy"))),
                _sources(model, nodes, name),
                model.filter("Input"),
                node.part("Model").part("Options").filter("Mask"),
                {bare(text): text for text in texts},
            )
        )
    return read


def _level(node: _Part) -> str:
    return str(node.get("Level")).casefold()


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def _sources(model: _Part, nodes: dict[str, _Part], name: str) -> list[Source]:
    """Follow the edges back to the first level. Without any, each node feeds the next."""
    order = list(nodes)
    chain = [{"Source": a, "Destination": b} for a, b in pairwise(order)]
    edges = model.parts("Edges") or [_Part(edge, model.where) for edge in chain]
    sources: list[Source] = []
    fed = nodes[name]
    while _level(fed) != "run" and len(order) > 1:
        incoming = [edge for edge in edges if str(edge.get("Destination")) == name]
        if not incoming and sources:
            break
        if len(incoming) != 1:
            raise fed.unsupported(f"input from {len(incoming)} Edges")
        incoming[0].allow("Source", "Destination", "Filter")
        name = str(incoming[0].get("Source"))
        if name not in nodes or _level(nodes[name]) == "dataset" or len(sources) == len(order):
            raise fed.unsupported(f"input from {name}, which is no lower node,")
        fed = nodes[name]
        group_by = list(map(short, fed.names("GroupBy", [])))
        is_plain = not (fed.get("Transformations", {}) or fed.get("Contrasts", []))
        is_mean = is_plain and fed.part("Model").names("X", []) == [INTERCEPT]
        edge_filter = incoming[0].filter("Filter")
        is_first = _level(fed) == "run"
        sources.append(Source(name, edge_filter, is_first, is_mean, group_by))
    return sources


def _node_model(node: _Part) -> NodeModel:
    node.allow(
        "Level", "Name", "GroupBy", "Transformations", "Model", "Contrasts", "DummyContrasts"
    )
    model = node.part("Model")
    model.allow("Type", "X", "Formula", "Options", "Software")
    model.part("Options").allow("Mask")
    if (kind := str(model.get("Type", "glm"))).casefold() != "glm":
        raise model.unsupported(f"the Type {kind}")
    if "sub" in map(short, node.names("GroupBy")):
        raise node.unsupported("GroupBy subject, which leaves no group to test,")
    formula = str(model.get("Formula", "")) or None
    if formula:
        parse_formula(node.where, formula)
    steps = node.part("Transformations")
    steps.allow("Transformer", "Instructions")
    if (transformer := steps.get("Transformer", "pybids-transforms-v1")) != "pybids-transforms-v1":
        raise steps.unsupported(f"the Transformer {transformer}")
    dummy = node.part("DummyContrasts")
    dummy.allow("Contrasts", "Test")
    dummy_kind = _test(dummy, "t")
    dummies = dummy.names("Contrasts", "*") if node.has("DummyContrasts") and dummy_kind else []
    contrasts = [one for contrast in node.parts("Contrasts") for one in _contrasts(contrast)]
    if not (dummies or contrasts):
        raise node.unsupported("a node without any t or F test")
    if len({bare(one.name) for one in contrasts}) < len(contrasts):
        raise node.unsupported("a second contrast of the same name")
    transformations = list(map(_transformation, steps.parts("Instructions")))
    x = model.names("X")
    return NodeModel(node.where, x, formula, transformations, contrasts, dummies, dummy_kind or "t")


def _transformation(step: _Part) -> Transformation:
    name = str(step.get("Name")).capitalize()
    if name not in _PARAMETERS:
        raise step.unsupported(f"the transformation {step.get('Name')}")
    step.allow("Name", "Input", *_PARAMETERS[name])
    inputs = step.names("Input")
    outputs = step.names("Output", [] if name in ("Factor", "Demean", "Scale") else None)
    switches = [step.get(key, True) for key in ("Demean", "Rescale")]
    if not all(isinstance(switch, bool) for switch in switches):
        raise step.unsupported("a Demean or Rescale that is neither true nor false")
    return Transformation(name, inputs, outputs, *switches)


def _test(contrast: _Part, default: str) -> Literal["t", "F"] | None:
    test = str(contrast.get("Test", default))
    if test.casefold() not in _TESTS:
        raise contrast.unsupported(f"the Test {test}")
    return _TESTS[test.casefold()]


def _contrasts(contrast: _Part) -> list[NodeContrast]:
    """Read one entry. A t test of several rows is one test for each, and "pass" is none."""
    contrast.allow("Name", "ConditionList", "Weights", "Test")
    name = str(contrast.get("Name"))
    conditions = contrast.names("ConditionList")
    given = _listed(contrast.get("Weights"))
    rows = given if given and all(isinstance(row, list) for row in given) else [given]
    try:
        numbers = [[_weight(weight) for weight in _listed(row)] for row in rows]
        weights = np.array(numbers).reshape(len(rows), len(conditions))
    except (ValueError, ArithmeticError):
        raise InputError(
            f"{contrast.where}: the Weights of {name} must be a number or a fraction for each of "
            f"its {len(conditions)} conditions, or rows of those. Correct them."
        ) from None
    kind = _test(contrast, "F" if len(rows) > 1 else "t")
    if kind == "t" and len(rows) > 1:
        each = enumerate(weights, 1)
        return [NodeContrast(f"{name} {n}", conditions, row[None], kind) for n, row in each]
    return [NodeContrast(name, conditions, weights, kind)] if kind else []


def _weight(given: object) -> float:
    """Read a number, or text such as "1/3"."""
    numerator, is_fraction, denominator = str(given).partition("/")
    return float(numerator) / float(denominator if is_fraction else 1)
