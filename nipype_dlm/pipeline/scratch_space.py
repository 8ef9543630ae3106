"""Refuse at once an analysis whose working files would fill the disk."""

import os
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from ..design.base import Design
from ..domains.stack import MOST_BYTES_IN_MEMORY, STACK_SUFFIX
from ..errors import InputError
from ..inference.corrected_effects import FEWEST_PEOPLE
from ..inference.drawn_errors import n_draws_for
from ..inference.null_maps import n_pair_terms
from ..inputs.image_set import AnyImageSet
from ..model.glm import by_model
from ..options import Options
from ..utils.files import PathLike

_FLOAT_BYTES = 4
_DRAW_BYTES = 2
_GB = 1e9


def check_scratch_space(
    images: AnyImageSet,
    design: Design,
    count_voxels: Callable[[], int],
    options: Options,
    work_dir: PathLike | None,
) -> None:
    """Refuse if the stacks cannot fit. ``work_dir`` is the workflow's own, or None for the API."""
    # Counting the mask's voxels takes work, which is spared if even whole images would fit.
    if not _shortage(images, design, images.n_values, options, work_dir):
        return
    n_voxels = count_voxels()
    if message := _shortage(images, design, n_voxels, options, work_dir):
        uncorrected = options.changed(no_effect_correction=True)
        if not _shortage(images, design, n_voxels, uncorrected, work_dir):
            message += " It would fit with --no-effect-correction."
        raise InputError(message)


def _shortage(
    images: AnyImageSet, design: Design, n_voxels: int, options: Options, work_dir: PathLike | None
) -> str | None:
    n_images = len(images.names)
    data = n_images * n_voxels * images.dtype.itemsize
    levels = [sharing[0].transformed for sharing in by_model(design.contrasts)]
    n_rows = [n_images if level is None else len(level.matrix) for level in levels]
    residuals = [n * n_voxels * _FLOAT_BYTES for n in n_rows]
    # At most one of the steps that follow the fit has files of its own at a time.
    n_blocks = int(design.block_of_image.max()) + 1
    passing = [0]
    if options.smooth_variance:
        precision = 2 if 2**n_blocks <= options.flips else 1
        passing.append(_on_disk(precision * n_pair_terms(n_blocks) * n_voxels * _FLOAT_BYTES))
    if not options.no_effect_correction and n_blocks >= FEWEST_PEOPLE:
        has_f = any(contrast.kind == "F" for contrast in design.contrasts)
        passing.append((2 + has_f) * _on_disk(n_draws_for(n_blocks) * n_voxels * _DRAW_BYTES))

    temporary = _existing(tempfile.gettempdir())
    needs = [(temporary, _on_disk(data, *residuals) + max(passing))]
    if work_dir is not None:
        # A node's temporary files go when it ends. Its outputs stay, and replace earlier ones.
        earlier = sum(file.stat().st_size for file in Path(work_dir).glob(f"*/*/*{STACK_SUFFIX}"))
        kept = data + sum(residuals) + residuals[0] * options.save_residuals - earlier
        needs = [(temporary, max(_on_disk(*residuals), *passing)), (_existing(work_dir), kept)]
    by_disk: Counter[int] = Counter()
    for folder, size in needs:
        by_disk[os.stat(folder).st_dev] += size
    for folder, size in needs:
        needed = by_disk[os.stat(folder).st_dev]
        if size > 0 and needed > (free := shutil.disk_usage(folder).free):
            where = "TMPDIR" if work_dir is None else "TMPDIR and --work-dir"
            return (
                f"{n_images:,} images of {n_voxels:,} voxels or vertices need "
                f"{needed / _GB:.3g} GB of scratch space, and {folder} has "
                f"{free / _GB:.3g} GB free. Set {where} to a "
                "larger disk, or use a smaller mask."
            )
    return None


def _on_disk(*sizes: int) -> int:
    return sum(size for size in sizes if size > MOST_BYTES_IN_MEMORY)


def _existing(folder: PathLike) -> Path:
    """Return a folder or, if it is yet to be made, the nearest one above it."""
    path = Path(folder).absolute()
    return next(candidate for candidate in [path, *path.parents] if candidate.exists())
