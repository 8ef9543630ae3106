"""The default p-value of a peak: MCDLM, calibrated by the subjects' own null maps.

A peak is a voxel that is higher than all its neighbours. Its p-value is P(height > u | peak) under
the null hypothesis, at its own height u. There are two ways to get that:

- MCDLM (``theory.py``) computes it from the noise's covariance. It knows how a peak's own
  neighbours and local roughness shape its null height, but takes the subjects to be Gaussian with
  one variance.
- Null maps (``empirical.py``) are t or F maps of the subjects' residuals, with random signs (a wild
  bootstrap) or permuted (Freedman-Lane). They know the real subjects, but to have enough peaks they
  must pool voxels that are unlike. A *pool* is the voxels that have about the same number of
  neighbours in the mask.

:meth:`CalibratedNull.p_peak` uses each for what it knows, by quantile mapping:

1. Take the share of the null maps' peaks, in a peak's pool, that reach its height.
2. Carry the height to the one that has the same share in MCDLM's distribution for that pool.
3. Judge the carried height by MCDLM's distribution for the peak's own voxel.

That is, p = S_voxel(S_pool^-1(S_maps(u))), where each S is a survival function of peak heights. For
Gaussian subjects S_maps is S_pool, and p is plain MCDLM's. ``p_fwe`` needs no theory: it is the
share of null maps whose maximum reaches the peak.
"""

import numpy as np
import pandas as pd

from ..domains.stack import Stack
from ..heights.mixtures import VoxelLaws
from ..model.stat_map import StatMap
from ..model.statistic import probability
from ..noise.noise_model import NoiseModel
from ..options import DEFAULTS, Options
from ..summary import Summary
from .empirical import EmpiricalNull
from .peak_table import FamilyWise, PeakPValues
from .reduced_model import ReducedModel
from .theory import TheoryNull, describe_shortfall

# So many subjects show where the noise is rough.
_MOST_ROWS_FOR_ROUGHNESS = 32


class CalibratedNull:
    """The null distribution of peaks, from MCDLM and the null maps together.

    It is a :class:`~.peak_table.PeakNull`, for the peaks that the null maps were tallied for.

    Parameters
    ----------
    stat_map
        The observed t or F map.
    noise
        Its noise. It is refined into classes of local roughness, unless it is local or isotropic,
        or the option ``covariance`` names it.
    empirical
        The null maps' counts, for at least one kind of null map.
    options
        Those of the run.
    """

    def __init__(
        self, stat_map: StatMap, noise: NoiseModel, empirical: EmpiricalNull, options: Options
    ) -> None:
        # A step that is wired by hand may have the chosen covariance, but not the option.
        is_chosen = noise.is_local or noise.covariance.info.get("isotropic")
        if options.covariance == DEFAULTS.covariance and not is_chosen:
            noise = _with_local_roughness(noise, empirical.plans[0].model, options.n_procs)
        self.theory = TheoryNull(stat_map, noise, options)
        self.empirical = empirical

    def p_peak(self, peaks: pd.DataFrame) -> PeakPValues:
        """Compute each peak's p-value, by the three steps above.

        Parameters
        ----------
        peaks : DataFrame of n_peaks rows
            The table that the null maps were tallied for.

        Returns
        -------
        PeakPValues
            Arrays of shape (n_peaks,). The error covers the null maps' and the sampler's.
        """
        options = self.theory.options
        plan = self.empirical.plans[0]
        judged = self.theory.judged(peaks)

        # Step 1: the share of the null maps' peaks, in each peak's pool, that reach its height.
        shares = self.empirical.shares()
        null_maps_error = shares.standard_error / shares.reaching
        to_carry = [shares.reaching * shares.tested]
        # A height threshold is carried too, since p = P(peak > height) / P(peak > threshold).
        if options.height_threshold is not None:
            to_carry.append(shares.tested)
        # For each share that is carried, the number of its peak.
        peak = np.tile(np.arange(len(peaks)), len(to_carry))
        # The sampler need not be more precise than the null maps are.
        rtol = np.maximum(options.rtol, null_maps_error)[peak]

        # Step 2: the height that has the same share among Gaussian subjects' peaks in that pool.
        laws = VoxelLaws(self.theory.noise, judged.statistic, plan.pool_of_voxel, options)
        carried = laws.pool_quantiles(plan.pool_of_peak[peak], np.concatenate(to_carry), rtol)

        # Step 3: that height's p-value at the peak's own voxel.
        own = laws.own_tails(judged.voxels[peak], judged.patterns[peak], carried.heights, rtol)
        log_p = own.log_p[: len(peaks)]
        if options.height_threshold is not None:
            log_p = log_p - own.log_p[len(peaks) :]
        p = probability(log_p)

        # The errors of steps 2 and 3 come of the same draws and partly cancel, so this is a bound.
        variances = carried.relative_se**2 + own.relative_se**2
        sampler_variance = np.bincount(peak, variances, len(peaks))
        n_short = len(set(peak[np.maximum(carried.relative_se, own.relative_se) > rtol]))
        summary: Summary = {
            "flips": {"calibrated": True, "local_roughness": self.theory.noise.is_local},
            "warnings": describe_shortfall(n_short, options.rtol),
        }
        return PeakPValues(p, p * np.sqrt(null_maps_error**2 + sampler_variance), summary)

    def p_fwe(self, peaks: pd.DataFrame) -> FamilyWise:
        """Return the null maps' family-wise p-values: see :meth:`.EmpiricalNull.p_fwe`."""
        return self.empirical.p_fwe(peaks)


def _with_local_roughness(
    noise: NoiseModel, model: ReducedModel, n_threads: int | None
) -> NoiseModel:
    """Go by the residuals that are shuffled, which favour the observed map no more than another."""
    n_used = min(model.n_rows, _MOST_ROWS_FOR_ROUGHNESS)
    rows = np.array([model.row(n * model.n_rows // n_used) for n in range(n_used)])
    # These few may all lack data at a voxel, which needs a length all the same.
    rows[:, ~rows.any(axis=0)] = 1
    df = max(model.df * n_used / model.n_rows, 2)
    return noise.with_classes(Stack(rows), df, n_threads)
