"""A check of the p-values on null maps made from the user's own residuals."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError
from ..model.stat_map import StatMap
from ..model.statistic import Statistic
from ..model.study import Residuals
from ..noise.lags import residual_basis
from ..noise.site_classes import NoiseModel
from ..options import Options
from ..summary import CalibrationRecord, Shares, Summary
from ..threads import serial_blas
from .flipped_model import FlippedModel, random_signs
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
_N_PLACES = 20

_VALUES_AT_ONCE = 2**23
_SITES_AT_ONCE = 4096
# Keeps these draws apart from those of the p-values.
_STREAM = 2**32


def check_calibration(
    stat_map: StatMap,
    residuals: Residuals | None,
    noise: NoiseModel,
    model: FlippedModel | None,
    options: Options,
    suit_flips: bool,
) -> Summary:
    """Put null maps through the same search and laws, and count their small p-values.

    ``model`` is None for a map that was fitted elsewhere, whose design is not known.
    """
    if residuals is None:
        raise InputError("check_calibration needs the model's residuals. Give --residuals.")
    domain = stat_map.domain
    n_maps = options.check_calibration or 0
    if not domain.has_same_sites(residuals.domain):
        raise InputError("The residuals and the map have different masks. Give both the same one.")
    null: DesignFlips | ResidualMixtures
    if model is None or options.calibration_null == "rotations":
        null = ResidualMixtures(residuals, stat_map.statistic, options)
    else:
        null = DesignFlips(model, options.seed)
    maps = (StatMap(values, null.statistic, domain) for values in null.draw(n_maps))
    statistic = null.statistic
    if stat_map.statistic.kind == "z":
        # The exact t law would pass, but it is not the law that this map's peaks were given.
        maps = (null_map.gaussianized() for null_map in maps)
        statistic = stat_map.statistic
    tables = [tabulate_peaks(null_map, options)[0] for null_map in maps]
    table = pd.concat(tables)
    of_map = np.repeat(range(n_maps), [len(found) for found in tables])
    if len(table) < 100:
        return {
            "warnings": [
                f"The {n_maps} null maps gave only {len(table)} peaks, too few to check the "
                "calibration. Ask for more maps, or lower the height threshold."
            ]
        }
    peaks = TheoryNull(replace(stat_map, statistic=statistic), noise, options).judged(table)
    # Sign flips would pass their own check by construction.
    law = "mcdlm" if options.method == "flips" else options.method
    p = np.exp(peak_tails(law, peaks, options.changed(rtol=_RTOL)).log_p)
    at_peaks = noise.roughness(residuals)[peaks.sites]
    low, high = np.quantile(at_peaks, [1 / 3, 2 / 3])

    has_bystanders = isinstance(null, DesignFlips) and model is not None and model.has_bystanders
    of_place = peaks.sites * _N_PLACES // domain.n_sites

    def shares(levels: np.ndarray | tuple[float, ...], chosen: np.ndarray | slice) -> Shares:
        share, se = _share_below(p[chosen], levels, of_map[chosen], n_maps)
        if has_bystanders:
            # Where their error is small by chance it is so in every map, so places differ too.
            se = np.maximum(se, _share_below(p[chosen], levels, of_place[chosen], _N_PLACES)[1])
        return {"nominal": list(map(float, levels)), "share": share.tolist(), "se": se.tolist()}

    result: CalibrationRecord = {
        "null": null.name,
        "n_maps": n_maps,
        "n_peaks": len(p),
        "all": shares(LEVELS, slice(None)),
        "smoothest_third": shares(LEVELS, at_peaks <= low),
        "roughest_third": shares(LEVELS, at_peaks >= high),
        "curve": shares(_CURVE, slice(None)),
    }
    if options.method == "flips":
        note = "The calibration is that of mcdlm, the default, and not of this run's sign flips."
        return {"calibration": result, "notes": [note]}
    return {"calibration": result, "warnings": _warnings(result, noise.is_local, suit_flips)}


def _share_below(
    p: np.ndarray, levels: np.ndarray | tuple[float, ...], sets: np.ndarray, n_sets: int
) -> tuple[np.ndarray, np.ndarray]:
    below = [np.bincount(sets, p <= level, n_sets) for level in levels]
    return pooled_share(np.transpose(below), np.bincount(sets, minlength=n_sets))


def pooled_share(counts: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pool shares, with errors across the rows: the peaks of one map are not independent."""
    share = counts.sum(axis=0) / totals.sum()
    deviations = counts - totals[:, None] * share
    return share, deviations.std(axis=0, ddof=1) * np.sqrt(len(totals)) / totals.sum()


