"""Putting results in a folder without harming what is there.

A manifest says which files are ours. New files are first made whole in a staging folder. Renaming
that folder commits them; moving them into place can then be finished by whoever comes next.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from filelock import FileLock

from ..errors import InputError, listing
from ..files import PathLike, check_format_version, read_json, replace_text

_STATE = ".nipype-dlm"
_MANIFEST = "manifest.json"
_FORMAT_VERSION = 1


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to."""
    nearest = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} is not a folder that can be written to. Choose another --out.")


def check_destination(folder: PathLike, names: Iterable[str], inputs: Iterable[PathLike]) -> None:
    """Refuse a folder in which writing ``names`` would destroy an input or someone else's file."""
    folder = Path(folder)
    check_writable(folder)
    finish_publishing(folder)
    ours, names = _our_files(folder), set(names)
    doomed = {(folder / name).resolve() for name in names | ours}
    if lost := sorted({str(path) for path in inputs if Path(path).resolve() in doomed}):
        raise InputError(
            f"The input {listing(lost)} would be replaced by the results. Choose another --out."
        )
    if taken := sorted(name for name in names - ours if os.path.lexists(folder / name)):
        raise InputError(
            f"{folder} holds {listing(taken)}, which nipype_dlm did not write or which was edited "
            "since. Move that away, or choose another --out."
        )


def publish(files: Sequence[PathLike], folder: PathLike, inputs: Iterable[PathLike]) -> list[Path]:
    """Copy files into a folder, in place of all our earlier results there."""
    folder, names, inputs = Path(folder), [Path(file).name for file in files], list(inputs)
    check_destination(folder, names, inputs)
    state = folder / _STATE
    state.mkdir(parents=True, exist_ok=True)
    with FileLock(state / "lock"):
        _move_into_place(folder)
        staging = state / "staging"
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir()
        digests = {}
        for file, name in zip(files, names, strict=True):
            digests[name] = _digest(shutil.copyfile(file, staging / name))
        manifest = {"format_version": _FORMAT_VERSION, "files": digests}
        replace_text(staging / _MANIFEST, json.dumps(manifest, indent=1))
        staging.rename(state / "committed")
        _move_into_place(folder)
    return [folder / name for name in names]


def finish_publishing(folder: Path) -> None:
    """Complete the work of a run that was killed after it committed its results."""
    if (folder / _STATE / "committed").exists():
        with FileLock(folder / _STATE / "lock"):
            _move_into_place(folder)


def _move_into_place(folder: Path) -> None:
    committed = folder / _STATE / "committed"
    if (committed / _MANIFEST).exists():
        new = _listed(committed / _MANIFEST)
        stale = _our_files(folder) - new.keys()
        for name in new:
            if (committed / name).exists():
                (committed / name).replace(folder / name)
        for name in stale:
            (folder / name).unlink()
        (committed / _MANIFEST).replace(folder / _STATE / _MANIFEST)
    shutil.rmtree(committed, ignore_errors=True)


def _our_files(folder: Path) -> set[str]:
    """The files that we wrote and that nobody has changed."""
    return {
        name
        for name, digest in _listed(folder / _STATE / _MANIFEST).items()
        if (folder / name).is_file() and _digest(folder / name) == digest
    }


def _listed(manifest: Path) -> dict[str, str]:
    if not manifest.exists():
        return {}
    content = read_json(manifest)
    check_format_version(content, _FORMAT_VERSION, manifest)
    return {name: digest for name, digest in content["files"].items() if Path(name).name == name}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
