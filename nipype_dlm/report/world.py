"""Images seen in world coordinates, so that no figure depends on how they are stored."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..domains.grid import SCANNER, TALAIRACH
from ..domains.template import Volume, has_brain_outline, overlaps_brain
from ..outputs.result import ContrastResult


class View(NamedTuple):
    """The world axes shown rightward and upward, and the letters of the left and right sides."""

    right: int
    up: int
    sides: str


#: The view across each world axis: sagittal, coronal and axial.
VIEWS = {0: View(1, 2, "PA"), 1: View(0, 2, "LR"), 2: View(0, 1, "LR")}
# Along the longest side of a slice.
_PIXELS = 260


def plane(box: np.ndarray, axis: int, position: float, n_pixels: int = _PIXELS) -> np.ndarray:
    """The world coordinates of the pixels of a slice through a box, the lowest row first."""
    right, up, _ = VIEWS[axis]
    sizes = box[1] - box[0]
    counts = np.ceil(sizes / sizes.max() * n_pixels).astype(int)
    centres = [box[0, a] + (np.arange(counts[a]) + 0.5) * sizes[a] / counts[a] for a in range(3)]
    places = np.full((counts[up], counts[right], 3), float(position))
    places[..., right], places[..., up] = np.meshgrid(centres[right], centres[up])
    return places


@lru_cache(maxsize=1)
def lies_in_mni(result: ContrastResult) -> bool:
    """Tell whether the template may stand behind these data.

    A header or a name can claim MNI space wrongly, and a small mask can lie within the template by
    chance. So the mask must overlap the template, and either be declared MNI or share its outline.
    """
    declared = result.summary.get("in_mni")
    if declared is False or result.surface:
        return False
    mask = Volume.of(result.mask_img)
    is_template_mask = result.summary.get("mask", {}).get("source") in ("gm", "brain")
    return overlaps_brain(mask) if declared or is_template_mask else has_brain_outline(mask)


def has_mni_coordinates(result: ContrastResult) -> bool:
    """Tell whether a table may say so. A Talairach brain fits the template too, well enough."""
    if not lies_in_mni(result):
        return False
    code = int(result.mask_img.header["sform_code"])
    return bool(result.summary.get("in_mni")) or code not in (SCANNER, TALAIRACH)
