"""Effects at peaks, less what picking the peaks adds to them (Davenport and Nichols 2020)."""

import numpy as np
import pandas as pd
from scipy import special

from ..model.contrast_model import ContrastModel
from ..model.stat_map import StatMap
from ..model.study import Residuals
from ..options import Options
from ..summary import EffectsRecord, Summary
from ..threads import serial_blas
from .drawn_errors import DrawnErrors
from .effects import standard_errors_at
from .highest_peaks import HighestPeaks
from .peak_table import with_columns
from .redraws import STUDIES_PER_DRAW, RedrawnPeaks, WantedPeaks, heights_of_map, redraw_peaks

#: Besides the significant peaks, this many of the highest are corrected.
N_HIGHEST = 100
LEVEL = 0.95
_FEWEST_PEOPLE = 8
_FEWEST_CARRIERS = 3
_FEWEST_SITES = 200
# A peak's errors are those of the redrawn peaks within so many ranks, if they are about as high.
_NEAR_RANKS = 5
_NEAR_HEIGHT = 0.25
_MOST_RANKS_SORTED = 32
_INTERVAL_COLUMNS = ("effect_corrected", "effect_low", "effect_high")


def add_empty_effects(peaks: pd.DataFrame, stat_map: StatMap) -> tuple[pd.DataFrame, Summary]:
    """Give the table of a map that was fitted elsewhere the columns, and say why they are empty."""
    is_f = stat_map.statistic.kind == "F"
    names = ("partial_r2", "partial_r2_corrected") if is_f else _INTERVAL_COLUMNS
    if names[0] in peaks:  # A chain of interfaces has filled them, and passes no effect map on.
        return peaks, {}
    reason = "That needs the subjects' images, and a fitted map has none."
    return with_columns(peaks, **dict.fromkeys(names, np.nan)), _not_corrected({}, reason)


def add_corrected_effects(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    tested: ContrastModel,
    effect: np.ndarray,
    residuals: Residuals,
    options: Options,
) -> tuple[pd.DataFrame, Summary]:
    """Add the standardised effect, plain and corrected, and for t the corrected effect."""
    sites = stat_map.domain.sites_of(peaks)
    heights = heights_of_map(stat_map)[sites].astype(float)
    signs = peaks["sign"].to_numpy(int) if "sign" in peaks else np.ones(len(peaks), int)
    is_wanted = np.arange(len(peaks)) < N_HIGHEST
    if "significant" in peaks:
        is_wanted |= peaks["significant"].to_numpy(bool)

    reason = _why_not(tested, stat_map)
    found = np.full((4, len(peaks)), np.nan)
    record: EffectsRecord = {
        "measure": tested.scale.measure,
        "relative_to": tested.scale.relative_to,
    }
    if len(peaks) and not reason:
        t = stat_map.values if stat_map.statistic.kind == "t" else None
        with serial_blas():
            drawn = DrawnErrors(tested, effect, residuals, t, options.seed, options.n_procs)
            found = _corrected_heights(heights, signs, is_wanted, stat_map, drawn, options)
        # The stand-in hides how unsure weak effects are. No peak is surer than a chosen voxel.
        df = min(stat_map.statistic.df[-1], tested.signs.block_of_row.max())
        least_width = 2 * special.stdtrit(df, (1 + LEVEL) / 2) * drawn.usual_sd
        found[1:3] = _widened(found[1:3], least_width)
        record |= {"n_studies": STUDIES_PER_DRAW * drawn.n_draws, "level": LEVEL}
    corrected, _, _, sd_ratios = found

    scale = tested.scale
    df = stat_map.statistic.df[-1]
    columns = {}
    if stat_map.statistic.kind == "t":
        standard_errors = standard_errors_at(sites, stat_map, effect)
        columns = dict(zip(_INTERVAL_COLUMNS, standard_errors * found[:3], strict=True))
    else:
        corrected = np.maximum(corrected, 0)
    columns[scale.measure] = scale.standardised(heights, df)
    columns[f"{scale.measure}_corrected"] = scale.standardised(corrected * sd_ratios, df)
    summary: Summary = _not_corrected(record, reason) if reason else {"effects": record}
    return with_columns(peaks, **columns), summary


