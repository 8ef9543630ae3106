"""Whether images that the analysis takes to be independent look so. It only ever warns."""

import re
import shlex
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..design.base import Design, LinearModel
from ..design.people import fitted_sets, lie_within, shared_sets_are_fitted
from ..design.repeated_measures import is_within
from ..design.table import fold
from ..errors import listing
from ..model.study import MaskedImages
from ..summary import IndependenceRecord, Summary
from ..threads import ordered_map, with_progress
from .likeness import Likeness, unit_means

#: The chance of a false alarm, over all the pairs or all the columns, were likeness Gaussian.
_FALSE_ALARMS = 0.001
#: Real strangers' tails are heavier, so a pair, or a column's average pair, must also pass these.
_LEAST_OF_A_PAIR = 0.15
_LEAST_OF_A_COLUMN = 0.06
#: True differences between groups make their members a little alike too.
_LEAST_OF_A_FITTED_SET = 0.25
_FEWEST_FITTED_SETS = 4
_FEWEST_DF = 5
_FEWEST_DIFFERENCES = 50
_ROWS_FOR_SPREAD = 300
_SD_PER_MAD = 1.4826
_MOST_PAIRS_KEPT = 1000
_MOST_PAIRS_NAMED = 5
_NAMES_RELATIVES = re.compile(
    r"(family|fam|twin|twin_?pair|sibship|household|litter|mother|father|person|fsid_base)"
    r"_?(id|nr|no|number|code)?"
)


