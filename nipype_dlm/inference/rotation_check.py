"""A check of a fitted map's p-values, on null maps that are random rotations of its residuals."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import numpy as np
import pandas as pd

from ..errors import InputError
from ..model.stat_map import StatMap, to_z_map
from ..model.statistic import Statistic
from ..model.study import Residuals
from ..noise.lags import residual_basis
from ..noise.noise_model import NoiseModel
from ..options import LawOptions
from ..summary import CalibrationRecord, Shares, Summary
from ..utils.memory import BATCH_VALUES, split
from ..utils.threads import serial_blas
from .law_choice import peak_tails
from .peak_table import tabulate_peaks
from .theory import TheoryNull

LEVELS = (0.05, 0.01)
_CURVE = np.geomspace(0.001, 1, 31)
# The errors of thousands of laws average out, so each can be rough.
_RTOL = 0.02
# A warning needs an excess that matters, and that chance does not explain.
_TOLERATED = 1.1
_STANDARD_ERRORS = 2
# Keeps these draws apart from those of the p-values.
_STREAM = 2**32


def check_calibration(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    residuals: Residuals | None,
    noise: NoiseModel,
    options: Annotated[LawOptions, "method", "kappa", "check_calibration"],
) -> tuple[pd.DataFrame, Summary]:
    """Count the small p-values of null maps made from the residuals. The table passes through.

    Parameters
    ----------
    peaks : DataFrame of n_peaks rows
        The map's own, which are returned as they are.
    stat_map
        The fitted map, which gives the statistic and the domain.
    residuals
        Its model's. They are required.
    noise
        The covariance by which its peaks were judged.
    options
        ``check_calibration`` is the number of null maps. The rest are applied as to the map.

    Returns
    -------
    peaks : DataFrame
    summary : Summary
        The shares of null peaks below each level, in all and by roughness, and a warning if they
        are too large.
    """
    if residuals is None:
        raise InputError("check_calibration needs the model's residuals. Give --residuals.")
    domain = stat_map.domain
    n_maps = options.check_calibration or 0
    if not domain.has_same_voxels(residuals.domain):
        raise InputError("The residuals and the map have different masks. Give both the same one.")
    null = ResidualMixtures(residuals, stat_map.statistic, options.seed)
    maps = (StatMap(values, null.statistic, domain) for values in null.draw(n_maps))
    statistic = null.statistic
    if stat_map.statistic.kind == "z":
        # The exact t law would pass, but it is not the law that this map's peaks were given.
        maps = (to_z_map(null_map) for null_map in maps)
        statistic = stat_map.statistic
    tables = [tabulate_peaks(null_map, options)[0] for null_map in maps]
    table = pd.concat(tables)
    of_map = np.repeat(range(n_maps), [len(found) for found in tables])
    if len(table) < 100:
        warning = (
            f"The {n_maps} null maps gave only {len(table)} peaks, too few to check the "
            "calibration. Ask for more maps, or lower the height threshold."
        )
        return peaks, {"warnings": [warning]}
    judged = TheoryNull(replace(stat_map, statistic=statistic), noise, options).judged(table)
    p = np.exp(peak_tails(options.method, judged, options.changed(rtol=_RTOL)).log_p)
    at_peaks = noise.roughness(residuals)[judged.voxels]
    low, high = np.quantile(at_peaks, [1 / 3, 2 / 3])

    def shares(levels: np.ndarray | tuple[float, ...], chosen: np.ndarray | slice) -> Shares:
        maps = of_map[chosen]
        below = [np.bincount(maps, p[chosen] <= level, n_maps) for level in levels]
        share, se = pooled_share(np.transpose(below), np.bincount(maps, minlength=n_maps))
        return {"nominal": list(map(float, levels)), "share": share.tolist(), "se": se.tolist()}

    result: CalibrationRecord = {
        "null": "rotations",
        "n_maps": n_maps,
        "n_peaks": len(p),
        "all": shares(LEVELS, slice(None)),
        "smoothest_third": shares(LEVELS, at_peaks <= low),
        "roughest_third": shares(LEVELS, at_peaks >= high),
        "curve": shares(_CURVE, slice(None)),
    }
    return peaks, {"calibration": result, "warnings": _warnings(result, noise.is_local)}


def pooled_share(counts: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimate shares as ratios of sums, with errors that treat each map as one unit.

    The peaks of one map are not independent.

    Parameters
    ----------
    counts : ndarray of shape (n_maps, n_levels)
        Each map's number of peaks below each level.
    totals : ndarray of shape (n_maps,)
        Each map's number of peaks.

    Returns
    -------
    share, standard_error : ndarray of shape (n_levels,)
    """
    share = counts.sum(axis=0) / totals.sum()
    deviations = counts - totals[:, None] * share
    return share, deviations.std(axis=0, ddof=1) * np.sqrt(len(totals)) / totals.sum()


def _warnings(result: CalibrationRecord, is_local: bool) -> list[str]:
    subjects = "Give the subjects' images to nipype-dlm run, which assumes less."
    uneven = "" if is_local else "Try --covariance local."
    for part, where, advice in [
        (result["all"], "for these data", f"{subjects} {uneven}".strip()),
        (result["roughest_third"], "where the noise is rough", uneven),
        (result["smoothest_third"], "where the noise is smooth", uneven),
    ]:
        for nominal, share, se in zip(part["nominal"], part["share"], part["se"], strict=True):
            if share - _STANDARD_ERRORS * se > _TOLERATED * nominal:
                return [
                    f"The p-values are too small {where}: in null maps made from the residuals, "
                    f"{share:.2%} of peaks fell below p = {nominal:g}. {advice}".strip()
                ]
    return []


class ResidualMixtures:
    """Each null map tests the unit-length residuals along random directions. Needs no design."""

    def __init__(self, residuals: Residuals, statistic: Statistic, seed: int) -> None:
        self._stack = residuals.stack
        self._rng = np.random.default_rng([seed, _STREAM])
        n_images = len(self._stack)
        most = round(statistic.df[-1]) if statistic.df else n_images
        self._basis = residual_basis(self._stack)[:, :most]
        self._width = round(statistic.df[0]) if statistic.kind == "F" else 1
        # A rotation spends some of the residuals' own dimensions on the null effect.
        df = self._basis.shape[1] - self._width
        if df < 2:
            raise InputError("There are too few subjects or voxels to check the calibration.")
        self.statistic = Statistic.from_df((self._width, df) if statistic.kind == "F" else df)

    def draw(self, n_maps: int) -> Iterator[np.ndarray]:
        stack = self._stack
        for batch in split(n_maps, BATCH_VALUES // (self._width * stack.shape[1])):
            directions = np.vstack([self._directions() for _ in range(batch.start, batch.stop)])
            with serial_blas():
                projections = np.hstack([directions @ stack.chunk(part) for part in stack.slices()])
            projections /= stack.lengths
            for cosines in projections.reshape(-1, self._width, stack.shape[1]):
                explained = np.square(cosines).sum(axis=0)
                variance = np.maximum(1 - explained, 1e-12) / self.statistic.df[-1]
                if self.statistic.kind == "t":
                    yield cosines[0] / np.sqrt(variance)
                else:
                    yield explained / self._width / variance

    def _directions(self) -> np.ndarray:
        normals = self._rng.standard_normal((self._basis.shape[1], self._width))
        frame, triangle = np.linalg.qr(normals)
        return (self._basis @ frame * np.sign(np.diag(triangle))).T
