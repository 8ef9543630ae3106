"""Every simulation of the study, by name."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

from ..threads import serial_blas
from .cohorts import family_wise, null_peaks, planted_effects
from .field_maxima import periodic_maxima
from .peak_heights import estimated_covariance, known_covariance
from .published import LIN_TABLES

PARTS = (
    "table1",
    "gaussian",
    "partial",
    "t",
    "mixture",
    "estimated",
    "maxima",
    "null",
    "fwe",
    "planted",
)
_ROUGH_TO_SMOOTH = (0.01, 0.5, 0.99)
_ELLIPTICAL = ((0.01, 0.5), (0.5, 0.99))
_SUBJECTS = (8, 16, 30, 80)
_QUICK = {"n_peaks": 5000, "n_fields": 300, "n_studies": 3, "sizes": (20,)}


@dataclass(frozen=True)
class Case:
    part: str
    title: str
    study: Callable[..., dict[str, Any]]
    settings: dict[str, Any]

    @property
    def name(self) -> str:
        return "-".join([self.part, *self.title.replace(",", "").split()])

    def run(self, quick: bool, seed: int) -> dict[str, Any]:
        """Each case has a seed of its own, whichever others are run."""
        settings = {key: _QUICK.get(key, v) if quick else v for key, v in self.settings.items()}
        with serial_blas():
            measured = self.study(**settings, seed=zlib.crc32(self.name.encode()) + seed)
        return {"part": self.part, "title": self.title, "settings": settings, **measured}


def all_cases(quick: bool) -> dict[str, Case]:
    """The quick study keeps the first case of each part, at a small size."""
    cases = list(_cases())
    if quick:
        cases = [next(case for case in cases if case.part == part) for part in PARTS]
    return {case.name: case for case in cases}


def _known(part: str, title: str, rho: Any, n_peaks: int, df: int | None = None) -> Case:
    neighborhood = "partial" if part == "partial" else "full"
    return Case(
        part,
        title,
        known_covariance,
        {"rho": rho, "df": df, "neighborhood": neighborhood, "n_peaks": n_peaks},
    )


def _estimated(title: str, rho: Any, n_peaks: int) -> Case:
    settings = {"rho": [rho], "sizes": (20, 50, 100, 200), "n_peaks": n_peaks}
    return Case(
        "estimated",
        title,
        estimated_covariance,
        {**settings, "n_studies": 40},
    )


def _cases() -> Iterator[Case]:
    for rho in LIN_TABLES:
        yield _known("table1", f"rho {rho}", [[rho] * 2], 8_000_000)
    for ndim, rho in product((2, 3), _ROUGH_TO_SMOOTH):
        # A very smooth volume has one peak in 10,000 voxels.
        title, n_peaks = f"{ndim}D, rho {rho}", 50_000 if (ndim, rho) == (3, 0.99) else 400_000
        yield _known("gaussian", title, [[rho] * ndim], n_peaks)
        yield _known("partial", title, [[rho] * ndim], n_peaks)
        for df in (20, 50, 200):
            yield _known("t", f"{title}, {df} df", [[rho] * ndim], n_peaks, df)
    for first, second in _ELLIPTICAL:
        yield _known(
            "mixture", f"rho {first} and {second}", [[first, second], [second, first]], 400_000
        )
    for ndim, rho in product((2, 3), (0.01, 0.5, 0.9, 0.93, 0.95, 0.99)):
        yield _estimated(
            f"{ndim}D, rho {rho}", [rho] * ndim, 150_000 if (ndim, rho) == (3, 0.99) else 400_000
        )
    for first, second in _ELLIPTICAL:
        yield _estimated(f"2D, rho {first} by {second}", [first, second], 400_000)
    for degrees, fwhm in product((None, 10, 20), (0, 1, 2, 3, 4, 6, 8, 10)):
        title = f"{f't with {degrees} df' if degrees else 'Gaussian'}, FWHM {fwhm}"
        yield Case(
            "maxima", title, periodic_maxima, {"fwhm": fwhm, "df": degrees, "n_fields": 10_000}
        )
    for n in _SUBJECTS:
        yield Case("null", f"{n} subjects", null_peaks, {"n_subjects": n, "n_studies": 100})
        yield Case("planted", f"{n} subjects", planted_effects, {"n_subjects": n, "n_studies": 300})
    for n in (11, 31):
        yield Case("fwe", f"{n - 1} df", family_wise, {"n_subjects": n, "n_studies": 2000})
