"""The general linear model, fitted by ordinary least squares, and its maps of t, F or pseudo-t."""

import numpy as np
from scipy import sparse
from scipy.special import stdtr

from ..design.base import Contrast, Design
from ..design.linear_model import RANK_TOLERANCE, LinearModel, freedom_of
from ..domains.smoothing import LocalMeans
from ..domains.stack import Stack
from ..doubts import Doubt
from ..errors import InputError, listing
from ..summary import MaskRecord, Summary, merge
from ..utils.threads import map_with_progress, serial_blas
from .stat_map import StatMap
from .statistic import Statistic
from .study import ContrastModel, Fit, MaskedImages, Residuals

#: Residuals of over so many times the usual size are remarked on.
OUTLYING_SD_RATIO = 2.0
_EVERYWHERE_T = 3.0
# Residuals are clearly skewed beyond the first; an estimate's skewness matters beyond the second.
_SKEWED_RESIDUALS = 1.0
_SKEWED_ESTIMATE = 0.15
_SKEW_STRIDE = 8
_MEAN_LEVEL = 0.05


def fit_glm(
    data: MaskedImages,
    design: Design,
    null_value: float | None,
    n_threads: int | None,
    calibrated: bool,
) -> list[tuple[Fit, Summary]]:
    """Fit the model at every voxel by ordinary least squares, and test each contrast.

    Contrasts that share a model share one fit. Voxels that are fitted exactly leave the domain.

    Parameters
    ----------
    data
        The subjects' images, of shape (n_images, n_voxels).
    design
        With a row for each image, and the contrasts.
    null_value
        It is subtracted from every image. None is 0, but raises a doubt if the images look like
        accuracies.
    n_threads
        They change no result.
    calibrated
        Whether null maps will be chosen to suit each contrast. If not, skew raises a doubt.

    Returns
    -------
    list of (Fit, Summary)
        One for each of the design's contrasts, in their order. The summary has the model's rank,
        the images' residual sizes, and any doubts.
    """
    if design.images != data.names:
        raise InputError("The design was built for other images. Give both the same ones.")
    subtracted = null_value or 0.0
    groups = by_model(design.contrasts)
    models = [_Fitted(data, design, sharing, null_value, n_threads) for sharing in groups]
    noisy = np.all([fitted.variance > 0 for fitted in models], axis=0)
    n_noisy = int(noisy.sum())
    if n_noisy < 2 and abs(subtracted) > np.abs(data.stack.row(0)).max():
        raise InputError(
            f"--null-value {subtracted:g} lies so far from the images' values that their "
            "differences are lost in rounding. Give it in the images' units."
        )
    if n_noisy < 2:
        raise InputError("The design fits the images exactly. Check for repeated images.")
    domain = data.domain.restrict(noisy)
    counts: MaskRecord = {"n_voxels": n_noisy, "n_fitted_exactly": len(noisy) - n_noisy}
    of_constant = _check_constant(data.stack, design, subtracted)
    fits = {}
    for fitted in models:
        df = fitted.model.df
        variance = fitted.variance[noisy]
        residuals = Residuals(fitted.residuals.select(noisy), domain, fitted.names, df)
        summary = merge(fitted.describe_residuals(n_noisy), {"mask": counts}, of_constant)
        for contrast, estimators in fitted.estimators.items():
            effect = fitted.effects[contrast][:, noisy]
            values, statistic = _test(contrast, estimators, effect, variance, df)
            if contrast.adjustment:
                values *= contrast.adjustment.scale
                statistic = Statistic.from_df(contrast.adjustment.df)
            tested = ContrastModel(design, contrast, subtracted, fitted.passes_skew_on(contrast))
            fit = Fit(StatMap(values, statistic, domain), effect, residuals, tested)
            remarks = fitted.describe_null_value(contrast, fit)
            if tested.is_skewed and not (calibrated and tested.signs.can_permute):
                remarks = merge(remarks, _describe_skew(contrast, fitted.skewness))
            fits[contrast] = fit, merge(summary, remarks)
    return [fits[contrast] for contrast in design.contrasts]


def statistic_of(design: Design, contrast: Contrast) -> Statistic:
    """Return the statistic that a contrast's map will hold, which the design alone decides."""
    if contrast.adjustment:
        return Statistic.from_df(contrast.adjustment.df)
    model = design.model_of(contrast)
    if contrast.kind == "t":
        return Statistic.from_df(model.df)
    rank = LinearModel(model.estimators(contrast.model_weights).T).rank
    return Statistic.from_df((rank, model.df))


def by_model(contrasts: list[Contrast]) -> list[list[Contrast]]:
    """Group the contrasts that share their residuals."""
    groups: dict[bytes, list[Contrast]] = {}
    for contrast in contrasts:
        level = contrast.transformed
        parts = [] if level is None else [*sparse.find(level.transform), level.matrix]
        key = b"".join(part.tobytes() for part in parts)
        groups.setdefault(key, []).append(contrast)
    return list(groups.values())


