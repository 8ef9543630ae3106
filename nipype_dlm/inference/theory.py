"""The null of Gaussian subjects, whose peaks follow a law of heights."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..domains.domain import patterns_of
from ..model.stat_map import StatMap
from ..model.statistic import invert_logsf, probability
from ..noise.site_classes import NoiseModel
from ..options import Options
from .law_choice import Peaks, caveats, peak_tails
from .peak_count import PeakCount
from .peak_null import FamilyWise, PeakPValues
from .peak_table import heights_of, signs_of


@dataclass(frozen=True, eq=False)
class TheoryNull:
    """A :class:`~.peak_null.PeakNull` from the noise's covariance and ``options.method``."""

    stat_map: StatMap
    noise: NoiseModel
    options: Options

    def judged(self, peaks: pd.DataFrame) -> Peaks:
        """A table's peaks, with the neighbours by which the boundary rule judges them."""
        domain = self.stat_map.domain
        sites = domain.sites_of(peaks)
        patterns = patterns_of(domain.neighbors(self.options.connectivity), sites)
        as_interior = self.options.boundary == "interior"
        return Peaks(
            heights=heights_of(peaks),
            sites=sites,
            patterns=patterns.complete if as_interior else patterns.present,
            connectivity=self.options.connectivity,
            statistic=self.stat_map.statistic,
            noise=self.noise,
        )

    def p_peak(self, peaks: pd.DataFrame) -> PeakPValues:
        options = self.options
        judged = self.judged(peaks)
        tails = peak_tails(options.method, judged, options)
        warnings = caveats(options.method, judged)
        if n_short := int(np.sum(tails.relative_se > options.rtol)):
            warnings.append(
                f"The sampler reached its limit of draws before {n_short} p-values met "
                f"rtol={options.rtol:g}. The column p_peak_se gives their error."
            )
        p = probability(tails.log_p)
        return PeakPValues(p, p * tails.relative_se, {"warnings": warnings})

    def p_fwe(self, peaks: pd.DataFrame) -> FamilyWise:
        """The expected number of peaks above a height bounds the probability of any."""
        count = PeakCount(self.noise, self.stat_map.statistic, self.options)
        log_sides = np.log(len(signs_of(self.stat_map, self.options)))

        def log_expected(heights: np.ndarray) -> np.ndarray:
            return count.log_above(heights) + log_sides

        p = probability(np.minimum(log_expected(heights_of(peaks)), 0))
        height = float(invert_logsf(log_expected, self.options.alpha))
        warnings = []
        if count.relative_se > self.options.rtol:
            warnings.append(
                f"The sampler reached its limit of draws with an error of {count.relative_se:.2%} "
                "on p_fwe."
            )
        return FamilyWise(p, height, count.relative_se, {"warnings": warnings})
