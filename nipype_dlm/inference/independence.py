"""Find images that are taken to be independent but are alike, and join them in blocks.

All subjects share broad patterns, so their residuals can correlate strongly. A voxel's or vertex's
difference from the mean of its neighbours loses those patterns, and keeps what one anatomy adds.
The *likeness* of two images is their correlation in that fine grain.

One sign for a block is valid whether or not its members are related. It only costs patterns.
"""

import math
import re
import shlex
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ..design.base import Design
from ..design.blocks import joined
from ..design.linear_model import LinearModel, freedom_of, means_of
from ..design.people import first_rows, fitted_sets, lie_within, shared_sets_are_fitted
from ..design.repeated_measures import is_within
from ..design.table import fold
from ..domains.domain import ABSENT, Domain
from ..doubts import Doubt
from ..errors import InputError, listing
from ..model.study import MaskedImages
from ..options import Method
from ..summary import IndependenceRecord, Summary, merge
from ..utils.memory import CHUNK_VALUES, split
from ..utils.threads import map_with_progress, serial_blas
from .null_choice import fewest_to_flip

# The differences that are taken: these many values in all, within these limits for each image.
_SAMPLED_VALUES = 2**24
_FEWEST_DIFFERENCES = 2048
_MOST_DIFFERENCES = 8192
# A tile of pairs is held about four times over while it is searched.
_TILE_ROWS = math.isqrt(CHUNK_VALUES // 4)
_LEAST_INTERIOR_SHARE = 0.1
# A row whose leverage leaves it less than this has no residuals to speak of.
_LEAST_FREEDOM = 0.05
_REWEIGHTINGS = 2
_MOST_OF_A_GROUP = 32
#: The chance of a false alarm, over all the pairs or all the columns, were likeness Gaussian.
_FALSE_ALARMS = 0.001
#: Real subjects' tails are heavier, so a pair, or a column's average pair, must also pass these.
_LEAST_OF_A_PAIR = 0.15
_LEAST_OF_A_COLUMN = 0.06
#: Two differences from one image correlate by -0.5, and unrelated subjects by down to -0.13.
_MIRROR_LIMITS = 2
#: True differences between groups make their members a little alike too.
_LEAST_OF_A_FITTED_SET = 0.25
_FEWEST_FITTED_SETS = 4
_FEWEST_DF = 5
_FEWEST_TO_COMPARE = 50
_ROWS_FOR_SPREAD = 300
_SD_PER_MAD = 1.4826
_MOST_PAIRS_KEPT = 1000
_MOST_SETS_NAMED = 5
#: The name of the blocks that the images themselves call for.
ALIKE = "alike images"
_NAMES_RELATIVES = re.compile(
    r"(family|fam|twin|twin_?pair|sibship|household|litter|mother|father|person|fsid_base)"
    r"_?(id|nr|no|number|code)?"
)


class Likeness:
    """The correlations between rows, less what fitting the model to independent rows implies.

    A row is the mean image of a *unit*, which is a person or a block.

    Parameters
    ----------
    data
        The subjects' images.
    unit_of_image : ndarray of int, shape (n_images,)
        The number of each image's unit.
    matrix : ndarray of shape (n_units, n_columns)
        The design that is fitted to the units' means.
    """

    def __init__(self, data: MaskedImages, unit_of_image: np.ndarray, matrix: np.ndarray) -> None:
        differences = _residual_differences(data, unit_of_image, matrix)
        # A noisy row would leak into all the others' residuals, and make them alike.
        basis = unweighted = LinearModel(matrix).basis
        weights = np.ones(len(matrix), np.float32)
        for _ in range(_REWEIGHTINGS):
            freedom = freedom_of(basis)
            usual_lengths = np.sqrt(np.maximum(freedom, _LEAST_FREEDOM))
            noise = np.linalg.norm(differences, axis=1) / usual_lengths
            is_free = (freedom > _LEAST_FREEDOM) & (noise > 0)
            if not is_free.any():
                break
            change = np.median(noise[is_free]) / np.where(is_free, noise, np.median(noise[is_free]))
            weights *= change
            differences *= change[:, None]
            basis = LinearModel(unweighted * weights[:, None]).basis
            _remove_fit(differences, basis)
        # No voxel or vertex may outweigh the others.
        _to_unit_length(differences, axis=0)
        freedom = freedom_of(basis)
        is_free = freedom > _LEAST_FREEDOM
        differences[~is_free] = 0
        _to_unit_length(differences, axis=1)
        implied = basis * (is_free / np.sqrt(np.maximum(freedom, _LEAST_FREEDOM)))[:, None]
        #: A row's residual differences, of unit length. They are 0 if it is fitted exactly.
        self._differences = differences
        #: The model's basis, scaled so that the fit implies minus the products of its rows.
        self._implied = implied.astype(np.float32)
        #: The numbers of units, and of the voxels or vertices at which they are compared.
        self.n_rows, self.n_differences = differences.shape
        self._is_free = np.asarray(differences.any(axis=1))
        #: The rows that can be compared.
        self.free_rows = np.flatnonzero(self._is_free)

    def between(self, rows: np.ndarray | slice, others: np.ndarray | slice) -> np.ndarray:
        """Return the likeness of some rows to some others, of shape (n_rows, n_others)."""
        found = self._differences[rows] @ self._differences[others].T
        return found + self._implied[rows] @ self._implied[others].T

    def tiles(self) -> list[tuple[slice, slice]]:
        """Cover all the pairs of rows with squares, which suit a matrix product best."""
        return list(combinations_with_replacement(split(self.n_rows, _TILE_ROWS), 2))

    def in_tile(self, tile: tuple[slice, slice]) -> np.ndarray:
        """Return its pairs' likeness, each once, and -inf where there is no pair to compare."""
        rows, others = tile
        found = self.between(rows, others)
        found[~self._is_free[rows]] = found[:, ~self._is_free[others]] = -np.inf
        if rows == others:
            found[np.tril_indices(len(found))] = -np.inf
        return found

    def within(self, groups: np.ndarray) -> np.ndarray:
        """Compute the likeness of the pairs of rows that share a group.

        Parameters
        ----------
        groups : ndarray of int, shape (n_rows,)
            Each row's group. Of a large one, only the first rows are compared.

        Returns
        -------
        ndarray of shape (n_pairs,)
        """
        free = self.free_rows
        ordered = free[np.argsort(groups[free], kind="stable")]
        found = [np.zeros(0)]
        for rows in np.split(ordered, np.flatnonzero(np.diff(groups[ordered])) + 1):
            some = rows[:_MOST_OF_A_GROUP]
            if len(some) > 1:
                found.append(self.between(some, some)[np.triu_indices(len(some), 1)])
        return np.concatenate(found)


def _residual_differences(
    data: MaskedImages, unit_of_image: np.ndarray, matrix: np.ndarray
) -> np.ndarray:
    """Return each unit's residual differences, scaled to one size at every voxel or vertex."""
    wanted = int(np.clip(_SAMPLED_VALUES // len(matrix), _FEWEST_DIFFERENCES, _MOST_DIFFERENCES))
    differencing = _differencing(data.domain, wanted)
    model = LinearModel(matrix)
    # Less the first image and in its units, so that 32 bits hold data of any mean and size.
    first = differencing @ data.stack.row(0)
    scale = np.abs(first).max(initial=0) or 1
    origin = first if model.spans(np.ones(len(matrix))) else np.zeros_like(first)
    n_images = np.bincount(unit_of_image)
    values = np.zeros((len(matrix), len(first)), np.float32)
    used = np.unique(differencing.indices)
    of_used = differencing[:, used]
    for unit, row in zip(unit_of_image, data.stack, strict=True):
        values[unit] += (of_used @ row[used] - origin) / (scale * n_images[unit])
    mean_image = values.mean(axis=0) + origin / scale
    _remove_fit(values, model.basis)
    # Subjects whose images are both large, as big heads' are, share more of the mean's own grain.
    # A mean that is weaker than the residuals may itself be what relatives share.
    length = np.linalg.norm(mean_image)
    if length > np.linalg.norm(values) / np.sqrt(len(values)):
        _remove_fit(values.T, mean_image[:, None] / length)
    _to_unit_length(values, axis=0)
    return values


def _differencing(domain: Domain, n_wanted: int) -> sparse.csr_array:
    """Return the matrix that takes evenly spread voxels or vertices less their neighbours' mean."""
    neighbors = domain.neighbors(connectivity=6)
    centres = np.unique(np.linspace(0, domain.n_voxels - 1, n_wanted).astype(int))
    around = np.array([neighbors.in_slot(slot, centres) for slot in range(neighbors.n_slots)])
    n_present = (around != ABSENT).sum(axis=0)
    # On the edge the neighbours lie to one side, so a broad slope would pass for fine grain.
    is_used = (n_present == neighbors.n_possible(centres)) & (n_present > 0)
    if is_used.mean() < _LEAST_INTERIOR_SHARE:
        is_used = n_present > 0
    centres, around, n_present = centres[is_used], around[:, is_used], n_present[is_used]
    slots, rows = np.nonzero(around != ABSENT)
    shape = (len(centres), domain.n_voxels)
    own = sparse.csr_array((np.ones(len(centres)), (np.arange(len(centres)), centres)), shape)
    return own - sparse.csr_array((1 / n_present[rows], (rows, around[slots, rows])), shape)


def _remove_fit(values: np.ndarray, basis: np.ndarray) -> None:
    single = basis.astype(np.float32)
    # A chunk is held beside its fit.
    for columns in split(values.shape[1], CHUNK_VALUES // 2 // len(values)):
        chunk = values[:, columns]
        chunk -= single @ (single.T @ chunk)


def _to_unit_length(values: np.ndarray, axis: int) -> None:
    lengths = np.sqrt(np.einsum("ij,ij->j" if axis == 0 else "ij,ij->i", values, values))
    values /= np.expand_dims(np.where(lengths > 0, lengths, 1), axis)


class _UnrelatedPairs:
    """The likeness of the usual pair, and its SD, both unmoved by a minority of relatives."""

    def __init__(self, likeness: Likeness) -> None:
        self._likeness = likeness
        free = likeness.free_rows
        rows = free[:: 1 + len(free) // _ROWS_FOR_SPREAD]
        pairs = likeness.between(rows, rows)[np.triu_indices(len(rows), 1)]
        self.centre = float(np.median(pairs))
        # Few pairs can agree by chance, but not better than so many differences allow.
        least = 1 / np.sqrt(likeness.n_differences)
        self.spread = float(max(_SD_PER_MAD * np.median(np.abs(pairs - self.centre)), least))

    def limit(self, n_tests: int, n_averaged: int = 1) -> float:
        """Return what chance will not add to the likeness of a pair, or of the mean of some."""
        return float(-ndtri(_FALSE_ALARMS / n_tests) * self.spread / np.sqrt(n_averaged))

    def likest_column(self, columns: dict[str, np.ndarray], pairs: np.ndarray) -> str | None:
        """Find the column whose groups are most surely alike. It must explain most alike pairs."""
        sureness = {}
        for name, groups in columns.items():
            within = self._likeness.within(groups) - self.centre
            if not len(within) or (len(pairs) and np.mean(np.equal(*groups[pairs].T)) <= 0.5):
                continue
            by_chance = self.limit(len(columns), len(within))
            # The median, so that one rescan does not vouch for everyone of the same age.
            if min(within.mean(), 2 * np.median(within)) > max(by_chance, _LEAST_OF_A_COLUMN):
                sureness[name] = within.mean() / by_chance
        return max(sureness, key=sureness.__getitem__, default=None)


class _Ties(NamedTuple):
    """What one look at the images and the table finds."""

    #: The number of each image's block, once all that belong together are joined.
    block_of_image: np.ndarray
    #: An unused column of the table whose groups are among them.
    column: str | None
    #: None if there were too few images or voxels to compare.
    record: IndependenceRecord | None


def check_independence(
    data: MaskedImages,
    design: Design,
    calibrated: bool | None,
    method: Method | None = None,
    n_procs: int | None = 1,
) -> tuple[Design, Summary]:
    """Look for images that are alike, and join them in exchangeability blocks.

    Parameters
    ----------
    data
        The subjects' images.
    design
        With the people and blocks that were declared, and the table's unused columns.
    calibrated, method
        Null maps will follow if the first is true or the second is "flips". Gaussian theory ignores
        blocks, so without them alike images raise a doubt.
    n_procs
        They change no result.

    Returns
    -------
    design : Design
        With the new blocks, if there are any.
    summary : Summary
        The evidence, and who was joined.

    Raises
    ------
    InputError
        If too few independent blocks are left.
    """
    # BLAS's own threads would go on spinning, and slow the next step's.
    with serial_blas():
        first = last = _find_ties(data, design, n_procs)
        tied = design
        # A block's mean image is less noisy than its members, and may show a further relative.
        while last.block_of_image.max() < tied.block_of_image.max():
            tied = replace(tied, block_of_image=last.block_of_image)
            last = _find_ties(data, tied, n_procs)
        summary = _check_fitted_sets(data, design)
    sets = _new_blocks(design.block_of_image, tied.block_of_image)
    if first.record:
        first.record["passed"] = not (sets or summary)
        summary["independence_check"] = first.record
    if not sets:
        return design, summary

    evidence = _describe_ties(first, [[design.images[n] for n in images] for images in sets])
    if not calibrated and method != "flips":
        misfit = Doubt.METHOD_MISFIT.raised(
            f"{evidence} Gaussian theory ignores that, so its p-values are too small. Leave out "
            "--flips 0 and any --method (or give CheckIndependence calibrated=True)."
        )
        return design, merge(misfit, summary)
    n_blocks = tied.block_of_image.max() + 1
    if n_blocks < fewest_to_flip(is_one_sided=True):
        raise InputError(
            f"{evidence} That leaves {n_blocks} independent blocks, too few to test. Add "
            "independent people or, if you know these to be so, give --no-assumption-check."
        )
    typed = shlex.quote(first.column) if first.column else "COLUMN"
    summary["warnings"] = [
        f"{evidence} So each set stays together in the null maps. To say yourself who belongs "
        f"together, give --blocks {typed} for relatives, or --subject {typed} for one person's "
        "scans."
    ]
    if first.record:
        first.record["joined"] = sets
    names = [design.blocks_name, first.column or ALIKE]
    return replace(tied, blocks_name=" and ".join(filter(None, names))), summary


def _find_ties(data: MaskedImages, design: Design, n_threads: int | None) -> _Ties:
    """Compare the images of different people or blocks, and test the table's small groups."""
    units = design.block_of_image
    matrix = _model_of_units(design.values, units)
    model = LinearModel(matrix)
    columns = _unmodelled_groups(design, model)
    by_name = [name for name in columns if _NAMES_RELATIVES.fullmatch(fold(name).replace("-", "_"))]
    likeness = Likeness(data, units, matrix) if model.df >= _FEWEST_DF else None
    set_of_unit = np.arange(len(matrix))
    record: IndependenceRecord | None = None
    column = None
    n_free = len(likeness.free_rows) if likeness else 0
    if likeness and likeness.n_differences >= _FEWEST_TO_COMPARE and n_free > _FEWEST_DF:
        unrelated = _UnrelatedPairs(likeness)
        limit = max(_LEAST_OF_A_PAIR, unrelated.limit(n_free * (n_free - 1) // 2))
        alike = _AlikePairs(likeness, unrelated.centre, limit, n_threads)
        set_of_unit = alike.sets
        column = unrelated.likest_column(columns, alike.likest)
        record = {
            "highest": round(alike.highest, 3),
            "limit": round(limit, 3),
            "n_alike_pairs": alike.n_pairs,
            "passed": True,
        }
    if not column and by_name:
        column = by_name[0]
    if column:
        set_of_unit = joined(set_of_unit, columns[column])
    return _Ties(joined(units, set_of_unit[units]), column, record)


def _new_blocks(before: np.ndarray, after: np.ndarray) -> list[list[int]]:
    """List the images of each block that holds several of the earlier ones."""
    n_held = np.bincount(after[first_rows(before)])
    return [np.flatnonzero(after == block).tolist() for block in np.flatnonzero(n_held > 1)]


def _unmodelled_groups(design: Design, model: LinearModel) -> dict[str, np.ndarray]:
    """Give each unit's group, by column whose groups join whole units and have no own means."""
    units = design.block_of_image
    first_image = first_rows(units)
    found = {}
    for name, of_image in design.small_groups.items():
        groups = np.unique(of_image[first_image], return_inverse=True)[1]
        if lie_within(units, of_image) and not shared_sets_are_fitted(groups, model):
            found[name] = groups
    return found


def _model_of_units(matrix: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Average the design over each unit's images, and drop the columns of single units."""
    means = means_of(units) @ matrix
    if len(means) == len(matrix):
        return matrix
    means[np.abs(means) < 1e-9 * np.abs(matrix).max(axis=0)] = 0
    # Sum coding gives one participant 1, and the last -1. A block may hold several participants.
    is_single = ((means > 0).sum(axis=0) <= 1) & ((means < 0).sum(axis=0) <= 1)
    return np.column_stack([means[:, ~is_single], np.ones(len(means))])


class _AlikePairs:
    """The pairs of units whose likeness passes a limit.

    Attributes
    ----------
    sets
        For each unit, the number of the set that such pairs connect.
    likest, n_pairs
        The likest of those pairs, and how many there are in all.
    highest
        The highest likeness of any pair.
    """

    def __init__(
        self, likeness: Likeness, centre: float, limit: float, n_threads: int | None
    ) -> None:
        alike = opposite = np.arange(likeness.n_rows)
        likest = np.zeros((0, 2), int)
        values = np.zeros(0)
        self.n_pairs = 0
        highest = -1.0
        tiles = likeness.tiles()
        by_tile = map_with_progress(likeness.in_tile, tiles, n_threads, "Checking independence")
        for excess, (rows, others) in zip(by_tile, tiles, strict=True):
            excess -= centre
            highest = max(highest, float(excess.max()))
            is_mirrored = (excess < -_MIRROR_LIMITS * limit) & (excess > -np.inf)
            places = np.flatnonzero((excess > limit) | is_mirrored)
            pairs = np.column_stack(np.divmod(places, excess.shape[1]))
            pairs += [rows.start, others.start]
            is_alike = excess.take(places) > 0
            alike = _connected(alike, pairs[is_alike])
            opposite = _connected(opposite, pairs[~is_alike])
            self.n_pairs += int(is_alike.sum())
            likest = np.vstack([likest, pairs[is_alike]])
            values = np.append(values, excess.take(places[is_alike]))
            kept = np.argsort(-values, kind="stable")[:_MOST_PAIRS_KEPT]
            likest, values = likest[kept], values[kept]
        # Mirror images are dependent too. But the fit makes large families look opposite to each
        # other, so those count only once no alike ones are left.
        self.sets = alike if self.n_pairs else opposite
        self.likest = likest
        self.highest = min(highest, 1.0)


def _connected(sets: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Join the sets of the two units in each pair."""
    if not len(pairs):
        return sets
    from scipy.sparse.csgraph import connected_components  # Slow to import, and seldom needed.

    links = sparse.coo_array((np.ones(len(pairs)), tuple(sets[pairs].T)), (len(sets),) * 2)
    return connected_components(links, directed=False)[1][sets]


def _check_fitted_sets(data: MaskedImages, design: Design) -> Summary:
    """Look whether sets of images that were taken for groups or scanners are single people."""
    matrix = design.values
    sets = fitted_sets(matrix)
    n_sets = int(np.sum(np.bincount(sets) > 1))
    if n_sets < _FEWEST_FITTED_SETS or design.block_of_image.max() + 1 < len(matrix):
        return {}
    between = [tested.name for tested in design.contrasts if not is_within(tested, matrix, sets)]
    if not between:
        return {}
    likeness = Likeness(data, design.block_of_image, np.ones((len(matrix), 1)))
    within = likeness.within(sets)
    if not len(within) or np.median(within) < _LEAST_OF_A_FITTED_SET:
        return {}
    return Doubt.SMALL_SETS.raised(
        f"The design fits a mean to each of {n_sets} sets of images, which were taken to be groups "
        f"of independent people, but each set is as alike as one person's images. If so, the "
        f"p-values of {listing(between)} are too small. Name the people in a column "
        "of a --design table, and give that column as --subject."
    )


def _describe_ties(ties: _Ties, sets: list[list[str]]) -> str:
    named = "; ".join(map(listing, sets[:_MOST_SETS_NAMED]))
    if len(sets) > _MOST_SETS_NAMED:
        named += f"; and {len(sets) - _MOST_SETS_NAMED} more sets"
    same_column = f"have the same {ties.column}"
    if ties.record and ties.record["n_alike_pairs"]:
        highest = ties.record["highest"]
        cause = f"are alike, as one person's or relatives' are (correlation up to {highest:.2f})"
        cause += f", and {same_column}" if ties.column else ""
    elif ties.column:
        cause = f"{same_column}, which seems to mark families or repeated scans"
    else:
        cause = "mirror each other, as two differences from one image do"
    return f"Some images that the design takes to be independent {cause}: {named}."
