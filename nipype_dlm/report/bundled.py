"""Files that nilearn ships. They are read directly, because importing nilearn takes seconds."""

from importlib.util import find_spec
from pathlib import Path


def nilearn_file(name: str) -> Path | None:
    """A file within the installed package, if this release of nilearn has it."""
    spec = find_spec("nilearn")
    if spec is None or spec.origin is None:
        return None
    path = Path(spec.origin).parent / name
    return path if path.is_file() else None
