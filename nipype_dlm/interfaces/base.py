"""What all our interfaces share: paths that survive a Node, a complete hash, and the options."""

import glob
import os
import re
from collections.abc import Callable, Iterable
from itertools import count
from pathlib import Path
from typing import Any

from nibabel.spatialimages import SpatialImage
from nipype import config
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)

from ..errors import InputError
from ..facts import Facts, merge
from ..io.images import as_list
from ..io.in_memory import portable
from ..io.masks import MASK_NAMES
from ..io.paths import expand, is_list_file, split_frame
from ..options import DEFAULTS, RULES, Options
from .hashing import digest, source_digest

_PLAIN_TRAITS = {bool: traits.Bool, int: traits.Int, float: traits.Float}


class Source(traits.TraitType):
    """Paths, objects or lists of them. Paths become absolute, because a Node runs elsewhere."""

    def __init__(self, is_path: Callable[[Any], bool] | None = None, **metadata: Any) -> None:
        self._is_path = is_path
        super().__init__(**metadata)

    def validate(self, owner: Any, name: str, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [self.validate(owner, name, item) for item in value]
        if isinstance(value, str | os.PathLike) and (not self._is_path or self._is_path(value)):
            name = os.path.expanduser(value)
            # In a pattern, the working directory's own brackets must stay plain text.
            is_pattern = re.search(r"[*?[]", name) and not os.path.exists(split_frame(name)[0])
            return os.path.normpath(
                os.path.join(glob.escape(os.getcwd()) if is_pattern else os.getcwd(), name)
            )
        return portable(value) if isinstance(value, SpatialImage) else value


def is_mask_file(value: Any) -> bool:
    return value not in MASK_NAMES


class Images(Source):
    """Images in any of the forms that we read."""

    def validate(self, owner: Any, name: str, value: Any) -> Any:
        if not isdefined(value):
            return value
        if isinstance(value, Iterable) and not isinstance(value, str | bytes | SpatialImage):
            items = _first_spellings(as_list(value))
            return [image for item in items for image in self.validate(owner, name, item)]
        # A list's paths may be relative to the working directory, too.
        if isinstance(value, str | os.PathLike) and is_list_file(os.fspath(value)):
            return self.validate(owner, name, list(expand(os.fspath(value))))
        return [super().validate(owner, name, value)]


def _first_spellings(items: list[Any]) -> list[Any]:
    """Made absolute, x and ./x would look like one name given twice, which counts twice."""
    first: dict[str, str] = {}
    kept = []
    for item in items:
        path = os.fspath(item) if isinstance(item, str | os.PathLike) else None
        if path is None or first.setdefault(os.path.abspath(path), path) == path:
            kept.append(item)
    return kept


class Labels(Source):
    """A file of an atlas's labels, or the labels themselves."""

    def validate(self, owner: Any, name: str, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else super().validate(owner, name, value)


def option(name: str) -> Any:
    """The trait of one of the options, with its default and its description."""
    rule, default = RULES[name], DEFAULTS[name]
    if rule.choices:
        return traits.Enum(default, rule.choices, usedefault=True, desc=rule.help)
    if default is None:
        return _PLAIN_TRAITS.get(rule.kind, Source)(desc=rule.help)
    return _PLAIN_TRAITS[rule.kind](default, usedefault=True, desc=rule.help)


class StepInputSpec(BaseInterfaceInputSpec):
    facts = traits.Dict(desc="what earlier steps reported, to pass on to the summary")

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Nipype's own hash misses a pair's other half, what a glob matches, and our version."""
        hash_method = hash_method or config.get("execution", "hash_method")
        hashed = [("nipype_dlm", source_digest())]
        for name, value in sorted(self.trait_get().items()):
            if isdefined(value) and not self.has_metadata(name, "nohash", True):
                files = not self.has_metadata(name, "hash_files", False) and name != "facts"
                hashed.append((name, digest(value, hash_method if files else None)))
        return hashed, digest(hashed)


class ThreadedInputSpec(StepInputSpec):
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads to use")


class StepOutputSpec(TraitedSpec):
    facts = traits.Dict(desc="counts, notes and warnings so far")


class Step(SimpleInterface):
    """An interface whose ``_step`` calls one of the functions that the Python API calls."""

    def _step(self, folder: Path) -> dict[str, Any]:
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        self._check_earlier_options()
        # Outside a Node the working directory is the user's own, so each run gets a new folder.
        folders = (Path(runtime.cwd, f"{type(self).__name__.strip('_')}_{n}") for n in count(1))
        (folder := next(path for path in folders if not path.exists())).mkdir()
        for name, value in self._step(folder).items():
            if value is not None:
                self._results[name] = _as_text(value)
        if not any(folder.iterdir()):
            folder.rmdir()
        return runtime

    def _given(self, name: str) -> Any:
        """An input, or None if it is not set."""
        value = getattr(self.inputs, name, None)
        return value if isdefined(value) else None

    @property
    def _options(self) -> Options:
        given = {name: value for name in RULES if (value := self._given(name)) is not None}
        return Options(**given, n_procs=self._given("num_threads"))

    def _facts(self, *new: Facts) -> Facts:
        return merge(self._given("facts") or {}, {"options": self._own_options()}, *new)

    def _own_options(self) -> dict[str, Any]:
        names = self.inputs.editable_traits()
        return {name: value for name, value in self._options.to_dict().items() if name in names}

    def _check_earlier_options(self) -> None:
        """A summary holds one value of each option, which must be true of every step."""
        earlier = (self._given("facts") or {}).get("options", {})
        for name, value in self._own_options().items():
            # The same file may be named in two ways.
            if RULES[name].kind is not object and earlier.get(name, value) != value:
                raise InputError(
                    f"{type(self).__name__} has {name}={value!r}, but an earlier step had "
                    f"{earlier[name]!r}. Give every step the same {name}."
                )


def _as_text(value: Any) -> Any:
    if isinstance(value, list):
        return [_as_text(item) for item in value]
    return str(value) if isinstance(value, Path) else value
