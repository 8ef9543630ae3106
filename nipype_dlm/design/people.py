"""Whose image each row is: by the table, the design's columns, the files' names or a design.grp."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import dropwhile

import numpy as np
import pandas as pd
from scipy import sparse

from ..doubts import Doubt
from ..errors import listing
from ..summary import Summary, merge
from .linear_model import LinearModel, indicators_of, sparse_columns
from .path_ids import bids_id, path_parts, plain_id, subject_labels
from .table import Table, fold, is_missing, is_number

# Fewer sets of rows than this may as well be groups or sites.
_FEWEST_SETS = 4
# Uneven sets pass for people only if they are this many, and no larger than this.
_FEWEST_UNEVEN_SETS = 6
_MOST_IMAGES_EACH = 16
# People outnumber each one's images by this factor; groups seldom so outnumber their members.
_SETS_PER_MEMBER = 1.5
# A column with up to this many values may be a condition.
_MOST_LEVELS = 8
#: So many sets of usually up to this size are no groups or sites, though they have own columns.
MANY_SETS = 8
SMALL_SET = 4
_SITE = re.compile(r"(site|scanner|cent(re|er))_?(id|name|code)?")
_ROUNDING = 1e-6
_EXACT = 1e-12
_LONGEST_SHORT_WORD = 3
_SEX = ("sex", "gender")
_AGE = re.compile(r"age(?!.*(mo|day|week|wk))(_\w+)?")
# In years. Few studies follow people for longer, or let them take turns so far apart.
_LONGEST_STUDY = 12
_BETWEEN_VISITS = 3
# A design.grp marks exchangeability blocks if it has this many groups, mostly up to this size.
_FEWEST_BLOCKS = 5
_LARGE_BLOCK = 16


@dataclass(frozen=True, eq=False)
class Subjects:
    """The participants, and for each image the number of its own.

    ``is_certain`` is false if only like labels in different folders suggest that anyone repeats.
    """

    names: list[str]
    of_image: np.ndarray
    is_certain: bool = True
    #: Whether they come from columns that could be scanners' too.
    is_guessed: bool = False

    @property
    def repeated(self) -> list[str]:
        return [self.names[number] for number in np.flatnonzero(np.bincount(self.of_image) > 1)]

    @property
    def surely_of_image(self) -> np.ndarray:
        """As ``of_image``, but each image is a person of its own unless the repeats are certain."""
        return self.of_image if self.is_certain else np.arange(len(self.of_image))

    def have_own_means(self, model: LinearModel) -> bool:
        """Tell whether the design fits a mean to everyone who has several images."""
        return shared_sets_are_fitted(self.of_image, model)

    def are_sites(self, variables: pd.DataFrame | None) -> bool:
        """Tell whether sets that were guessed to be people are, by the table's own word, sites."""
        if variables is None or not self.is_guessed:
            return False
        sites = [name for name in variables if _SITE.fullmatch(fold(name))]
        return any(lie_within(variables[name], self.of_image) for name in sites)


@dataclass(frozen=True, eq=False)
class VarianceGroups:
    """The group of each image in a design.grp, where randomise keeps its blocks too."""

    name: str
    of_image: np.ndarray
    #: Whether they are known to be exchangeability blocks.
    for_randomise: bool = False

    def are_participants(self, subjects: Subjects, model: LinearModel) -> bool:
        """Tell whether the groups only repeat what the design's columns say of its subjects."""
        # Both are numbered in the order of their appearance.
        are_same = np.array_equal(pd.factorize(self.of_image)[0], subjects.of_image)
        return bool(subjects.repeated) and are_same and subjects.have_own_means(model)

    def interpret(
        self, subjects: Subjects, model: LinearModel, uses_flips: bool
    ) -> tuple[bool, Summary]:
        """Tell whether the groups are exchangeability blocks, and say what they were taken for."""
        numbers = pd.factorize(self.of_image)[0]
        sizes = np.bincount(numbers)
        n_groups = len(sizes)
        if n_groups == 1:
            return False, {}
        if self.are_participants(subjects, model):
            note = f"{self.name} marks each participant's images as a block, as the design does."
            return False, {"notes": [note]}
        # Blocks are too many and too small to be variance groups. FLAME needs separate columns for
        # each of those, which families seldom have.
        are_many = sizes.max() > 1 and n_groups >= max(_FEWEST_BLOCKS, np.median(sizes))
        has_columns = have_own_means(numbers, model).all()
        are_small = are_many_and_small(sizes) if has_columns else np.median(sizes) <= _LARGE_BLOCK
        if are_many and are_small:
            note = f"{self.name} marks {n_groups} small exchangeability blocks"
            return True, {"notes": [f"{note}, each of which stays together in the null maps."]}
        declared = f"{self.name} declares {n_groups} variance groups"
        doubts: Summary = {}
        if n_groups >= _FEWEST_SETS and not shared_sets_are_fitted(numbers, model):
            doubts = Doubt.SMALL_SETS.raised(
                f"The {n_groups} groups of {self.name} have no columns of their own, and are too "
                "few or too large to be taken for families, so their images would count as "
                "independent. Give a table as --design, with --blocks."
            )
        if self.for_randomise:
            note = (
                f"{self.name} marks {n_groups} exchangeability blocks, too large to share a sign."
            )
        elif uses_flips:
            note = f"{declared}. The null maps are made from the subjects' own residuals instead."
        else:
            misfit = (
                f"{declared}, but this method pools one variance, so its p-values can be far too "
                "small. Leave out --flips 0 and any --method."
            )
            return False, merge(doubts, Doubt.METHOD_MISFIT.raised(misfit))
        return False, merge(doubts, {"notes": [note]})


