"""One law by the threshold sampler, against Algorithm 1."""

import time
from collections.abc import Iterator

import numpy as np
from table_row import Row

import nipype_dlm as dlm
from validation.algorithm1 import algorithm1

N_SEEDS = 200
# Counting gives a relative error of sqrt((1 - p) / (n p)): 1% at p = 0.05 takes this many peaks.
PEAKS_NEEDED = 190_000


def time_law(rho: float, df: int) -> tuple[float, str]:
    """The mean time, and the error measured over seeds rather than claimed by the sampler."""
    cov = dlm.NeighborhoodCovariance.from_rho(rho)
    heights = dlm.mcdlm(cov, df, seed=N_SEEDS).isf([0.05, 1e-8])
    start = time.perf_counter()
    logs = [dlm.mcdlm(cov, df, seed=seed).logsf(heights) for seed in range(N_SEEDS)]
    seconds = (time.perf_counter() - start) / N_SEEDS
    body, tail = np.std(logs, axis=0, ddof=1)
    return seconds, f"{seconds:.3f} s; error {body:.2%} at p = 0.05, {tail:.2%} at 1e-8"


def rows() -> Iterator[Row]:
    start = time.perf_counter()
    cov = dlm.NeighborhoodCovariance.from_rho(0.86)
    n_peaks = len(algorithm1(cov, 1_000_000, 79))
    # Algorithm 1 would take hours, so a short run's time is scaled up.
    plain = (time.perf_counter() - start) * PEAKS_NEEDED / n_peaks
    first, measured = time_law(0.86, 79)
    yield Row(
        "one 3D t law, rho 0.86, 79 df",
        measured,
        f"Algorithm 1: {plain:,.0f} s",
        f"{plain / first:,.0f} times faster",
    )
    for rho, df in ((0.99, 200), (0.5, 20)):
        seconds, measured = time_law(rho, df)
        yield Row(
            f"the same, rho {rho}, {df} df",
            measured,
            "the first row",
            f"{seconds / first:.2f}",
        )
