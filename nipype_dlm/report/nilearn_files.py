"""Files that nilearn ships. They are read directly, because importing nilearn takes seconds."""

import json
from functools import cache
from pathlib import Path

from matplotlib.patches import PathPatch
from matplotlib.path import Path as Curve
from matplotlib.transforms import Affine2D

from ..utils.files import package_file

# For the view across each axis: the drawing, and the scale and shift that take it to MNI mm.
_DRAWINGS = {
    0: ("side", (0.38, 0.38), (-108, -70)),
    1: ("back", (0.39, 0.39), (-73, -73)),
    2: ("top", (0.36, 0.37), (-71, -107)),
}
# By the number of points in a stroke.
_CURVES = {2: Curve.LINETO, 3: Curve.CURVE3, 4: Curve.CURVE4}


def nilearn_file(name: str) -> Path | None:
    """Return a file within the installed package, if this release of nilearn has it."""
    return package_file("nilearn", name)


def glass_outlines(axis: int) -> list[PathPatch]:
    """Load a glass brain's outlines; none if this release of nilearn keeps them elsewhere."""
    return [
        PathPatch(path, fill=False, edgecolor=colour, lw=0.8 * width, alpha=0.55, clip_on=False)
        for (colour, width), path in _paths(axis).items()
    ]


@cache
def _paths(axis: int) -> dict[tuple[str, float], Curve]:
    """Join the strokes of each colour and width, because matplotlib is slow over many."""
    name, scale, shift = _DRAWINGS[axis]
    file = nilearn_file(f"plotting/glass_brain_files/brain_schematics_{name}.json")
    if file is None:
        return {}
    strokes: dict[tuple[str, float], list[Curve]] = {}
    for line in json.loads(file.read_bytes())["paths"]:
        alike = strokes.setdefault((line["edgecolor"], line["linewidth"]), [])
        for item in line["items"]:
            n_points = len(item["pts"])
            alike.append(Curve(item["pts"], [Curve.MOVETO] + [_CURVES[n_points]] * (n_points - 1)))
    to_millimetres = Affine2D().scale(*scale).translate(*shift)
    return {
        pen: Curve.make_compound_path(*alike).transformed(to_millimetres)
        for pen, alike in strokes.items()
    }
