"""The standard error of an effect, when variances differ and a block's rows are dependent."""

import numpy as np
from scipy import sparse

from ..model.contrast_model import ContrastModel
from .cr2 import CR2Scaling


class Sandwich:
    """The CR2 estimator of Bell and McCaffrey (2002). With one row in each block, that is HC2.

    With a the weights that estimate the effect, e the residuals and H the hat matrix, the variance
    is the sum over the blocks b of (a_b' (I - H_bb)^(-1/2) e_b)^2. For a plain mean it is s^2 / n.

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
