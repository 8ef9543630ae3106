"""The threshold and the colours of a paper's pictures of the map."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

from ..errors import InputError
from ..inference.peak_table import heights_of
from ..outputs.result import ContrastResult
from .html_table import number
from .scene import scale_of
from .style import round_ticks

#: With no significant peak, a map is shown at this customary p-value.
CUSTOMARY_P = 0.001
_N_COLOURS = 256
_BELOW_THRESHOLD = (0.88, 0.88, 0.88, 1.0)


class ThresholdedMap:
    """A map in the tested directions, cut so that every significant main peak shows."""

    def __init__(self, result: ContrastResult, by_fwe: bool = False) -> None:
        peaks = result.grouped_peaks
        if by_fwe and "p_fwe" not in peaks:
            raise InputError(
                f"{result.label} has no family-wise p-values. Add the step FWECorrect."
            )
        main = peaks[peaks["q_fdr_main"].notna()]
        alpha = result.settings.alpha
        #: The significant main peaks, highest first.
        self.peaks = main[main["p_fwe" if by_fwe else "q_fdr_main"] <= alpha]
        self._criterion = f"{'FWE' if by_fwe else 'FDR'} {alpha:g}"
        self._is_two_sided = result.is_two_sided
        self._name = result.statistic.name
        self.height, self._why = _threshold(result, self.peaks, by_fwe)
        #: For each voxel.
        self.values = scale_of(result).values
        self._top = float(np.ceil(max(self._sizes(self.values).max(), self.height + 0.5)))

    def caption(self, n_marked: int) -> str:
        """Say what a picture shows, which may have only some of the peaks."""
        name = f"|{self._name}|" if self._is_two_sided else self._name
        some = f"{n_marked} of the {len(self.peaks)} " if n_marked < len(self.peaks) else ""
        marked = f"Dots: {some}main peaks" if len(self.peaks) else "No main peak is"
        shown = f"Colour: {name} ≥ {number(self.height)} ({self._why})"
        return f"{marked} significant at {self._criterion}. {shown}."

    def is_shown(self, values: np.ndarray) -> np.ndarray:
        # The map is stored in single precision. Outside the mask it is 0.
        return (self._sizes(values) >= self.height - 1e-6 * abs(self.height)) & (values != 0)

    def painted(self, values: np.ndarray, background: np.ndarray) -> np.ndarray:
        """Return RGBA colours from 0 to 1: the background's, where a value is not shown."""
        colours = np.array(np.broadcast_to(background, (*values.shape, 4)))
        is_shown = self.is_shown(values)
        shown = values[is_shown]
        shares = (self._sizes(shown) - self.height) / (self._top - self.height)
        warm = colormaps["YlOrRd"](0.25 + 0.75 * shares)
        cool = colormaps["GnBu"](0.4 + 0.6 * shares)
        colours[is_shown] = np.where(((shown < 0) & self._is_two_sided)[:, None], cool, warm)
        return colours

    def colour_bar(self, place: Axes) -> None:
        bottom = -self._top if self._is_two_sided else self.height
        levels = np.linspace(bottom, self._top, _N_COLOURS)
        colours = ListedColormap(self.painted(levels, np.array(_BELOW_THRESHOLD)))
        scale = ScalarMappable(Normalize(bottom, self._top), colours)
        bar = place.figure.colorbar(scale, cax=place, ticks=round_ticks())
        place.set_xlabel(self._name, fontsize=9, x=0, ha="left")
        bar.outline.set_visible(False)
        place.tick_params(labelsize=8)
        place.ticklabel_format(axis="y", scilimits=(-3, 4))

    def _sizes(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values) if self._is_two_sided else values


def _threshold(result: ContrastResult, found: pd.DataFrame, by_fwe: bool) -> tuple[float, str]:
    heights = result.summary["thresholds"]
    family_wise = heights.get("fwe_height")
    lowest = float(heights_of(found).min(initial=np.inf))
    # Cut at their own height, a few high peaks would be single voxels.
    if family_wise is not None and family_wise < lowest and len(found):
        return family_wise, "the FWE threshold"
    if len(found):
        return lowest, "the lowest such peak"
    if not by_fwe and (lowest_of_all := heights.get("fdr_height")):
        return lowest_of_all, "the lowest significant peak"
    tails = " per tail" if result.is_two_sided else ""
    return result.statistic.nominal_height(CUSTOMARY_P), f"p < {CUSTOMARY_P}{tails}, uncorrected"
