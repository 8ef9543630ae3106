"""Simulations of whole fields, which test the laws apart from the pipeline.

Peaks are counted against each law (Lin et al., sections 3 and 4), and family-wise p-values are
taken at the true 0.05 threshold of a periodic lattice (Worsley, Figure 1).
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from ..classical.random_field import RandomField
from ..classical.worsley import smoothness_adjustment
from ..domains.neighborhoods import neighbor_offsets
from ..heights.gaussian_laws import adlm, continuous_rft
from ..heights.mcdlm import mcdlm
from ..inference.rotation_check import pooled_share
from ..model.statistic import Statistic, gaussianize, invert_logsf
from ..noise.covariance import NeighborhoodCovariance
from ..noise.kernels import kernel_fwhm
from ..noise.simulation import GaussianNoise
from .measurements import Correlations, FamilyWiseP, FieldMaxima, LawCurve, LawCurves

LIN_METHODS = ("mcdlm", "adlm", "rft")
#: The p-values at which the pp-plots are drawn, and the two at which shares are reported.
GRID = np.unique([*np.geomspace(0.001, 0.9, 28), 0.01, 0.05])
# A field's side in voxels, by its number of dimensions.
_SIDE = {2: 128, 3: 50}
_PAPERS_SIDE = 50
# Peaks of one field are dependent, so errors come from the spread between independent batches.
_N_BATCHES = 20
_VOXELS_PER_GROUP = 2**19
LogSf = Callable[[np.ndarray], np.ndarray]
_SHAPE = (32, 32, 32)


class LinRow(NamedTuple):
    """Each has a value for each of ``LIN_METHODS``."""

    mean_ratios: tuple[float, float, float]
    rmses: tuple[float, float, float]


#: Tables 1 and 3 of Lin, Schwartzman and Davenport (2025), by adjacent voxels' correlation.
LIN_TABLES = {
    0.01: LinRow((0.98, 0.55, 2.05), (1.71e-4, 5.77e-3, 8.18e-3)),
    0.1: LinRow((0.96, 0.57, 1.98), (1.91e-4, 5.48e-3, 7.75e-3)),
    0.3: LinRow((0.99, 0.62, 1.82), (6.16e-5, 4.83e-3, 6.53e-3)),
    0.5: LinRow((1.01, 0.68, 1.62), (6.34e-5, 4.16e-3, 4.99e-3)),
    0.7: LinRow((1.01, 0.72, 1.36), (1.53e-4, 3.58e-3, 3.01e-3)),
    0.9: LinRow((0.99, 0.78, 1.10), (1.40e-4, 2.91e-3, 8.97e-4)),
    0.95: LinRow((0.99, 0.80, 1.05), (1.37e-4, 2.56e-3, 5.57e-4)),
    0.96: LinRow((0.98, 0.80, 1.03), (8.66e-5, 2.57e-3, 3.38e-4)),
    0.97: LinRow((0.97, 0.78, 0.99), (3.56e-4, 2.73e-3, 7.84e-5)),
    # The paper prints 0.10 for this 1.00.
    0.98: LinRow((0.97, 0.80, 1.00), (2.22e-4, 2.61e-3, 1.38e-4)),
    0.99: LinRow((0.96, 0.80, 0.98), (2.87e-4, 2.54e-3, 1.29e-4)),
}


def known_covariance(
    rho: Correlations, df: int | None, neighborhood: str, n_peaks: int, seed: int
) -> LawCurves:
    """Each law's pp-curve. ``rho`` has a row per component of the noise, and a column per axis."""
    parts = [NeighborhoodCovariance.from_fwhm(list(map(kernel_fwhm, row))).matrix for row in rho]
    cov = NeighborhoodCovariance.from_matrix(np.sum(parts, axis=0))
    rng = np.random.default_rng(seed)
    # Well under the error of counting the peaks at p = 0.05.
    rtol = float(np.clip(2 / np.sqrt(n_peaks), 0.001, 0.02))
    batches = _simulate_peaks(rho, df, neighborhood, n_peaks, rng)
    sampled = mcdlm(cov, df, neighborhood, seed, rtol)
    continuous = continuous_rft(cov.ndim)
    laws: dict[str, LogSf] = {"mcdlm": sampled.logsf}
    if df is None:
        laws["adlm"] = adlm(cov.rho).logsf
    else:
        gaussian = mcdlm(cov, None, neighborhood, seed, rtol)
        laws["mcdlm-z"] = lambda u: gaussian.logsf(gaussianize(u, df))
    laws["rft"] = lambda u: continuous.logsf(gaussianize(u, df))
    if df is not None:
        laws["rft on t"] = continuous.logsf
    judged = {name: _judge(logsf, batches) for name, logsf in laws.items()}
    return LawCurves(n_peaks=sum(map(len, batches)), laws=judged)


