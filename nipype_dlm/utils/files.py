"""Small files: JSON with a format version, and writing without leaving half a file."""

import hashlib
import json
import os
import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ..errors import InputError

PathLike = str | os.PathLike[str]
FileStamps = tuple[int, ...]
_LONGEST_POINTER = 512


def as_path(path: PathLike) -> Path:
    """Make a path in which ~ is the home folder, as it is in a shell."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A {type(path).__name__} was given where a path is needed. Give a path.")
    return Path(os.path.expanduser(path))


def path_of(source: object) -> str:
    """Return the absolute path that a name or an image has; empty for an image without a file."""
    if isinstance(source, str | os.PathLike):
        return os.path.abspath(os.path.expanduser(source))
    name = getattr(source, "get_filename", str)()
    return os.path.abspath(name) if name else ""


def is_file(path: PathLike) -> bool:
    """Tell whether a file is there. A placeholder for absent content is refused."""
    if not os.path.isfile(path):
        if not os.path.islink(path) or os.path.exists(path):
            return False
        target = os.readlink(path)
        if "annex/objects" not in os.path.realpath(path):
            raise InputError(f"{path} is a link to {target}, which is missing. Restore that.")
    elif not _starts_as_pointer(path):
        return True
    raise InputError(
        f"{path} is in a DataLad or git-annex dataset, and its content has not been fetched. Run "
        f"datalad get {shlex.quote(os.fspath(path))}"
    )


def _starts_as_pointer(path: PathLike) -> bool:
    """Tell an unlocked file of git-annex, which holds its key until it is fetched."""
    if os.path.getsize(path) > _LONGEST_POINTER or not os.access(path, os.R_OK):
        return False
    return Path(path).read_bytes().startswith(b"/annex/objects/")


def first_file(paths: Iterable[PathLike]) -> str | None:
    """Return the first of some files that is there."""
    return next((os.fspath(path) for path in paths if is_file(path)), None)


@contextmanager
def decoding(name: str) -> Iterator[None]:
    """Turn any failure to decode a file into an error that names it."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except FileNotFoundError as error:
        missing = Path(error.filename or "").name or "one of its files"
        raise InputError(f"{name} needs {missing}, which is missing. Restore that.") from None
    except Exception as error:  # The decoders raise many unrelated types.
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{name} is truncated, damaged or of another format ({cause}). Copy or make it again."
        ) from None


def file_digest(path: PathLike) -> str:
    """Return the SHA-256 of a file's bytes."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_stamps(path: PathLike) -> FileStamps:
    """Return what changes whenever a file does, as the key of a cache in this process."""
    try:
        status = os.stat(path)
    except OSError:  # Whoever reads the file will say why.
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def replace_text(path: PathLike, text: str) -> Path:
    """Write a text file whole or not at all."""
    path = as_path(path)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        partial.write_text(text, encoding="utf-8", newline="\n")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    return path


def read_bytes(path: PathLike) -> bytes:
    """Read a file, or raise an error that names it."""
    is_file(as_path(path))
    try:
        return as_path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check the path.") from None


def read_json(path: PathLike) -> dict[str, Any]:
    """Read a JSON object, or raise an error that names the file."""
    data = read_bytes(path)
    try:
        content = json.loads(data)
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON ({error}). Restore or remake it.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} was not written by nipype_dlm. Check the path.")
    return content


def check_format_version(content: Mapping[str, object], newest: int, path: PathLike) -> None:
    """Refuse a file from a later release, or from none."""
    version = content.get("format_version")
    if not isinstance(version, int):
        raise InputError(f"{path} has no format_version, so nipype_dlm did not write it.")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {newest}. "
            "Upgrade nipype_dlm."
        )


def package_file(package: str, name: str) -> Path | None:
    """Find a file within an installed package, without the seconds that its import can take."""
    spec = find_spec(package)
    if spec is None or spec.origin is None:
        return None
    path = Path(spec.origin).parent / name
    return path if path.is_file() else None
