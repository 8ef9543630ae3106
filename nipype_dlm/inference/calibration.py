"""A check of the p-values on null maps made from the user's own residuals."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError
from ..model.stat_map import StatMap
from ..model.study import Residuals
from ..noise.site_classes import NoiseModel
from ..options import Options
from ..summary import CalibrationRecord, Shares, Summary
from .flipped_model import FlippedModel
from .law_choice import peak_tails
from .null_maps import DesignFlips, ResidualMixtures
from .peak_table import tabulate_peaks
from .theory import TheoryNull

LEVELS = (0.05, 0.01)
_CURVE = np.geomspace(0.001, 1, 31)
# The errors of thousands of laws average out, so each can be rough.
_RTOL = 0.02
# A warning needs an excess that matters, and that chance does not explain.
_TOLERATED = 1.1
_STANDARD_ERRORS = 2


def check_calibration(
    stat_map: StatMap,
    residuals: Residuals | None,
    noise: NoiseModel,
    model: FlippedModel | None,
    options: Options,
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
        maps = (one.gaussianized() for one in maps)
        statistic = stat_map.statistic
    tables = [tabulate_peaks(one, options)[0] for one in maps]
    table = pd.concat(tables)
    of_map = np.repeat(range(n_maps), [len(own) for own in tables])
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
    p = np.exp(peak_tails(law, peaks, replace(options, rtol=_RTOL)).log_p)
    at_peaks = noise.roughness(residuals)[peaks.sites]
    low, high = np.quantile(at_peaks, [1 / 3, 2 / 3])

    def shares(levels: np.ndarray | tuple[float, ...], chosen: np.ndarray | slice) -> Shares:
        below = [np.bincount(of_map[chosen], p[chosen] <= level, n_maps) for level in levels]
        share, se = pooled_share(np.transpose(below), np.bincount(of_map[chosen], minlength=n_maps))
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
    return {"calibration": result, "warnings": _warnings(result, noise.is_local)}


def pooled_share(counts: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shares, and their errors across the rows: the peaks of one map are not independent."""
    share = counts.sum(axis=0) / totals.sum()
    deviations = counts - totals[:, None] * share
    return share, deviations.std(axis=0, ddof=1) * np.sqrt(len(totals)) / totals.sum()


def _warnings(result: CalibrationRecord, is_local: bool) -> list[str]:
    uneven = "" if is_local else "Try --covariance local."
    for part, where, advice in [
        (result["all"], "for these data", f"Use --method flips, which assumes less. {uneven}"),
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
