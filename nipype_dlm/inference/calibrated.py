"""MCDLM, calibrated by the subjects' own null maps.

MCDLM knows how a peak's neighbours and its local roughness shape its null height, but takes
subjects to be Gaussian with one variance. The null maps know the real subjects, but must pool peaks
that are unlike. Each is used for what it knows:

1. Take the share of the null peaks in a peak's pool that reach its height.
2. Carry the height to the one that has the same share in MCDLM's distribution for that pool.
3. Judge the carried height by the peak's own distribution.

For Gaussian subjects, step 2 changes nothing.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..domains.domain import patterns_of
from ..domains.stack import Stack
from ..heights.mixtures import VoxelClass, heights_with_shares, own_tails
from ..model.stat_map import StatMap
from ..model.statistic import probability
from ..noise.noise_model import NoiseModel
from ..options import DEFAULTS, Options
from ..summary import Summary
from .empirical import EmpiricalNull
from .pvalues import FamilyWise, PeakPValues
from .reduced_model import ReducedModel
from .theory import TheoryNull, describe_shortfall

# So many subjects show where the noise is rough.
_MOST_ROWS_FOR_ROUGHNESS = 32


@dataclass(frozen=True, eq=False)
class CalibratedNull:
    """A :class:`~.pvalues.PeakNull` for the peaks that the null maps were tallied for."""

    theory: TheoryNull
    empirical: EmpiricalNull

    @classmethod
    def of(
        cls, stat_map: StatMap, noise: NoiseModel, empirical: EmpiricalNull, options: Options
    ) -> "CalibratedNull":
        """Take the roughness to be local, unless the user chose another covariance."""
        if options.covariance == DEFAULTS.covariance:
            noise = _with_local_roughness(noise, empirical.plans[0].model, options.n_procs)
        return cls(TheoryNull(stat_map, noise, options), empirical)

    def p_peak(self, peaks: pd.DataFrame) -> PeakPValues:
        options = self.theory.options
        plan = self.empirical.plans[0]
        shares = self.empirical.shares()
        of_null_maps = shares.standard_error / shares.reaching
        judged = self.theory.judged(peaks)

        # A height threshold is carried too, since p = P(peak > height) / P(peak > threshold).
        to_carry = [shares.reaching * shares.tested]
        if options.height_threshold is not None:
            to_carry.append(shares.tested)
        peak = np.tile(np.arange(len(peaks)), len(to_carry))
        # The sampler need not be more precise than the null maps are.
        rtol = np.maximum(options.rtol, of_null_maps)[peak]
        classes, class_of_voxel = self._voxel_classes()
        carried = heights_with_shares(
            classes,
            judged.statistic,
            plan.pool_of_peak[peak],
            np.concatenate(to_carry),
            rtol,
            options.n_procs,
        )
        own = own_tails(
            classes,
            judged.statistic,
            class_of_voxel[judged.voxels[peak]],
            judged.patterns[peak],
            carried.heights,
            rtol,
            options.n_procs,
        )

        log_above_height, *log_above_threshold = np.split(own.log_p, len(to_carry))
        p = probability(log_above_height - sum(log_above_threshold))
        # The two errors partly cancel, since they come of the same draws. So this is a bound.
        of_sampler = np.bincount(peak, carried.relative_se**2 + own.relative_se**2, len(peaks))
        n_short = len(set(peak[np.maximum(carried.relative_se, own.relative_se) > rtol]))
        summary: Summary = {
            "flips": {"calibrated": True, "local_roughness": self.theory.noise.is_local},
            "warnings": describe_shortfall(n_short, options.rtol),
        }
        return PeakPValues(p, p * np.sqrt(of_null_maps**2 + of_sampler), summary)

    def p_fwe(self, peaks: pd.DataFrame) -> FamilyWise:
        return self.empirical.p_fwe(peaks)

    def _voxel_classes(self) -> tuple[list[VoxelClass], np.ndarray]:
        """Return the classes of noise, and the number of each voxel's."""
        noise, options = self.theory.noise, self.theory.options
        statistic = self.theory.stat_map.statistic
        pools = self.empirical.plans[0].pool_of_voxel
        voxels = np.arange(noise.domain.n_voxels)
        patterns = patterns_of(noise.domain.neighbors(options.connectivity), voxels).present
        classes = []
        class_of_voxel = np.zeros(len(voxels), int)
        for number, found in enumerate(noise.classes_among(voxels, options.connectivity)):
            own = found.members
            # Each class has draws of its own, so that their errors average out.
            seed = options.seed + number
            classes.append(VoxelClass(found.vicinity, statistic, patterns[own], pools[own], seed))
            class_of_voxel[own] = number
        return classes, class_of_voxel


def _with_local_roughness(
    noise: NoiseModel, model: ReducedModel, n_threads: int | None
) -> NoiseModel:
    """Go by the residuals that are shuffled, which favour the observed map no more than another."""
    if noise.is_local:
        return noise
    n_used = min(model.n_rows, _MOST_ROWS_FOR_ROUGHNESS)
    rows = np.array([model.row(n * model.n_rows // n_used) for n in range(n_used)])
    # These few may all lack data at a voxel, which needs a length all the same.
    rows[:, ~rows.any(axis=0)] = 1
    df = max(model.df * n_used / model.n_rows, 2)
    return noise.with_classes(Stack(rows), df, n_threads)
