"""Refuse at once an analysis whose working files would fill the disk."""

import os
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from .design.base import Design
from .domains.stack import MOST_BYTES_IN_MEMORY, STACK_SUFFIX
from .errors import InputError
from .files import PathLike
from .inputs.image_set import AnyImageSet
from .model.glm import by_model
from .options import Options

_FLOAT_BYTES = 4
_GB = 1e9


def check_scratch_space(
    images: AnyImageSet,
    design: Design,
    count_sites: Callable[[], int],
    options: Options,
    work_dir: PathLike | None,
) -> None:
    """Refuse if the stacks cannot fit. ``work_dir`` is Nipype's, or None for the API."""
    # Counting the mask's voxels takes work, which is spared if even whole images would fit.
    if _shortage(images, design, images.n_values, options, work_dir) and (
        message := _shortage(images, design, count_sites(), options, work_dir)
    ):
        raise InputError(message)


def _shortage(
    images: AnyImageSet, design: Design, n_sites: int, options: Options, work_dir: PathLike | None
) -> str | None:
    n_images = len(images.names)
    data = n_images * n_sites * images.dtype.itemsize
    levels = [sharing[0].transformed for sharing in by_model(design.contrasts)]
    n_rows = [n_images if level is None else len(level.matrix) for level in levels]
    residuals = [n * n_sites * _FLOAT_BYTES for n in n_rows]
    flipped = max(residuals) if options.method == "flips" else 0

    def on_disk(*sizes: int) -> int:
        return sum(size for size in sizes if size > MOST_BYTES_IN_MEMORY)

    temporary = _existing(tempfile.gettempdir())
    needs = [(temporary, on_disk(data, *residuals, flipped))]
    if work_dir is not None:
        # Each node's temporary files are gone before the next starts. Its outputs stay.
        earlier = Path(work_dir).glob(f"*/*/*/*{STACK_SUFFIX}")
        kept = data + sum(residuals) - sum(file.stat().st_size for file in earlier)
        needs = [(temporary, on_disk(*residuals)), (_existing(work_dir), kept)]
    by_disk: Counter[int] = Counter()
    for folder, size in needs:
        by_disk[os.stat(folder).st_dev] += size
    for folder, size in needs:
        needed = by_disk[os.stat(folder).st_dev]
        if size > 0 and needed > (free := shutil.disk_usage(folder).free):
            where = "TMPDIR" if work_dir is None else "TMPDIR and --work-dir"
            return (
                f"{n_images:,} images of {n_sites:,} voxels or vertices need {needed / _GB:.3g} GB "
                f"of scratch space, and {folder} has {free / _GB:.3g} GB free. Set {where} to a "
                "larger disk, or use a smaller mask."
            )
    return None


def _existing(folder: PathLike) -> Path:
    """Return a folder or, if it is yet to be made, the nearest one above it."""
    path = Path(folder).absolute()
    return next(candidate for candidate in [path, *path.parents] if candidate.exists())
