"""The kinds of trait that our interfaces have: paths that survive a Node, and the options."""

import glob
import os
import re
from collections.abc import Callable, Iterable

from nibabel.filebasedimages import FileBasedImage
from nibabel.spatialimages import SpatialImage
from nipype.interfaces.base import isdefined, traits

from ..design.table import is_number
from ..inputs.atlases import is_bare_word, is_file
from ..inputs.images import as_list
from ..inputs.masks import MASK_NAMES
from ..inputs.meshes import BUNDLED
from ..inputs.paths import Listed, expand, is_list_file
from ..inputs.volumes import portable
from ..options import DEFAULTS, ESTIMATORS, RULES
from ..utils.atlas_names import named_atlas
from ..utils.filenames import split_frame

# Another spelling of the root folder.
_RESPELLED = f"{os.sep}.{os.sep}"
_PLAIN_TRAITS = {bool: traits.Bool, int: traits.Int, float: traits.Float}


class Source(traits.TraitType):
    """Paths, objects or lists of them. Paths become absolute, because a Node runs elsewhere."""

    def __init__(self, is_path: Callable[[str], bool] | None = None, **metadata: object) -> None:
        self._is_path = is_path
        super().__init__(**metadata)

    def validate(self, owner: object, name: str, value: object) -> object:
        if isinstance(value, list | tuple):
            return [self.validate(owner, name, item) for item in value]
        if isinstance(value, os.PathLike):
            return _absolute(os.fspath(value))
        if isinstance(value, str) and (self._is_path is None or self._is_path(value)):
            return _absolute(value)
        return portable(value) if isinstance(value, SpatialImage) else value


class Images(Source):
    """Images in any of the forms that we read, as a list."""

    def validate(self, owner: object, name: str, value: object) -> object:
        return self._flattened(owner, name, value) if isdefined(value) else value

    def _flattened(self, owner: object, name: str, value: object) -> list[object]:
        # A list's paths may be relative to the working directory, too.
        if isinstance(value, str | os.PathLike) and is_list_file(os.fspath(value)):
            return list(map(Listed, self._flattened(owner, name, list(expand(os.fspath(value))))))
        if isinstance(value, Listed):
            return [value]
        if not isinstance(value, Iterable) or isinstance(value, str | bytes | FileBasedImage):
            return [super().validate(owner, name, value)]
        items = _keep_spellings_apart(as_list(value))
        return [image for item in items for image in self._flattened(owner, name, item)]


class Labels(Source):
    """An atlas's labels, their file, or a file for each hemisphere."""

    def validate(self, owner: object, name: str, value: object) -> object:
        are_names = isinstance(value, list | tuple) and not all(map(is_file, value))
        return value if are_names else super().validate(owner, name, value)


def is_mask_file(text: str) -> bool:
    return text not in MASK_NAMES


def mesh_trait() -> Source:
    return Source(_is_mesh_file, desc=RULES["mesh"].help)


def _is_mesh_file(text: str) -> bool:
    return text != BUNDLED


def is_atlas_file(text: str) -> bool:
    # A bare word that names no file is a misspelt name, and gets the list of names.
    return not named_atlas(text) and not is_bare_word(text)


def is_covariance_file(text: str) -> bool:
    return text not in ESTIMATORS


def is_df_file(text: str) -> bool:
    return not is_number(text)


def option(name: str) -> traits.TraitType:
    """Return the trait of one of the options, with its default and its description."""
    rule = RULES[name]
    default = DEFAULTS[name]
    if rule.kind is tuple:
        return traits.Union(traits.Str, traits.List(traits.Str), traits.Tuple, desc=rule.help)
    if rule.choices:
        return traits.Enum(default, rule.choices, usedefault=True, desc=rule.help)
    if default is None:
        return _PLAIN_TRAITS.get(rule.kind, Source)(desc=rule.help)
    return _PLAIN_TRAITS[rule.kind](default, usedefault=True, desc=rule.help)


def optional_method() -> traits.TraitType:
    """Return the method's trait, for a step that only needs to know whether it is flips."""
    return traits.Enum(*RULES["method"].choices, desc=RULES["method"].help)


def calibrated_trait() -> traits.TraitType:
    """Return the trait by which an early step learns that null maps will follow."""
    return traits.Bool(desc="whether CalibratedPValues will give the p-values")


def _absolute(path: str) -> str:
    if path.startswith(_RESPELLED):
        return path
    path = os.path.expanduser(path)
    # In a pattern, the working directory's own brackets must stay plain text.
    is_pattern = re.search(r"[*?[]", path) and not os.path.exists(split_frame(path)[0])
    here = glob.escape(os.getcwd()) if is_pattern else os.getcwd()
    return os.path.normpath(os.path.join(here, path))


def _keep_spellings_apart(items: Iterable[object]) -> list[object]:
    """Make paths absolute so that x and ./x stay two names: one name given twice counts twice."""
    spellings_by_folder: dict[str, list[str]] = {}
    kept = []
    for item in items:
        if isinstance(item, str | os.PathLike):
            folder = os.path.dirname(item)
            spellings = spellings_by_folder.setdefault(os.path.abspath(folder), [])
            if folder not in spellings:
                spellings.append(folder)
            if number := spellings.index(folder):
                item = f"{os.sep}." * number + _absolute(os.fspath(item))
        kept.append(item)
    return kept
