"""The thresholded map, seen through the brain."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox
from scipy import ndimage

from ..domains.surface import SurfaceDomain
from ..outputs.result import ContrastResult, OneResult, reportable
from .montage import plot_montage
from .nilearn_files import glass_outlines
from .scene import has_voxels, scene_of
from .sheet import MOST_NUMBERED, Panel, draw_sheet
from .threshold import ThresholdedMap
from .world import VIEWS, lies_in_mni

# Along the longest side.
_PIXELS = 220
_SHADOW = np.array([0.92, 0.92, 0.92, 1.0])
# The views from the sides number all their peaks, and the other two only the highest.
_NUMBERED_ACROSS = 10
_MINUS = "\N{MINUS SIGN}"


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
    glass = _Glass(result, ThresholdedMap(result, fwe))
    everywhere = np.ones(result.domain.n_voxels, bool)
    is_left, halves = glass.halves()
    from_the_sides = [
        glass.panel(0, is_left, halves[0], MOST_NUMBERED, is_mirrored=True),
        glass.panel(0, ~is_left, halves[1], MOST_NUMBERED),
    ]
    across = ("Coronal", "Axial") if glass.is_anatomical else ("Along y", "Along z")
    others = [
        glass.panel(axis, everywhere, caption, _NUMBERED_ACROSS)
        for axis, caption in enumerate(across, 1)
    ]
    return draw_sheet(ax, [from_the_sides, others], glass.shown)


class _Glass:
    """Where a result's voxels lie, and how much room each takes."""

    def __init__(self, result: ContrastResult, shown: ThresholdedMap) -> None:
        self.shown = shown
        self._surface = result.surface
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
        names = [part.structure.name for part in result.surface.parts] if result.surface else []
        #: The axes of other meshes than the cortex need not be.
        self.is_anatomical = has_voxels(result) or any("CORTEX" in name for name in names)

    def halves(self) -> tuple[np.ndarray, tuple[str, str]]:
        """Mark the voxels that are seen from the left, and name the two halves."""
        x = self._places[:, 0]
        parts = self._surface.parts if self._surface else []
        if self._in_mni or {"left", "right"} <= {part.structure.side for part in parts}:
            is_left = x <= 0
            for part in (part for part in parts if part.structure.side):
                is_left[part.indices] = part.structure.side == "left"
            return is_left, ("Left hemisphere", "Right hemisphere")
        names = ("Left", "Right") if self.is_anatomical else (f"{_MINUS}x", "+x")
        return x <= self._box[:, 0].mean(), (f"{names[0]} half", f"{names[1]} half")

    def panel(
        self,
        axis: int,
        is_seen: np.ndarray,
        caption: str,
        n_numbers: int,
        is_mirrored: bool = False,
    ) -> Panel:
        """Look at some of the voxels along an axis."""
        right, up, letters = VIEWS[axis]
        plane = [right, up]
        sides = list(letters) if self.is_anatomical else [s + "xyz"[right] for s in (_MINUS, "+")]
        outlines = glass_outlines(axis) if self._in_mni else []
        background = np.zeros(4)
        if not outlines:
            background = self._silhouette(plane, is_seen)[..., None] * _SHADOW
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
            n_numbers,
            outlines=outlines,
            is_mirrored=is_mirrored,
        )

    def _silhouette(self, plane: list[int], is_seen: np.ndarray) -> np.ndarray:
        covered = self._highest(plane, is_seen, np.ones(len(is_seen))) > 0
        # Unevenly spaced vertices leave pinholes between them.
        return ndimage.binary_fill_holes(covered) if self._surface else covered

    def _highest(self, plane: list[int], is_seen: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the highest positive value that lies behind each pixel, the lowest row first."""
        low, high = self._box[:, plane]
        counts = np.ceil((high - low) / np.ptp(self._box, axis=0).max() * _PIXELS).astype(int)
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
