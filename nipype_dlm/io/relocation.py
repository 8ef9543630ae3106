"""Finding images whose recorded paths are stale, because the study has moved."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import takewhile
from pathlib import Path

from ..errors import InputError, listing

#: A path's folders and name, from any operating system.
Parts = tuple[str, ...]
_LEVELS_UP = 8
# Patients and controls may have been on different disks.
_MOST_ORIGINS = 4


def relocate(recorded: list[str], model_file: str, data_root: str | None) -> list[str]:
    """Each image, as it is recorded, or else near the model's file, or else under ``data_root``.

    The images must still lie in the same places relative to each other.
    """
    if data_root is not None and not os.path.isdir(data_root):
        raise InputError(f"--data-root {data_root} is not a folder. Check the path.")
    as_recorded = [_present(Path(path)) for path in recorded if os.path.isabs(path)]
    if len(as_recorded) == len(recorded) and all(as_recorded):
        return [str(path) for path in as_recorded]
    parts = [tuple(filter(None, re.split(r"[/\\]", path))) for path in recorded]
    search = _Search(model_file, data_root)
    found = search.find(sorted(set(parts)))
    if found is None:
        raise search.failure(recorded, parts)
    return [found[one] for one in parts]


def _present(path: Path) -> Path | None:
    """Images are often compressed once SPM is done with them."""
    return next((one for one in (path, Path(f"{path}.gz")) if os.path.isfile(one)), None)


class _Search:
    def __init__(self, model_file: str, data_root: str | None) -> None:
        self._model_file = model_file
        self._near = list(Path(model_file).parents)[:_LEVELS_UP]
        self._data_root = data_root
        #: The most images that any one place has held, and that place.
        self._best: dict[Parts, str] = {}
        self._best_place = ""

    def find(self, paths: list[Parts]) -> dict[Parts, str] | None:
        levels = zip(*(path[:-1] for path in paths), strict=False)
        shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
        prefix = paths[0][:shared]
        rivals: list[Path] = []
        for places in self._stages(prefix, paths[0][shared:], paths[-1][shared:]):
            complete = self._complete(places, paths, shared)
            if len(complete) == 1:
                return next(iter(complete.values()))
            rivals = list(complete) or rivals
        if rivals:
            raise InputError(
                f"The images of {self._model_file} have moved, and could be those in any of "
                f"{listing(rivals)}. Give the right one of these folders as --data-root."
            )
        return self._by_origin(paths, shared)

    def failure(self, recorded: list[str], parts: list[Parts]) -> InputError:
        here = [
            one in self._best or _present(Path(path))
            for path, one in zip(recorded, parts, strict=True)
        ]
        missing = [path for path, is_here in zip(recorded, here, strict=True) if not is_here]
        where = f"; the others are in {self._best_place or 'their places'}" if any(here) else ""
        # Several images of each subject have different names, which the user needs to see.
        by_name = {re.split(r"[/\\]", path)[-1]: path for path in reversed(missing)}
        if 1 < len(by_name) <= _MOST_ORIGINS:
            missing.sort(key=lambda path: path not in by_name.values())
        searched = f" or under {self._data_root}" if self._data_root else ""
        return InputError(
            f"{len(missing)} of the {len(recorded)} images of {self._model_file} were not found "
            f"near it{searched}: {listing(missing, 3)}{where}. Restore them, or give the folder "
            "that holds the subjects' folders as --data-root."
        )

    def _stages(self, prefix: Parts, *tails: Parts) -> Iterator[Iterable[Path]]:
        """Lists of places that may have taken the place of the images' common folder."""
        endings = [prefix[start:] for start in range(len(prefix) + 1)]
        yield [folder.joinpath(*ending) for folder in self._near for ending in endings]
        if self._data_root is None:
            return
        # So that naming one of several candidates settles it.
        yield [Path(self._data_root)]
        firsts = {tail[0] for tail in tails} | {f"{tail[0]}.gz" for tail in tails}
        walk = os.walk(self._data_root)
        below = [Path(top) for top, folders, files in walk if firsts & {*folders, *files}]
        yield [*below, *(Path(self._data_root, *ending) for ending in endings)]

    def _complete(
        self, places: Iterable[Path], paths: list[Parts], shared: int
    ) -> dict[Path, dict[Parts, str]]:
        """The places that hold all the images. Links to the same files count once."""
        complete = {}
        seen = set()
        for place in filter(os.path.isdir, places):
            files = {path: _present(place.joinpath(*path[shared:])) for path in paths}
            there = {path: os.path.abspath(file) for path, file in files.items() if file}
            if len(there) > len(self._best):
                self._best = there
                self._best_place = str(place)
            real = tuple(map(os.path.realpath, there.values()))
            if len(there) == len(paths) and real not in seen:
                seen.add(real)
                complete[place] = there
        return complete

    def _by_origin(self, paths: list[Parts], shared: int) -> dict[Parts, str] | None:
        origins = defaultdict(list)
        for path in paths:
            origins[path[shared]].append(path)
        if not 1 < len(origins) <= _MOST_ORIGINS or min(map(len, origins.values())) < 2:
            return None
        found: dict[Parts, str] = {}
        for own in origins.values():
            found |= self.find(own) or {}
        # Two groups with files of the same names must not end up with the same files.
        return found if len(set(found.values())) == len(paths) else None
