"""The thresholded map: on slices, on views of the meshes, or seen through the brain.

Left is on the left.
"""

import json
from dataclasses import replace
from functools import cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path as Curve
from matplotlib.transforms import Affine2D, Bbox
from scipy import ndimage

from ..domains.surface import SurfaceDomain
from ..domains.template import template
from ..inference.p_maps import TestName
from ..inference.peak_table import COORDINATES
from ..outputs.result import ContrastResult, OneResult, reportable
from ..utils.files import package_file
from .mesh_views import SHAPE, MeshView, peaks_in, views_of
from .scene import (
    DARKEST_TISSUE,
    VIEWS,
    as_volume,
    has_voxels,
    lies_in_mni,
    scene_of,
    slice_caption,
)
from .sheet import (
    MOST_NUMBERED,
    Panel,
    ThresholdedMap,
    draw_sheet,
    significant_clusters,
    significant_peaks,
)

_SLICES_IN_A_ROW = 4
# Along the longest side: about one for each voxel of the template.
_SLICE_PIXELS = 200
# In mm.
_SAME_PLACE = 0.1
_IN_MASK = np.array([0.84, 0.84, 0.84, 1.0])
_ON_MESH = np.array([0.95, 0.95, 0.95, 1.0])

# Along the longest side.
_GLASS_PIXELS = 220
_SHADOW = np.array([0.92, 0.92, 0.92, 1.0])
# The views from the sides number all their peaks, and the other two only the highest.
_NUMBERED_ACROSS = 10
_MINUS = "\N{MINUS SIGN}"

# For the view across each axis: the drawing, and the scale and shift that take it to MNI mm.
_DRAWINGS = {
    0: ("side", (0.38, 0.38), (-108, -70)),
    1: ("back", (0.39, 0.39), (-73, -73)),
    2: ("top", (0.36, 0.37), (-71, -107)),
}
# By the number of points in a stroke.
_CURVES = {2: Curve.LINETO, 3: Curve.CURVE3, 4: Curve.CURVE4}


def plot_montage(result: OneResult, ax: Axes | None = None, *, fwe: bool = False) -> Axes:
    """The thresholded map: in slices, or on each mesh's two sides.

    The slices go through the highest main peaks, which are numbered as in the table. On a mesh, a
    peak that lies hidden is a ring. Significance goes by FDR or, with ``fwe``, by FWE.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on: ``ax``, or else those of a new figure.

    Raises
    ------
    InputError
        If ``result`` holds several contrasts.
    """
    result = reportable(result)
    return _montage(result, ax, significant_peaks(result, fwe))


def plot_clusters(
    result: OneResult, ax: Axes | None = None, *, by: TestName = "clusterMass"
) -> Axes:
    """The significant clusters, in slices or on the meshes, numbered as in their table.

    ``by`` is "clusterMass", "clusterSize" or "tfce". TFCE has no table of clusters, so there the
    numbers are those of the main peaks.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on: ``ax``, or else those of a new figure.

    Raises
    ------
    InputError
        If ``result`` holds several contrasts, or that test was not done.
    """
    result = reportable(result)
    return _montage(result, ax, significant_clusters(result, by))


def _montage(result: ContrastResult, ax: Axes | None, shown: ThresholdedMap) -> Axes:
    views = views_of(result.surface)
    rows = _in_rows([_mesh_panel(view, views, shown) for view in views], 2)
    if has_voxels(result):
        slices = _slices(result, shown, _SLICES_IN_A_ROW * (1 if views else 2))
        if views:
            width = 2 * SHAPE[1] / _SLICES_IN_A_ROW
            slices = [replace(one, magnification=width / one.size.max()) for one in slices]
        rows += _in_rows(slices, _SLICES_IN_A_ROW)
    return draw_sheet(ax, rows, shown)


def _in_rows(panels: list[Panel], length: int) -> list[list[Panel]]:
    return [panels[start : start + length] for start in range(0, len(panels), length)]


def _mesh_panel(view: MeshView, views: list[MeshView], shown: ThresholdedMap) -> Panel:
    pixels = view.painted(shown.painted(shown.values, _ON_MESH))[::-1] / 255
    placed = peaks_in(view, views, shown.peaks)
    n_rows, n_columns = SHAPE
    box = Bbox([[-0.5, n_rows - 0.5], [n_columns - 0.5, -0.5]])
    places = placed[["column", "row"]].to_numpy(float)
    numbers = placed["peak"].tolist()
    hidden = placed["peak"][placed["hidden"]].tolist()
    return Panel(pixels, box, view.caption, view.sides, places, numbers, MOST_NUMBERED, hidden)


