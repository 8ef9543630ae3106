"""How to plot the subjects' values at a peak: by group, as paired lines or against a covariate."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..design.arrangement import MOST_GROUPS, levels_alone, without_levels
from ..design.linear_model import LinearModel
from ..design.people import Subjects, varies_within
from ..design.repeated_measures import own_mean_columns
from ..outputs.result import ContrastResult


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Each image's group, by number, and its value of the tested covariate if there is one."""

    group: np.ndarray
    group_names: list[str] = field(default_factory=lambda: [""])
    covariate: np.ndarray | None = None
    covariate_name: str = ""


def arrange(result: ContrastResult) -> Arrangement:
    """Follow what the summary says of the table's columns or, without that, the design matrix."""
    if (recorded := result.summary.get("arrangement")) is None:
        return _by_columns(result)
    rows = result.summary["subjects"]["rows"]
    codes = np.array(recorded["group"])[rows] if "group" in recorded else np.zeros(len(rows), int)
    group, present = pd.factorize(codes)
    return Arrangement(
        group,
        [recorded["group_names"][code] for code in present],
        np.array(recorded["covariate"], float)[rows] if "covariate" in recorded else None,
        recorded.get("covariate_name", ""),
    )


def _by_columns(result: ContrastResult) -> Arrangement:
    """Go by the design's columns to which the contrast gives weight."""
    subjects = result.summary["subjects"]
    together = Arrangement(np.zeros(len(subjects["rows"]), int))
    names = result.summary.get("model", {}).get("columns", [])
    weights = np.atleast_2d(result.summary["contrast"].get("weights", []))
    if result.design is None or not names or weights.shape[1] != len(names):
        return together
    matrix = result.design_matrix[subjects["rows"]]
    person = np.array(subjects["person"])
    is_tested = np.abs(weights).max(axis=0) > 1e-9 * np.abs(weights).max()
    is_coded = np.array([_is_code(column) for column in matrix.T])
    if is_tested.any() and not (is_tested & is_coded).any():
        if interaction := _as_product(matrix, names, is_tested, is_coded):
            return interaction
        tested_names = [names[index] for index in np.flatnonzero(is_tested)]
        return _by_covariate(matrix[:, is_tested], tested_names)

    tells_groups = is_coded & (np.ptp(matrix, axis=0) > 0)
    if len(set(person)) < len(person):
        tells_groups &= [len(set(person[column != 0])) > 1 for column in matrix.T]
    # A factor's other levels, though they have no weight, name the remaining images.
    factors = list(map(without_levels, names))
    tested_factors = {factors[index] for index in np.flatnonzero(is_tested & tells_groups)}
    used = np.flatnonzero(tells_groups & [factor in tested_factors for factor in factors])
    if not len(used):
        return together
    description = result.summary["contrast"]["description"]
    # So do columns that mark none but the remaining images, as those of SPM's other cells do.
    is_marked = matrix[:, used].any(axis=1)
    widened = np.union1d(used, np.flatnonzero(tells_groups & ~matrix[is_marked].any(axis=0)))
    return (
        _by_codes(matrix, names, widened, description)
        or _by_codes(matrix, names, used, description)
        or together
    )


def plotted_columns(result: ContrastResult) -> np.ndarray:
    """Mark the design's columns that tell nothing of anyone beyond what the plots do."""
    matrix = result.design_matrix
    subjects = result.summary.get("subjects", {})
    if "person" not in subjects:
        return np.ptp(matrix, axis=0) == 0
    used = matrix[subjects["rows"]]
    arrangement = arrange(result)
    is_shown = ~varies_within(used, arrangement.group)
    if arrangement.covariate is not None:
        groups = np.eye(len(arrangement.group_names))[arrangement.group]
        lines = LinearModel(np.hstack([groups, groups * arrangement.covariate[:, None]]))
        is_shown |= list(map(lines.spans, used.T))
    person = np.unique(subjects["person"], return_inverse=True)[1]
    if person.max() + 1 < len(person):
        is_shown |= own_mean_columns(used, Subjects([], person))
    # Of the images that this contrast leaves out, nothing is plotted.
    return is_shown & ~np.delete(matrix, subjects["rows"], axis=0).any(axis=0)


def is_paired(arrangement: Arrangement, person: np.ndarray) -> bool:
    """Tell whether anyone is in several groups."""
    n_memberships = len(set(zip(person, arrangement.group, strict=True)))
    return arrangement.covariate is None and n_memberships > len(set(person))


def slope(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the least-squares slope on x of each column of y; 0 if x is constant."""
    centred = x - x.mean()
    return centred @ y / (centred @ centred or 1)


def _is_code(column: np.ndarray) -> bool:
    """Tell whether a column marks groups, as 0 and 1, -1, 0 and 1, or any two numbers do."""
    levels = set(column.tolist())
    return len(levels) <= 2 or levels <= {-1, 0, 1}


def _as_product(
    matrix: np.ndarray, names: list[str], is_tested: np.ndarray, is_coded: np.ndarray
) -> Arrangement | None:
    """Recognise tested columns that are a covariate times the codes of groups."""
    codes = np.flatnonzero(is_coded & (np.ptp(matrix, axis=0) > 0))
    for across in np.flatnonzero(~is_coded & ~is_tested):
        products = matrix[:, codes] * matrix[:, [across]]
        is_match = np.isclose(products[:, :, None], matrix[:, None, is_tested], 1e-4).all(axis=0)
        used = codes[is_match.any(axis=1)]
        if is_match.any(axis=0).all() and (groups := _by_codes(matrix, names, used, "")):
            return replace(groups, covariate=matrix[:, across], covariate_name=names[across])
    return None


def _by_codes(
    matrix: np.ndarray, names: list[str], used: np.ndarray, description: str
) -> Arrangement | None:
    """Make a group of each pattern of codes in the ``used`` columns, unless they are too many."""
    group, patterns = pd.factorize(pd.Series(map(tuple, matrix[:, used])))
    if not len(used) or len(patterns) > MOST_GROUPS:
        return None
    columns = [names[index] for index in used]
    return Arrangement(group, [_group_name(pattern, columns, description) for pattern in patterns])


def _by_covariate(columns: np.ndarray, names: list[str]) -> Arrangement:
    is_present = columns != 0
    if len(names) > 1 and len(names) <= MOST_GROUPS and is_present.sum(axis=1).max() == 1:
        # One covariate with a slope for each group. A row of zeros belongs to none of them.
        group, slopes = pd.factorize(np.where(is_present.any(1), is_present.argmax(1), -1))
        if slopes.min() >= 0:
            shared = set.intersection(*(set(name.split(":")) for name in names))
            group_names = [names[index] for index in slopes]
            return Arrangement(group, group_names, columns.sum(1), ":".join(sorted(shared)))
    return Arrangement(np.zeros(len(columns), int), [""], columns[:, 0], names[0])


def _group_name(pattern: tuple[float, ...], columns: list[str], description: str) -> str:
    levels = list(map(levels_alone, columns))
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
    return f"not {' or '.join(levels)}" if len(levels) <= 2 else "all others"