def person_name(who: str) -> str:
    """Write an id so that no message can mistake it for a count or a word.

    >>> person_name("sub-07"), person_name("P7"), person_name("7"), person_name("A")
    ('sub-07', 'P7', 'participant 7', 'participant A')
    """
    is_plain = is_number(who) or (who.isalpha() and len(who) <= _LONGEST_SHORT_WORD)
    return f"participant {who}" if is_plain else who


def find_subjects(images: list[str], ids: list[str], matrix: np.ndarray) -> Subjects:
    """Find each image's subject from the table's ids, else the matrix and the ``sub-`` labels."""
    if ids:
        numbers, _ = pd.factorize(np.array([plain_id(who) for who in ids]))
        return Subjects([person_name(ids[row]) for row in first_rows(numbers)], numbers)
    by_name = _named_subjects(images, matrix)
    by_column = subjects_with_columns(matrix)
    if by_name and by_column:
        # Each group may be numbered from sub-01, and yet everyone has a column of their own.
        are_more = len(by_column.names) > len(by_name.names)
        is_finer = are_more and lie_within(by_column.of_image, by_name.of_image)
        return by_column if is_finer else by_name
    # Where every file has a label of its own, uneven columns are those of scanners or families.
    if by_column and not (by_column.is_guessed and all(subject_labels(images))):
        return by_column
    return by_name or Subjects(images, np.arange(len(images)))


def check_ids(table: Table, id_column: str, images: list[str]) -> Summary:
    """Doubt ids that split one ``sub-`` label into several people, or that join two people."""
    ids = table.cells[id_column]
    labels = ids.drop_duplicates().map(bids_id).value_counts()
    if len(labels) >= _FEWEST_SETS and 1 < labels.max() <= len(labels):
        example = ids[ids.map(bids_id) == labels.idxmax()].unique()
        return Doubt.REPEATED_PEOPLE.raised(
            f"{table.name}: {listing(example, 3)} have the same label, as one person's visits do, "
            "but would count as different people. Name the people in a column, and give that as "
            "--subject."
        )
    rows = table.cells.assign(**{id_column: ids.map(plain_id)}).iloc[np.argsort(images)]
    rows = rows[rows[id_column].duplicated(keep=False)]
    personal = [name for name in rows if _AGE.fullmatch(fold(name)) or fold(name) in _SEX]
    # A column called group may hold conditions, so it counts only without better evidence.
    groups = [name for name in rows if fold(name) in ("group", "diagnosis")]
    for name in personal or groups:
        cells = rows[name][~rows[name].map(is_missing).astype(bool)]
        if mixed := _mixed_ids(fold(name), cells, rows[id_column]):
            theirs = map(person_name, ids[ids.map(plain_id).isin(mixed)].unique())
            return Doubt.REUSED_IDS.raised(
                f"{table.name}: rows with the same {id_column} ({listing(theirs, 3)}) would be "
                f"paired as one person's, but differ in {name}. Give each person an id of their "
                "own, with a column of file names."
            )
    return {}