@dataclass(frozen=True)
class _Strangers:
    """The likeness of the usual pair, and its SD, both unmoved by a minority of relatives."""

    centre: float
    spread: float

    @classmethod
    def among(cls, likeness: Likeness) -> "_Strangers":
        free = likeness.free_rows
        rows = free[:: 1 + len(free) // _ROWS_FOR_SPREAD]
        pairs = likeness.between(rows, rows)[np.triu_indices(len(rows), 1)]
        centre = float(np.median(pairs))
        # Few pairs can agree by chance, but not better than so many differences allow.
        least = 1 / np.sqrt(likeness.n_differences)
        return cls(centre, float(max(_SD_PER_MAD * np.median(np.abs(pairs - centre)), least)))

    def limit(self, n_tests: int, n_averaged: int = 1) -> float:
        """Return what chance will not add to the likeness of a pair, or of the mean of some."""
        return float(-ndtri(_FALSE_ALARMS / n_tests) * self.spread / np.sqrt(n_averaged))


def check_independence(data: MaskedImages, design: Design, n_threads: int | None = 1) -> Summary:
    """Compare the images of different people or blocks, and test the table's small groups."""
    units = design.block_of_image
    matrix = _model_of_units(design.values, units)
    model = LinearModel(matrix)
    columns = _unmodelled_groups(design, model)
    by_name = [name for name in columns if _NAMES_RELATIVES.fullmatch(fold(name).replace("-", "_"))]
    likeness = Likeness.of(data, units, matrix) if model.df >= _FEWEST_DF else None
    if not _can_compare(likeness):
        return {"warnings": [_named_column_warning(name) for name in by_name[:1]]}
    assert likeness is not None

    strangers = _Strangers.among(likeness)
    n_free = len(likeness.free_rows)
    limit = max(_LEAST_OF_A_PAIR, strangers.limit(n_free * (n_free - 1) // 2))
    pairs, n_alike, highest = _alike_pairs(likeness, strangers.centre, limit, n_threads)
    first_image = np.unique(units, return_index=True)[1]
    column = _likest_column(likeness, strangers, columns, pairs)
    warnings = []
    if n_alike:
        named = [" and ".join(design.images[first_image[unit]] for unit in pair) for pair in pairs]
        warnings.append(_pairs_warning(named, n_alike, highest, column))
    elif column:
        warnings.append(
            f"Images with the same {column} are more alike than the others, but are taken to be "
            f"independent, which makes p-values too small. {_advice(column)}"
        )
    if by_name and not column:
        warnings.append(_named_column_warning(by_name[0]))
    warnings += _check_fitted_sets(data, design)
    record: IndependenceRecord = {
        "highest": round(highest, 3),
        "limit": round(limit, 3),
        "n_alike_pairs": n_alike,
        "passed": not warnings,
    }
    return {"independence_check": record, "warnings": warnings}


def _can_compare(likeness: Likeness | None) -> bool:
    if likeness is None or likeness.n_differences < _FEWEST_DIFFERENCES:
        return False
    return len(likeness.free_rows) > _FEWEST_DF


def _unmodelled_groups(design: Design, model: LinearModel) -> dict[str, np.ndarray]:
    """Give each unit's group, by column whose groups join whole units and have no own means."""
    units = design.block_of_image
    first_image = np.unique(units, return_index=True)[1]
    found = {}
    for name, of_image in design.small_groups.items():
        groups = np.unique(of_image[first_image], return_inverse=True)[1]
        if lie_within(units, of_image) and not shared_sets_are_fitted(groups, model):
            found[name] = groups
    return found


def _model_of_units(matrix: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Average the design over each unit's images, and drop the columns of single units."""
    means = unit_means(units) @ matrix
    if len(means) == len(matrix):
        return matrix
    means[np.abs(means) < 1e-9 * np.abs(matrix).max(axis=0)] = 0
    # Sum coding gives one participant 1, and the last -1. A block may hold several participants.
    is_single = ((means > 0).sum(axis=0) <= 1) & ((means < 0).sum(axis=0) <= 1)
    return np.column_stack([means[:, ~is_single], np.ones(len(means))])


def _alike_pairs(
    likeness: Likeness, centre: float, limit: float, n_threads: int | None
) -> tuple[np.ndarray, int, float]:
    """Return the likest pairs above a limit, the number of all those, and the highest likeness."""
    pairs = np.zeros((0, 2), int)
    values = np.zeros(0)
    n_alike = 0
    highest = -1.0
    tiles = likeness.tiles()
    excesses = ordered_map(lambda tile: likeness.in_tile(*tile) - centre, tiles, n_threads)
    shown = with_progress(excesses, "Checking independence", len(tiles))
    for excess, (rows, others) in zip(shown, tiles, strict=True):
        is_alike = excess > limit
        n_alike += int(is_alike.sum())
        highest = max(highest, float(excess.max()))
        pairs = np.vstack([pairs, np.argwhere(is_alike) + np.array([rows.start, others.start])])
        values = np.append(values, excess[is_alike])
        kept = np.argsort(-values, kind="stable")[:_MOST_PAIRS_KEPT]
        pairs, values = pairs[kept], values[kept]
    return pairs, n_alike, min(highest, 1.0)


def _likest_column(
    likeness: Likeness, strangers: _Strangers, columns: dict[str, np.ndarray], pairs: np.ndarray
) -> str | None:
    """Find the column whose groups are most surely alike. It must explain most alike pairs."""
    sureness = {}
    for name, groups in columns.items():
        within = likeness.within(groups) - strangers.centre
        if not len(within) or (len(pairs) and np.mean(np.equal(*groups[pairs].T)) <= 0.5):
            continue
        by_chance = strangers.limit(len(columns), len(within))
        # The median, so that one rescan does not vouch for everyone of the same age.
        if min(within.mean(), 2 * np.median(within)) > max(by_chance, _LEAST_OF_A_COLUMN):
            sureness[name] = within.mean() / by_chance
    return max(sureness, key=sureness.__getitem__, default=None)


def _check_fitted_sets(data: MaskedImages, design: Design) -> list[str]:
    """Look whether sets of images that were taken for groups or scanners are single people."""
    matrix = design.values
    sets = fitted_sets(matrix)
    n_sets = int(np.sum(np.bincount(sets) > 1))
    if n_sets < _FEWEST_FITTED_SETS or design.block_of_image.max() + 1 < len(matrix):
        return []
    between = [
        contrast.name for contrast in design.contrasts if not is_within(contrast, matrix, sets)
    ]
    if not between:
        return []
    likeness = Likeness.of(data, design.block_of_image, np.ones((len(matrix), 1)))
    within = likeness.within(sets)
    if not len(within) or np.median(within) < _LEAST_OF_A_FITTED_SET:
        return []
    return [
        f"The design fits a mean to each of {n_sets} sets of images, which were taken to be groups "
        f"of independent people, but each set is as alike as one person's images. If so, the "
        f"p-values of {listing(between)} are too small. Name the people in a column "
        "of a --design table, and give that column as --subject."
    ]


def _pairs_warning(named: list[str], n_alike: int, highest: float, column: str | None) -> str:
    more = f"; {n_alike - _MOST_PAIRS_NAMED} more pairs" if n_alike > _MOST_PAIRS_NAMED else ""
    explained = f"They have the same {column}. " if column else ""
    return (
        f"Some images that are taken to be independent are alike, as one person's or relatives' "
        f"are (correlation up to {highest:.2f}): {'; '.join(named[:_MOST_PAIRS_NAMED])}{more}. "
        f"That makes p-values too small under every method. {explained}{_advice(column)}"
    )


def _named_column_warning(column: str) -> str:
    return (
        f"The column {column} seems to mark families or repeated scans, but its images are taken "
        f"to be independent, which makes p-values too small. {_advice(column)}"
    )


def _advice(column: str | None) -> str:
    if column:
        typed = shlex.quote(column)
        return f"If it names relatives, give --blocks {typed}; if one person, --subject {typed}."
    return (
        "Add a column to the --design table that says who belongs together, and name it with "
        "--blocks for relatives or with --subject for one person's scans."
    )
