"""Family-wise p-values at the true 0.05 threshold of a periodic lattice (Worsley, Figure 1)."""

import numpy as np

from ..classical.random_field import RandomField
from ..classical.worsley import smoothness_adjustment
from ..heights.adlm import adlm
from ..heights.mcdlm import mcdlm
from ..model.statistic import Statistic
from ..noise.covariance import NeighborhoodCovariance
from ..noise.simulation import GaussianNoise
from .measurements import FamilyWiseP, FieldMaxima
from .peak_heights import field_groups

_SHAPE = (32, 32, 32)


def periodic_maxima(fwhm: float, df: int | None, n_fields: int, seed: int) -> FieldMaxima:
    """Each method's value at the true threshold, with the error that the threshold's own gives."""
    noise = GaussianNoise(_SHAPE, fwhm=fwhm, periodic=True)
    groups = field_groups(noise, df, np.random.default_rng(seed))
    maxima: list[float] = []
    while len(maxima) < n_fields:
        maxima += next(groups).max(axis=(1, 2, 3)).tolist()

    # u holds the threshold, between the quantiles one binomial standard error to either side.
    error = np.sqrt(0.05 * 0.95 / len(maxima))
    u = np.quantile(maxima, [0.95 - error, 0.95, 0.95 + error])

    statistic = Statistic.from_df(df)
    cov = NeighborhoodCovariance.from_fwhm(fwhm)
    n_voxels = np.prod(_SHAPE)
    law = mcdlm(cov, df, seed=seed)
    # A voxel holds (lambda / (4 ln 2))^(3/2) resels, where lambda = 2 (1 - rho) is the variance of
    # the difference between adjacent voxels. A periodic lattice has no faces, edges or corners.
    resels = n_voxels * ((1 - cov.rho[0]) / (2 * np.log(2))) ** 1.5
    worsley = adlm(cov.rho ** smoothness_adjustment(statistic, u[1], 3))
    values = {
        "Bonferroni": n_voxels * np.exp(statistic.logsf(u)),
        "RFT": RandomField(statistic, np.array([0, 0, 0, resels])).expected_clusters(u),
        "Worsley's DLM": n_voxels * worsley.peak_rate * worsley.sf(statistic.to_z(u)),
        "p_fwe": n_voxels * law.peak_rate * law.sf(u),
    }
    methods = {
        name: FamilyWiseP(p=float(p[1]), se=float(p[0] - p[2]) / 2) for name, p in values.items()
    }
    return FieldMaxima(threshold=float(u[1]), n_fields=len(maxima), methods=methods)