def _slices(result: ContrastResult, shown: ThresholdedMap, n_slices: int) -> list[Panel]:
    scene = scene_of(result)
    values = as_volume(result, shown.values)
    peaks = shown.peaks[shown.peaks["vertex"].isna()] if "vertex" in shown.peaks else shown.peaks
    places = peaks[COORDINATES].to_numpy(float)
    voxels = scene.mask.places()
    extents = np.ptp(voxels, axis=0)
    # Axial, unless the data are a slab in another direction.
    axis = int(extents.argmin()) if extents.min() < extents[2] / 4 else 2
    right, up, sides = VIEWS[axis]
    thickness = np.abs(scene.mask.affine[axis, :3]).max()
    box = Bbox(scene.box[:, [right, up]])
    panels = []
    for position in _positions(places[:, axis], voxels[:, axis], n_slices):
        grid = scene.plane(axis, position, _SLICE_PIXELS)
        if scene.in_mni:
            anatomy = template().at(grid, order=1)
            background = np.stack([anatomy] * 3 + [anatomy >= DARKEST_TISSUE], axis=-1, dtype=float)
        else:
            background = scene.mask.at(grid)[..., None] * _IN_MASK
        is_here = np.abs(places[:, axis] - position) < thickness / 2
        pixels = shown.painted(values.at(grid), background)
        caption = slice_caption(axis, position)
        dots = places[is_here][:, [right, up]]
        numbers = peaks["peak"][is_here].tolist()
        panels.append(Panel(pixels, box, caption, sides, dots, numbers, MOST_NUMBERED // n_slices))
    return panels


def _positions(of_peaks: np.ndarray, of_voxels: np.ndarray, n_slices: int) -> list[float]:
    """Go through the highest peaks that lie apart, then the other peaks, then the widest gaps."""
    chosen: list[float] = []
    for least_gap in (np.ptp(of_voxels) / (2 * n_slices), _SAME_PLACE):
        for position in of_peaks:
            is_apart = all(abs(position - other) > least_gap for other in chosen)
            if is_apart and len(chosen) < n_slices:
                chosen.append(position)
    spare = np.quantile(of_voxels, np.linspace(0.02, 0.98, 49), method="nearest")
    while len(chosen) < n_slices:
        gaps = np.abs(spare[:, None] - chosen).min(axis=1, initial=np.inf)
        if gaps.max() < _SAME_PLACE:
            break
        chosen.append(spare[gaps.argmax()])
    return sorted(chosen)


def plot_glass_brain(result: OneResult, ax: Axes | None = None, *, fwe: bool = False) -> Axes:
    """The thresholded map seen through the brain, with the significant main peaks numbered.

    Outside MNI space the mask replaces the brain. Meshes are shown from both sides instead,
    and a peak that lies hidden is a ring. Significance goes by FDR or, with ``fwe``, by FWE.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on: ``ax``, or else those of a new figure.

    Raises
    ------
    InputError
        If ``result`` holds several contrasts.
    """
    result = reportable(result)
    return (plot_montage if result.surface else plot_projections)(result, ax, fwe=fwe)


def plot_projections(result: ContrastResult, ax: Axes | None, *, fwe: bool = False) -> Axes:
    """Show the most extreme value along each line of sight, of voxels and vertices alike."""
    glass = _Glass(result, fwe)
    is_left, (left, right) = glass.halves()
    sides = [glass.panel(0, is_left, left, is_mirrored=True), glass.panel(0, ~is_left, right)]
    everywhere = np.ones(result.domain.n_voxels, bool)
    across = ("Coronal", "Axial") if glass.is_anatomical else ("Along y", "Along z")
    others = [glass.panel(axis, everywhere, caption) for axis, caption in enumerate(across, 1)]
    return draw_sheet(ax, [sides, others], glass.shown)


class _Glass:
    """Where a result's voxels lie, and how much room each takes."""

    def __init__(self, result: ContrastResult, fwe: bool) -> None:
        self.shown = significant_peaks(result, fwe)
        self._parts = result.surface.parts if result.surface else []
        self._places = result.domain.positions(np.arange(result.domain.n_voxels))
        self._peak_voxels = result.domain.voxels_of(self.shown.peaks)
        self._in_mni = lies_in_mni(result)
        if result.surface:
            self._voxel_size = np.full(3, _spacing(result.surface))
            ends = np.array([self._places.min(axis=0), self._places.max(axis=0)])
            self._box = ends + np.outer([-2, 2], self._voxel_size)
        else:
            self._voxel_size = np.abs(result.mask_img.affine[:3, :3]).sum(axis=1)
            self._box = scene_of(result).box
        has_cortex = any("CORTEX" in part.structure.name for part in self._parts)
        #: The axes of other meshes than the cortex need not be.
        self.is_anatomical = has_voxels(result) or has_cortex

    def halves(self) -> tuple[np.ndarray, tuple[str, str]]:
        """Mark the voxels that are seen from the left, and name the two halves."""
        x = self._places[:, 0]
        if self._in_mni or {"left", "right"} <= {part.structure.side for part in self._parts}:
            is_left = x <= 0
            for part in (part for part in self._parts if part.structure.side):
                is_left[part.indices] = part.structure.side == "left"
            return is_left, ("Left hemisphere", "Right hemisphere")
        names = ("Left", "Right") if self.is_anatomical else (f"{_MINUS}x", "+x")
        return x <= self._box[:, 0].mean(), (f"{names[0]} half", f"{names[1]} half")

    def panel(
        self, axis: int, is_seen: np.ndarray, caption: str, is_mirrored: bool = False
    ) -> Panel:
        """Look at some of the voxels along an axis."""
        right, up, letters = VIEWS[axis]
        plane = [right, up]
        sides = list(letters) if self.is_anatomical else [s + "xyz"[right] for s in (_MINUS, "+")]
        outlines = glass_outlines(axis) if self._in_mni else []
        background = np.zeros(4)
        if not outlines:
            silhouette = self._highest(plane, is_seen, np.ones(len(is_seen))) > 0
            if self._parts:  # Unevenly spaced vertices leave pinholes between them.
                silhouette = ndimage.binary_fill_holes(silhouette)
            background = silhouette[..., None] * _SHADOW
        values = self.shown.values
        is_shown = is_seen & self.shown.is_shown(values)
        above, below = (self._highest(plane, is_shown, sign * values) for sign in (1, -1))
        has_peak = is_seen[self._peak_voxels]
        return Panel(
            self.shown.painted(np.where(above >= below, above, -below), background),
            Bbox(self._box[:, plane]),
            caption,
            sides[::-1] if is_mirrored else sides,
            self._places[self._peak_voxels[has_peak]][:, plane],
            self.shown.peaks["peak"][has_peak].tolist(),
            MOST_NUMBERED if axis == 0 else _NUMBERED_ACROSS,
            outlines=outlines,
            is_mirrored=is_mirrored,
        )

    def _highest(self, plane: list[int], is_seen: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the highest positive value that lies behind each pixel, the lowest row first."""
        low, high = self._box[:, plane]
        counts = np.ceil((high - low) / np.ptp(self._box, axis=0).max() * _GLASS_PIXELS).astype(int)
        pixel_size = (high - low) / counts
        columns, rows = ((self._places[is_seen][:, plane] - low) / pixel_size).astype(int).T
        picture = np.zeros(counts.prod())
        np.maximum.at(picture, rows * counts[0] + columns, values[is_seen])
        footprint = np.ceil(self._voxel_size[plane] / pixel_size).astype(int)
        return ndimage.maximum_filter(picture.reshape(counts[::-1]), footprint[::-1])


def _spacing(surface: SurfaceDomain) -> float:
    """Return the distance that few neighbouring vertices or voxels exceed."""
    spacings = [np.abs(surface.layout.affine[:3, :3]).max()] if not surface.is_vertex.all() else []
    for mesh in surface.meshes.values():
        edges = mesh.coordinates[mesh.triangles[:, 0]] - mesh.coordinates[mesh.triangles[:, 1]]
        spacings.append(np.quantile(np.linalg.norm(edges, axis=1), 0.75))
    return float(max(spacings)) or 1.0


def glass_outlines(axis: int) -> list[PathPatch]:
    """Load a glass brain's outlines; none if this release of nilearn keeps them elsewhere.

    Its files are read directly, because importing nilearn takes seconds.
    """
    return [
        PathPatch(path, fill=False, edgecolor=colour, lw=0.8 * width, alpha=0.55, clip_on=False)
        for (colour, width), path in _strokes(axis).items()
    ]


@cache
def _strokes(axis: int) -> dict[tuple[str, float], Curve]:
    """Join the strokes of each colour and width, because matplotlib is slow over many."""
    name, scale, shift = _DRAWINGS[axis]
    file = package_file("nilearn", f"plotting/glass_brain_files/brain_schematics_{name}.json")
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
