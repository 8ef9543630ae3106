"""The residuals from which null maps are made, and how a null map is scored.

This is the Freedman-Lane procedure: the model is fitted without the tested effect, its residuals
are shuffled, and the full model is fitted to the result. With random signs in place of
permutations, it is the wild bootstrap of the restricted model, with Rademacher weights. Each
residual is then first scaled up for its leverage, as in HC2 and CR2 but with a share of the tested
leverage added, so a noisy subject stays noisy and keeps their place in the design. An
exchangeability block of dependent people shares one sign, or is moved whole, and so keeps what they
have in common.

With R the residuals at a voxel, scaled to unit length, S a shuffle, and the design's orthonormal
basis split into tested columns T and nuisance columns N, a map's *score* is

    T'(S R) / sqrt(1 - |N'(S R)|^2)

for t, and the length of that vector for F. The statistic rises with the score, so peaks and maxima
are found among scores, and only they are converted. For a pseudo-t, the score is

    T'(S R) / sqrt(smoothed residual sum of squares)

with R in the data's own units.
"""

import numpy as np
from scipy import sparse

from ..design.linear_model import RANK_TOLERANCE, Basis, dense, indicators_of
from ..design.people import have_own_means
from ..model.study import Fit
from .sandwich import NO_FREEDOM, CR2Scaling
from .shuffles import Precision

_HIGHEST_SCORE = 1 - 1e-12
# Residuals are kept as 32-bit floats, so a map that equals the observed one does so only nearly.
_ROUNDING = 2e-7
# A nuisance fit spreads an extreme subject's value over the others, where flips cancel it. So null
# maps are too low when that subject weighs much in the test, unless this share of their leverage
# on the tested effect is restored too. The share is empirical: see docs/computation.md.
_TESTED_LEVERAGE_SHARE = 1 / 3
# With n blocks, the share of the squares that k nuisance columns take varies by sqrt(2 k) / n.
# From n = 100 sqrt(k), that moves the tail probability of t = 5 by under 2%.
_BLOCKS_PER_ROOT_COLUMN = 100


