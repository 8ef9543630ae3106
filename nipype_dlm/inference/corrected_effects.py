"""Effects at peaks, less the winner's curse: what picking the peaks adds to them.

It adapts the bootstrap of Davenport and Nichols (2020): a wild one, around a deconvolved map.

1. ``drawn_errors.py`` draws errors of the effect and of the SD, from the residuals.
2. ``deconvolution.py`` estimates the true map, since the fitted one is too rough to serve.
3. :class:`RedrawnStudies` adds the errors to that, and ranks each redrawn study's peaks.
4. The k-th peak is corrected by the mean error of the redrawn peaks of about rank k. Those
   errors' quantiles give its interval.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..domains.domain import Neighbors, patterns_of
from ..domains.maxima import MapValues, find_peaks_in_batch
from ..domains.smoothing import LocalMeans
from ..errors import listing
from ..model.stat_map import StatMap
from ..model.study import ContrastModel, Fit, Residuals
from ..options import Options
from ..summary import EffectsRecord, Summary
from ..utils.memory import CACHE_VALUES, split
from ..utils.threads import ordered_map, serial_blas
from .deconvolution import deconvolved_maps, noise_fwhm, without_rough_noise
from .drawn_errors import DrawnErrors
from .effects import standard_errors_at
from .peak_table import with_columns
from .sandwich import Sandwich

#: Each draw of errors serves twice, once with its signs reversed.
STUDIES_PER_DRAW = 2
# Real noise is stronger in some studies than in others, and the weaker it was, the more of our map
# is true. So draws are classed by their noise, and each class has its own deconvolved map.
_N_NOISE_LEVELS = 4
# Of so many draws, so many measure the noise's roughness, which varies most with few people.
_ROUGHNESS_DRAWS = {64: 2, 128: 8, 256: 24, 512: 64, 1024: 128}
# How far below the expected height to look, before looking everywhere.
_MARGINS = (0.5, 1.5, np.inf)
# So small a share of the voxels is quicker to ask about one by one.
_FEW_CANDIDATES = 0.02
#: Besides the significant peaks, this many of the highest are corrected.
N_HIGHEST = 100
LEVEL = 0.95
FEWEST_PEOPLE = 8
_FEWEST_INFLUENTIAL = 3
_FEWEST_VOXELS = 200
# A peak's errors are those of the redrawn peaks within so many ranks or, further down, within this
# share of its rank, if they are about as high.
_NEAR_RANKS = 5
_NEAR_SHARE = 0.2
_NEAR_HEIGHT = 0.25
_MOST_RANKS_SORTED = 32
_INTERVAL_COLUMNS = ("effect_corrected", "effect_low", "effect_high")


class WantedPeaks(NamedTuple):
    """So many maxima (1) or minima (-1), of which the last is about this high."""

    sign: int
    n_ranks: int
    lowest: float


class RedrawnPeaks(NamedTuple):
    """A row for each study and a column for each rank. Minima are mirrored."""

    heights: np.ndarray
    #: What the effect exceeds the truth by, in the standard errors by which its peaks are picked.
    errors: np.ndarray
    #: That study's SD over the true one.
    sd_ratios: np.ndarray


def heights_of_map(stat_map: StatMap) -> np.ndarray:
    """Return t or, for an F-test of p rows, the root of p F."""
    statistic = stat_map.statistic
    return stat_map.values if statistic.kind == "t" else np.sqrt(statistic.df[0] * stat_map.values)


class RedrawnStudies:
    """Studies that add drawn errors to the deconvolved map, ``STUDIES_PER_DRAW`` for each draw.

    Their peaks are picked as those of the observed map were: by t, or by a pseudo-t.

    Parameters
    ----------
    fit
        The observed study's.
    options
        Those read are ``connectivity``, ``boundary``, ``seed`` and ``n_procs``.
    """

    def __init__(self, fit: Fit, options: Options) -> None:
        self.drawn = drawn = DrawnErrors(fit, options.seed, options.n_procs)
        self._domain = domain = fit.stat_map.domain
        self._n_threads = options.n_procs
        neighbors = domain.neighbors(options.connectivity)
        self._search = HighestPeaks(neighbors, domain.n_voxels, options.boundary == "exclude")
        self._smooth = None
        if fit.stat_map.statistic.is_pseudo:
            self._smooth = LocalMeans(domain, fit.stat_map.statistic.variance_fwhm)
            squares = fit.residuals.stack.lengths**2
            self._variances = (squares / np.median(squares)).astype(np.float32)

        rank_by_noise = drawn.sds.argsort().argsort()
        #: Each draw's class of noise, which is its row of the true maps.
        self._level = rank_by_noise * _N_NOISE_LEVELS // drawn.n_draws
        noise_sds = np.sqrt(np.bincount(self._level, drawn.sds**2) / np.bincount(self._level))
        ordinary = fit.stat_map.ordinary
        fitted = heights_of_map(ordinary).astype(np.float32)
        order = self._likely_order(fitted, neighbors)
        self._truths = deconvolved_maps(fitted, order, ordinary.statistic, noise_sds.tolist())

    def peaks(self, wanted: Sequence[WantedPeaks]) -> list[RedrawnPeaks]:
        """Rank each study's peaks.

        Parameters
        ----------
        wanted
            How many maxima, minima or both.

        Returns
        -------
        list of RedrawnPeaks
            One for each of ``wanted``, with arrays of shape (n_studies, n_ranks).
        """
        batches = split(self.drawn.n_draws, 1 + CACHE_VALUES // self._domain.n_voxels)
        by_batch = ordered_map(partial(self._peaks_of_batch, wanted), batches, self._n_threads)
        by_sign = zip(*by_batch, strict=True)
        return [RedrawnPeaks(*np.concatenate(of_sign, axis=1)) for of_sign in by_sign]

    def _peaks_of_batch(self, wanted: Sequence[WantedPeaks], draws: slice) -> list[np.ndarray]:
        errors = self.drawn.of(draws)
        truth = self._truths[self._level[draws]]
        ranked = heights = errors.studies_around(truth)
        if self._smooth is not None:
            variances = np.square(errors.sd) * self._variances
            # The pseudo-t's ratio to t in each study.
            scales = np.sqrt(variances / self._smooth(variances)).repeat(STUDIES_PER_DRAW, axis=0)
            ranked = heights * scales
        study = np.arange(len(heights))[:, None]
        draw = study // STUDIES_PER_DRAW
        found = []
        for sign, n_ranks, lowest in wanted:
            signed = ranked if sign > 0 else -ranked
            voxels = self._search.highest(signed, n_ranks, lowest)
            sd = errors.sd[draw, voxels]
            excess = heights[study, voxels] - truth[draw, voxels] / sd
            if self._smooth is not None:
                excess *= scales[study, voxels]
            found.append(np.array([signed[study, voxels], sign * excess, sd], float))
        return found

    def _likely_order(self, fitted: np.ndarray, neighbors: Neighbors) -> np.ndarray:
        """Return a map that ranks the voxels by their true heights better than the fitted one."""
        draws = split(_ROUGHNESS_DRAWS[self.drawn.n_draws], 1)

        def noise_around(truth: np.ndarray) -> Iterator[np.ndarray]:
            return (self.drawn.of(draw).studies_around(truth[None])[0] - truth for draw in draws)

        of_effect = (self.drawn.of(draw).along[0] for draw in draws)
        fwhm = noise_fwhm(self._domain, neighbors, of_effect, np.sqrt(np.mean(self.drawn.sds**2)))
        return without_rough_noise(fitted, self._domain, fwhm, noise_around) if fwhm else fitted


class HighestPeaks:
    """A search for the highest peaks, in maps on one domain.

    Parameters
    ----------
    neighbors
        Those that a peak must top.
    n_voxels
        The domain's size.
    skip_edge
        Whether peaks on its edge are left out.
    """

    def __init__(self, neighbors: Neighbors, n_voxels: int, skip_edge: bool) -> None:
        self._neighbors = neighbors
        self._skip_edge = skip_edge
        # Most voxels neighbour the next in order, and slices compare those at little cost.
        voxels = np.arange(n_voxels - 1)
        self._is_apart = np.ones(n_voxels - 1, bool)
        for slot in neighbors.nearest_first[:2]:
            self._is_apart &= neighbors.in_slot(slot, voxels) != voxels + 1

    def highest(self, maps: np.ndarray, n_ranks: int, lowest: float) -> np.ndarray:
        """List each map's highest peaks.

        Parameters
        ----------
        maps : ndarray of shape (n_maps, n_voxels)
            The heights.
        n_ranks
            How many of each. If a map has too few, its last is repeated.
        lowest
            About how high the last will be. It saves time.

        Returns
        -------
        ndarray of int, shape (n_maps, n_ranks)
            Their voxels, the highest first.
        """

        def height_at(voxels: np.ndarray, studies: np.ndarray) -> np.ndarray:
            return maps.take(studies * maps.shape[1] + voxels)

        for margin in _MARGINS:
            candidates = self._candidates(maps, lowest - margin)
            peaks = find_peaks_in_batch(candidates, height_at, self._neighbors)
            if self._skip_edge:
                on_edge = patterns_of(self._neighbors, peaks.voxels).on_edge
                peaks = peaks.take(np.flatnonzero(~on_edge))
            counts = np.bincount(peaks.maps, minlength=len(maps))
            if counts.min() >= n_ranks:
                break
        # By map and then by height, with a spare for the maps that have no peak.
        ranked = np.append(peaks.voxels[np.lexsort((-peaks.values, peaks.maps))], 0)
        ranks = np.minimum(np.arange(n_ranks), counts[:, None] - 1)
        first_of_map = counts.cumsum() - counts
        found = ranked[first_of_map[:, None] + ranks]
        # A map may have all its peaks on the edge.
        for study in np.flatnonzero(counts == 0):
            found[study] = maps[study].argmax()
        return found

    def _candidates(self, maps: np.ndarray, lowest: float) -> MapValues:
        """Return the values that may be peaks above a height."""
        is_candidate = maps > lowest
        if np.count_nonzero(is_candidate) > _FEW_CANDIDATES * maps.size:
            rises = maps[:, 1:] > maps[:, :-1]
            is_candidate[:, :-1] &= ~rises | self._is_apart
            is_candidate[:, 1:] &= rises | self._is_apart
        places = np.flatnonzero(is_candidate)
        studies, voxels = np.divmod(places, maps.shape[1])
        return MapValues(maps.take(places), voxels, studies)


class _Overstatement(NamedTuple):
    """For each peak, in standard errors and in its own direction: its error, and that range."""

    mean: np.ndarray
    least: np.ndarray
    most: np.ndarray
    #: Its SD over the true one.
    sd_ratio: np.ndarray

    @classmethod
    def unknown(cls, n_peaks: int) -> "_Overstatement":
        return cls(*np.full((len(cls._fields), n_peaks), np.nan))

    def scaled(self, factors: np.ndarray) -> "_Overstatement":
        """Express it in other standard errors."""
        mean, least, most = factors * [self.mean, self.least, self.most]
        return self._replace(mean=mean, least=least, most=most)

    def with_unsure_errors(self, df: float, usual_sd: float) -> "_Overstatement":
        """Allow for what the redrawn studies take as known."""
        by_t = float(special.stdtrit(df, (1 + LEVEL) / 2))
        # They all reuse the errors of the few who carry the contrast, as if their size were known.
        stretch = by_t / special.ndtri((1 + LEVEL) / 2)
        least, most = self.mean + stretch * (np.array([self.least, self.most]) - self.mean)
        # Deconvolution hides how unsure weak effects are. No peak is surer than a chosen voxel.
        shortfall = np.maximum(2 * by_t * usual_sd - (most - least), 0)
        return self._replace(least=least - shortfall / 2, most=most + shortfall / 2)


def add_empty_effects(peaks: pd.DataFrame, stat_map: StatMap) -> tuple[pd.DataFrame, Summary]:
    """Give the table of a map that was fitted elsewhere the columns, and say why they are empty."""
    is_f = stat_map.statistic.kind == "F"
    names = ("partial_r2", "partial_r2_corrected") if is_f else _INTERVAL_COLUMNS
    if names[0] in peaks:  # A chain of interfaces has filled them, and passes no effect map on.
        return peaks, {}
    reason = "The correction needs the subjects' images, and a fitted map has none."
    return with_columns(peaks, **dict.fromkeys(names, np.nan)), _not_corrected({}, reason)


def add_corrected_effects(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    model: ContrastModel,
    effect: np.ndarray,
    residuals: Residuals,
    options: Annotated[Options, "connectivity", "boundary", "seed", "n_procs"],
) -> tuple[pd.DataFrame, Summary]:
    """Add each peak's corrected effect, its interval, and the standardised effect.

    Parameters
    ----------
    peaks : DataFrame of n_peaks rows
        The highest first. The significant ones and the first ``N_HIGHEST`` are corrected.
    stat_map
        Their map.
    model
        The contrast's design and blocks.
    effect : ndarray of shape (n_contrast_rows, n_voxels)
        Its estimate.
    residuals
        Those of the full model.
    options
        Those read are ``connectivity``, ``boundary``, ``seed`` and ``n_procs``.

    Returns
    -------
    peaks : DataFrame
        With cohens_d, partial_r or partial_r2 and its corrected value; for t, also with
        effect_corrected, effect_low and effect_high. What is not corrected is NaN.
    summary : Summary
        The measure, and the number of redrawn studies or why there are none.

    References
    ----------
    Davenport and Nichols (2020), NeuroImage 209:116375.
    """
    is_t = stat_map.statistic.kind == "t"
    df = stat_map.statistic.df[-1]
    scale = model.scale
    voxels = stat_map.domain.voxels_of(peaks)
    ordinary = stat_map.ordinary
    heights = heights_of_map(ordinary)[voxels].astype(float)
    signs = peaks["sign"].to_numpy(int) if "sign" in peaks else np.ones(len(peaks), int)
    is_wanted = np.arange(len(peaks)) < N_HIGHEST
    if "significant" in peaks:
        is_wanted |= peaks["significant"].to_numpy(bool)

    record: EffectsRecord = {"measure": scale.measure, "relative_to": scale.relative_to}
    reason = _why_not(model, stat_map)
    excess = _Overstatement.unknown(len(peaks))
    if len(peaks) and not reason:
        ranked = heights_of_map(stat_map)[voxels].astype(float)
        with serial_blas():
            studies = RedrawnStudies(Fit(stat_map, effect, residuals, model), options)
            excess = _overstatement(ranked, signs, is_wanted, studies)
        if stat_map.statistic.is_pseudo:
            t_per_pseudo_t = np.divide(heights, ranked, np.ones(len(peaks)), where=ranked != 0)
            excess = excess.scaled(t_per_pseudo_t)
        if is_t:
            excess = excess.with_unsure_errors(Sandwich(model).df, studies.drawn.usual_sd)
        record |= {"n_studies": STUDIES_PER_DRAW * studies.drawn.n_draws, "level": LEVEL}

    corrected = heights - signs * excess.mean
    columns = {}
    if is_t:
        ends = np.sort([heights - signs * excess.least, heights - signs * excess.most], axis=0)
        in_units = standard_errors_at(voxels, ordinary, effect) * [corrected, *ends]
        columns = dict(zip(_INTERVAL_COLUMNS, in_units, strict=True))
    else:
        corrected = np.maximum(corrected, 0)
    columns[scale.measure] = scale.standardised(heights, df)
    columns[f"{scale.measure}_corrected"] = scale.standardised(corrected * excess.sd_ratio, df)
    summary: Summary = _not_corrected(record, reason) if reason else {"effects": record}
    return with_columns(peaks, **columns), summary


def _why_not(tested: ContrastModel, stat_map: StatMap) -> str:
    n_blocks = tested.signs.block_of_row.max() + 1
    n_voxels = stat_map.domain.n_voxels
    influential = tested.signs.influential
    if tested.signs.why_no_flips:
        need = f"sign flips, which cannot be used here. {tested.signs.why_no_flips}"
    elif n_blocks < FEWEST_PEOPLE:
        need = f"{FEWEST_PEOPLE} independent people or blocks, and there are {n_blocks}."
    elif len(influential) < _FEWEST_INFLUENTIAL:
        need = (
            f"{_FEWEST_INFLUENTIAL} people who carry the contrast, and {tested.contrast_name} "
            f"rests on {listing(influential)}. If a covariate is skewed, its ranks or its "
            "logarithm may do."
        )
    elif n_voxels < _FEWEST_VOXELS:
        need = f"a mask of {_FEWEST_VOXELS} voxels or vertices, and this has {n_voxels}."
    else:
        return ""
    return f"The correction needs {need}"


def _not_corrected(record: EffectsRecord, reason: str) -> Summary:
    note = f"The peaks' effects were not corrected for their selection. {reason}"
    return {"effects": record | {"why_not_corrected": reason}, "notes": [note]}


def _overstatement(
    heights: np.ndarray, signs: np.ndarray, is_wanted: np.ndarray, studies: RedrawnStudies
) -> _Overstatement:
    """Give each wanted peak the errors of the redrawn peaks of about its rank."""
    # Maxima and minima are ranked apart, since the effects of one sign may be much the stronger.
    rows_by_sign = []
    wanted = []
    for sign in np.unique(signs[is_wanted]).tolist():
        last = np.flatnonzero(is_wanted & (signs == sign))[-1]
        rows = np.flatnonzero(signs[: last + 1] == sign)
        rows_by_sign.append(rows)
        wanted.append(WantedPeaks(sign, len(rows) + _reach(len(rows)), sign * heights[last]))
    found = _Overstatement.unknown(len(heights))
    for rows, of_sign in zip(rows_by_sign, studies.peaks(wanted), strict=True):
        _fill_by_rank(found, rows, of_sign)
    return found


def _reach(rank: int) -> int:
    """Count the ranks on either side whose errors are pooled."""
    return max(_NEAR_RANKS, int(_NEAR_SHARE * rank))


def _fill_by_rank(found: _Overstatement, rows: np.ndarray, redrawn: RedrawnPeaks) -> None:
    usual, mean_errors, sd_ratios = (values.mean(axis=0) for values in redrawn)
    by_rank = np.ascontiguousarray(redrawn.errors.T)
    for rank, row in enumerate(rows):
        near = np.arange(max(rank - _reach(rank), 0), rank + _reach(rank) + 1)
        # A few clear effects must not get the errors of the peaks of noise that follow them.
        gaps = np.abs(usual[near] - usual[rank]) / max(1, _NEAR_HEIGHT * abs(usual[rank]))
        # The weights fade, or another seed could tip a whole rank in or out.
        weights = np.maximum(1 - gaps / 2, 0)
        found.mean[row] = np.average(mean_errors[near], weights=weights)
        found.sd_ratio[row] = np.average(sd_ratios[near], weights=weights)
        near = near[gaps <= 1]
        errors = np.sort(by_rank[near[:: 1 + len(near) // _MOST_RANKS_SORTED]], axis=None)
        n_beyond = int((1 - LEVEL) / 2 * len(errors))
        found.least[row] = errors[n_beyond]
        # The very highest peaks have only lower ones beside them, whose errors are smaller.
        own_excess = max(mean_errors[rank] - found.mean[row], 0) if rank < _NEAR_RANKS else 0
        found.most[row] = errors[-1 - n_beyond] + own_excess
