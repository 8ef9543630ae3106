"""The null of sign flips, which asks only that each subject's error be symmetric."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import InputError
from ..summary import Summary
from .flip_tally import N_GROUPS, FlipPlan, FlipTally, reaching
from .peak_null import FamilyWise, PeakPValues
from .peak_table import heights_of


@dataclass(frozen=True, eq=False)
class FlipNull:
    """A :class:`~.peak_null.PeakNull` for the peaks that its plan was made for."""

    plan: FlipPlan
    tally: FlipTally
    alpha: float

    def __post_init__(self) -> None:
        fits = self.tally.extremes.shape[1] == self.plan.n_patterns
        if not fits or np.isneginf(self.tally.extremes).any():
            raise InputError(
                "The batches of sign flips do not add up to those asked for. Give every batch, "
                "each made with the same flips and flip_jobs."
            )

    def p_peak(self, peaks: pd.DataFrame) -> PeakPValues:
        """The share of the null peaks in each peak's pool that reach it."""
        p, smallest = self._shares(np.ones(N_GROUPS, bool))
        errors = np.zeros(len(p))
        if not (self.plan.is_exact and self.plan.n_whole == self.plan.n_patterns):
            # The jackknife over groups of patterns, because one map's peaks are not independent.
            groups = np.arange(N_GROUPS)
            without = [self._shares(groups != group)[0] for group in groups]
            errors = np.sqrt((N_GROUPS - 1) * np.var(without, axis=0))
        p = np.maximum(p, smallest)
        facts: Summary = {"flips": {"smallest_p_peak": float(smallest.min(initial=1))}}
        return PeakPValues(p, errors, facts)

    def p_fwe(self, peaks: pd.DataFrame) -> FamilyWise:
        """The share of the null maps whose maximum reaches each peak."""
        plan = self.plan
        extremes = self.tally.extremes
        if plan.opposites_differ:
            maxima = np.sort(extremes.T.ravel()[: plan.n_maps])
        else:
            maxima = np.sort(extremes.max(axis=0))
        n_maxima = len(maxima)
        p = (n_maxima - np.searchsorted(maxima, reaching(heights_of(peaks)))) / n_maxima
        facts: Summary = {
            "flips": {"n_maps": plan.n_maps, "exact": plan.is_exact, "smallest_p_fwe": 1 / n_maxima}
        }
        # A peak is significant if no more maxima than this reach it.
        n_allowed = int(np.sum(np.arange(1, n_maxima) / n_maxima <= self.alpha))
        if n_allowed == 0:
            remedy = "It takes more subjects." if plan.is_exact else "Ask for more --flips."
            facts["warnings"] = [
                f"There are too few sign flips ({plan.n_maps}) to reach alpha = {self.alpha:g}: "
                f"the smallest possible p_fwe is {1 / n_maxima:.3g}. {remedy}"
            ]
        height = float(maxima[-n_allowed - 1]) if n_allowed else None
        # That of a binomial share.
        error = 0 if plan.is_exact else np.sqrt((1 - self.alpha) / (self.alpha * n_maxima))
        return FamilyWise(p, height, float(error), facts)

    def _shares(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From some groups of patterns: each peak's p-value, and what one null peak would give."""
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
