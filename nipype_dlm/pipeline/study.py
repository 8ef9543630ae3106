"""A study: several analyses in one run, each of its own images, with one correction over all."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ..design.base import Design
from ..design.contrasts import check_count, file_label
from ..design.node_terms import INTERCEPT
from ..errors import InputError, listing
from ..inference.across_contrasts import NullMaxima, RunNull, add_run_fwe, join_contrasts
from ..inputs.bids_masks import find_mask
from ..inputs.bids_study import BidsStudy, Part
from ..inputs.images import inputs_remembered
from ..inputs.software.bids import selection
from ..inputs.software.stats_model import DatasetNode, read_stats_model
from ..options import Options
from ..outputs.result import ContrastResult, analysis_name, file_stem
from ..summary import Summary, merge
from ..utils.files import as_path, path_of
from .arguments import Arguments, as_several, start_group, without_generators
from .steps import check_first, results_of, run_steps, steps_for

# These have chosen the maps by the time that an analysis starts.
_CHOOSING = ("task", "space", "input_contrast", "select")


@dataclass(frozen=True, eq=False)
class PlannedAnalysis:
    """What one analysis is given. Its ``entities`` name it, and its files."""

    entities: dict[str, str]
    arguments: Arguments = field(default_factory=dict)
    #: Why it cannot be done, if that is known already.
    refusal: str | None = None


class Outcome(NamedTuple):
    """What the rest of the study must know of one analysis."""

    name: str
    #: By contrast, as its files start.
    null_maxima: dict[str, NullMaxima]
    refusal: str | None


class StudyNull(NamedTuple):
    """What the analyses give together."""

    run_null: RunNull
    #: By its name, why an analysis was refused.
    refusals: dict[str, str]
    names: list[str]

    @property
    def refusal(self) -> InputError:
        """The error that gives those causes."""
        return _refusal_of(self.refusals, len(self.names) - len(self.refusals))


def has_several_inputs(arguments: Arguments) -> bool:
    """Tell whether the arguments of one group analysis name a list of first-level contrasts."""
    return isinstance(arguments.get("input_contrast"), list | tuple)


def plan_input_contrasts(arguments: Arguments) -> list[PlannedAnalysis]:
    """Plan the same group analysis for each of some first-level contrasts."""
    given = without_generators(arguments)
    if given.get("images") is None:
        raise InputError("With several input contrasts, give the folder now, not by a connection.")
    planned = []
    for name in dict.fromkeys(as_several(given["input_contrast"])):
        request = start_group(given | {"input_contrast": name}).products.images_request
        assert request is not None
        try:
            own = given | dict.fromkeys(_CHOOSING) | {"images": request.found}
            planned.append(PlannedAnalysis({"contrast": name}, own))
        except InputError as error:
            planned.append(PlannedAnalysis({"contrast": name}, refusal=str(error)))
    return _checked(planned)


def plan_bids_study(arguments: Arguments) -> list[PlannedAnalysis]:
    """Plan the Dataset nodes of a model or, without one, a test of each first-level contrast."""
    given = without_generators(arguments)
    get = given.get
    options = Options.among(given)
    nodes = [DatasetNode()]
    if get("model") is not None:
        if get("formula") is not None or get("contrast") is not None:
            raise InputError("The model says what to test. Leave out --formula and --contrast.")
        nodes = read_stats_model(path_of(as_path(given["model"])), as_several(get("node")))
    elif get("node"):
        raise InputError("--node picks a node of a model. Give --model too.")
    contrasts: Sequence[str | None] = as_several(get("input_contrast")) or (None,)
    study = BidsStudy.open(
        path_of(as_path(given["bids_dir"])),
        list(dict.fromkeys(map(path_of, as_several(given["derivatives"])))),
        path_of(get("design")) or get("design"),
        [selection(get("task"), get("space"), one, get("select")) for one in contrasts],
        as_several(get("participant_label")),
    )
    planned = []
    for node in nodes:
        try:
            parts = list(study.parts(node, prefer_surfaces=options.mesh is not None))
            planned += [_plan_part(study, part, node, given) for part in parts]
        except InputError as error:
            planned.append(PlannedAnalysis({"node": node.name or ""}, refusal=str(error)))
    return _checked(planned)


def _plan_part(
    study: BidsStudy, part: Part, node: DatasetNode, given: Arguments
) -> PlannedAnalysis:
    own = {**given, **dict.fromkeys(_CHOOSING)}
    has_own_model = own.get("formula") is not None or own.get("contrast") is not None
    own["design"] = part.participants if has_own_model else study.design(part, node)
    try:
        own["images"] = study.images(part)
        if node.mask and own.get("mask") is None:
            own["mask"] = find_mask([study.bids_dir, *study.derivatives], part, node)
    except InputError as error:
        return PlannedAnalysis(part.entities, refusal=str(error))
    return PlannedAnalysis(part.entities, own)


def _checked(planned: list[PlannedAnalysis]) -> list[PlannedAnalysis]:
    check_count(planned)
    names = [analysis_name(one.entities) for one in planned]
    if all(one.refusal for one in planned):
        raise _refusal_of(
            {name: str(one.refusal) for name, one in zip(names, planned, strict=True)}
        )
    if shared := [name for name, count in Counter(map(str.casefold, names)).items() if count > 1]:
        raise InputError(
            f"Several analyses would be saved as {listing(shared)}. Rename those nodes, groups "
            "or contrasts."
        )
    return planned


@inputs_remembered()
def run_analysis(planned: PlannedAnalysis) -> tuple[list[ContrastResult], Outcome]:
    """Do one analysis, but for the correction over all. Its refusal is returned, not raised."""
    name = analysis_name(planned.entities)
    if planned.refusal:
        return [], Outcome(name, {}, planned.refusal)
    try:
        start, options = start_group({**planned.arguments, "out_dir": None})
        check_first(start, options)
        first, *rest = (step for step in steps_for(start) if step.name != "join_contrasts")
        (designed,) = run_steps([first], start, options)
        assert designed.design is not None
        design = _labelled(designed.design, planned.entities.get("contrast"))
        summary = merge(designed.summary, {"analysis": {"entities": planned.entities}})
        states = run_steps(rest, replace(designed, design=design, summary=summary), options)
    except InputError as error:
        return [], Outcome(name, {}, str(error))
    maxima = {file_stem(state.summary): state.null_maxima or NullMaxima() for state in states}
    return results_of(states, options), Outcome(name, maxima, None)


def _labelled(design: Design, incoming: str | None) -> Design:
    """Put the first-level contrast's name before each label, or in place of the mean's."""
    if incoming is None:
        return design
    contrasts = []
    for contrast in design.contrasts:
        own = "" if contrast.label.casefold() == INTERCEPT else contrast.label
        label = file_label(incoming) + own[:1].upper() + own[1:]
        contrasts.append(replace(contrast, label=label or contrast.label))
    return replace(design, contrasts=contrasts)


def join_analyses(outcomes: Sequence[Outcome], alpha: float) -> StudyNull:
    """Join the null maps of all the analyses that were done. There must be one."""
    refusals = {}
    maxima: dict[str, NullMaxima] = {}
    for one in outcomes:
        own = {stem.casefold(): null for stem, null in one.null_maxima.items()}
        if shared := own.keys() & maxima.keys():
            refusals[one.name] = (
                f"Another analysis has the files {min(shared)}*. Rename a contrast."
            )
        elif one.refusal:
            refusals[one.name] = one.refusal
        else:
            maxima |= own
    if len(refusals) == len(outcomes):
        raise _refusal_of(refusals)
    return StudyNull(
        join_contrasts([*maxima.values()], alpha), refusals, [one.name for one in outcomes]
    )


def in_study(
    results: list[ContrastResult], study: StudyNull, command: str | None
) -> list[ContrastResult]:
    """Add p_fwe_run to some results, and their place in the study."""
    finished = []
    for result in (result for result in results if result.analysis not in study.refusals):
        peaks, of_run = add_run_fwe(result.peaks, study.run_null)
        number = study.names.index(result.analysis) + 1
        place: Summary = {"analysis": {"number": number, "refused": list(study.refusals)}}
        summary = merge(result.summary, of_run, place, {"command": command})
        finished.append(replace(result, peaks=peaks, summary=summary))
    return finished


def _refusal_of(refusals: Mapping[str, str], n_done: int = 0) -> InputError:
    """Make one error of several analyses' refusals. A cause that they share is given once."""
    names_by_cause: dict[str, list[str]] = {}
    for name, cause in refusals.items():
        names_by_cause.setdefault(cause, []).append(name)
    if not n_done and len(names_by_cause) == 1:
        return InputError(*names_by_cause)
    kept = " The others' results are complete, and p_fwe_run covers only those." if n_done else ""
    lines = [f"- {listing(names)}: {cause}" for cause, names in names_by_cause.items()]
    start = f"Of {len(refusals) + n_done} analyses, {len(refusals)} could not be done.{kept}"
    return InputError("\n".join([start, *lines]))
