"""The thresholded map, on slices or on views of the meshes. Left is on the left."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from ..domains.template import template
from ..inference.peak_table import COORDINATES
from ..outputs.result import OneResult, reportable
from .mesh_views import SHAPE, MeshView, painted_view, peaks_in, views_of
from .scene import DARKEST_TISSUE, Scene, has_voxels, scene_of, slice_caption
from .sheet import MOST_NUMBERED, Panel, draw_sheet
from .threshold import ThresholdedMap
from .world import VIEWS, plane

_SLICES_IN_A_ROW = 4
# Along the longest side: about one for each voxel of the template.
_PIXELS = 200
# In mm.
_SAME_PLACE = 0.1
_IN_MASK = np.array([0.84, 0.84, 0.84, 1.0])
_ON_MESH = np.array([0.95, 0.95, 0.95, 1.0])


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
    shown = ThresholdedMap(result, fwe)
    views = views_of(result.surface) if result.surface else []
    on_meshes = [_mesh_panel(view, views, shown) for view in views]
    rows = _in_rows(on_meshes, 2)
    if has_voxels(result):
        slices = _slices(scene_of(result), shown, _SLICES_IN_A_ROW * (1 if views else 2))
        if views:
            width = 2 * SHAPE[1] / _SLICES_IN_A_ROW
            slices = [replace(one, magnification=width / one.size.max()) for one in slices]
        rows += _in_rows(slices, _SLICES_IN_A_ROW)
    return draw_sheet(ax, rows, shown)


def _in_rows(panels: list[Panel], length: int) -> list[list[Panel]]:
    return [panels[start : start + length] for start in range(0, len(panels), length)]


def _mesh_panel(view: MeshView, views: list[MeshView], shown: ThresholdedMap) -> Panel:
    pixels = painted_view(view, shown.painted(shown.values, _ON_MESH))
    placed = peaks_in(view, views, shown.peaks)
    n_rows, n_columns = SHAPE
    return Panel(
        pixels[::-1] / 255,
        Bbox([[-0.5, n_rows - 0.5], [n_columns - 0.5, -0.5]]),
        view.caption,
        view.sides,
        placed[["column", "row"]].to_numpy(float),
        placed["peak"].tolist(),
        MOST_NUMBERED,
        placed["hidden"].to_numpy(bool),
    )


def _slices(scene: Scene, shown: ThresholdedMap, n_slices: int) -> list[Panel]:
    peaks = shown.peaks[shown.peaks["vertex"].isna()] if "vertex" in shown.peaks else shown.peaks
    places = peaks[COORDINATES].to_numpy(float)
    voxels = scene.mask.places()
    extents = np.ptp(voxels, axis=0)
    # Axial, unless the data are a slab in another direction.
    axis = int(extents.argmin()) if extents.min() < extents[2] / 4 else 2
    right, up, sides = VIEWS[axis]
    thickness = np.abs(scene.mask.affine[axis, :3]).max()
    panels = []
    for position in _positions(places[:, axis], voxels[:, axis], n_slices):
        grid = plane(scene.box, axis, position, _PIXELS)
        is_here = np.abs(places[:, axis] - position) < thickness / 2
        panel = Panel(
            shown.painted(scene.stat.at(grid), _background(scene, grid)),
            Bbox(scene.box[:, [right, up]]),
            slice_caption(axis, position),
            sides,
            places[is_here][:, [right, up]],
            peaks["peak"][is_here].tolist(),
            MOST_NUMBERED // n_slices,
        )
        panels.append(panel)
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


def _background(scene: Scene, grid: np.ndarray) -> np.ndarray:
    """Return the template's colours or, outside MNI space, the mask's."""
    if not scene.in_mni:
        return scene.mask.at(grid)[..., None] * _IN_MASK
    anatomy = template().at(grid, order=1)
    return np.stack([anatomy] * 3 + [anatomy >= DARKEST_TISSUE], axis=-1, dtype=float)