def _mixed_ids(column: str, cells: pd.Series, ids: pd.Series) -> list[str]:
    """List the ids whose rows differ in this column as one person's cannot."""
    if _AGE.fullmatch(column):
        ages = pd.to_numeric(cells.str.replace(",", "."), errors="coerce").groupby(ids)
        change = (ages.last() - ages.first())[ages.count() == 2]
        goes_both_ways = change.min() < -_BETWEEN_VISITS and change.max() > _BETWEEN_VISITS
        differs = ages.max() - ages.min() > (_BETWEEN_VISITS if goes_both_ways else _LONGEST_STUDY)
    elif column in _SEX:
        differs = cells.str[0].str.casefold().groupby(ids).nunique() > 1
    else:
        # Some people are diagnosed anew, but not everyone.
        differs = cells.map(fold).groupby(ids).nunique() > 1
        differs &= differs.all()
    return differs.index[differs].tolist()


def _named_subjects(images: list[str], matrix: np.ndarray) -> Subjects | None:
    labels = subject_labels(images)
    keys = [f"sub-{label}" if label else image for label, image in zip(labels, images, strict=True)]
    # An image that is given twice has its own refusal, and is no repeated measure.
    if not any(labels) or len(set(keys)) == len(set(images)):
        return None
    numbers, names = pd.factorize(np.array(keys))
    # siteA/sub-01.nii and siteB/sub-01.nii may be two people; sub-01_ses-2.nii is not.
    tails = [tuple(dropwhile(lambda name: "sub-" not in name, path_parts(i))) or i for i in images]
    are_apart = len(set(tails)) == len(tails)
    is_certain = are_apart or shared_sets_are_fitted(numbers, LinearModel(matrix))
    return Subjects(names.tolist(), numbers, is_certain)


def subjects_with_columns(matrix: np.ndarray) -> Subjects | None:
    """Take the sets of rows that have their own means for people, if they look like people."""
    sets = fitted_sets(matrix)
    sizes = np.bincount(sets)
    several = sizes[sizes > 1]
    if len(several) < _FEWEST_SETS:
        return None
    names = [f"participant {number + 1}" for number in range(len(sizes))]
    varying = matrix[:, varies_within(matrix, sets)]
    n_levels = count_levels(varying)
    conditions = pd.DataFrame(varying[:, n_levels <= sizes.max() + 1])
    if np.ptp(sizes) == 0 and not conditions.assign(set=sets).duplicated().any():
        # The sets are equal, and each has each condition once.
        return Subjects(names, sets)
    fewest = max(_FEWEST_UNEVEN_SETS, _SETS_PER_MEMBER * np.median(several))
    if len(sizes) < fewest or sizes.max() > _MOST_IMAGES_EACH:
        return None
    covers_most = have_own_means(sets, LinearModel(matrix))[sets].mean() > 0.5
    has_conditions = (n_levels <= _MOST_LEVELS).any()
    if covers_most and (has_conditions or are_many_and_small(sizes)):
        return Subjects(names, sets, is_guessed=True)
    return None


def are_many_and_small(sizes: np.ndarray) -> bool:
    """Tell whether sets of these sizes are too many and too small to be groups or sites."""
    return bool(len(sizes) >= MANY_SETS and np.median(sizes) <= SMALL_SET)


def first_rows(sets: np.ndarray) -> np.ndarray:
    """Return the number of each set's first row."""
    return np.unique(sets, return_index=True)[1]


