"""Null maps made by flipping the signs of subjects' residuals.

The model is fitted without the tested effect. Each subject's residuals are restored to their own
size and given a random sign, and the full model is fitted to the result. A noisy subject thus stays
noisy and keeps their place in the design, which permuting subjects would not ensure. A block of
dependent people shares one sign, and so keeps what they have in common.

With R the residuals at a site, scaled to unit length, s the signs, and the design's orthonormal
basis split into tested columns T and nuisance columns N, a map's *score* is

    T'(s R) / sqrt(1 - |N'(s R)|^2)

for t, and the length of that vector for F. The statistic rises with the score, so peaks and maxima
are found among scores, and only they are converted. For a pseudo-t, the score is

    T'(s R) / sqrt(smoothed residual sum of squares)

with R in the data's own units.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..design.base import RANK_TOLERANCE, LinearModel
from ..design.blocks import no_flips, with_bystanders_joined
from ..model.contrast_model import ContrastModel
from ..model.statistic import Statistic
from ..model.study import Residuals
from .unshrinking import NO_FREEDOM, Unshrinking

_HIGHEST_SCORE = 1 - 1e-12
# Residuals are kept as 32-bit floats, so a map that equals the observed one does so only nearly.
_ROUNDING = 2e-7
_MOST_PROJECTOR_VALUES = 2**23
_USUAL_SITES_AT_ONCE = 4096
_MOST_VALUES_PER_READ = 2**22
# A nuisance fit spreads an extreme subject's value over the others, where flips cancel it. So null
# maps are too low when that subject weighs much in the test, unless this share of their leverage
# on the tested effect is restored too. The share is empirical: see docs/computation.md.
_TESTED_LEVERAGE_SHARE = 1 / 3


class FlippedModel:
    """One contrast's model and data, ready to be flipped.

    Maps that err on the high side are safe for p-values. ``for_check`` they must not, or they
    would make right p-values look too small.
    """

    def __init__(
        self,
        tested: ContrastModel,
        effect: np.ndarray,
        residuals: Residuals,
        statistic: Statistic,
        for_check: bool = False,
    ) -> None:
        if tested.signs.why_no_flips:
            raise no_flips(tested.signs.why_no_flips)
        blocks = tested.signs.block_of_row
        if for_check:
            blocks = with_bystanders_joined(blocks, tested.matrix, tested.estimators)
        #: Whether some group adds the same error to every map.
        self.has_bystanders = blocks.max() < tested.signs.block_of_row.max()
        self.statistic = statistic
        self.domain = residuals.domain
        self.n_sites = residuals.domain.n_sites
        self.n_rows = len(tested.matrix)
        self._stack = residuals.stack
        self._effect = effect
        model = LinearModel(tested.matrix)
        lengths = np.linalg.norm(tested.estimators, axis=1, keepdims=True)
        directions = tested.estimators / lengths
        # What the tested effect took out of the data goes back into the residuals.
        self._restore = np.linalg.pinv(directions, RANK_TOLERANCE) / lengths.T
        # For t, the direction's own sign matters.
        self._tested = directions.T if statistic.kind == "t" else _basis(directions.T)
        nuisance = _basis(model.basis - self._tested @ (self._tested.T @ model.basis))
        self._nuisance = _without_own_means(nuisance, tested.signs.subject_of_row)
        if not np.array_equal(blocks, tested.signs.subject_of_row):
            self._nuisance = _without_own_means(self._nuisance, blocks)
        share = _TESTED_LEVERAGE_SHARE if self._nuisance.size and not for_check else 0
        shrinking = np.hstack([nuisance, np.sqrt(share) * self._tested])
        self._unshrink = Unshrinking(shrinking, blocks)
        # The sign of a block that is fitted exactly would change nothing.
        is_free = self._unshrink.is_free
        self.n_signs = int(is_free.sum())
        self.sign_of_row = np.maximum(np.cumsum(is_free) - 1, 0)[blocks]
        #: The tested columns, and then the nuisance ones.
        self.basis = np.hstack([self._tested, self._nuisance])
        self.n_tested = self._tested.shape[1]
        #: So many patterns' projectors, and their products, fit in memory at once.
        longest = max(self.n_rows, _USUAL_SITES_AT_ONCE)
        self.most_patterns = max(1, _MOST_PROJECTOR_VALUES // (longest * self.basis.shape[1]))

    def site_ranges(self, size: int) -> list[slice]:
        """Split the sites into ranges of this size or, with very many rows, a smaller one."""
        size = max(1, min(size, _MOST_VALUES_PER_READ // self.n_rows))
        return [slice(i, min(i + size, self.n_sites)) for i in range(0, self.n_sites, size)]

    def residuals(self, sites: slice, dtype: type[np.floating]) -> np.ndarray:
        """What is flipped, in the data's units, with a column for each of some sites."""
        block = self._restore.astype(dtype) @ self._effect[:, sites].astype(dtype)
        block += self._stack.block(sites)
        return self._unshrink(block)

    @cached_property
    def unit(self) -> float:
        """The size of the data's noise."""
        return float(np.median(self._stack.lengths))

    def unit_residuals(self, sites: slice, dtype: type[np.floating]) -> np.ndarray:
        """R, with a row for each of some sites."""
        block = self.residuals(sites, dtype)
        # Squares of very large or small data would leave the range of a 32-bit float.
        block /= np.abs(block).max(axis=0)
        block /= np.sqrt(np.einsum("ij,ij->j", block, block))
        return block.T

    def projectors(self, signs: np.ndarray, dtype: type[np.floating]) -> np.ndarray:
        """For each column of the basis, its product with each row of signs: (column, row, map)."""
        by_row = (
            self.basis.astype(dtype)[:, :, None] * signs.T.astype(dtype)[self.sign_of_row, None]
        )
        # Row by row in memory, so that one matrix product can take several columns.
        return np.ascontiguousarray(by_row).swapaxes(0, 1)

    def tested_part(self, residuals: np.ndarray, projectors: np.ndarray) -> np.ndarray:
        """The scores' numerator, with a row for each site and a column for each map."""
        if self.statistic.kind == "t":
            return residuals @ projectors[0]
        squares = sum_of_squares(residuals, projectors[: self.n_tested])
        return np.sqrt(squares, out=squares)

    def scores(self, unit_residuals: np.ndarray, projectors: np.ndarray) -> np.ndarray:
        """A row for each site and a column for each map."""
        n_tested = self.n_tested
        scores = self.tested_part(unit_residuals, projectors)
        if len(projectors) > n_tested:
            left = sum_of_squares(unit_residuals, projectors[n_tested:])
            np.subtract(1, left, out=left)
            np.maximum(left, 1e-12, out=left)
            scores /= np.sqrt(left, out=left)
        return scores

    def to_statistic(self, scores: np.ndarray) -> np.ndarray:
        """With u the score and nu the residual df: t = u sqrt(nu / (1 - u^2)), and F = t^2 / p."""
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
    """Return the lowest values that count as equal to these."""
    return values - _ROUNDING * np.abs(values)


