"""What all our interfaces share: a complete hash, a folder of their own, and running a step."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import ClassVar

from nipype import config
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    Bunch,
    File,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)

from ..errors import InputError
from ..inputs.request import ImagesRequest
from ..options import RULES, Options
from ..pipeline.step import Products, Step, refuse_doubts_of
from ..summary import OptionValue, Summary, merge
from .hashing import digest, digest_of_images, source_digest
from .packing import packed, unpacked
from .products import Inputs, NodeInputs, load_inputs, load_states, save_states
from .traits import Images, Source, is_df_file, is_mask_file, mesh_trait, option

Outputs = dict[str, object]
# A MapNode drops the hash_files=False of the traits that it iterates over.
_SUMMARIES = ("facts", "contrast_facts")


@contextmanager
def without_telemetry() -> Iterator[None]:
    """Keep Nipype from calling its telemetry host, as it does when an interface is made."""
    before = config.get("execution", "check_version")
    config.set("execution", "check_version", "false")
    try:
        yield
    finally:
        config.set("execution", "check_version", before)


class StepInputSpec(BaseInterfaceInputSpec):
    facts = traits.Dict(
        hash_files=False, desc="what earlier steps reported, to pass on to the summary"
    )
    accept = option("accept")

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[tuple[str, str]], str]:
        """Hash also what Nipype misses: a pair's other half, a glob's matches, and our version."""
        hash_method = hash_method or config.get("execution", "hash_method")
        hashed = [("nipype_dlm", source_digest())]
        given = {}
        for name, value in sorted(self.trait_get().items()):
            if isdefined(value) and not self.has_metadata(name, "nohash", True):
                given[name] = value
        for name, value in given.items():
            is_text = name in _SUMMARIES or self.has_metadata(name, "hash_files", False)
            if self.has_metadata(name, "are_subjects", True):
                request = ImagesRequest.among({**given, "images": value})
                hashed.append((name, digest_of_images(request, hash_method)))
            else:
                hashed.append((name, digest(value, None if is_text else hash_method)))
        return hashed, digest(hashed)


class ThreadedInputSpec(StepInputSpec):
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads to use")


class StepOutputSpec(TraitedSpec):
    facts = traits.Dict(desc="counts, notes and warnings so far")


class FolderInterface(SimpleInterface):
    """An interface that writes into a new folder, and so overwrites nothing."""

    #: Set where only our own nodes read its facts.
    packs_facts = False

    @without_telemetry()
    def __init__(self, *positional: object, **inputs: object) -> None:
        super().__init__(*positional, **inputs)

    def work(self, inputs: Inputs, folder: Path) -> Outputs:
        """Return the outputs by name. Of a product's two traits, it may declare only one."""
        raise NotImplementedError

    def _run_interface(self, runtime: Bunch) -> Bunch:
        # Outside a Node the working directory is the user's own.
        folders = (Path(runtime.cwd, f"{type(self).__name__.strip('_')}_{n}") for n in count(1))
        folder = next(path for path in folders if not path.exists())
        folder.mkdir()
        inputs = {
            name: value for name, value in self.inputs.trait_get().items() if isdefined(value)
        }
        inputs |= {name: unpacked(inputs[name]) for name in _SUMMARIES if name in inputs}
        declared = self.output_spec().editable_traits()
        try:
            outputs = self.work(inputs, folder)
        finally:
            if not any(folder.iterdir()):
                folder.rmdir()
        for name, value in outputs.items():
            if name in declared and value is not None:
                is_packed = self.packs_facts and name in _SUMMARIES
                self._results[name] = packed(value) if is_packed else _as_text(value)
        return runtime


class StepInterface(FolderInterface):
    """Loads what one of the pipeline's steps needs, runs it, and saves what it gives."""

    step: ClassVar[Step]
    #: Options that it can do without. Unset, they say nothing against another step's value.
    optional_extras: ClassVar[tuple[str, ...]] = ()
    #: Set where a later node of ours refuses its doubts, together with its own.
    passes_doubts_on = False

    def load(self, by_contrast: list[NodeInputs]) -> list[Products]:
        """Load what the step needs, for each contrast."""
        return load_states(by_contrast)

    def other_outputs(self, states: list[Products], folder: Path) -> Outputs:
        """Return any outputs besides the files of the step's products."""
        return {}

    def work(self, inputs: Inputs, folder: Path) -> Outputs:
        options = Options.among({**inputs, "n_procs": inputs.get("num_threads")})
        unset = {name for name in self.optional_extras if name not in inputs}
        names = set(self.inputs.editable_traits()) - unset
        used = {name: value for name, value in options.to_dict().items() if name in names}
        for earlier in [inputs.get("facts", {}), *inputs.get("contrast_facts", [])]:
            self._check_same_options(earlier, used)
        states = self.load(load_inputs(self.step, inputs, options, type(self).__name__))
        states = [
            replace(state, summary=merge(state.summary, {"options": used})) for state in states
        ]
        states = self.step.run(states, options)
        if not self.passes_doubts_on:
            refuse_doubts_of(states)
        return save_states(self.step, states, folder) | self.other_outputs(states, folder)

    def _check_same_options(self, earlier: Summary, used: dict[str, OptionValue]) -> None:
        """Refuse a second value of an option: a summary holds one, which must be true of all."""
        recorded = earlier.get("options", {})
        for name, value in used.items():
            # The same file may be named in two ways.
            if RULES[name].kind is not object and recorded.get(name, value) != value:
                raise InputError(
                    f"{type(self).__name__} has {name}={value!r}, but an earlier step had "
                    f"{recorded[name]!r}. Give every step the same {name}."
                )


def _as_text(value: object) -> object:
    if isinstance(value, list):
        return [_as_text(item) for item in value]
    return str(value) if isinstance(value, Path) else value


class StatisticInputSpec(StepInputSpec):
    stat_file = Source(mandatory=True, desc="an unthresholded t, F or z map")
    df = Source(
        is_df_file, desc="N for t, [P, N] for F, or FSL's dof or tdof; else from the header"
    )
    stat = traits.Enum("t", "F", "z", "sig", desc="the kind of statistic, if nothing else says so")
    mesh = mesh_trait()


class MapInputSpec(StatisticInputSpec):
    mask_file = Source(
        is_mask_file, desc="the mask; by default, the voxels where the map is finite and not 0"
    )


class SearchInputSpec(MapInputSpec):
    connectivity = option("connectivity")
    boundary = option("boundary")
    two_sided = option("two_sided")
    height_threshold = option("height_threshold")


class PeaksInputSpec(SearchInputSpec):
    peaks_file = Source(mandatory=True, desc="the table of peaks from the step before")


class LawInputSpec(PeaksInputSpec):
    covariance_file = Source(mandatory=True, desc="the covariance from EstimateCovariance")
    seed = option("seed")
    rtol = option("rtol")


class MethodInputSpec(LawInputSpec):
    method = option("method")
    kappa = option("kappa")


class FittedModelInputSpec(MapInputSpec, ThreadedInputSpec):
    model_file = Source(mandatory=True, desc="the contrast's model, from FitModel")
    effect_file = Source(mandatory=True, desc="the contrast's effect map, from FitModel")
    residuals = Images(mandatory=True, desc="the contrast's residuals, from FitModel")
    connectivity = option("connectivity")
    seed = option("seed")


class FlippingInputSpec(FittedModelInputSpec):
    two_sided = option("two_sided")
    alpha = option("alpha")


class TableOutputSpec(StepOutputSpec):
    peaks_file = File(exists=True, desc="the table of peaks, as TSV")
