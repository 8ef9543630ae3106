"""The study's simulations by name, and the workflow with a node for each."""

import json
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import cast

from nipype import JoinNode, Node
from nipype.interfaces.base import File, TraitedSpec, traits

from ..errors import InputError, listing
from ..interfaces import PublishResults
from ..interfaces.base import FolderInterface, Outputs, StepInputSpec, without_telemetry
from ..interfaces.products import Inputs
from ..interfaces.traits import option
from ..utils.files import PathLike, read_json, replace_text
from ..utils.threads import serial_blas
from ..workflows.checked import CheckedWorkflow
from ..workflows.nodes import OwnNode
from .cohorts import family_wise, null_peaks, planted_effects
from .fields import LIN_TABLES, estimated_covariance, known_covariance, periodic_maxima
from .markdown import markdown
from .measurements import Correlations, Record, Settings

PARTS = (
    "table1",
    "gaussian",
    "partial",
    "t",
    "mixture",
    "estimated",
    "maxima",
    "null",
    "fwe",
    "planted",
)
_ROUGH_TO_SMOOTH = (0.01, 0.5, 0.99)
_ELLIPTICAL = ((0.01, 0.5), (0.5, 0.99))
_SUBJECTS = (8, 16, 30, 80)
# What the quick study puts in place of each case's own sizes.
_QUICK = {"n_peaks": 5000, "n_fields": 300, "n_studies": 3, "sizes": (20,)}
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Case:
    """One simulation: a function, and the settings to call it with."""

    part: str
    title: str
    study: Callable[..., Record]
    settings: Settings

    @property
    def name(self) -> str:
        return "-".join([self.part, *self.title.replace(",", "").split()])

    def run(self, quick: bool, seed: int) -> Record:
        """Each case has a seed of its own, whichever others are run."""
        settings = self.settings
        if quick:
            smaller = {key: _QUICK.get(key, value) for key, value in settings.items()}
            settings = cast(Settings, smaller)
        own_seed = zlib.crc32(self.name.encode()) + seed
        with serial_blas():
            measured = self.study(**settings, seed=own_seed)
        return {"part": self.part, "title": self.title, "settings": settings, **measured}


def all_cases(quick: bool) -> dict[str, Case]:
    """The quick study keeps the first case of each part, at a small size."""
    cases = [*_known_cases(), *_estimated_cases(), *_maxima_cases(), *_cohort_cases()]
    if quick:
        cases = [next(case for case in cases if case.part == part) for part in PARTS]
    return {case.name: case for case in cases}


def _known(part: str, title: str, rho: Correlations, n_peaks: int, df: int | None = None) -> Case:
    neighborhood = "partial" if part == "partial" else "full"
    settings = Settings(rho=rho, df=df, neighborhood=neighborhood, n_peaks=n_peaks)
    return Case(part, title, known_covariance, settings)


def _known_cases() -> Iterator[Case]:
    for rho in LIN_TABLES:
        yield _known("table1", f"rho {rho}", [[rho] * 2], 8_000_000)
    for ndim, rho in product((2, 3), _ROUGH_TO_SMOOTH):
        title = f"{ndim}D, rho {rho}"
        # A very smooth volume has one peak in 10,000 voxels.
        n_peaks = 50_000 if (ndim, rho) == (3, 0.99) else 400_000
        yield _known("gaussian", title, [[rho] * ndim], n_peaks)
        yield _known("partial", title, [[rho] * ndim], n_peaks)
        for df in (20, 50, 200):
            yield _known("t", f"{title}, {df} df", [[rho] * ndim], n_peaks, df)
    for first, second in _ELLIPTICAL:
        # The sum of two fields that are smooth along different axes is not separable.
        crossed = [[first, second], [second, first]]
        yield _known("mixture", f"rho {first} and {second}", crossed, 400_000)


def _estimated(title: str, rho: list[float], n_peaks: int) -> Case:
    settings = Settings(rho=[rho], sizes=(20, 50, 100, 200), n_peaks=n_peaks, n_studies=40)
    return Case("estimated", title, estimated_covariance, settings)


def _estimated_cases() -> Iterator[Case]:
    for ndim, rho in product((2, 3), (0.01, 0.5, 0.9, 0.93, 0.95, 0.99)):
        n_peaks = 150_000 if (ndim, rho) == (3, 0.99) else 400_000
        yield _estimated(f"{ndim}D, rho {rho}", [rho] * ndim, n_peaks)
    for first, second in _ELLIPTICAL:
        yield _estimated(f"2D, rho {first} by {second}", [first, second], 400_000)


