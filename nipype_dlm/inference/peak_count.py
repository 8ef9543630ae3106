"""The expected number of null peaks above a height, in a whole domain."""

import numpy as np

from ..domains.domain import patterns_of
from ..heights.histograms import relative_error
from ..heights.mcdlm import MARGIN, MonteCarloLaw, sample_law
from ..model.statistic import Statistic
from ..noise.site_classes import NoiseModel
from ..options import Options

# The precision is checked at the heights that this many sites are expected to exceed.
_CHECKED_COUNTS = np.array([1, 0.05, 1e-8])


class PeakCount:
    """The sum over the sites of P(height > u and peak).

    Each draw of the sampler is given the neighbours of a site picked at random, so the cost does
    not depend on how many distinct patterns there are, and the standard error covers the picking.
    """

    def __init__(self, noise: NoiseModel, statistic: Statistic, options: Options) -> None:
        self._statistic = statistic
        self._n_sites = noise.domain.n_sites
        sites = np.arange(self._n_sites)
        patterns = patterns_of(noise.domain.neighbors(options.connectivity), sites).present
        log_tails = np.log(_CHECKED_COUNTS / self._n_sites)

        def precise(sums: np.ndarray) -> bool:
            return bool(relative_error(sums).max() <= MARGIN * options.rtol)

        #: For each class of sites, the expected number of its peaks, and their law.
        self._parts: list[tuple[float, MonteCarloLaw]] = []
        for own in noise.classes_among(sites, options.connectivity):
            law = sample_law(
                own.vicinity, statistic, patterns[own.members], options.seed, log_tails, precise
            )
            self._parts.append((own.members.sum() * law.peak_rate, law))
        heights = statistic.isf(np.exp(log_tails))
        self.relative_se = max(float(law.joint_error(heights).max()) for _, law in self._parts)

    def log_above(self, u: np.ndarray) -> np.ndarray:
        """Never more than Bonferroni's count, which Monte Carlo error alone could pass."""
        total = np.logaddexp.reduce([np.log(count) + law.logsf(u) for count, law in self._parts])
        return np.minimum(total, np.log(self._n_sites) + self._statistic.logsf(u))