def estimated_covariance(
    rho: Correlations, sizes: Sequence[int], n_studies: int, n_peaks: int, seed: int
) -> LawCurves:
    """MCDLM's pp-curve with the covariance estimated from n subjects, averaged over studies."""
    rng = np.random.default_rng(seed)
    batches = _simulate_peaks(rho, None, "full", n_peaks, rng)
    totals = np.array([len(batch) for batch in batches])
    noise = _noise(rho, _PAPERS_SIDE)
    laws = {}
    for n in sizes:
        counts = []
        for _ in range(n_studies):
            fields = noise.draw(n, rng)
            cov = NeighborhoodCovariance.from_residuals(fields - fields.mean(axis=0), df=n - 1)
            heights = mcdlm(cov, seed=int(rng.integers(2**31)), rtol=0.02).isf(GRID)
            counts.append(_count_above(batches, heights))
        share, se = pooled_share(np.mean(counts, axis=0), totals)
        share_by_study = np.sum(counts, axis=1) / totals.sum()
        spread = share_by_study.std(axis=0, ddof=1)
        # The errors of counting peaks and of averaging over studies are independent.
        total_se = np.hypot(se, spread / np.sqrt(n_studies))
        laws[f"{n} subjects"] = LawCurve(
            share=share.tolist(), se=total_se.tolist(), spread=spread.tolist()
        )
    return LawCurves(n_peaks=int(totals.sum()), laws=laws)


def _noise(rho: Correlations, side: int) -> GaussianNoise:
    return GaussianNoise((side,) * len(rho[0]), fwhm=np.vectorize(kernel_fwhm)(rho))


def _field_groups(
    noise: GaussianNoise, df: int | None, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Independent groups of fields. Each of df + 1 Gaussian fields is in turn a t's numerator."""
    size = df + 1 if df else max(1, _VOXELS_PER_GROUP // int(np.prod(noise.shape)))
    while True:
        fields = noise.draw(size, rng)
        if df:
            # t = z / sqrt(chi2 / df), where chi2 is the sum of the other fields' squares.
            squares = np.square(fields)
            fields /= np.sqrt((squares.sum(axis=0) - squares) / df)
        yield fields


def _simulate_peaks(
    rho: Correlations, df: int | None, neighborhood: str, n_peaks: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Interior peaks' sorted heights in independent batches, found by plain comparison."""
    ndim = len(rho[0])
    offsets = neighbor_offsets(neighborhood, ndim)
    groups = _field_groups(_noise(rho, _SIDE[ndim]), df, rng)
    batches: list[list[np.ndarray]] = [[] for _ in range(_N_BATCHES)]
    # Small runs make do with fewer batches.
    least_groups = min(_N_BATCHES, 2 + n_peaks // 2000)
    n_found = 0
    for index in count():
        if n_found >= n_peaks and index >= least_groups:
            break
        for field in next(groups):
            heights = _interior_peaks(field, offsets)
            batches[index % _N_BATCHES].append(heights)
            n_found += len(heights)
    return [np.sort(np.concatenate(batch)) for batch in batches if batch]


def _interior_peaks(field: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The heights of a square field's peaks, found without the code that is being validated."""
    side = len(field)
    centre = field[(slice(1, -1),) * field.ndim]
    is_peak = np.ones(centre.shape, bool)
    for offset in offsets:
        neighbor = field[tuple(slice(1 + step, side - 1 + step) for step in offset)]
        is_peak &= centre > neighbor
    return centre[is_peak]


def _count_above(batches: list[np.ndarray], heights: np.ndarray) -> np.ndarray:
    """A row per batch, and a column per height."""
    return np.array([len(batch) - np.searchsorted(batch, heights) for batch in batches])


def _judge(logsf: LogSf, batches: list[np.ndarray]) -> LawCurve:
    """The pp-curve, and Lin's mean ratio and RMSE against the true p-values from 0.001 to 0.05.

    The paper does not say how it averages. Evenly spaced heights give its ADLM and RFT columns.
    """
    totals = np.array([len(batch) for batch in batches])
    share, se = pooled_share(_count_above(batches, invert_logsf(logsf, GRID)), totals)
    low, high = np.quantile(np.concatenate(batches), [0.95, 0.999])
    heights = np.linspace(low, high, 200)
    p = np.exp(logsf(heights))
    counts = _count_above(batches, heights)
    true = counts.sum(axis=0) / totals.sum()
    # The jackknife: of b batches, leave out each in turn; the error is sqrt(b - 1) times the SD of
    # the b ratios. Half a peak is added so that no share is 0.
    leaving_one_out = (counts.sum(axis=0) - counts + 0.5) / (totals.sum() - totals)[:, None]
    ratios = (p / leaving_one_out).mean(axis=1)
    return LawCurve(
        share=share.tolist(),
        se=se.tolist(),
        ratio=float(np.mean(p / true)),
        ratio_se=float(ratios.std() * np.sqrt(len(batches) - 1)),
        rmse=float(np.sqrt(np.mean((p - true) ** 2))),
    )


def periodic_maxima(fwhm: float, df: int | None, n_fields: int, seed: int) -> FieldMaxima:
    """Each method's value at the true threshold, with the error that the threshold's own gives."""
    noise = GaussianNoise(_SHAPE, fwhm=fwhm, periodic=True)
    groups = _field_groups(noise, df, np.random.default_rng(seed))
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
    methods = {}
    for name, (above, p, below) in values.items():
        methods[name] = FamilyWiseP(p=float(p), se=float(above - below) / 2)
    return FieldMaxima(threshold=float(u[1]), n_fields=len(maxima), methods=methods)