class ReducedModel:
    """One contrast's data less their nuisance fit, ready to be shuffled.

    Parameters
    ----------
    fit
        The full model's. Its estimate is added back to its residuals.
    permuted
        Whether the rows will be permuted, rather than flipped.
    shortcuts
        In a large study, do not fit the nuisance columns to each null map. They then take their
        expected share of its sum of squares, which costs nothing.

    Attributes
    ----------
    tested, nuisance : ndarray of shape (n_rows, n_columns)
        T, and those columns of N that must be fitted to each null map.
    sign_of_row : ndarray of int, shape (n_rows,)
        Which of the ``n_signs`` signs each row gets.

    References
    ----------
    Freedman and Lane (1983), J Bus Econ Stat 1:292.
    """

    def __init__(self, fit: Fit, permuted: bool = False, shortcuts: bool = False) -> None:
        stat_map, effect, residuals, tested = fit
        blocks = tested.signs.block_of_row
        self.statistic = stat_map.statistic
        self.domain = residuals.domain
        self.n_voxels = residuals.domain.n_voxels
        self.n_rows = len(blocks)
        #: The full model's residuals.
        self.stack = residuals.stack
        model = tested.model
        lengths = np.linalg.norm(tested.estimators, axis=1, keepdims=True)
        directions = tested.estimators / lengths
        # Squares of very large or small data would leave the range of a 32-bit float.
        self._unit = float(max(abs(self.stack.row(0)).max(), abs(effect / lengths).max())) or 1.0
        # What the tested effect took out of the data goes back into the residuals.
        self._restore = np.linalg.pinv(directions, RANK_TOLERANCE)
        self._effect = effect / lengths / self._unit
        # For t, the direction's own sign matters.
        self.tested = directions.T if self.statistic.kind == "t" else _basis(directions.T)
        nuisance = _without(model.compact_basis, self.tested)
        #: The degrees of freedom of the residuals that are shuffled.
        self.df = model.df + self.tested.shape[1]

        self._cr2: CR2Scaling | None = None
        is_free = np.ones(blocks.max() + 1, bool)
        if permuted:
            have_means = have_own_means(blocks, model).all()
            # Failing that, all the rows are one set, whose mean no permutation changes.
            refitted = _without_own_means(nuisance, blocks if have_means else np.zeros_like(blocks))
        else:
            refitted = _without_own_means(nuisance, tested.signs.subject_of_row)
            if not np.array_equal(blocks, tested.signs.subject_of_row):
                refitted = _without_own_means(refitted, blocks)
            if nuisance.shape[1]:
                share = _TESTED_LEVERAGE_SHARE if refitted.shape[1] else 0
                shrinking = _side_by_side(nuisance, np.sqrt(share) * self.tested)
                self._cr2 = CR2Scaling(shrinking, blocks)
                # The sign of a block that is fitted exactly would change nothing.
                is_free = self._cr2.is_free
        self.n_signs = int(is_free.sum())
        sign_of_block = np.maximum(np.cumsum(is_free) - 1, 0)
        self.sign_of_row = sign_of_block[blocks]

        n_nuisance = refitted.shape[1]
        is_large = self.n_signs >= _BLOCKS_PER_ROOT_COLUMN * np.sqrt(n_nuisance)
        #: If the nuisance columns are not fitted: the sum of squares that they are expected to
        #: leave, over that of the residuals before they are restored to size.
        self._expected_share: float | None = None
        if shortcuts and n_nuisance and is_large:
            refitted = refitted[:, :0]
            self._expected_share = self.df / (self.df + n_nuisance) if permuted else 1.0
        self.nuisance = dense(refitted)

    def residuals(self, voxels: slice, of_full_model: np.ndarray, dtype: Precision) -> np.ndarray:
        """Compute R: the reduced model's residuals, scaled for leverage and to unit length.

        Parameters
        ----------
        voxels
            A chunk of the domain.
        of_full_model : ndarray of shape (n_rows, n_chunk_voxels)
            That chunk of ``stack``.
        dtype
            The precision of the result.

        Returns
        -------
        ndarray of shape (n_rows, n_chunk_voxels)
        """
        reduced = np.multiply(of_full_model, 1 / self._unit, dtype=dtype)
        for weights, effect in zip(self._restore.T, self._effect[:, voxels], strict=True):
            reduced += np.outer(weights.astype(dtype), effect.astype(dtype))
        restored = self._cr2(reduced) if self._cr2 else reduced
        if self.statistic.is_pseudo:
            return restored
        if self._expected_share:
            squares = np.einsum("ij,ij->j", reduced, reduced) * self._expected_share
        else:
            squares = np.einsum("ij,ij->j", restored, restored)
        restored *= 1 / np.sqrt(squares)
        return restored

    def row(self, number: int) -> np.ndarray:
        """Return one row's unscaled residuals, of shape (n_voxels,), in an arbitrary unit."""
        row = self.stack.row(number) / self._unit + self._restore[number] @ self._effect
        return row.astype(np.float32)

    def to_statistic(self, scores: np.ndarray) -> np.ndarray:
        """Convert scores to t or F, in an array of the same shape.

        With u the score and (p, nu) the degrees of freedom, t = u sqrt(nu / (1 - u^2)) and F = t^2
        / p.
        """
        u = scores.astype(float)
        if self.statistic.is_pseudo:
            t = u * np.sqrt(self.statistic.df[-1])
        else:
            u = np.clip(u, -_HIGHEST_SCORE, _HIGHEST_SCORE)
            t = u * np.sqrt(self.statistic.df[-1] / (1 - u * u))
        return t if self.statistic.kind == "t" else t * t / self.statistic.df[0]

    def to_score(self, height: float) -> float:
        """Undo :meth:`to_statistic`, for a height above 0."""
        t_squared = height**2 if self.statistic.kind == "t" else height * self.statistic.df[0]
        explained = 0 if self.statistic.is_pseudo else t_squared
        return float(np.sqrt(t_squared / (self.statistic.df[-1] + explained)))


def reaching(values: np.ndarray) -> np.ndarray:
    """Lower some scores by their rounding error, so that a null score which ties them counts."""
    return values - _ROUNDING * np.abs(values)


def _basis(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span some columns, which have lengths of 1 or less."""
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, values > RANK_TOLERANCE]


def _without(basis: Basis, removed: Basis) -> Basis:
    """Return a basis for what is at right angles to some orthonormal columns in another's span."""
    if isinstance(basis, np.ndarray):
        return _basis(basis - removed @ (removed.T @ basis))
    # A person's own column is as a rule untouched, or else removed whole.
    overlaps = removed.T @ basis
    shares = (overlaps * overlaps).sum(axis=0)
    is_untouched = shares < NO_FREEDOM**2
    is_changed = ~is_untouched & (shares < 1 - RANK_TOLERANCE**2)
    changed = _without(dense(basis[:, is_changed]), removed)
    return _side_by_side(basis[:, is_untouched], changed)


def _side_by_side(first: Basis, second: np.ndarray) -> Basis:
    if isinstance(first, np.ndarray):
        return np.hstack([first, second])
    return sparse.hstack([first, sparse.csr_array(second)], "csr")


def _without_own_means(nuisance: Basis, set_of_row: np.ndarray) -> Basis:
    """The nuisance basis less the means of some sets of rows, where it has them.

    A set's residuals then sum to 0 however they are shuffled, so those columns would cost a
    matrix product each and give 0.
    """
    means = (indicators_of(set_of_row) / np.sqrt(np.bincount(set_of_row))).tocsr()
    sums = means.T @ nuisance
    is_fitted = (sums * sums).sum(axis=1) > 1 - NO_FREEDOM
    return _without(nuisance, means[:, is_fitted])
