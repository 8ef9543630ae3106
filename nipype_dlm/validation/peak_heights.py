"""Peaks counted in whole simulated fields, against each law (Lin et al., sections 3 and 4)."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np

from ..fields.covariance import NeighborhoodCovariance
from ..fields.kernels import kernel_fwhm
from ..fields.neighborhoods import neighbor_offsets
from ..fields.simulation import GaussianNoise
from ..fields.statistic import gaussianize
from ..heights.adlm import adlm
from ..heights.continuous import continuous_rft
from ..heights.mcdlm import mcdlm
from ..inference.calibration import pooled_share

#: The p-values at which the pp-plots are drawn, and the two at which shares are reported.
GRID = np.unique([*np.geomspace(0.001, 0.9, 28), 0.01, 0.05])
_SIDE = {2: 128, 3: 50}
_PAPERS_SIDE = 50
_N_BATCHES = 20
Record = dict[str, Any]


def known_covariance(
    rho: Sequence[Sequence[float]], df: int | None, neighborhood: str, n_peaks: int, seed: int
) -> Record:
    """Each law's pp-curve. ``rho`` has a row per component of the noise, and a column per axis."""
    cov, rng, rtol = _covariance(rho), np.random.default_rng(seed), _rtol(n_peaks)
    batches = _simulate_peaks(rho, df, neighborhood, n_peaks, rng)
    heights = np.concatenate(batches)
    # Smooth laws are evaluated on a fine grid, which is much quicker than at every peak.
    knots = np.linspace(heights.min(), heights.max(), 4000)
    z = gaussianize(knots, df)
    log_p = {"mcdlm": mcdlm(cov, df, neighborhood, seed, rtol).logsf(knots)}
    if df is None:
        log_p["adlm"] = adlm(cov.rho).logsf(z)
    else:
        log_p["mcdlm-z"] = mcdlm(cov, None, neighborhood, seed, rtol).logsf(z)
        log_p["rft on t"] = continuous_rft(cov.ndim).logsf(knots)
    log_p["rft"] = continuous_rft(cov.ndim).logsf(z)
    laws = {
        name: _judge([np.exp(np.interp(batch, knots, values)) for batch in batches])
        for name, values in log_p.items()
    }
    return {"n_peaks": len(heights), "laws": laws}


def estimated_covariance(
    rho: Sequence[Sequence[float]], sizes: Sequence[int], n_studies: int, n_peaks: int, seed: int
) -> Record:
    """MCDLM's pp-curve with the covariance estimated from n subjects, averaged over studies."""
    rng, ndim = np.random.default_rng(seed), len(rho[0])
    batches = _simulate_peaks(rho, None, "full", n_peaks, rng)
    ordered = [np.sort(batch) for batch in batches]
    totals, noise = np.array([len(b) for b in batches]), _noise(rho, _PAPERS_SIDE)
    laws = {}
    for n in sizes:
        counts = []
        for _ in range(n_studies):
            fields = noise.draw(n, rng)
            cov = NeighborhoodCovariance.from_residuals(fields - fields.mean(axis=0), df=n - 1)
            heights = mcdlm(cov, seed=int(rng.integers(2**31)), rtol=0.02).isf(GRID)
            counts.append([len(batch) - np.searchsorted(batch, heights) for batch in ordered])
        share, se = pooled_share(np.mean(counts, axis=0), totals)
        spread = (np.sum(counts, axis=1) / totals.sum()).std(axis=0, ddof=1)
        laws[f"{n} subjects"] = {
            "share": share.tolist(),
            "se": np.hypot(se, spread / np.sqrt(n_studies)).tolist(),
            "spread": spread.tolist(),
        }
    return {"n_peaks": int(totals.sum()), "ndim": ndim, "laws": laws}


def _rtol(n_peaks: int) -> float:
    """Well under the error of counting the peaks at p = 0.05."""
    return float(np.clip(2 / np.sqrt(n_peaks), 0.002, 0.02))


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
    """The heights of interior peaks, in independent batches, found without the package's finder."""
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
    return [np.concatenate(batch).astype(float) for batch in batches if batch]


def _judge(p_values: list[np.ndarray]) -> Record:
    counts = np.array([np.searchsorted(np.sort(p), GRID, "right") for p in p_values])
    share, se = pooled_share(counts, np.array([len(p) for p in p_values]))
    ratio, rmse = _against_ranks(np.concatenate(p_values))
    # The jackknife over batches.
    others = [
        _against_ranks(np.concatenate(p_values[:i] + p_values[i + 1 :]))[0]
        for i in range(len(p_values))
    ]
    ratio_se = float(np.std(others) * np.sqrt(len(others) - 1))
    return {
        "share": share.tolist(),
        "se": se.tolist(),
        "ratio": ratio,
        "ratio_se": ratio_se,
        "rmse": rmse,
    }


def _against_ranks(p: np.ndarray) -> tuple[float, float]:
    """The mean ratio and the RMSE against the true p-values in (0.001, 0.05] (Lin, eq. 18)."""
    first, last = int(0.001 * len(p)), int(0.05 * len(p)) + 1
    lowest = np.sort(np.partition(p, last)[:last])[first:]
    true = np.arange(first + 1, last + 1) / (len(p) + 1)
    return float(np.mean(lowest / true)), float(np.sqrt(np.mean((lowest - true) ** 2)))
