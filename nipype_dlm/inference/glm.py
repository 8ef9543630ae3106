"""The general linear model, fitted by ordinary least squares."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError, listing
from ..facts import Facts
from ..fields.lattice import unmask
from ..fields.stack import Stack
from ..fields.statistic import Statistic
from ..threads import ordered_map, serial_blas
from .maps import MaskedImages, StatMap

MIN_DF = 2
# Columns that are dependent but for the rounding of a text file count as dependent.
_RANK_TOLERANCE = 1e-6
_OUTLYING_SD_RATIO = 2.0


@dataclass(frozen=True, eq=False)
class Contrast:
    """A t-test of one row of weights, or an F-test of one or more."""

    label: str
    description: str
    weights: np.ndarray
    kind: str = "t"


class LinearModel:
    """A design matrix of any rank.

    >>> model = LinearModel(np.array([[1, 1, 0], [1, 1, 0], [1, 0, 1], [1, 0, 1]]))
    >>> model.df, model.can_estimate(np.array([0, 1, -1])), model.can_estimate(np.array([0, 1, 0]))
    (2, True, False)
    """

    def __init__(self, matrix: np.ndarray) -> None:
        # Unit columns make the rank independent of the covariates' units.
        self._scale = np.linalg.norm(matrix, axis=0)
        self._scale[self._scale == 0] = 1
        left, values, right = np.linalg.svd(matrix / self._scale, full_matrices=False)
        self.rank = int(np.sum(values > _RANK_TOLERANCE * values.max(initial=0)))
        self.df = len(matrix) - self.rank
        self.basis = left[:, : self.rank]
        self._values, self._rows = values[: self.rank], right[: self.rank]

    def spans(self, column: np.ndarray) -> bool:
        """Whether some combination of the design's columns gives this one."""
        return _within(column[None], self.basis.T)

    def can_estimate(self, weights: np.ndarray) -> bool:
        return _within(np.atleast_2d(weights) / self._scale, self._rows)

    def estimators(self, weights: np.ndarray) -> np.ndarray:
        """For each row of weights, the combination of the images that estimates it."""
        return (weights / self._scale) @ self._rows.T / self._values @ self.basis.T


@dataclass(frozen=True, eq=False)
class Fit:
    """Per contrast a map and its effects (the last axis has one per row of weights)."""

    stat_maps: list[StatMap]
    effects: list[np.ndarray]
    residuals: MaskedImages
    df: int


def fit_glm(
    data: MaskedImages, matrix: np.ndarray, contrasts: list[Contrast], n_threads: int | None = None
) -> tuple[Fit, Facts]:
    """Fit the model once, a block of voxels at a time, and test every contrast."""
    model, stack = LinearModel(matrix), data.stack
    estimators = [model.estimators(contrast.weights) for contrast in contrasts]
    effects = [np.empty((len(rows), stack.shape[1])) for rows in estimators]
    residuals, variance = Stack.empty(stack.shape, np.float32), np.empty(stack.shape[1])
    rounding = max(4 * float(np.finfo(stack.dtype).eps), 1e-12) ** 2

    def fit_block(columns: slice) -> np.ndarray:
        block = stack.block(columns).astype(float)
        for rows, effect in zip(estimators, effects, strict=True):
            effect[:, columns] = rows @ block
        coefficients = model.basis.T @ block
        block -= model.basis @ coefficients
        residuals.set_block(columns, block)
        squares = np.square(block, out=block).sum(axis=0)
        noisy = squares > rounding * np.square(coefficients).sum(axis=0)
        variance[columns] = np.where(noisy, squares / model.df, 0)
        return block @ np.divide(model.df, squares, out=np.zeros_like(squares), where=noisy)

    with serial_blas():
        shares = np.sum(list(ordered_map(fit_block, stack.slices(), n_threads)), axis=0)
    noisy = variance > 0
    if noisy.sum() < 2:
        raise InputError("The design fits the images exactly. Check for repeated images.")
    space, stat_maps = data.space.restrict(noisy), []
    for contrast, rows, effect in zip(contrasts, estimators, effects, strict=True):
        values, statistic = _test(contrast.kind, rows, effect[:, noisy], variance[noisy], model.df)
        stat_maps.append(StatMap(unmask(values, space.mask), statistic, space))
    volumes = [np.stack([unmask(row[noisy], space.mask) for row in e], -1) for e in effects]
    facts = _residual_facts(shares / noisy.sum(), model, data.names)
    facts["mask"] = {"n_voxels": int(noisy.sum()), "n_fitted_exactly": int((~noisy).sum())}
    fit = Fit(
        stat_maps, volumes, MaskedImages(residuals.select(noisy), space, data.names), model.df
    )
    return fit, facts


def _test(
    kind: str, estimators: np.ndarray, effect: np.ndarray, variance: np.ndarray, df: int
) -> tuple[np.ndarray, Statistic]:
    norms = np.linalg.norm(estimators, axis=1, keepdims=True)
    if kind == "t":
        return effect[0] / norms[0] / np.sqrt(variance), Statistic.from_df(df)
    left, values, _ = np.linalg.svd(estimators / norms, full_matrices=False)
    p = int(np.sum(values > _RANK_TOLERANCE * values[0]))
    whitened = np.einsum("rp,rv->pv", left[:, :p] / values[:p], effect / norms)
    return np.square(whitened).mean(axis=0) / variance, Statistic.from_df((p, df))


def _residual_facts(shares: np.ndarray, model: LinearModel, names: list[str]) -> Facts:
    freedom = 1 - np.square(model.basis).sum(axis=1)
    free = freedom > 1e-6
    spread = np.sqrt(shares / np.where(free, freedom, np.inf))
    spread /= np.median(spread[free])
    outlying = [names[index] for index in np.flatnonzero(spread > _OUTLYING_SD_RATIO)]
    facts: Facts = {
        "model": {
            "rank": model.rank,
            "df": model.df,
            "residual_spread": spread.round(4).tolist(),
            "outlying_images": outlying,
        }
    }
    if outlying:
        facts["warnings"] = [
            f"The residuals of {listing(outlying)} are over {_OUTLYING_SD_RATIO:g} times the usual "
            "size. The model assumes equal variances: check those images."
        ]
    return facts


def _within(rows: np.ndarray, orthonormal_rows: np.ndarray) -> bool:
    outside = rows - rows @ orthonormal_rows.T @ orthonormal_rows
    return bool((np.linalg.norm(outside, axis=1) <= 1e-5 * np.linalg.norm(rows, axis=1)).all())
