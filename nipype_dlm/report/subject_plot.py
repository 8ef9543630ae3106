"""How to plot the subjects' values at a peak: by group, as paired lines or against a covariate."""

import re
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np
import pandas as pd

from ..design.base import LinearModel
from ..inference.effects import value_column
from ..outputs.result import ContrastResult
from .embedded import EmbeddedData
from .short_paths import ShortPaths

_MOST_GROUPS = 8
# With thousands of subjects, only the first peaks are plotted, to keep the page small.
_MOST_VALUES = 2**21
# In robust standard deviations. Fewer subjects than this give no scale to judge by.
_OUTLYING = 3.5
_FEWEST_JUDGED = 8
_SD_PER_MEDIAN_DEVIATION = 1.4826
_LEVEL = re.compile(r"([^\[\]:]+)\[(?:T\.)?(.*?)\](?=:|$)")


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Each image's group, by number, and its value of the tested covariate if there is one."""

    group: np.ndarray
    group_names: list[str] = field(default_factory=lambda: [""])
    covariate: np.ndarray | None = None
    covariate_name: str = ""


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
    covariate: list[float] | None
    covariateName: str
    paired: bool
    #: How much each image's value must fall for the effect to fall by 1.
    shift: list[float] | None
    values: int
    peaks: dict[int, PeakValues]


def subject_names(table: pd.DataFrame, paths: ShortPaths) -> list[str]:
    """Each row's participant or, failing that, its image."""
    if "participant_id" in table:
        return [paths.text(str(name)) for name in table["participant_id"]]
    return [paths.name(str(name)) for name in table["image"]]


def plot_data(
    result: ContrastResult, peaks: pd.DataFrame, paths: ShortPaths, embedded: EmbeddedData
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

    # A byte is as fine as the plot's pixels.
    low = values.min(axis=0)
    high = values.max(axis=0)
    levels = np.rint(255 * (values - low) / np.where(high > low, high - low, 1))
    return {
        "names": subject_names(table, paths),
        "person": person.tolist(),
        "group": arrangement.group.tolist(),
        "groupNames": arrangement.group_names,
        "covariate": None if arrangement.covariate is None else arrangement.covariate.tolist(),
        "covariateName": arrangement.covariate_name,
        "paired": paired,
        "shift": _shift(result) if excesses else None,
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


def _shift(result: ContrastResult) -> list[float] | None:
    """Return the smallest change of the images that lowers the contrast's estimate by 1."""
    if result.design is None:
        return None
    n_columns = len(result.summary["model"]["columns"])
    matrix = result.design.iloc[result.summary["subjects"]["rows"], -n_columns:].to_numpy(float)
    (estimator,) = LinearModel(matrix).estimators(np.array(result.summary["contrast"]["weights"]))
    return [float(f"{value:.4g}") for value in estimator / (estimator @ estimator or 1)]


def arrange(result: ContrastResult) -> Arrangement:
    """By the design's columns to which the contrast gives weight."""
    subjects = result.summary["subjects"]
    together = Arrangement(np.zeros(len(subjects["rows"]), int))
    names = result.summary.get("model", {}).get("columns", [])
    weights = np.atleast_2d(result.summary["contrast"].get("weights", []))
    if result.design is None or not names or weights.shape[1] != len(names):
        return together
    # The columns before the model's name each row's image.
    matrix = result.design.iloc[subjects["rows"], -len(names) :].to_numpy(float)
    person = np.array(subjects["person"])
    is_tested = np.abs(weights).max(axis=0) > 1e-9 * np.abs(weights).max()
    is_coded = np.array([_is_code(column) for column in matrix.T])
    if is_tested.any() and not (is_tested & is_coded).any():
        tested_names = [names[index] for index in np.flatnonzero(is_tested)]
        return _by_covariate(matrix[:, is_tested], tested_names)

    tells_groups = is_coded & (np.ptp(matrix, axis=0) > 0)
    if len(set(person)) < len(person):
        tells_groups &= [len(set(person[column != 0])) > 1 for column in matrix.T]
    # A factor's other levels, though they have no weight, name the remaining images.
    factors = [_LEVEL.sub(r"\1", name) for name in names]
    tested_factors = {factors[index] for index in np.flatnonzero(is_tested & tells_groups)}
    used = np.flatnonzero(tells_groups & [factor in tested_factors for factor in factors])
    if not len(used):
        return together
    group, patterns = pd.factorize(pd.Series(map(tuple, matrix[:, used])))
    if len(patterns) > _MOST_GROUPS:
        return together
    description = result.summary["contrast"]["description"]
    used_names = [names[index] for index in used]
    return Arrangement(
        group, [_group_name(pattern, used_names, description) for pattern in patterns]
    )


def is_paired(arrangement: Arrangement, person: np.ndarray) -> bool:
    """Tell whether anyone is in several groups."""
    n_memberships = len(set(zip(person, arrangement.group, strict=True)))
    return arrangement.covariate is None and n_memberships > len(set(person))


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
            centred = arrangement.covariate[rows] - arrangement.covariate[rows].mean()
            slopes = centred @ residuals[rows] / (centred @ centred or 1)
            residuals[rows] -= np.outer(centred, slopes)
        residuals[rows] -= np.median(residuals[rows], axis=0)
    sizes = np.abs(residuals)
    scale = _SD_PER_MEDIAN_DEVIATION * np.median(sizes, axis=0)
    return (sizes > _OUTLYING * scale) & (scale > 0)


def _is_code(column: np.ndarray) -> bool:
    """Tell whether a column marks groups, as 0 and 1, -1, 0 and 1, or any two numbers do."""
    levels = set(column.tolist())
    return len(levels) <= 2 or levels <= {-1, 0, 1}


def _by_covariate(columns: np.ndarray, names: list[str]) -> Arrangement:
    is_present = columns != 0
    if len(names) > 1 and len(names) <= _MOST_GROUPS and is_present.sum(axis=1).max() == 1:
        # One covariate with a slope for each group. A row of zeros belongs to none of them.
        group, slopes = pd.factorize(np.where(is_present.any(1), is_present.argmax(1), -1))
        if slopes.min() >= 0:
            shared = set.intersection(*(set(name.split(":")) for name in names))
            group_names = [names[index] for index in slopes]
            return Arrangement(group, group_names, columns.sum(1), ":".join(sorted(shared)))
    return Arrangement(np.zeros(len(columns), int), [""], columns[:, 0], names[0])


def _group_name(pattern: tuple[float, ...], columns: list[str], description: str) -> str:
    levels = [_LEVEL.sub(r"\2", column) for column in columns]
    if not set(pattern) <= {0, 1} or (len(columns) == 1 and levels == columns):
        return ", ".join(f"{name} = {code:g}" for name, code in zip(columns, pattern, strict=True))
    if any(pattern):
        return ", ".join(level for level, code in zip(levels, pattern, strict=True) if code)
    # The reference level has no column, but a contrast between two levels names it.
    sides = re.split(r"\s+[-<>]\s+", description)
    unknown = [side for side in sides if side not in levels]
    is_named = len(sides) == 2 and len(unknown) == 1 and levels != columns
    if is_named:
        return unknown[0]
    return "reference" if "[T." in columns[0] else "others"
