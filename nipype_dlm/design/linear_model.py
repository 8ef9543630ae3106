"""What a design matrix spans and can estimate, whatever its rank, coding or number of people."""

from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

#: Columns that are dependent but for the rounding of a text file count as dependent.
RANK_TOLERANCE = 1e-6
#: The share of a vector's length that may lie outside a space which is said to hold it.
SPAN_TOLERANCE = 1e-5
# From this many on, columns for single people or sites are absorbed instead of decomposed.
_FEWEST_ABSORBED = 32
# Such a column is 0 in all but this share of the rows.
_MOST_ROWS_OF_A_SET = 1 / 8
# A covariate's mean is a large offset if it is this many SDs, as a timestamp's is.
_LARGE_OFFSET = 100
_FINEST_TOLERANCE = 1e-13
_ROUNDING = 1e-11

#: Orthonormal columns. They are sparse if many stand for a few rows each.
Basis: TypeAlias = np.ndarray | sparse.csr_array


class LinearModel:
    """A design matrix of any rank.

    >>> model = LinearModel(np.array([[1, 1, 0], [1, 1, 0], [1, 0, 1], [1, 0, 1]]))
    >>> model.df, model.can_estimate(np.array([0, 1, -1])), model.can_estimate(np.array([0, 1, 0]))
    (2, True, False)
    """

    def __init__(self, matrix: np.ndarray) -> None:
        columns = sparse_columns(matrix)
        self._lengths = _lengths_of(columns)
        # With a large offset, columns that differ come much closer than rounding leaves others.
        fineness = min(1, _LARGE_OFFSET * _least_relative_sd(columns))
        self._tolerance = max(SPAN_TOLERANCE * fineness, _FINEST_TOLERANCE)
        rank_tolerance = max(RANK_TOLERANCE * fineness, _FINEST_TOLERANCE)
        self._condition: np.ndarray | None = None
        if recoded := _without_sum_coding(columns):
            plain, condition = recoded
            self._factors = _Factors(plain, rank_tolerance)
            # If the data cannot test the side condition, the two codings have one span.
            untestable = np.linalg.norm(self._factors.inestimable_part(condition))
            if untestable > SPAN_TOLERANCE * np.linalg.norm(condition / _lengths_of(plain)):
                self._condition = condition
        if self._condition is None:
            self._factors = _Factors(columns, rank_tolerance)
        #: Orthonormal columns that span the design's.
        self.compact_basis = self._factors.basis
        self.rank = self.compact_basis.shape[1]
        self.df = len(matrix) - self.rank

    @cached_property
    def basis(self) -> np.ndarray:
        """The ``compact_basis`` as a plain array, which grows with the square of the people."""
        return dense(self.compact_basis)

    @cached_property
    def is_plain_mean(self) -> bool:
        return self.rank == 1 and self.spans(np.ones(self.df + 1))

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Return one or more columns of values less their least-squares fit."""
        return values - self.compact_basis @ (self.compact_basis.T @ values)

    def spans(self, column: np.ndarray) -> bool:
        """Tell whether some combination of the design's columns gives this one."""
        distance = np.linalg.norm(self.residuals(column))
        return bool(distance <= self._tolerance * np.linalg.norm(column))

    def can_estimate(self, weights: np.ndarray) -> bool:
        """Tell whether each row of weights is a combination of the design's rows."""
        weights = np.atleast_2d(weights)
        distances = np.linalg.norm(self._factors.inestimable_part(self._recoded(weights)), axis=1)
        lengths = np.linalg.norm(weights / self._lengths, axis=1)
        return bool((distances <= SPAN_TOLERANCE * lengths).all())

    def estimators(self, weights: np.ndarray) -> np.ndarray:
        """Return, for each row of weights, the combination of the images that estimates it."""
        estimators = self._factors.estimators(self._recoded(np.atleast_2d(weights)))
        return estimators if weights.ndim > 1 else estimators[0]

    def _recoded(self, weights: np.ndarray) -> np.ndarray:
        """Add that multiple of the side condition, which is 0, that makes weights estimable."""
        if self._condition is None:
            return weights
        padded = np.pad(weights.astype(float), ((0, 0), (0, 1)))
        (untestable,) = self._factors.inestimable_part(self._condition)
        multiples = self._factors.inestimable_part(padded) @ untestable / (untestable @ untestable)
        return padded - multiples[:, None] * self._condition


