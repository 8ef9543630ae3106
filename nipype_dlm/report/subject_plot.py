"""The subjects' values at the peaks, as the page's script takes them."""

from typing import TypedDict

import numpy as np
import pandas as pd

from ..design.linear_model import LinearModel
from ..inference.effects import value_column
from ..outputs.result import ContrastResult
from .arrangement import Arrangement, arrange, is_paired, slope
from .embedded import EmbeddedData

# With thousands of subjects, only the first peaks are plotted, to keep the page small.
_MOST_VALUES = 2**21
_STEPS_ACROSS = 200
# In robust standard deviations. Fewer subjects than this give no scale to judge by.
_OUTLYING = 3.5
_FEWEST_JUDGED = 8
_SD_PER_MEDIAN_DEVIATION = 1.4826


class PeakValues(TypedDict):
    """A peak's row of bytes, the values for which 0 and 255 stand, and the outlying images."""

    row: int
    low: float
    high: float
    outlying: list[int]
    #: The plain effect less the corrected one, if that is known.
    excess: float | None


class PlotData(TypedDict):
    """The lists have an entry for each image. ``values`` embeds a byte for each."""

    names: list[str]
    person: list[int]
    group: list[int]
    groupNames: list[str]
    #: In steps of about a pixel: the page holds it no more exactly than it is drawn.
    covariateSteps: list[int] | None
    #: The value at step 0, and the size of a step.
    covariateAxis: list[float]
    covariateName: str
    paired: bool
    #: What a single group's mean is tested against.
    nullValue: float
    #: For the effect to fall by 1: how far each group's mean must fall, and its line's slope.
    shifts: list[list[float]] | None
    values: int
    peaks: dict[int, PeakValues]


def plot_data(
    result: ContrastResult, peaks: pd.DataFrame, names: list[str], embedded: EmbeddedData
) -> PlotData | None:
    table = result.subject_values
    if table is None or "person" not in result.summary.get("subjects", {}):
        return None
    numbers = [int(peak) for peak in peaks["peak"] if value_column(peak) in table]
    numbers = numbers[: _MOST_VALUES // len(table)]
    if not numbers:
        return None
    values = table[list(map(value_column, numbers))].to_numpy(float)
    person = np.array(result.summary["subjects"]["person"])
    arrangement = arrange(result)
    paired = is_paired(arrangement, person)
    is_outlying = outlying(values, arrangement, person if paired else None)

    excesses = {}
    if "effect" in peaks and "effect_corrected" in peaks:
        by_peak = peaks.set_index("peak")
        excesses = (by_peak["effect"] - by_peak["effect_corrected"]).dropna().to_dict()

    steps, axis = _as_drawn(arrangement.covariate)
    # A byte is as fine as the plot's pixels.
    low = values.min(axis=0)
    high = values.max(axis=0)
    levels = np.rint(255 * (values - low) / np.where(high > low, high - low, 1))
    return {
        "names": [names[row] for row in result.summary["subjects"]["rows"]],
        "person": person.tolist(),
        "group": arrangement.group.tolist(),
        "groupNames": arrangement.group_names,
        "covariateSteps": steps,
        "covariateAxis": axis,
        "covariateName": arrangement.covariate_name,
        "paired": paired,
        "nullValue": result.settings.null_value or 0,
        "shifts": _shifts(result, arrangement) if excesses else None,
        "values": embedded.add(levels.T.astype(np.uint8).tobytes()),
        "peaks": {
            peak: {
                "row": row,
                "low": float(f"{low[row]:.6g}"),
                "high": float(f"{high[row]:.6g}"),
                "outlying": np.flatnonzero(is_outlying[:, row]).tolist(),
                "excess": float(f"{excesses[peak]:.4g}") if peak in excesses else None,
            }
            for row, peak in enumerate(numbers)
        },
    }


def _as_drawn(covariate: np.ndarray | None) -> tuple[list[int] | None, list[float]]:
    if covariate is None:
        return None, []
    # The steps start from the mean, which is no one person's value.
    middle = float(covariate.mean())
    step = float(np.ptp(covariate) or 1) / _STEPS_ACROSS
    return np.rint((covariate - middle) / step).astype(int).tolist(), [middle, step]


def _shifts(result: ContrastResult, arrangement: Arrangement) -> list[list[float]] | None:
    """Find the smallest change of the images that lowers the contrast's estimate by 1.

    Only its effect on the plotted lines is returned: each image's own would betray its covariates.
    """
    if result.design is None:
        return None
    matrix = result.design_matrix[result.summary["subjects"]["rows"]]
    (estimator,) = LinearModel(matrix).estimators(np.array(result.summary["contrast"]["weights"]))
    change = estimator / (estimator @ estimator or 1)
    covariate = np.zeros(len(change)) if arrangement.covariate is None else arrangement.covariate
    lines = []
    for number in range(len(arrangement.group_names)):
        rows = arrangement.group == number
        line = (change[rows].mean(), slope(covariate[rows], change[rows]))
        lines.append([float(f"{value:.4g}") for value in line])
    return lines


def outlying(values: np.ndarray, arrangement: Arrangement, pairs: np.ndarray | None) -> np.ndarray:
    """For each image (row) and peak (column): is it far from what its group would suggest?"""
    if len(values) < _FEWEST_JUDGED:
        return np.zeros(values.shape, bool)
    residuals = values.copy()
    if pairs is not None:
        # In a paired test only a participant's changes matter, and not their level.
        residuals -= pd.DataFrame(values).groupby(pairs).transform("mean").to_numpy()
    for number in range(len(arrangement.group_names)):
        rows = arrangement.group == number
        if arrangement.covariate is not None:
            x = arrangement.covariate[rows]
            residuals[rows] -= np.outer(x - x.mean(), slope(x, residuals[rows]))
        residuals[rows] -= np.median(residuals[rows], axis=0)
    sizes = np.abs(residuals)
    scale = _SD_PER_MEDIAN_DEVIATION * np.median(sizes, axis=0)
    return (sizes > _OUTLYING * scale) & (scale > 0)