def _corrected_heights(
    heights: np.ndarray,
    signs: np.ndarray,
    is_wanted: np.ndarray,
    stat_map: StatMap,
    drawn: DrawnErrors,
    options: Options,
) -> np.ndarray:
    """Return, in rows: each peak's corrected height, its interval's ends, and its ratio of SDs."""
    # Maxima and minima are ranked apart, since the effects of one sign may be much the stronger.
    rows_by_sign = {}
    wanted = []
    for sign in np.unique(signs[is_wanted]).tolist():
        last = np.flatnonzero(is_wanted & (signs == sign))[-1]
        rows = rows_by_sign[sign] = np.flatnonzero(signs[: last + 1] == sign)
        wanted.append(WantedPeaks(sign, len(rows) + _reach(len(rows)), sign * heights[last]))
    found = np.full((4, len(heights)), np.nan)
    domain = stat_map.domain
    skips_edge = options.boundary == "exclude"
    search = HighestPeaks(domain.neighbors(options.connectivity), domain.n_sites, skips_edge)
    redrawn = redraw_peaks(stat_map, drawn, wanted, search, options.n_procs)
    for (sign, rows), of_sign in zip(rows_by_sign.items(), redrawn, strict=True):
        *errors, found[3, rows] = _errors_by_rank(of_sign, len(rows))
        found[:3, rows] = heights[rows] - sign * np.array(errors)
    return found


def _widened(ends: np.ndarray, least_width: float) -> np.ndarray:
    """Put each interval's lower end first, and move both out until it is wide enough."""
    half_width = np.maximum(np.ptp(ends, axis=0), least_width) / 2
    return ends.mean(axis=0) + np.outer([-1, 1], half_width)


def _why_not(tested: ContrastModel, stat_map: StatMap) -> str:
    n_blocks = tested.signs.block_of_row.max() + 1
    n_sites = stat_map.domain.n_sites
    if tested.signs.why_no_flips:
        return f"That flips signs. {tested.signs.why_no_flips}"
    if n_blocks < _FEWEST_PEOPLE:
        return (
            f"That needs {_FEWEST_PEOPLE} independent people or blocks, and there are {n_blocks}."
        )
    if len(tested.signs.carriers) < _FEWEST_CARRIERS:
        return f"The contrast {tested.description!r} rests on too few of the people."
    if n_sites < _FEWEST_SITES:
        return f"That needs a mask of {_FEWEST_SITES} voxels or vertices, and this has {n_sites}."
    return ""


def _not_corrected(record: EffectsRecord, reason: str) -> Summary:
    note = f"The peaks' effects were not corrected for their selection. {reason}"
    return {"effects": record | {"why_not_corrected": reason}, "notes": [note]}


def _reach(rank: int) -> int:
    """Count the ranks on either side whose errors are pooled. Far down, they hardly differ."""
    return max(_NEAR_RANKS, rank // _NEAR_RANKS)


def _errors_by_rank(redrawn: RedrawnPeaks, n_ranks: int) -> np.ndarray:
    """Return, in rows: the mean error, the two ends of its range, and the mean ratio of SDs."""
    usual, mean_errors, sd_ratios = (values.mean(axis=0) for values in redrawn)
    by_rank = np.ascontiguousarray(redrawn.errors.T)
    tail = (1 - LEVEL) / 2
    found = np.empty((4, n_ranks))
    for rank in range(n_ranks):
        near = np.arange(max(rank - _reach(rank), 0), rank + _reach(rank) + 1)
        # A few clear effects must not get the errors of the peaks of noise that follow them.
        near = near[np.abs(usual[near] - usual[rank]) <= max(1, _NEAR_HEIGHT * abs(usual[rank]))]
        errors = np.sort(by_rank[near[:: 1 + len(near) // _MOST_RANKS_SORTED]], axis=None)
        n_beyond = int(tail * len(errors))
        low, high = errors[[n_beyond, -1 - n_beyond]]
        found[:, rank] = mean_errors[near].mean(), low, high, sd_ratios[near].mean()
    return found