class _Factors:
    """A design's singular value decomposition, after its columns for people are absorbed.

    Those columns, D, do not overlap, so they are orthogonal already. Only what they leave of the
    others, Z - D D'Z, is decomposed (Frisch, Waugh and Lovell).
    """

    def __init__(self, columns: sparse.csc_array, tolerance: float) -> None:
        # Unit columns make the rank independent of the covariates' units.
        self._lengths = _lengths_of(columns)
        self._is_absorbed = _disjoint_columns(columns)
        to_unit = sparse.diags_array(1 / self._lengths)
        self._absorbed = (columns @ to_unit)[:, self._is_absorbed].tocsr()
        others = columns[:, ~self._is_absorbed].toarray() / self._lengths[~self._is_absorbed]
        self._on_absorbed = self._absorbed.T @ others
        others -= self._absorbed @ self._on_absorbed
        left, values, right = np.linalg.svd(others, full_matrices=False)
        rank = int(np.sum(values > tolerance * values.max(initial=1)))
        self._left, self._values, self._right = left[:, :rank], values[:rank], right[:rank]
        self.basis: Basis = self._left
        if self._is_absorbed.any():
            self.basis = sparse.hstack([self._absorbed, sparse.csr_array(self._left)], "csr")

    def estimators(self, weights: np.ndarray) -> np.ndarray:
        """Return c X+, with c the weights and X+ the design's pseudo-inverse."""
        on_absorbed, on_others = self._split(weights)
        of_others = on_others @ self._right.T / self._values @ self._left.T
        return of_others + on_absorbed @ self._absorbed.T

    def inestimable_part(self, weights: np.ndarray) -> np.ndarray:
        """Project each row of weights on the dependencies among the columns."""
        _, on_others = self._split(weights)
        # Rounding in the weight of an independent column must not show, however large that is.
        is_dependent = np.square(self._right).sum(axis=0) < 1 - _ROUNDING
        right = self._right[:, is_dependent]
        on_dependent = on_others[:, is_dependent]
        return on_dependent - on_dependent @ right.T @ right

    def _split(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scaled = weights / self._lengths
        on_absorbed = scaled[:, self._is_absorbed]
        return on_absorbed, scaled[:, ~self._is_absorbed] - on_absorbed @ self._on_absorbed


def freedom_of(basis: Basis) -> np.ndarray:
    """Return 1 less each row's leverage, given orthonormal columns that span a design."""
    return 1 - (basis * basis).sum(axis=1)


def dense(basis: Basis) -> np.ndarray:
    return basis if isinstance(basis, np.ndarray) else basis.toarray()


def sparse_columns(matrix: np.ndarray) -> sparse.csc_array:
    """Convert a matrix, several times as fast as SciPy does."""
    columns, rows = np.divmod(np.flatnonzero(matrix.T != 0), len(matrix))
    starts = np.searchsorted(columns, np.arange(matrix.shape[1] + 1))
    return sparse.csc_array((matrix[rows, columns].astype(float), rows, starts), matrix.shape)


def indicators_of(set_of_row: np.ndarray) -> sparse.csr_array:
    """Return a column for each set of rows, with 1 in its own rows."""
    n_rows = len(set_of_row)
    return sparse.csr_array((np.ones(n_rows), (np.arange(n_rows), set_of_row)))


def means_of(set_of_row: np.ndarray) -> sparse.csr_array:
    """Return the matrix, of shape (n_sets, n_rows), that averages the rows of each set."""
    shares = 1 / np.bincount(set_of_row)[set_of_row]
    return sparse.csr_array((shares, (set_of_row, np.arange(len(set_of_row)))))


def _lengths_of(columns: sparse.csc_array) -> np.ndarray:
    lengths = np.sqrt((columns * columns).sum(axis=0))
    return np.where(lengths > 0, lengths, 1)


def _is_narrow(columns: sparse.csc_array) -> np.ndarray:
    n_rows = np.diff(columns.indptr)
    return (n_rows > 0) & (n_rows <= _MOST_ROWS_OF_A_SET * columns.shape[0])


def _disjoint_columns(columns: sparse.csc_array) -> np.ndarray:
    """Mark narrow columns of which no two share a row, if there are enough to be worth it."""
    is_chosen = np.zeros(columns.shape[1], bool)
    is_taken = np.zeros(columns.shape[0], bool)
    narrow = np.flatnonzero(_is_narrow(columns))
    for number in narrow[np.argsort(np.diff(columns.indptr)[narrow], kind="stable")]:
        rows = columns.indices[columns.indptr[number] : columns.indptr[number + 1]]
        if not is_taken[rows].any():
            is_taken[rows] = is_chosen[number] = True
    return is_chosen & (is_chosen.sum() >= _FEWEST_ABSORBED)


def _least_relative_sd(columns: sparse.csc_array) -> float:
    """Return the least SD over mean among the covariates, each in the rows where it is not 0."""
    n_columns = columns.shape[1]
    column_of = np.repeat(np.arange(n_columns), np.diff(columns.indptr))
    counts = np.maximum(np.diff(columns.indptr), 1)
    means = np.bincount(column_of, columns.data, n_columns) / counts
    squares = np.bincount(column_of, np.square(columns.data - means[column_of]), n_columns)
    relative_sds = np.sqrt(squares / counts)[means != 0] / np.abs(means[means != 0])
    return float(relative_sds[relative_sds > _ROUNDING].min(initial=1))


def _without_sum_coding(columns: sparse.csc_array) -> tuple[sparse.csc_array, np.ndarray] | None:
    """Give the last person, who has -1 in everyone's column, a column of their own instead.

    Also return the side condition: the weights that say that the people's coefficients sum to 0.
    """
    n_rows, n_columns = columns.shape
    column_of = np.repeat(np.arange(n_columns), np.diff(columns.indptr))
    is_reference = (columns.data == -1) & _is_narrow(columns)[column_of]
    is_last = np.bincount(columns.indices[is_reference], minlength=n_rows) >= _FEWEST_ABSORBED
    if not is_last.any():
        return None
    is_coded = np.isin(np.arange(n_columns), column_of[is_reference & is_last[columns.indices]])
    own = sparse_columns(is_last[:, None])
    others = columns + own @ sparse_columns(is_coded[None])
    return sparse.hstack([others, own], "csc"), np.append(is_coded, 1.0)[None]
