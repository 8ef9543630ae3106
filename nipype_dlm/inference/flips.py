"""The null distribution from sign flips: how often the null maps reach the observed peaks.

The patterns of signs are cut into chunks that depend only on the data's size and the seed. The
chunks' counts are whole numbers, so they add up alike on any number of cores or machines.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from tqdm import tqdm

from ..domains.domain import Neighbors, patterns_of
from ..domains.maxima import find_peaks
from ..errors import InputError
from ..model.stat_map import StatMap
from ..model.statistic import Statistic
from ..options import Options
from ..summary import Summary
from ..threads import ordered_map, serial_blas
from .cluster_table import forming_height
from .flipped_model import FlippedModel, random_signs, reaching
from .null_clusters import MEASURES, ClusterMeasures, NullClusters
from .null_maps import VALUES_PER_BATCH, NullMaps, null_maps
from .null_peaks import BLOCK_PATTERNS, PeakSearch, Scores
from .peak_table import heights_of, signs_of
from .pvalues import FamilyWise, PeakPValues

#: Patterns are dealt to this many groups, whose spread gives the Monte Carlo error.
N_GROUPS = 20
# Every peak is taken from enough patterns to fill this many values, and from no fewer than these.
_WHOLE_VALUES = 2**26
_FEWEST_WHOLE = 250
# If all patterns are used and there are no more than this, all their peaks are too.
_MOST_EXACT = 2**13
# From the other patterns, only peaks whose voxel-level p-value is below this are taken.
_HIGH_P = 0.002
_MOST_ABOVE_THRESHOLD = 2**18
# Pools by the share of its neighbours that a site has: under 10 of 26, to 14, to 18, to 25, all.
_POOL_EDGES = np.array([9.5, 14.5, 18.5, 25.5]) / 26
_LEAST_POOL_SHARE = 0.02
_LEAST_POOL_SITES = 100
_NO_POOL = -1


@dataclass(frozen=True, eq=False)
class FlipTally:
    """By group of patterns, the null peaks in a question's pool that reach its height.

    The questions are the observed peaks and then, for each pool, the height threshold.
    """

    #: Null peaks that are not high, from the patterns that were searched whole.
    low: np.ndarray
    #: High null peaks, from all the patterns.
    high: np.ndarray
    #: For each pattern, the highest value of its map and of the negative; -inf if not yet made.
    extremes: np.ndarray
    #: The height at which clusters were formed, if they were.
    forming_height: float | None
    #: The same as ``extremes``, for each measure and kind of cluster; 0 if not yet made.
    largest: np.ndarray

    def __add__(self, other: "FlipTally") -> "FlipTally":
        if self.largest.shape != other.largest.shape or self.forming_height != other.forming_height:
            raise _unmatched_batches()
        return FlipTally(
            low=self.low + other.low,
            high=self.high + other.high,
            extremes=np.maximum(self.extremes, other.extremes),
            forming_height=self.forming_height,
            largest=np.maximum(self.largest, other.largest),
        )


def _unmatched_batches() -> InputError:
    return InputError(
        "The batches of sign flips do not add up to those asked for. Give every batch, "
        "each made with the same flips, flip_jobs and cluster_threshold."
    )


class FlipPlan:
    """Which patterns of signs one contrast gets, and what is asked of their maps.

    A pattern stands for itself and its opposite. Pattern 0 flips nothing: it is the observed map.
    """

    def __init__(
        self, model: FlippedModel, stat_map: StatMap, peaks: pd.DataFrame, options: Options
    ) -> None:
        self._model = model
        self._stat_map = stat_map
        self._options = options
        self._neighbors = stat_map.domain.neighbors(options.connectivity)
        #: Only for a one-sided t does the opposite pattern give a different maximum.
        self.opposites_differ = (
            model.statistic.kind == "t" and len(signs_of(stat_map, options)) == 1
        )
        self.is_exact = 2**model.n_signs <= options.flips
        self.n_maps = min(2**model.n_signs, options.flips)
        is_halved = self.is_exact or self.opposites_differ
        self.n_patterns = (self.n_maps + 1) // 2 if is_halved else self.n_maps
        #: The first patterns, of whose maps every peak is counted.
        self.n_whole = min(max(_WHOLE_VALUES // model.n_sites, _FEWEST_WHOLE), self.n_patterns)
        if self.is_exact and self.n_maps <= _MOST_EXACT:
            self.n_whole = self.n_patterns
        self._high = model.statistic.nominal_height(_HIGH_P)
        self.forming_height = forming_height(model.statistic, options)
        self._clusters = None
        if self.forming_height is not None:
            self._clusters = ClusterMeasures(stat_map.domain, self.forming_height)
        self._pool_of_site = _pools(self._neighbors, model.n_sites, options.boundary != "exact")
        n_pools = self._pool_of_site.max() + 1
        #: The pool of null peaks by which each observed peak is judged.
        self.pool_of_peak = np.maximum(self._pool_of_site[stat_map.domain.sites_of(peaks)], 0)
        above = -np.inf if options.height_threshold is None else options.height_threshold
        self._asked_pools = np.concatenate([self.pool_of_peak, np.arange(n_pools)])
        self._asked_heights = np.concatenate([reaching(heights_of(peaks)), np.full(n_pools, above)])

    def tally(self, batch: int = 0, n_batches: int = 1) -> FlipTally:
        """Count the null peaks of one of some batches of the chunks; by default, of them all."""
        chunks = self._chunks()[batch::n_batches]
        total = self._empty()
        if batch == 0:
            total += self._observed()
        n_patterns = sum(map(len, chunks))
        progress = tqdm(total=n_patterns, desc="Sign flips", disable=None, leave=False)
        with serial_blas(), progress:
            # An exact count must not turn on rounding.
            dtype = np.float64 if self.is_exact else np.float32
            maps = null_maps(self._model, self.n_patterns, dtype, self._options.n_procs)
            height = self.forming_height
            forming = np.inf if height is None else self._model.to_score(height)
            search = PeakSearch(maps, self._neighbors, forming)
            work = partial(self._tally_chunk, search, self._most_patterns(maps))
            tallies = ordered_map(work, chunks, self._options.n_procs)
            for chunk, tally in zip(chunks, tallies, strict=True):
                total += tally
                progress.update(len(chunk))
        return total

    def by_map(self, by_pattern: np.ndarray) -> np.ndarray:
        """Turn the last two axes, of directions and patterns, into one of null maps."""
        if not self.opposites_differ:
            return by_pattern.max(axis=-2)
        return by_pattern.swapaxes(-1, -2).reshape(*by_pattern.shape[:-2], -1)[..., : self.n_maps]

    def _empty(self) -> FlipTally:
        counts = np.zeros((2, N_GROUPS, len(self._asked_pools)), int)
        n_kinds = self._clusters.n_kinds if self._clusters else 0
        return FlipTally(
            low=counts[0],
            high=counts[1],
            extremes=np.full((2, self.n_patterns), -np.inf),
            forming_height=self.forming_height,
            largest=np.zeros((len(MEASURES), n_kinds, 2, self.n_patterns)),
        )

    def _most_patterns(self, maps: NullMaps) -> int:
        """Count the patterns whose maps, and their clusters, fit in memory at once."""
        if self.forming_height is None:
            return maps.most_patterns
        share = np.exp(Statistic(self._model.statistic.df).logsf(self.forming_height))
        n_above = max(share * self._model.n_sites, 1)
        return int(np.clip(_MOST_ABOVE_THRESHOLD // n_above, 1, maps.most_patterns))

    def _chunks(self) -> list[range]:
        size = int(np.clip(VALUES_PER_BATCH // self._model.n_sites, 8, BLOCK_PATTERNS))
        whole = range(1, self.n_whole)
        rest = range(self.n_whole, self.n_patterns)
        return [whole[i : i + size] for i in range(0, len(whole), size)] + [
            rest[i : i + BLOCK_PATTERNS] for i in range(0, len(rest), BLOCK_PATTERNS)
        ]

    def _signs(self, chunk: range) -> np.ndarray:
        n_signs = self._model.n_signs
        if not self.is_exact:
            return random_signs(len(chunk), n_signs, [self._options.seed, chunk.start])
        # A pattern's number, in binary. The last sign stays, since opposites come with it.
        return 1 - 2 * (np.array(chunk)[:, None] >> np.arange(n_signs) & 1)

    def _tally_chunk(self, search: PeakSearch, most_patterns: int, chunk: range) -> FlipTally:
        model = self._model
        signs = self._signs(chunk)
        tally = self._empty()
        for start in range(0, len(chunk), most_patterns):
            some = signs[start : start + most_patterns]
            if chunk.start < self.n_whole:
                found = search.all_peaks(some)
            else:
                found = search.high_peaks(some, model.to_score(self._high))
            first = chunk.start + start
            peaks, above = (
                Scores(model.to_statistic(scores.values), scores.sites, first + scores.patterns)
                for scores in (found.peaks, found.in_clusters)
            )
            self._count(tally, peaks)
            tally.extremes[:, first : first + len(some)] = model.to_statistic(found.extremes)
            if self._clusters:
                self._clusters.record_largest(above, tally.largest)
        if model.statistic.kind == "F":
            tally.extremes[1] = tally.extremes[0]
        return tally

    def _observed(self) -> FlipTally:
        observed = self._stat_map.values
        maps = [observed, -observed] if self._model.statistic.kind == "t" else [observed]
        sites = [find_peaks(values, self._neighbors) for values in maps]
        heights = np.concatenate(list(map(np.take, maps, sites)))
        tally = self._empty()
        self._count(tally, Scores(heights, np.concatenate(sites), np.zeros(len(heights), int)))
        tally.extremes[:, 0] = [values.max() for values in maps]
        if self._clusters:
            self._clusters.record_largest(self._clusters.above(observed), tally.largest)
        return tally

    def _count(self, tally: FlipTally, peaks: Scores) -> None:
        """Add some null peaks, by their heights, to a tally."""
        heights = peaks.values
        patterns = peaks.patterns
        is_high = (heights > self._high) | (patterns >= self.n_whole)
        # The first N_GROUPS rows take the low peaks, and the rest the high ones.
        rows = patterns % N_GROUPS + N_GROUPS * is_high
        counts = np.zeros((2 * N_GROUPS, len(self._asked_pools)), int)
        pools = self._pool_of_site[peaks.sites]
        for pool in np.unique(self._asked_pools):
            asked = np.flatnonzero(self._asked_pools == pool)
            asked = asked[np.argsort(self._asked_heights[asked])]
            members = pools == pool
            n_reached = np.searchsorted(self._asked_heights[asked], heights[members], "right")
            width = len(asked) + 1
            histogram = np.bincount(rows[members] * width + n_reached, None, 2 * N_GROUPS * width)
            # A peak that reaches k questions counts for the lowest k.
            at_least = histogram.reshape(-1, width)[:, ::-1].cumsum(axis=1)[:, ::-1]
            counts[:, asked] = at_least[:, 1:]
        tally.low[:] += counts[:N_GROUPS]
        tally.high[:] += counts[N_GROUPS:]


def _pools(neighbors: Neighbors, n_sites: int, interior_only: bool) -> np.ndarray:
    """Put each voxel or vertex in a pool of those with a similar number of neighbours."""
    sites = np.arange(n_sites)
    n_possible = neighbors.n_possible(sites)
    share = patterns_of(neighbors, sites).n_neighbors / np.maximum(n_possible, 1)
    if interior_only:
        return np.where(share == share.max(), 0, _NO_POOL)
    kinds = n_possible * (len(_POOL_EDGES) + 1) + np.digitize(share, _POOL_EDGES)
    _, kind_of_site, sizes = np.unique(kinds, return_inverse=True, return_counts=True)
    # A thin pool could not give small p-values, so it joins the next.
    least = max(_LEAST_POOL_SHARE * n_sites, _LEAST_POOL_SITES)
    pool_of_kind = np.zeros(len(sizes), int)
    pool = gathered = 0
    for kind, size in enumerate(sizes):
        pool_of_kind[kind] = pool
        gathered += size
        if gathered >= least and sizes[kind + 1 :].sum() >= least:
            pool += 1
            gathered = 0
    return pool_of_kind[kind_of_site]


@dataclass(frozen=True, eq=False)
class FlipNull:
    """A :class:`~.peak_null.PeakNull` for the peaks that its plan was made for."""

    plan: FlipPlan
    tally: FlipTally
    alpha: float

    def __post_init__(self) -> None:
        fits = self.tally.extremes.shape[1] == self.plan.n_patterns
        has_clusters = self.tally.forming_height == self.plan.forming_height
        if not (fits and has_clusters) or np.isneginf(self.tally.extremes).any():
            raise _unmatched_batches()

    def clusters(self) -> NullClusters | None:
        """Return each null map's largest cluster, if clusters were formed."""
        height = self.tally.forming_height
        if height is None:
            return None
        return NullClusters(height, self.plan.by_map(self.tally.largest))

    def p_peak(self, peaks: pd.DataFrame) -> PeakPValues:
        """Return the share of the null peaks in each peak's pool that reach it."""
        p, smallest = self._shares(np.ones(N_GROUPS, bool))
        errors = np.zeros(len(p))
        if not (self.plan.is_exact and self.plan.n_whole == self.plan.n_patterns):
            # The jackknife over groups of patterns, because one map's peaks are not independent.
            groups = np.arange(N_GROUPS)
            without = [self._shares(groups != group)[0] for group in groups]
            errors = np.sqrt((N_GROUPS - 1) * np.var(without, axis=0))
        p = np.maximum(p, smallest)
        summary: Summary = {"flips": {"smallest_p_peak": float(smallest.min(initial=1))}}
        return PeakPValues(p, errors, summary)

    def p_fwe(self, peaks: pd.DataFrame) -> FamilyWise:
        """Return the share of the null maps whose maximum reaches each peak."""
        plan = self.plan
        maxima = np.sort(plan.by_map(self.tally.extremes))
        n_maxima = len(maxima)
        p = (n_maxima - np.searchsorted(maxima, reaching(heights_of(peaks)))) / n_maxima
        summary: Summary = {
            "flips": {"n_maps": plan.n_maps, "exact": plan.is_exact, "smallest_p_fwe": 1 / n_maxima}
        }
        # A peak is significant if no more maxima than this reach it.
        n_allowed = int(np.sum(np.arange(1, n_maxima) / n_maxima <= self.alpha))
        if n_allowed == 0:
            remedy = "It takes more subjects." if plan.is_exact else "Ask for more --flips."
            summary["warnings"] = [
                f"There are too few sign flips ({plan.n_maps}) to reach alpha = {self.alpha:g}: "
                f"the smallest possible p_fwe is {1 / n_maxima:.3g}. {remedy}"
            ]
        height = float(maxima[-n_allowed - 1]) if n_allowed else None
        # That of a binomial share.
        error = 0 if plan.is_exact else np.sqrt((1 - self.alpha) / (self.alpha * n_maxima))
        return FamilyWise(p, height, float(error), summary)

    def _shares(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, from some groups of patterns, each p-value and what one null peak would give."""
        plan = self.plan
        is_used = groups[np.arange(plan.n_patterns) % N_GROUPS]
        n_all = is_used.sum()
        n_whole = is_used[: plan.n_whole].sum()
        # The null peaks per pattern that reach each question's height.
        rate = self.tally.low[groups].sum(axis=0) / n_whole
        rate += self.tally.high[groups].sum(axis=0) / n_all
        n_peaks = len(plan.pool_of_peak)
        tested = np.maximum(rate[n_peaks:][plan.pool_of_peak], 1 / n_all)
        return np.minimum(rate[:n_peaks] / tested, 1), 1 / n_all / tested