def _warnings(result: CalibrationRecord, is_local: bool, suit_flips: bool) -> list[str]:
    flips = "Use --method flips, which assumes less." if suit_flips else ""
    uneven = "" if is_local else "Try --covariance local."
    for part, where, advice in [
        (result["all"], "for these data", f"{flips} {uneven}".strip()),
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


class DesignFlips:
    """The null maps of the method flips, which see the design and each subject's own noise."""

    name = "flips"

    def __init__(self, model: FlippedModel, seed: int) -> None:
        self.statistic = model.statistic
        self._model = model
        self._seed = seed

    def draw(self, n_maps: int) -> Iterator[np.ndarray]:
        model = self._model
        signs = random_signs(n_maps, model.n_signs, [self._seed, _STREAM])
        at_once = int(np.clip(_VALUES_AT_ONCE // model.n_sites, 1, model.most_patterns))
        for start in range(0, n_maps, at_once):
            projectors = model.projectors(signs[start : start + at_once], np.float64)
            with serial_blas():
                blocks = [
                    model.scores(model.unit_residuals(sites, np.float64), projectors)
                    for sites in model.site_ranges(_SITES_AT_ONCE)
                ]
            yield from map(model.to_statistic, np.vstack(blocks).T)


class ResidualMixtures:
    """Each null map tests the unit-length residuals along random directions. Needs no design."""

    def __init__(self, residuals: Residuals, statistic: Statistic, options: Options) -> None:
        self._stack = residuals.stack
        self._rng = np.random.default_rng([options.seed, _STREAM])
        n_images = len(self._stack)
        most = round(statistic.df[-1]) if statistic.df else n_images
        self._basis = residual_basis(self._stack)[:, :most]
        self._width = round(statistic.df[0]) if statistic.kind == "F" else 1
        rank = self._basis.shape[1]
        one_sample = rank == n_images - 1 and np.abs(self._basis.sum(axis=0)).max() < 1e-3
        if options.calibration_null == "flips" and not one_sample:
            raise InputError(
                "Without the design, sign flips suit a one-sample test only. Use rotations, or "
                "give the subjects' images to nipype-dlm run."
            )
        can_flip = one_sample and options.calibration_null != "rotations"
        self.name = "flips" if can_flip else "rotations"
        # A rotation spends some of the residuals' own dimensions on the null effect.
        df = rank if can_flip else rank - self._width
        if df < 2:
            raise InputError("There are too few subjects or voxels to check the calibration.")
        self.statistic = Statistic.from_df((self._width, df) if statistic.kind == "F" else df)

    def draw(self, n_maps: int) -> Iterator[np.ndarray]:
        stack = self._stack
        at_once = max(1, _VALUES_AT_ONCE // (self._width * stack.shape[1]))
        for start in range(0, n_maps, at_once):
            n_now = min(at_once, n_maps - start)
            directions = np.vstack([self._directions() for _ in range(n_now)])
            with serial_blas():
                projections = np.hstack([directions @ stack.block(part) for part in stack.slices()])
            projections /= stack.lengths
            for cosines in projections.reshape(-1, self._width, stack.shape[1]):
                explained = np.square(cosines).sum(axis=0)
                variance = np.maximum(1 - explained, 1e-12) / self.statistic.df[-1]
                is_t = self.statistic.kind == "t"
                yield cosines[0] / np.sqrt(variance) if is_t else explained / self._width / variance

    def _directions(self) -> np.ndarray:
        n_images, rank = self._basis.shape
        if self.name == "rotations":
            frame, triangle = np.linalg.qr(self._rng.standard_normal((rank, self._width)))
            return (self._basis @ frame * np.sign(np.diag(triangle))).T
        signs = np.ones((1, n_images))
        # With all signs alike the map would be 0 throughout.
        while abs(signs.sum()) == n_images:
            signs = self._rng.choice([-1, 1], (1, n_images))
        return signs / np.sqrt(n_images)
