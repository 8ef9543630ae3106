"""Redraw a study around its deconvolved map, and see how far its peaks overstate that."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..domains.domain import Domain, Neighbors, patterns_of
from ..domains.maxima import MapValues, find_peaks_in_batch
from ..domains.smoothing import LocalMeans
from ..model.stat_map import StatMap
from ..model.study import Residuals
from ..options import Options
from ..utils.memory import CACHE_VALUES, split
from ..utils.threads import ordered_map
from .deconvolution import deconvolved_maps, noise_fwhm, without_rough_noise
from .drawn_errors import DrawnErrors, Errors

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


class Ranking:
    """Picks a redrawn study's peaks as those of a map were picked: by t, or by a pseudo-t.

    Parameters
    ----------
    stat_map
        The observed map.
    residuals
        They give a pseudo-t's variances.
    options
        Those read are ``connectivity`` and ``boundary``.
    """

    def __init__(self, stat_map: StatMap, residuals: Residuals, options: Options) -> None:
        domain = stat_map.domain
        skips_edge = options.boundary == "exclude"
        self.neighbors = domain.neighbors(options.connectivity)
        self.search = HighestPeaks(self.neighbors, domain.n_voxels, skips_edge)
        self._smooth = None
        if stat_map.statistic.is_pseudo:
            self._smooth = LocalMeans(domain, stat_map.statistic.variance_fwhm)
            squares = residuals.stack.lengths**2
            self._variances = (squares / np.median(squares)).astype(np.float32)

    def scales(self, sd_errors: np.ndarray) -> np.ndarray | None:
        """Return, for a pseudo-t, its ratio to t in each redrawn study."""
        if self._smooth is None:
            return None
        variances = np.square(sd_errors) * self._variances
        return np.sqrt(variances / self._smooth(variances)).repeat(STUDIES_PER_DRAW, axis=0)


def redraw_peaks(
    stat_map: StatMap,
    drawn: DrawnErrors,
    wanted: Sequence[WantedPeaks],
    ranking: Ranking,
    n_threads: int | None,
) -> list[RedrawnPeaks]:
    """Add drawn errors to the deconvolved map, and rank each such study's peaks.

    Parameters
    ----------
    stat_map
        The ordinary t or F map.
    drawn
        The errors. Each draw gives ``STUDIES_PER_DRAW`` studies.
    wanted
        How many maxima, minima or both.
    ranking
        How the peaks are picked.
    n_threads
        They change no result.

    Returns
    -------
    list of RedrawnPeaks
        One for each of ``wanted``, with arrays of shape (n_studies, n_ranks).
    """
    rank_by_noise = drawn.sds.argsort().argsort()
    level = rank_by_noise * _N_NOISE_LEVELS // drawn.n_draws
    noise_sds = np.sqrt(np.bincount(level, drawn.sds**2) / np.bincount(level))
    fitted = heights_of_map(stat_map).astype(np.float32)
    order = _likely_order(fitted, stat_map.domain, drawn, ranking.neighbors)
    truths = deconvolved_maps(fitted, order, stat_map.statistic, noise_sds.tolist())

    def of_batch(draws: slice) -> list[np.ndarray]:
        errors = drawn.of(draws)
        truth = truths[level[draws]]
        heights = _studies(truth, errors)
        scales = ranking.scales(errors.sd)
        ranked = heights if scales is None else heights * scales
        study = np.arange(len(heights))[:, None]
        draw = study // STUDIES_PER_DRAW
        found = []
        for sign, n_ranks, lowest in wanted:
            signed = ranked if sign > 0 else -ranked
            voxels = ranking.search.highest(signed, n_ranks, lowest)
            sd = errors.sd[draw, voxels]
            excess = heights[study, voxels] - truth[draw, voxels] / sd
            if scales is not None:
                excess *= scales[study, voxels]
            found.append(np.array([signed[study, voxels], sign * excess, sd], float))
        return found

    batches = split(drawn.n_draws, 1 + CACHE_VALUES // stat_map.domain.n_voxels)
    by_sign = zip(*ordered_map(of_batch, batches, n_threads), strict=True)
    return [RedrawnPeaks(*np.concatenate(of_sign, axis=1)) for of_sign in by_sign]


def _likely_order(
    fitted: np.ndarray, domain: Domain, drawn: DrawnErrors, neighbors: Neighbors
) -> np.ndarray:
    """Return a map that ranks the voxels by their true heights better than the fitted one does."""
    n_draws = _ROUGHNESS_DRAWS[drawn.n_draws]

    def each_draw() -> Iterator[Errors]:
        return (drawn.of(slice(draw, draw + 1)) for draw in range(n_draws))

    def noise_around(truth: np.ndarray) -> Iterator[np.ndarray]:
        return (_studies(truth[None], errors)[0] - truth for errors in each_draw())

    of_effect = (errors.along[0] for errors in each_draw())
    fwhm = noise_fwhm(domain, neighbors, of_effect, np.sqrt(np.mean(drawn.sds**2)))
    if not fwhm:
        return fitted
    return without_rough_noise(fitted, domain, fwhm, noise_around)


def _studies(truth: np.ndarray, errors: Errors) -> np.ndarray:
    """Return two maps of heights for each draw, one after the other."""
    n_draws, n_voxels = truth.shape
    centre = truth if errors.by_skew is None else truth + errors.by_skew
    heights = np.empty((n_draws, 2, n_voxels), np.float32)
    np.add(centre, errors.along, out=heights[:, 0])
    np.subtract(centre, errors.along, out=heights[:, 1])
    if errors.across is not None:
        heights = np.sqrt(np.square(heights) + np.square(errors.across)[:, None])
    heights /= errors.sd[:, None]
    return heights.reshape(-1, n_voxels)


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