def varies_within(matrix: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """Mark the columns that differ, by more than rounding, between the rows of some set."""
    columns = sparse_columns(matrix).tocsr()
    changes = abs(columns - columns[first_rows(sets)[sets]])
    return (changes > _EXACT * abs(columns)).sum(axis=0) > 0


def count_levels(matrix: np.ndarray) -> np.ndarray:
    """Count the different values in each column."""
    columns = sparse_columns(matrix)
    has_zero = np.diff(columns.indptr) < len(matrix)
    others = np.split(columns.data, columns.indptr[1:])[:-1]
    return has_zero + np.array([len(set(values.tolist())) for values in others], int)


def fitted_sets(matrix: np.ndarray) -> np.ndarray:
    """Number the smallest disjoint sets of rows that a design gives a mean each, in any coding.

    A row that is in no such set is a set of its own.

    >>> visit, person = [0, 1, 0, 1, 0], [0, 0, 1, 1, 2]
    >>> fitted_sets(np.column_stack([visit, np.eye(3)[person]])).tolist()
    [0, 0, 1, 1, 2]
    """
    n_rows = len(matrix)
    # The rows of each different indicator among the columns, however scaled or centred.
    marked = {tuple(rows.tolist()) for rows in map(rows_indicated, matrix.T) if len(rows)}
    ordered = sorted(marked, key=lambda rows: [-row for row in rows])
    rows = np.array([row for own in ordered for row in own], int)
    starts = np.cumsum([0, *map(len, ordered)])
    marks = sparse.csc_array((np.ones(len(rows), int), rows, starts), (n_rows, len(ordered)))
    is_kept = _disjoint(marks)
    by_column = marks[:, is_kept] @ np.arange(1, is_kept.sum() + 1)
    # Treatment and sum coding leave one set without a column, or one in each group.
    has_column = by_column > 0
    others = marks[:, ~is_kept].toarray().T
    groups = [mark for mark in others if lie_within(by_column[has_column], mark[has_column])]
    sets = np.unique(np.array([by_column, *groups]), axis=1, return_inverse=True)[1].ravel()
    is_fitted = have_own_means(sets, LinearModel(matrix))
    return pd.factorize(np.where(is_fitted[sets], sets, n_rows + np.arange(n_rows)))[0]


def rows_indicated(column: np.ndarray) -> np.ndarray:
    """List the rows that a column stands for, or none if it is no indicator."""
    low, high = column.min(), column.max()
    n_low, n_high = np.count_nonzero(column == low), np.count_nonzero(column == high)
    if n_low + n_high == len(column):
        return np.flatnonzero(column == (high if n_high <= n_low else low))
    is_sum_coded = low < 0 < high and n_low + n_high == np.count_nonzero(column)
    return np.flatnonzero((column > 0) & is_sum_coded)


def _disjoint(marks: sparse.csc_array) -> np.ndarray:
    """Drop the column that overlaps most others, as a condition's does, until none overlap."""
    sizes = marks.sum(axis=0)
    overlaps = (marks.T @ marks > 0).tocsr()
    is_kept = np.ones(len(sizes), bool)
    n_overlaps = overlaps.sum(axis=1) - 1
    while (n_overlaps * is_kept).any():
        # Of a person's column and one for a single image of theirs, the person's stays.
        worst = np.lexsort((-sizes, n_overlaps * is_kept))[-1]
        is_kept[worst] = False
        n_overlaps -= overlaps[[worst]].toarray()[0]
    return is_kept


def have_own_means(sets: np.ndarray, model: LinearModel) -> np.ndarray:
    """Tell, for each set of rows, whether the design spans its indicator."""
    sums = indicators_of(sets).T @ model.compact_basis
    return (sums * sums).sum(axis=1) > (1 - _ROUNDING) * np.bincount(sets)


def shared_sets_are_fitted(sets: np.ndarray, model: LinearModel) -> bool:
    """Tell whether the design gives a mean to every set that has several rows."""
    return bool(have_own_means(sets, model)[np.bincount(sets) > 1].all())


def fits_repeats(sets: np.ndarray, model: LinearModel) -> bool:
    """Tell whether some sets have several rows, and the design gives each of those a mean."""
    return bool(sets.max() + 1 < len(sets)) and shared_sets_are_fitted(sets, model)


def small_groups(table: Table, people: list[str]) -> dict[str, np.ndarray]:
    """Find the columns that put rows in small groups, as families would, and number the groups."""
    found = {}
    each_person = first_rows(np.array(list(map(plain_id, people))))
    for name, cells in table.cells.items():
        # A row without a value is a group of its own.
        keys = [row if is_missing(cell) else plain_id(cell) for row, cell in enumerate(cells)]
        groups = pd.factorize(np.array(keys, object))[0]
        sizes = np.bincount(groups)
        most_people = np.bincount(groups[each_person]).max()
        if len(sizes) >= _FEWEST_SETS and sizes.max() > 1 and most_people <= _MOST_IMAGES_EACH:
            found[name] = groups
    return found


def lie_within(sets: Iterable[object], larger: Iterable[object]) -> bool:
    """Tell whether each set of one grouping of the images lies within a set of another."""
    pairs = set(zip(sets, larger, strict=True))
    return len(pairs) == len({member for member, _ in pairs})
