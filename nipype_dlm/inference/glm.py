"""The general linear model, fitted by ordinary least squares."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError, listing
from ..facts import Facts, merge
from ..fields.lattice import unmask
from ..fields.stack import Stack
from ..fields.statistic import Statistic
from ..threads import ordered_map, serial_blas
from .maps import MaskedImages, StatMap

MIN_DF = 2
# Columns that are dependent but for the rounding of a text file count as dependent.
_RANK_TOLERANCE = 1e-6
_OUTLYING_SD_RATIO = 2.0
_EVERYWHERE_T = 3.0


@dataclass(frozen=True, eq=False)
class SubjectLevel:
    """A model of one value per participant, for a contrast that lies between them."""

    #: One row per participant: the weights on the images that give their value.
    averaging: np.ndarray
    matrix: np.ndarray
    weights: np.ndarray
    names: list[str]
    #: Participants who lack an image that the value needs.
    left_out: list[str]


@dataclass(frozen=True, eq=False)
class Contrast:
    """A t-test of one row of weights, or an F-test of one or more."""

    label: str
    description: str
    weights: np.ndarray
    kind: str = "t"
    subject_level: SubjectLevel | None = None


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
    """One contrast's map, its effects (on the last axis, one per row of weights) and residuals.

    Contrasts of one model share one ``residuals`` object.
    """

    stat_map: StatMap
    effect: np.ndarray
    residuals: MaskedImages
    facts: Facts


def fit_glm(
    data: MaskedImages,
    matrix: np.ndarray,
    contrasts: list[Contrast],
    null_value: float | None = None,
    n_threads: int | None = None,
) -> list[Fit]:
    """Fit each distinct model once, a block of voxels at a time, and test every contrast."""
    by_model: dict[bytes, list[Contrast]] = {}
    for contrast in contrasts:
        level = contrast.subject_level
        key = b"" if level is None else level.averaging.tobytes() + level.matrix.tobytes()
        by_model.setdefault(key, []).append(contrast)
    models = [_Fitted(data, matrix, own, null_value or 0.0, n_threads) for own in by_model.values()]
    noisy = np.all([fitted.variance > 0 for fitted in models], axis=0)
    if noisy.sum() < 2:
        raise InputError("The design fits the images exactly. Check for repeated images.")
    space = data.space.restrict(noisy)
    counts = {"mask": {"n_voxels": int(noisy.sum()), "n_fitted_exactly": int((~noisy).sum())}}
    fits = {}
    for fitted, own in zip(models, by_model.values(), strict=True):
        model = fitted.model
        residuals = MaskedImages(fitted.residuals.select(noisy), space, fitted.names)
        facts = merge(_residual_facts(fitted.shares / noisy.sum(), model, fitted.names), counts)
        for contrast, rows, effect in zip(own, fitted.estimators, fitted.effects, strict=True):
            effect = effect[:, noisy]
            values, statistic = _test(contrast.kind, rows, effect, fitted.variance[noisy], model.df)
            stat_map = StatMap(unmask(values, space.mask), statistic, space)
            volumes = np.stack([unmask(row, space.mask) for row in effect], -1)
            remarks = _null_value_facts(contrast, rows, effect, values, null_value)
            fits[contrast.label] = Fit(stat_map, volumes, residuals, merge(facts, remarks))
    return [fits[contrast.label] for contrast in contrasts]


class _Fitted:
    """The effects and residuals of contrasts that share a model."""

    def __init__(
        self,
        data: MaskedImages,
        matrix: np.ndarray,
        contrasts: list[Contrast],
        null_value: float,
        n_threads: int | None,
    ) -> None:
        level = contrasts[0].subject_level
        n_voxels = data.stack.shape[1]
        self._stack = data.stack
        self._level = level
        self._null_value = null_value
        self.names = data.names if level is None else level.names
        self.model = LinearModel(matrix if level is None else level.matrix)
        self.estimators = [
            self.model.estimators((contrast.subject_level or contrast).weights)
            for contrast in contrasts
        ]
        self.effects = [np.empty((len(rows), n_voxels)) for rows in self.estimators]
        self.residuals = Stack.empty((len(self.names), n_voxels), np.float32)
        self.variance = np.empty(n_voxels)
        with serial_blas():
            shares = list(ordered_map(self._fit_block, data.stack.slices(), n_threads))
        #: Each row's squared residuals in units of the voxel's variance, summed over voxels.
        self.shares = np.sum(shares, axis=0)

    def _fit_block(self, columns: slice) -> np.ndarray:
        basis, df = self.model.basis, self.model.df
        block = self._stack.block(columns).astype(float)
        if self._null_value:
            block -= self._null_value
        if self._level is not None:
            block = self._level.averaging @ block
        for rows, effect in zip(self.estimators, self.effects, strict=True):
            effect[:, columns] = rows @ block
        coefficients = basis.T @ block
        block -= basis @ coefficients
        self.residuals.set_block(columns, block)
        squares = np.square(block, out=block).sum(axis=0)
        rounding = max(4 * float(np.finfo(self._stack.dtype).eps), 1e-12) ** 2
        noisy = squares > rounding * np.square(coefficients).sum(axis=0)
        self.variance[columns] = np.where(noisy, squares / df, 0)
        return block @ np.divide(df, squares, out=np.zeros_like(squares), where=noisy)


def _null_value_facts(
    contrast: Contrast,
    estimators: np.ndarray,
    effect: np.ndarray,
    statistic: np.ndarray,
    null_value: float | None,
) -> Facts:
    text = contrast.description
    totals = np.abs(estimators.sum(axis=1))
    tests_a_mean = bool((totals > 1e-6 * np.abs(estimators).sum(axis=1)).any())
    if null_value:
        note = f"{null_value:g} was subtracted from every image"
        if tests_a_mean:
            return {"notes": [f"{note}, so the effect of {text!r} is its excess over that."]}
        return {"notes": [f"{note}, which does not change {text!r}: it tests no mean."]}
    like_accuracies = effect.min() > 0 and effect.max() <= 1 and statistic.min() > _EVERYWHERE_T
    if null_value is None and tests_a_mean and like_accuracies:
        warning = (
            f"The mean that {text!r} tests lies between 0 and 1, and far above 0, at every voxel. "
            "If these are accuracies, test them against chance, as in --null-value 0.5."
        )
        return {"warnings": [warning]}
    return {}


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