def random_signs(n_patterns: int, n_signs: int, seed: list[int]) -> np.ndarray:
    """A row of 1 and -1 for each pattern."""
    return np.random.default_rng(seed).choice(np.array([1, -1], np.int8), (n_patterns, n_signs))


def sum_of_squares(residuals: np.ndarray, projectors: np.ndarray) -> np.ndarray:
    """Return what some columns of the basis explain, by site and map."""
    n_columns, n_rows, n_maps = projectors.shape
    parts = residuals @ projectors.swapaxes(0, 1).reshape(n_rows, -1)
    parts = parts.reshape(-1, n_columns, n_maps)
    return np.einsum("vcm,vcm->vm", parts, parts)


def _basis(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span some columns, which have lengths of 1 or less."""
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, values > RANK_TOLERANCE]


def _without_own_means(nuisance: np.ndarray, subject_of_row: np.ndarray) -> np.ndarray:
    """The nuisance basis less the participants' own means, where it has them.

    A participant's residuals then sum to 0 whatever their sign, so those columns would cost a
    matrix product each and give 0.
    """
    lengths = np.sqrt(np.bincount(subject_of_row))
    places = np.arange(len(subject_of_row)), subject_of_row
    indicators = sparse.csc_array((1 / lengths[subject_of_row], places))
    is_fitted = np.square(indicators.T @ nuisance).sum(axis=1) > 1 - NO_FREEDOM
    means = indicators[:, np.flatnonzero(is_fitted)].toarray()
    return _basis(nuisance - means @ (means.T @ nuisance))