class _Fitted:
    """The effects and residuals of contrasts that share a model."""

    def __init__(
        self,
        data: MaskedImages,
        design: Design,
        contrasts: list[Contrast],
        null_value: float | None,
        n_threads: int | None,
    ) -> None:
        level = contrasts[0].transformed
        n_voxels = data.domain.n_voxels
        self._stack = data.stack
        self._design = design
        self._level = level
        self._null_value = null_value
        self.names = data.names if level is None else level.row_names
        self.model = design.model_of(contrasts[0])
        self.estimators = {
            contrast: self.model.estimators(contrast.model_weights) for contrast in contrasts
        }
        self.effects = {
            contrast: np.empty((len(contrast.weights), n_voxels)) for contrast in contrasts
        }
        self.residuals = Stack.empty((len(self.names), n_voxels), np.float32)
        self.variance = np.empty(n_voxels)
        with serial_blas():
            chunks = map_with_progress(self._fit_chunk, self._stack.slices(), n_threads, "Fitting")
            shares, skews = zip(*chunks, strict=True)
        #: Each row's squared residuals in units of the voxel's variance, summed over the voxels.
        self._shares = np.sum(shares, axis=0)
        sampled = np.concatenate(skews)
        #: The residuals' skewness at the usual voxel or vertex. For a plain mean it is left at 0.
        self.skewness = float(np.median(sampled)) if len(sampled) else 0.0

    def _fit_chunk(self, voxels: slice) -> tuple[np.ndarray, np.ndarray]:
        chunk = self._stack.chunk(voxels).astype(float)
        if self._null_value:
            chunk -= self._null_value
        if self._level is not None:
            chunk = self._level.transform @ chunk
        for contrast, estimators in self.estimators.items():
            self.effects[contrast][:, voxels] = estimators @ chunk
        coefficients = self.model.compact_basis.T @ chunk
        chunk -= self.model.compact_basis @ coefficients
        self.residuals.set_chunk(voxels, chunk)
        skews = np.zeros(0) if self.model.is_plain_mean else _skewness(chunk[:, ::_SKEW_STRIDE])
        squares = np.square(chunk, out=chunk).sum(axis=0)
        # Residuals no larger than the data's rounding mean an exact fit, not a small variance.
        rounding = max(4 * float(np.finfo(self._stack.dtype).eps), 1e-12) ** 2
        noisy = squares > rounding * np.square(coefficients).sum(axis=0)
        df = self.model.df
        self.variance[voxels] = np.where(noisy, squares / df, 0)
        return chunk @ np.divide(df, squares, out=np.zeros_like(squares), where=noisy), skews

    def describe_residuals(self, n_voxels: int) -> Summary:
        """Describe each image's residual size, over the ``n_voxels`` that have noise."""
        # A residual's variance is that of the error times 1 - leverage.
        freedom = freedom_of(self.model.compact_basis)
        is_free = freedom > 1e-6
        spread = np.sqrt(self._shares / n_voxels / np.where(is_free, freedom, np.inf))
        spread /= np.median(spread[is_free])
        outlying = [self.names[index] for index in np.flatnonzero(spread > OUTLYING_SD_RATIO)]
        summary: Summary = {
            "model": {
                "rank": self.model.rank,
                "df": self.model.df,
                "residual_spread": spread.round(4).tolist(),
                "outlying_images": outlying,
            }
        }
        if outlying:
            summary["warnings"] = [
                f"The residuals of {listing(outlying)} are over {OUTLYING_SD_RATIO:g} times the "
                "usual size: check those images."
            ]
        return summary

    def describe_null_value(self, contrast: Contrast, fit: Fit) -> Summary:
        """Say what a null value did to a contrast, or that one seems to be missing."""
        name = contrast.name
        tests_a_mean = self._design.tests_a_mean(contrast)
        if self._null_value:
            note = f"{self._null_value:g} was subtracted from every image"
            if tests_a_mean:
                return {"notes": [f"{note}, so the effect of {name} is its excess over that."]}
            return {"notes": [f"{note}, which does not change {name}: it tests no mean."]}
        effect, t = fit.effect, fit.stat_map.values
        like_accuracies = effect.min() > 0 and effect.max() <= 1 and t.min() > _EVERYWHERE_T
        are_shares = (row.min() >= 0 and row.max() <= 1 for row in self._stack)
        if self._null_value is None and tests_a_mean and like_accuracies and all(are_shares):
            return Doubt.ACCURACIES.raised(
                f"The mean that {name} tests lies between 0 and 1, and far above 0, at every "
                "voxel. If these are accuracies, test them against chance, as in --null-value 0.5."
            )
        return {}

    def passes_skew_on(self, contrast: Contrast) -> bool:
        """Tell whether skewed errors pass into the estimate. A balanced comparison cancels them."""
        estimators = self.estimators[contrast]
        directions = estimators / np.linalg.norm(estimators, axis=1, keepdims=True)
        # A weighted sum of errors has their skewness times the sum of its weights' cubes.
        lopsidedness = float(np.abs((directions**3).sum(axis=1)).max())
        skewness = abs(self.skewness)
        return skewness >= _SKEWED_RESIDUALS and skewness * lopsidedness >= _SKEWED_ESTIMATE