def _maxima_cases() -> Iterator[Case]:
    for df, fwhm in product((None, 10, 20), (0, 1, 2, 3, 4, 6, 8, 10)):
        field = f"t with {df} df" if df else "Gaussian"
        settings = Settings(fwhm=fwhm, df=df, n_fields=10_000)
        yield Case("maxima", f"{field}, FWHM {fwhm}", periodic_maxima, settings)


def _cohort_cases() -> Iterator[Case]:
    for n in _SUBJECTS:
        title = f"{n} subjects"
        yield Case("null", title, null_peaks, Settings(n_subjects=n, n_studies=100))
        yield Case("planted", title, planted_effects, Settings(n_subjects=n, n_studies=300))
    for n in (11, 31):
        yield Case("fwe", f"{n - 1} df", family_wise, Settings(n_subjects=n, n_studies=2000))


class _SimulateInputSpec(StepInputSpec):
    case = traits.Str(mandatory=True, desc="the name of the simulation")
    quick = traits.Bool(False, usedefault=True, desc="run it at a small size")
    seed = option("seed")


class _SimulateOutputSpec(TraitedSpec):
    record_file = File(exists=True, desc="its settings and results, as JSON")


class _Simulate(FolderInterface):
    input_spec = _SimulateInputSpec
    output_spec = _SimulateOutputSpec

    def work(self, inputs: Inputs, folder: Path) -> Outputs:
        case = all_cases(quick=False)[inputs["case"]]
        record = case.run(inputs["quick"], inputs["seed"])
        return {"record_file": replace_text(folder / "record.json", json.dumps(record))}


class _SummariseInputSpec(StepInputSpec):
    record_files = traits.List(File(exists=True), mandatory=True, desc="every simulation's record")


class _SummariseOutputSpec(TraitedSpec):
    out_files = traits.List(File(exists=True), desc="the tables, the figures and all the records")


class _Summarise(FolderInterface):
    input_spec = _SummariseInputSpec
    output_spec = _SummariseOutputSpec

    def work(self, inputs: Inputs, folder: Path) -> Outputs:
        # Here, so that the nodes that simulate do not load matplotlib.
        from .figures import draw_all

        records = [cast(Record, read_json(file)) for file in inputs["record_files"]]
        content = json.dumps({"format_version": FORMAT_VERSION, "records": records})
        tables = replace_text(folder / "validation.md", markdown(records))
        numbers = replace_text(folder / "validation.json", content)
        return {"out_files": [tables, numbers, *draw_all(records, folder)]}


@without_telemetry()
def init_validation_wf(
    out_dir: PathLike,
    *,
    parts: Sequence[str] | None = None,
    quick: bool = False,
    seed: int = 0,
    name: str = "validation_wf",
) -> CheckedWorkflow:
    """Build the validation study.

    Parameters
    ----------
    out_dir
        Where validation.md, validation.json and the figures go.
    parts
        Which parts to run; by default, all.
    quick
        One small case of each part: a test of the machinery, not of the p-values.
    seed
        Added to each simulation's own seed.
    name
        The workflow's name.

    Returns
    -------
    nipype.Workflow
        With a node for each simulation, ready to run.

    Raises
    ------
    InputError
        If ``parts`` names one that the study does not have.
    """
    unknown = set(parts or ()) - set(PARTS)
    if unknown:
        choices = ", ".join(PARTS)
        raise InputError(f"The study has no part {listing(unknown)}. Choose from {choices}.")
    names = [key for key, case in all_cases(quick).items() if case.part in (parts or PARTS)]
    simulation = _Simulate(quick=quick, seed=seed)
    simulate = Node(simulation, "simulate", iterables=("case", names), mem_gb=1.5, n_procs=1)
    summarise = JoinNode(_Summarise(), "summarise", "simulate", "record_files", mem_gb=1, n_procs=1)
    publish = OwnNode(PublishResults(out_dir=out_dir), "publish", mem_gb=1, n_procs=1)
    workflow = CheckedWorkflow(name=name)
    workflow.connect(simulate, "record_file", summarise, "record_files")
    workflow.connect(summarise, "out_files", publish, "in_files")
    return workflow
