"""The sandwich estimators HC2 and CR2, for unequal variances and blocks of dependent rows.

Their leverage adjustment restores residuals to the size of the errors. The null maps and the
correction of effects use it too.
"""

import numpy as np
from scipy import sparse

from ..design.linear_model import Basis, dense
from ..model.study import ContrastModel

#: Below this, 1 - leverage means that the model fits a row exactly.
NO_FREEDOM = 1e-8
# A larger block is never given a matrix of its rows by its rows.
_LARGEST_DENSE_BLOCK = 128


class CR2Scaling:
    """Scale each block's residuals by (I - H_bb)^(-1/2), where H = C C' is a hat matrix.

    A fit shrinks a residual by sqrt(1 - leverage). For blocks of one row this undoes just that, as
    HC2 does. What is fitted exactly is set to 0.

    Parameters
    ----------
    columns : array of shape (n_rows, n_columns)
        C, dense or sparse. As a rule it is an orthonormal basis of the design.
    block_of_row : ndarray of int, shape (n_rows,)
        The number of each row's exchangeability block, from 0.

    References
    ----------
    Bell and McCaffrey (2002), Survey Methodology 28:169.
    """

    def __init__(self, columns: Basis, block_of_row: np.ndarray) -> None:
        sizes = np.bincount(block_of_row)[block_of_row]
        is_large = sizes > max(_LARGEST_DENSE_BLOCK, columns.shape[1])
        by_block = np.argsort(block_of_row, kind="stable")
        large_rows = np.flatnonzero(is_large)
        entries = [(np.ones(len(large_rows)), large_rows, large_rows)]
        for size in np.unique(sizes[~is_large]):
            # All the blocks of one size at once, with a row of this array for each.
            rows = by_block[sizes[by_block] == size].reshape(-1, size)
            freedom, vectors = np.linalg.eigh(np.eye(size) - _hat_matrices(columns, rows))
            scaling = vectors / _roots(freedom)[:, None] @ vectors.transpose(0, 2, 1)
            entries.append((scaling.ravel(), rows.repeat(size), np.tile(rows, size).ravel()))
        values, *places = map(np.concatenate, zip(*entries, strict=True))
        self._matrix = sparse.csr_array((values, tuple(places)), (len(block_of_row),) * 2)
        # In a large block, only the few directions that the columns span are changed.
        self._changes = []
        for block in np.unique(block_of_row[is_large]):
            rows = np.flatnonzero(block_of_row == block)
            directions, lengths, _ = np.linalg.svd(dense(columns[rows]), full_matrices=False)
            self._changes.append((rows, directions, 1 / _roots(1 - lengths**2) - 1))
        #: By block, whether the fit leaves it any residuals.
        self.is_free = np.bincount(block_of_row, abs(self._matrix).sum(axis=1)) > 0

    def __call__(self, residuals: np.ndarray) -> np.ndarray:
        """Scale residuals of shape (n_rows, n_voxels), at their own precision."""
        restored = self._matrix.astype(residuals.dtype) @ residuals
        for rows, directions, gains in self._changes:
            along = directions.astype(residuals.dtype)
            restored[rows] += (along * gains.astype(along.dtype)) @ (along.T @ residuals[rows])
        return restored


def _hat_matrices(columns: Basis, rows: np.ndarray) -> np.ndarray:
    """Return H within each block, whose rows are listed in a row of ``rows``."""
    if isinstance(columns, np.ndarray):
        own = columns[rows]
        return own @ own.transpose(0, 2, 1)
    n_blocks, size = rows.shape
    pairs = columns[rows.repeat(size)] * columns[np.tile(rows, size).ravel()]
    return pairs.sum(axis=1).reshape(n_blocks, size, size)


def _roots(freedom: np.ndarray) -> np.ndarray:
    """What is fitted exactly is set to 0, by an infinite root."""
    return np.sqrt(np.where(freedom > NO_FREEDOM, freedom, np.inf))


class Sandwich:
    """The CR2 estimator of Bell and McCaffrey (2002). With one row in each block, that is HC2.

    With a the weights that estimate the effect, e the residuals and H the hat matrix, the variance
    is the sum over the blocks b of (a_b' (I - H_bb)^(-1/2) e_b)^2. For a plain mean it is s^2 / n.
    What a block's residuals cannot show, as they are fitted exactly, takes the pooled variance.

    Parameters
    ----------
    tested
        The design and blocks of a t contrast.

    References
    ----------
    Bell and McCaffrey (2002), Survey Methodology 28:169.
    """

    def __init__(self, tested: ContrastModel) -> None:
        blocks = tested.signs.block_of_row
        self._tested = tested
        self._model = tested.model
        self.name = "HC2" if blocks.max() + 1 == len(blocks) else "CR2"
        (estimator,) = tested.estimators
        weights = CR2Scaling(self._model.compact_basis, blocks)(estimator[:, None])[:, 0]
        #: Takes residuals to each block's part of the effect's error.
        self._by_block = sparse.csr_array((weights, (blocks, np.arange(len(blocks)))))
        self._fitted = self._by_block @ self._model.compact_basis
        self._own = (self._fitted * self._fitted).sum(axis=1)
        #: The variance that each block's part has, for independent errors of unit variance.
        self._shares = np.bincount(blocks, weights**2) - self._own
        # A row that is fitted exactly shows nothing of its variance, so it gets the pooled one.
        self._unseen = max(estimator @ estimator - self._shares.sum(), 0)

    def standard_errors(self, images: np.ndarray) -> np.ndarray:
        """Compute the effect's robust standard error at some voxels.

        Parameters
        ----------
        images : ndarray of shape (n_images, n_voxels)
            The subjects' values.

        Returns
        -------
        ndarray of shape (n_voxels,)
            In the images' units.
        """
        rows = images.astype(float) - self._tested.null_value
        if self._tested.transform is not None:
            rows = self._tested.transform @ rows
        residuals = self._model.residuals(rows)
        pooled = np.square(residuals).sum(axis=0) / self._model.df
        return np.sqrt(np.square(self._by_block @ residuals).sum(axis=0) + self._unseen * pooled)

    @property
    def df(self) -> float:
        """Satterthwaite's degrees of freedom of the variance, for errors that are all alike."""
        # The blocks' parts have the covariance G = D - F F', and df = trace(G)^2 / |G|^2.
        products = self._fitted.T @ self._fitted
        between = (products * products).sum() - np.square(self._own).sum()
        return float(self._shares.sum() ** 2 / (np.square(self._shares).sum() + between))
