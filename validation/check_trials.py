"""How often the check of independence finds images alike, rightly and wrongly.

The images must be those of 25 or more unrelated subjects.
"""

from collections.abc import Callable

import numpy as np

from nipype_dlm.domains.domain import Domain
from nipype_dlm.inference.independence import check_independence
from nipype_dlm.inputs.designs import load_design

from .contest import as_images

_N_SUBSETS = 300
_SMALLEST_SUBSET = 12
_N_MIXTURES = 50
_RESCAN_CORRELATION = 0.7
_SHARED_BY_A_PAIR = 0.3


def with_rescan(unrelated: np.ndarray) -> np.ndarray:
    """Make 25 images, of which the last is a second scan of the first."""
    own = np.sqrt(1 - _RESCAN_CORRELATION**2) * unrelated[24]
    return np.vstack([unrelated[:24], _RESCAN_CORRELATION * unrelated[0] + own])


def with_pairs(unrelated: np.ndarray, n_pairs: int) -> np.ndarray:
    """Mix each of the first subjects into two others, and keep at most 24 images."""
    images = unrelated[n_pairs : n_pairs + 24].copy()
    images[: 2 * n_pairs] *= np.sqrt(1 - _SHARED_BY_A_PAIR)
    images[: 2 * n_pairs] += np.sqrt(_SHARED_BY_A_PAIR) * unrelated[:n_pairs].repeat(2, axis=0)
    return images


def try_independence(cohort: np.ndarray, domain: Domain, rng: np.random.Generator) -> None:
    """Print how often a one-sample test of subsets, and of mixtures, is doubted."""

    def is_doubted(rows: np.ndarray) -> bool:
        data = as_images(rows, domain)
        _, summary = check_independence(data, load_design(data.names), calibrated=False)
        return "doubts" in summary

    print(f"the whole cohort: {int(is_doubted(cohort))} of 1")
    sizes = rng.integers(_SMALLEST_SUBSET, len(cohort) + 1, _N_SUBSETS)
    n_doubted = sum(is_doubted(rng.choice(cohort, size, replace=False)) for size in sizes)
    print(f"subsets of unrelated subjects: {n_doubted} of {_N_SUBSETS}")
    centred = cohort - cohort.mean(axis=0)
    mixtures: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "one rescan": with_rescan,
        "one pair": lambda rows: with_pairs(rows, 1),
        "eight pairs": lambda rows: with_pairs(rows, 8),
    }
    for name, mix in mixtures.items():
        n_doubted = sum(is_doubted(mix(rng.permutation(centred))) for _ in range(_N_MIXTURES))
        print(f"{name}: {n_doubted} of {_N_MIXTURES}")
