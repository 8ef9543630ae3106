"""What all our interfaces share: a complete hash, a folder of their own, and running a step."""

import logging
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
    SimpleInterface,
    isdefined,
)

from ..errors import InputError, unmarked
from ..inputs.request import ImagesRequest
from ..options import OPTIONS, Options
from ..pipeline.step import Products, Step, refuse_doubts_of
from ..pipeline.steps import steps_named
from ..summary import Summary, merge
from .extras import EXTRAS
from .hashing import digest, digest_of_images, source_digest
from .packing import packed, unpacked
from .products import Inputs, NodeInputs, load_inputs, load_states, save_states
from .traits import option, shared

Outputs = dict[str, object]
LOGGER = logging.getLogger("nipype.interface")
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
    facts = shared("facts")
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

    #: That of its step in ``pipeline/steps.py``.
    step_name: ClassVar[str]
    #: Set in our own workflows. There, later nodes refuse doubts and log warnings, all at once.
    is_wired = False

    @property
    def step(self) -> Step:
        return steps_named(self.step_name)[0]

    def load(self, by_contrast: list[NodeInputs]) -> list[Products]:
        """Load what the step needs, for each contrast."""
        return load_states(by_contrast)

    def work(self, inputs: Inputs, folder: Path) -> Outputs:
        options = Options.among({**inputs, "n_procs": inputs.get("num_threads")})
        earlier = [inputs.get("facts", {}), *inputs.get("contrast_facts", [])]
        for facts in earlier:
            self._check_same_options(facts, options, inputs)
        used = {name: value for name, value in options.to_dict().items() if name in inputs}
        states = self.load(load_inputs(self.step, inputs, options, type(self).__name__))
        states = [
            replace(state, summary=merge(state.summary, {"options": used})) for state in states
        ]
        states = self.step.run(states, options)
        if not (self.is_wired and self.step.passes_doubts_on):
            refuse_doubts_of(states)
        if not self.is_wired:
            self._log_new_warnings(states, merge(*earlier))
        extras = [extra for extra in EXTRAS if self.step_name in extra.step_names]
        outputs = save_states(self.step, states, folder)
        return outputs | {extra.name: extra.read(states, folder) for extra in extras}

    def _check_same_options(self, earlier: Summary, options: Options, inputs: Inputs) -> None:
        """Refuse a second value of an option: a summary holds one, which must be true of all."""
        recorded = earlier.get("options", {})
        for name, value in options.to_dict().items():
            matters = name in inputs or (name in self.step.uses and name != "method")
            # The same file may be named in two ways.
            if matters and OPTIONS[name].kind is not object and recorded.get(name, value) != value:
                raise InputError(
                    f"{type(self).__name__} has {name}={value!r}, but an earlier step had "
                    f"{recorded[name]!r}. Give every step the same {name}."
                )

    def _log_new_warnings(self, states: list[Products], earlier: Summary) -> None:
        summaries = [state.summary for state in states]
        # A design keeps its own, until FitModel puts them in the facts.
        if self.step.gives == ("design",) and states[0].design:
            summaries += states[0].design.summaries
        for message in merge(*summaries).get("warnings", []):
            if message not in earlier.get("warnings", []):
                LOGGER.warning("%s", unmarked(message))


def _as_text(value: object) -> object:
    if isinstance(value, list):
        return [_as_text(item) for item in value]
    return str(value) if isinstance(value, Path) else value
