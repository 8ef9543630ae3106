"""What a step is, and what steps hand to each other. The steps themselves are in the pipeline."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import Enum, auto
from functools import cached_property
from types import NoneType
from typing import get_args

import numpy as np
import pandas as pd

from ..design.base import Design
from ..domains.domain import Domain
from ..doubts import refuse_doubts, with_accepted
from ..inference.null_clusters import NullClusters
from ..inference.null_tally import Tallies
from ..inputs.request import DesignRequest, ImagesRequest, MapRequest
from ..inputs.types import ImagesSource, Widths
from ..model.contrast_model import ContrastModel
from ..model.stat_map import StatMap
from ..model.study import MaskedImages, Residuals
from ..noise.noise_model import NoiseModel
from ..noise.smoothness import Smoothness
from ..options import RULES, Options
from ..outputs.result import ContrastResult
from ..spelling import TypedPaths
from ..summary import Summary, merge
from ..utils.files import PathLike


@dataclass(frozen=True, eq=False)
class Given:
    """The products that no step gives: the user's arguments, and a job's number."""

    images_request: ImagesRequest | None = None
    design_request: DesignRequest | None = None
    map_request: MapRequest | None = None
    mask: ImagesSource | None = None
    fwhm: Widths | None = None
    out_dir: PathLike | None = None
    typed_paths: TypedPaths | None = None
    #: Whether null maps will calibrate the p-values. Earlier steps then allow what they allow for.
    calibrated: bool | None = None
    #: Which share of the null maps a job is to do; None for all.
    batch: int | None = None


@dataclass(frozen=True, eq=False)
class Products(Given):
    """All that is known so far: of the study until it is fitted, and then of one contrast."""

    design: Design | None = None
    data: MaskedImages | None = None
    domain: Domain | None = None
    #: By structure, the vertices of its mesh, or 0 for CIFTI's voxels. Empty for a volume.
    mesh_sizes: Mapping[str, int] | None = None
    #: What the files declare; None if they are silent.
    in_mni: bool | None = None
    stat_map: StatMap | None = None
    #: A row for each row of the contrast's weights.
    effect: np.ndarray | None = None
    residuals: Residuals | None = None
    model: ContrastModel | None = None
    flip_tally: Tallies | None = None
    null_clusters: NullClusters | None = None
    noise: NoiseModel | None = None
    smoothness: Smoothness | None = None
    z_map: StatMap | None = None
    peaks: pd.DataFrame | None = None
    clusters: pd.DataFrame | None = None
    subject_values: pd.DataFrame | None = None
    result: ContrastResult | None = None
    #: From a step, its own part of the record; otherwise, all of it so far.
    summary: Summary = field(default_factory=Summary)


_PRODUCT_NAMES = [product.name for product in fields(Products)]
GIVEN_NAMES = [product.name for product in fields(Given)]


class Scope(Enum):
    """How often a step runs."""

    #: Once. If it returns a list, that has an item for each contrast.
    STUDY = auto()
    #: Once for all the contrasts that share their residuals.
    MODEL = auto()
    CONTRAST = auto()
    #: For each contrast, in ``flip_jobs`` jobs that each do a share of the work.
    BATCH = auto()
    #: For each contrast, but in one place, because their files go together.
    GATHER = auto()


StepFunction = Callable[..., Products | list[Products]]


@dataclass(frozen=True, eq=False)
class Step:
    """A function whose parameters are named after the :class:`Products` that it needs.

    It gets and gives only what it declares, in one process as between nodes.
    """

    function: StepFunction
    scope: Scope
    #: Products, and "summary" if it adds to that.
    gives: tuple[str, ...]
    #: The options that it reads.
    uses: tuple[str, ...]
    when: Callable[[Options], bool]
    #: Whether the next step may find further doubts, so that a run can refuse them all at once.
    passes_doubts_on: bool = False

    def __post_init__(self) -> None:
        unknown = {*self.needs, *self.gives} - set(_PRODUCT_NAMES) | set(self.uses) - set(RULES)
        if unknown:
            raise TypeError(f"The step {self.name} names {sorted(unknown)}: no product or option.")

    @property
    def name(self) -> str:
        return self.function.__name__

    @cached_property
    def needs(self) -> list[str]:
        return [name for name in inspect.signature(self.function).parameters if name != "options"]

    @cached_property
    def requires(self) -> list[str]:
        """The needs whose type does not allow None."""
        parameters = inspect.signature(self.function).parameters
        return [
            name for name in self.needs if NoneType not in get_args(parameters[name].annotation)
        ]

    def run(self, states: Sequence[Products], options: Options) -> list[Products]:
        """Add what this step gives to each state. States with the same needs share one call."""
        calls: dict[tuple[int, ...], list[Products]] = {}
        updated = []
        for state in states:
            key = tuple(id(getattr(state, name)) for name in self.needs)
            if key not in calls:
                calls[key] = self._call(state, options)
            for given in calls[key]:
                changes = {name: getattr(given, name) for name in self.gives}
                summary = merge(state.summary, given.summary)
                changes["summary"] = with_accepted(summary, options.accept)
                updated.append(replace(state, **changes))
        return updated

    def _call(self, state: Products, options: Options) -> list[Products]:
        arguments = {name: getattr(state, name) for name in self.needs}
        if absent := [name for name in self.requires if arguments[name] is None]:
            raise TypeError(f"The step {self.name} needs {absent}, which no earlier step gave.")
        if self.uses:
            # Heights that the user gave as z must be on the scale of the map.
            scaled = state.stat_map.on_own_scale(options) if state.stat_map else options
            arguments["options"] = scaled.limited_to(self.uses)
        returned = self.function(**arguments)
        outputs = returned if isinstance(returned, list) else [returned]
        for given in outputs:
            names = {name for name in _PRODUCT_NAMES if getattr(given, name) is not None}
            if undeclared := names - {*self.gives, *([] if given.summary else ["summary"])}:
                raise TypeError(f"The step {self.name} must list {sorted(undeclared)} in `gives`.")
        return outputs


def step(
    scope: Scope,
    gives: Sequence[str],
    uses: Sequence[str] = (),
    when: Callable[[Options], bool] = lambda _: True,
    passes_doubts_on: bool = False,
) -> Callable[[StepFunction], Step]:
    """Declare a function to be a step."""
    return lambda function: Step(function, scope, tuple(gives), tuple(uses), when, passes_doubts_on)


def refuse_doubts_of(states: Sequence[Products]) -> None:
    """Refuse the doubts that the steps so far have raised, and the user has not accepted."""
    design = states[0].design
    refuse_doubts(*(design.summaries if design else []), *(state.summary for state in states))


def in_order(*steps: Step) -> tuple[Step, ...]:
    """List all the steps, and refuse a product that none gives in time, or that none uses."""
    for place, current in enumerate(steps):
        given = {*GIVEN_NAMES, *(name for earlier in steps[:place] for name in earlier.gives)}
        if absent := set(current.needs) - given:
            raise TypeError(f"No step before {current.name} gives {sorted(absent)}.")
        needed = {name for later in steps[place + 1 :] for name in later.needs}
        if needed and (unused := set(current.gives) - needed):
            raise TypeError(f"No step after {current.name} needs {sorted(unused)}.")
    return steps
