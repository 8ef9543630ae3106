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
# A covariate whose mean is this many SDs, as a timestamp's is, must be centred to count at all.
_LARGE_OFFSET = 1e3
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
        # X = X0 + S M is the model [X0, S], given that S's coefficients are M times X0's. If the
        # data cannot tell whether they are, that side condition leaves the two models one span.
        shared, multiples = _shared_parts(columns)
        self._conditions = np.hstack([-multiples, np.eye(len(multiples))])
        self._tolerance = SPAN_TOLERANCE
        if len(multiples):
            rest = columns - shared @ sparse.csr_array(multiples)
            self._factors = _Factors(sparse.hstack([rest, shared], "csc"))
            untestable = self._factors.inestimable_part(self._conditions)
            in_rows = untestable * _lengths_of(shared)[:, None]
            if np.linalg.matrix_rank(in_rows, SPAN_TOLERANCE) < len(multiples):
                self._conditions = np.zeros((0, columns.shape[1]))
                # Alone, a timestamp comes close to an intercept, but is none.
                self._tolerance = _ROUNDING
        if not len(self._conditions):
            self._factors = _Factors(columns)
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
        """Add those multiples of the side conditions, which are 0, that make weights estimable."""
        if not len(self._conditions):
            return weights
        padded = np.pad(weights.astype(float), ((0, 0), (0, len(self._conditions))))
        part = self._factors.inestimable_part
        multiples = np.linalg.lstsq(part(self._conditions).T, part(padded).T)[0]
        return padded - multiples.T @ self._conditions


class _Factors:
    """A design's singular value decomposition, after its columns for people are absorbed.

    Those columns, D, do not overlap, so they are orthogonal already. Only what they leave of the
    others, Z - D D'Z, is decomposed (Frisch, Waugh and Lovell).
    """

    def __init__(self, columns: sparse.csc_array) -> None:
        # Unit columns make the rank independent of the covariates' units.
        self._lengths = _lengths_of(columns)
        self._is_absorbed = _disjoint_columns(columns)
        to_unit = sparse.diags_array(1 / self._lengths)
        self._absorbed = (columns @ to_unit)[:, self._is_absorbed].tocsr()
        others = columns[:, ~self._is_absorbed].toarray() / self._lengths[~self._is_absorbed]
        self._on_absorbed = self._absorbed.T @ others
        others -= self._absorbed @ self._on_absorbed
        left, values, right = np.linalg.svd(others, full_matrices=False)
        rank = int(np.sum(values > RANK_TOLERANCE * values.max(initial=1)))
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


def _shared_parts(columns: sparse.csc_array) -> tuple[sparse.csc_array, np.ndarray]:
    """Find S and M: indicators of rows, and the multiple of each that every column holds.

    Those are a covariate's large offset, and the -1 that sum coding gives its last person.
    """
    n_rows, n_columns = columns.shape
    column_of = np.repeat(np.arange(n_columns), np.diff(columns.indptr))
    counts = np.maximum(np.diff(columns.indptr), 1)
    means = np.bincount(column_of, columns.data, n_columns) / counts
    squares = np.bincount(column_of, np.square(columns.data - means[column_of]), n_columns)
    sds = np.sqrt(squares / counts)
    has_offset = (_ROUNDING * np.abs(means) < sds) & (_LARGE_OFFSET * sds < np.abs(means))
    shared = [columns[:, [number]].toarray()[:, 0] != 0 for number in np.flatnonzero(has_offset)]
    multiples = [means * (np.arange(n_columns) == number) for number in np.flatnonzero(has_offset)]

    is_reference = (columns.data == -1) & _is_narrow(columns)[column_of]
    n_references = np.bincount(columns.indices[is_reference], minlength=n_rows)
    if (is_last := n_references >= _FEWEST_ABSORBED).any():
        of_last = is_reference & is_last[columns.indices]
        shared.append(is_last)
        multiples.append(-np.isin(np.arange(n_columns), column_of[of_last]).astype(float))
    return (
        sparse_columns(np.reshape(shared, (len(shared), n_rows)).T),
        np.reshape(multiples, (len(shared), n_columns)),
    )
