"""What a step is, and what steps hand to each other. The steps themselves are in the pipeline."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np
import pandas as pd

from .design.base import Design
from .domains.domain import Domain
from .inference.flips import FlipTally
from .inputs.request import GroupRequest, MapRequest
from .inputs.types import Widths
from .model.stat_map import StatMap
from .model.study import MaskedImages, Residuals
from .model.tested import TestedModel
from .noise.site_classes import NoiseModel
from .noise.smoothness import Smoothness
from .options import Options
from .outputs.result import Outcome
from .spelling import Spellings
from .summary import Summary, merge


@dataclass(frozen=True, eq=False)
class Products:
    """All that is known so far: of the study until it is fitted, and then of one contrast."""

    # What the user gave.
    group: GroupRequest | None = None
    fitted_map: MapRequest | None = None
    fwhm: Widths | None = None
    spellings: Spellings = field(default_factory=dict)
    #: Which share of the sign flips a job is to do; None for all.
    batch: int | None = None
    # What steps give.
    design: Design | None = None
    data: MaskedImages | None = None
    domain: Domain | None = None
    stat_map: StatMap | None = None
    effect: np.ndarray | None = None
    residuals: Residuals | None = None
    tested: TestedModel | None = None
    flip_tally: FlipTally | None = None
    noise: NoiseModel | None = None
    smoothness: Smoothness | None = None
    z_map: StatMap | None = None
    peaks: pd.DataFrame | None = None
    clusters: pd.DataFrame | None = None
    outcome: Outcome | None = None
    #: From a step, its own facts; otherwise, all of them so far.
    summary: Summary = field(default_factory=Summary)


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
    """A function whose parameters are named after the :class:`Products` that it needs."""

    function: StepFunction
    scope: Scope
    gives: tuple[str, ...]
    when: Callable[[Options], bool]

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def needs(self) -> list[str]:
        return [name for name in inspect.signature(self.function).parameters if name != "options"]

    def run(self, states: Sequence[Products], options: Options) -> list[Products]:
        """Each state with what this step gives. States with the same needs share one call."""
        calls: dict[tuple[int, ...], list[Products]] = {}
        updated = []
        for state in states:
            needed = {name: getattr(state, name) for name in self.needs}
            key = tuple(map(id, needed.values()))
            if key not in calls:
                # Heights that the user gave as z must be on the scale of the map.
                own = state.stat_map.on_own_scale(options) if state.stat_map else options
                given = self.function(**needed, options=own)
                calls[key] = given if isinstance(given, list) else [given]
            for new in calls[key]:
                changes = {name: getattr(new, name) for name in self.gives}
                updated.append(replace(state, **changes, summary=merge(state.summary, new.summary)))
        return updated


def step(
    scope: Scope, gives: Sequence[str], when: Callable[[Options], bool] = lambda _: True
) -> Callable[[StepFunction], Step]:
    """Declare a function to be a step."""
    return lambda function: Step(function, scope, tuple(gives), when)