def _skewness(residuals: np.ndarray) -> np.ndarray:
    sizes = np.abs(residuals).max(axis=0)
    scaled = residuals[:, sizes > 0] / sizes[sizes > 0]
    squares = scaled * scaled
    return (squares * scaled).mean(axis=0) / squares.mean(axis=0) ** 1.5


def _describe_skew(contrast: Contrast, skewness: float) -> Summary:
    return Doubt.METHOD_MISFIT.raised(
        f"The residuals are skewed (skewness {skewness:.1f} at the median voxel or vertex), and "
        f"the contrast {contrast.name} is too lopsided for that to cancel. Neither Gaussian "
        "theory nor sign flips hold then, and p-values can be several times too small. "
        "Look for an extreme subject, or transform the images, as by a logarithm. If it compares "
        "people, the default method permutes them (for FitModel, give calibrated=True)."
    )


def _test(
    contrast: Contrast, estimators: np.ndarray, effect: np.ndarray, variance: np.ndarray, df: int
) -> tuple[np.ndarray, Statistic]:
    # An effect is a y, with y the images and a its estimator, so its variance is |a|^2 variance.
    lengths = np.linalg.norm(estimators, axis=1, keepdims=True)
    if contrast.kind == "t":
        return effect[0] / lengths[0] / np.sqrt(variance), Statistic.from_df(df)
    # F is the mean square of the effects, once they are made independent and of unit variance.
    left, values, _ = np.linalg.svd(estimators / lengths, full_matrices=False)
    rank = int(np.sum(values > RANK_TOLERANCE * values[0]))
    whitened = np.einsum("rp,rv->pv", left[:, :rank] / values[:rank], effect / lengths)
    return np.square(whitened).mean(axis=0) / variance, Statistic.from_df((rank, df))


def _check_constant(stack: Stack, design: Design, null_value: float) -> Summary:
    """Doubt a design without a constant, unless the images' mean is nowhere clearly off 0."""
    matrix = design.matrix
    n_images = len(matrix)
    if design.model.spans(np.ones(n_images)):
        return {}
    chunks = (stack.chunk(voxels).astype(float) - null_value for voxels in stack.slices())
    t = np.concatenate([chunk.mean(axis=0) / chunk.std(axis=0, ddof=1) for chunk in chunks])
    p = np.sort(2 * stdtr(n_images - 1, -np.abs(t) * np.sqrt(n_images)))
    start = f"The design ({listing(matrix)}) has no intercept and cannot fit a constant"
    # Simes's test of a mean of 0 at every voxel.
    if (p > _MEAN_LEVEL * np.arange(1, len(p) + 1) / len(p)).all():
        return {"notes": [f"{start}. It was used as given, since the images' mean is near 0."]}
    return Doubt.NO_INTERCEPT.raised(
        f"{start}, so the images' mean, which is not 0, passes for an effect or for noise. Add a "
        "column of ones."
    )


def smooth_variance_of(
    stat_map: StatMap, residuals: Residuals, smooth_variance: float
) -> tuple[StatMap, Summary]:
    """Turn a t map into a pseudo-t map, or an F map into a pseudo-F map.

    Parameters
    ----------
    stat_map
        The t or F map.
    residuals
        Its model's, which give each voxel's variance.
    smooth_variance
        The FWHM, in mm, of the Gaussian kernel that smooths the variance within the mask.

    Returns
    -------
    stat_map : StatMap
        It keeps the ordinary map as ``ordinary``.
    summary : Summary
        A note on what the statistic is.

    References
    ----------
    Nichols and Holmes (2002), Hum Brain Mapp 15:1.
    """
    if not smooth_variance:
        return stat_map, {}
    ordinary = stat_map.ordinary
    if not ordinary.statistic.df or not ordinary.domain.has_same_voxels(residuals.domain):
        raise InputError("A pseudo-t needs a t or F map and its own residuals, from FitModel.")
    squares = residuals.stack.lengths**2
    with serial_blas():
        (smoothed,) = LocalMeans(ordinary.domain, smooth_variance)(squares[None])
    statistic = Statistic(ordinary.statistic.df, smooth_variance)
    ratio = squares / smoothed
    values = ordinary.values * (np.sqrt(ratio) if statistic.kind == "t" else ratio)
    note = (
        f"The statistic is a {statistic.name}: its variance was smoothed by {smooth_variance:g} "
        f"mm. It does not follow the {statistic.kind} distribution, so there is no z map, and "
        "zscore and p_voxel are empty."
    )
    pseudo = StatMap(values, statistic, ordinary.domain, ordinary_values=ordinary.values)
    return pseudo, {"notes": [note]}
