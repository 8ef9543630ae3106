"""Peaks counted in whole simulated fields, against each law (Lin et al., sections 3 and 4)."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np

from ..domains.neighborhoods import neighbor_offsets
from ..heights.adlm import adlm
from ..heights.continuous import continuous_rft
from ..heights.mcdlm import mcdlm
from ..inference.calibration import pooled_share
from ..model.statistic import gaussianize, invert_logsf
from ..noise.covariance import NeighborhoodCovariance
from ..noise.kernels import kernel_fwhm
from ..noise.simulation import GaussianNoise

#: The p-values at which the pp-plots are drawn, and the two at which shares are reported.
GRID = np.unique([*np.geomspace(0.001, 0.9, 28), 0.01, 0.05])
_SIDE = {2: 128, 3: 50}
_PAPERS_SIDE = 50
_N_BATCHES = 20
Record = dict[str, Any]
LogSf = Callable[[np.ndarray], np.ndarray]


def known_covariance(
    rho: Sequence[Sequence[float]], df: int | None, neighborhood: str, n_peaks: int, seed: int
) -> Record:
    """Each law's pp-curve. ``rho`` has a row per component of the noise, and a column per axis."""
    cov, rng, rtol = _covariance(rho), np.random.default_rng(seed), _rtol(n_peaks)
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
    return {"n_peaks": sum(map(len, batches)), "laws": judged}


def estimated_covariance(
    rho: Sequence[Sequence[float]], sizes: Sequence[int], n_studies: int, n_peaks: int, seed: int
) -> Record:
    """MCDLM's pp-curve with the covariance estimated from n subjects, averaged over studies."""
    rng = np.random.default_rng(seed)
    batches = _simulate_peaks(rho, None, "full", n_peaks, rng)
    totals, noise = np.array([len(b) for b in batches]), _noise(rho, _PAPERS_SIDE)
    laws = {}
    for n in sizes:
        counts = []
        for _ in range(n_studies):
            fields = noise.draw(n, rng)
            cov = NeighborhoodCovariance.from_residuals(fields - fields.mean(axis=0), df=n - 1)
            heights = mcdlm(cov, seed=int(rng.integers(2**31)), rtol=0.02).isf(GRID)
            counts.append(_count_above(batches, heights))
        share, se = pooled_share(np.mean(counts, axis=0), totals)
        spread = (np.sum(counts, axis=1) / totals.sum()).std(axis=0, ddof=1)
        laws[f"{n} subjects"] = {
            "share": share.tolist(),
            "se": np.hypot(se, spread / np.sqrt(n_studies)).tolist(),
            "spread": spread.tolist(),
        }
    return {"n_peaks": int(totals.sum()), "laws": laws}


def _rtol(n_peaks: int) -> float:
    """Well under the error of counting the peaks at p = 0.05."""
    return float(np.clip(2 / np.sqrt(n_peaks), 0.001, 0.02))


def _noise(rho: Sequence[Sequence[float]], side: int) -> GaussianNoise:
    return GaussianNoise((side,) * len(rho[0]), fwhm=np.vectorize(kernel_fwhm)(rho))


def _covariance(rho: Sequence[Sequence[float]]) -> NeighborhoodCovariance:
    parts = [NeighborhoodCovariance.from_fwhm(list(map(kernel_fwhm, row))).matrix for row in rho]
    return NeighborhoodCovariance.from_matrix(np.sum(parts, axis=0))


def field_groups(
    noise: GaussianNoise, df: int | None, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Independent groups of fields. Each of df + 1 Gaussian fields is in turn a t's numerator."""
    while True:
        fields = noise.draw(df + 1 if df else max(1, 2**19 // int(np.prod(noise.shape))), rng)
        if df:
            squares = np.square(fields)
            fields /= np.sqrt((squares.sum(axis=0) - squares) / df)
        yield fields


def _simulate_peaks(
    rho: Sequence[Sequence[float]],
    df: int | None,
    neighborhood: str,
    n_peaks: int,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Interior peaks' sorted heights in independent batches, found by plain comparison."""
    ndim = len(rho[0])
    side, offsets = _SIDE[ndim], neighbor_offsets(neighborhood, ndim)
    batches: list[list[np.ndarray]] = [[] for _ in range(_N_BATCHES)]
    groups, found = field_groups(_noise(rho, side), df, rng), 0
    for index in count():
        # Small runs make do with fewer batches.
        if found >= n_peaks and index >= min(_N_BATCHES, 2 + n_peaks // 2000):
            break
        for field in next(groups):
            centre = field[(slice(1, -1),) * ndim]
            is_peak = np.ones(centre.shape, bool)
            for offset in offsets:
                is_peak &= centre > field[tuple(slice(1 + d, side - 1 + d) for d in offset)]
            batches[index % _N_BATCHES].append(centre[is_peak])
            found += int(is_peak.sum())
    return [np.sort(np.concatenate(batch)) for batch in batches if batch]


def _count_above(batches: list[np.ndarray], heights: np.ndarray) -> np.ndarray:
    return np.array([len(batch) - np.searchsorted(batch, heights) for batch in batches])


def _judge(logsf: LogSf, batches: list[np.ndarray]) -> Record:
    """The pp-curve, and Lin's mean ratio and RMSE against the true p-values from 0.001 to 0.05.

    The paper does not say how it averages. Evenly spaced heights give its ADLM and RFT columns.
    """
    totals = np.array([len(batch) for batch in batches])
    share, se = pooled_share(_count_above(batches, invert_logsf(logsf, GRID)), totals)
    low, high = np.quantile(np.concatenate(batches), [0.95, 0.999])
    heights = np.linspace(low, high, 200)
    p, counts = np.exp(logsf(heights)), _count_above(batches, heights)
    true = counts.sum(axis=0) / totals.sum()
    leaving_one_out = (counts.sum(axis=0) - counts + 0.5) / (totals.sum() - totals)[:, None]
    return {
        "share": share.tolist(),
        "se": se.tolist(),
        "ratio": float(np.mean(p / true)),
        "ratio_se": float((p / leaving_one_out).mean(axis=1).std() * np.sqrt(len(batches) - 1)),
        "rmse": float(np.sqrt(np.mean((p - true) ** 2))),
    }
