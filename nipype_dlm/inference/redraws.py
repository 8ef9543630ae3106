"""Redraw a study around its deconvolved map, and see how far its peaks overstate that."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..domains.domain import Neighbors, patterns_of
from ..domains.maxima import MapValues, find_peaks_in_batch
from ..domains.smoothing import LocalMeans
from ..model.stat_map import StatMap
from ..model.study import Fit
from ..options import Options
from ..utils.memory import CACHE_VALUES, split
from ..utils.threads import ordered_map
from .deconvolution import deconvolved_maps, noise_fwhm, without_rough_noise
from .drawn_errors import DrawnErrors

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
