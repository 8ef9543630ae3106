"""Every simulation of the study, by name."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import cast

from ..utils.threads import serial_blas
from .cohorts import family_wise, null_peaks, planted_effects
from .field_maxima import periodic_maxima
from .lin_tables import LIN_TABLES
from .measurements import Correlations, Measured, Record, Settings
from .peak_heights import estimated_covariance, known_covariance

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
# What the quick study puts in place of each case's own sizes.
_QUICK = {"n_peaks": 5000, "n_fields": 300, "n_studies": 3, "sizes": (20,)}


@dataclass(frozen=True)
class Case:
    """One simulation: a function, and the settings to call it with."""

    part: str
    title: str
    study: Callable[..., Measured]
    settings: Settings

    @property
    def name(self) -> str:
        return "-".join([self.part, *self.title.replace(",", "").split()])

    def run(self, quick: bool, seed: int) -> Record:
        """Each case has a seed of its own, whichever others are run."""
        settings = dict(self.settings)
        if quick:
            settings = {key: _QUICK.get(key, value) for key, value in settings.items()}
        own_seed = zlib.crc32(self.name.encode()) + seed
        with serial_blas():
            measured = self.study(**settings, seed=own_seed)
        record = {"part": self.part, "title": self.title, "settings": settings, **measured}
        return cast(Record, record)


def all_cases(quick: bool) -> dict[str, Case]:
    """The quick study keeps the first case of each part, at a small size."""
    cases = [*_known_cases(), *_estimated_cases(), *_maxima_cases(), *_cohort_cases()]
    if quick:
        cases = [next(case for case in cases if case.part == part) for part in PARTS]
    return {case.name: case for case in cases}


def _known(part: str, title: str, rho: Correlations, n_peaks: int, df: int | None = None) -> Case:
    neighborhood = "partial" if part == "partial" else "full"
    settings = Settings(rho=rho, df=df, neighborhood=neighborhood, n_peaks=n_peaks)
    return Case(part, title, known_covariance, settings)


def _known_cases() -> Iterator[Case]:
    for rho in LIN_TABLES:
        yield _known("table1", f"rho {rho}", [[rho] * 2], 8_000_000)
    for ndim, rho in product((2, 3), _ROUGH_TO_SMOOTH):
        title = f"{ndim}D, rho {rho}"
        # A very smooth volume has one peak in 10,000 voxels.
        n_peaks = 50_000 if (ndim, rho) == (3, 0.99) else 400_000
        yield _known("gaussian", title, [[rho] * ndim], n_peaks)
        yield _known("partial", title, [[rho] * ndim], n_peaks)
        for df in (20, 50, 200):
            yield _known("t", f"{title}, {df} df", [[rho] * ndim], n_peaks, df)
    for first, second in _ELLIPTICAL:
        # The sum of two fields that are smooth along different axes is not separable.
        crossed = [[first, second], [second, first]]
        yield _known("mixture", f"rho {first} and {second}", crossed, 400_000)


def _estimated(title: str, rho: list[float], n_peaks: int) -> Case:
    settings = Settings(rho=[rho], sizes=(20, 50, 100, 200), n_peaks=n_peaks, n_studies=40)
    return Case("estimated", title, estimated_covariance, settings)


def _estimated_cases() -> Iterator[Case]:
    for ndim, rho in product((2, 3), (0.01, 0.5, 0.9, 0.93, 0.95, 0.99)):
        n_peaks = 150_000 if (ndim, rho) == (3, 0.99) else 400_000
        yield _estimated(f"{ndim}D, rho {rho}", [rho] * ndim, n_peaks)
    for first, second in _ELLIPTICAL:
        yield _estimated(f"2D, rho {first} by {second}", [first, second], 400_000)


def _maxima_cases() -> Iterator[Case]:
    for df, fwhm in product((None, 10, 20), (0, 1, 2, 3, 4, 6, 8, 10)):
        field = f"t with {df} df" if df else "Gaussian"
        settings = Settings(fwhm=fwhm, df=df, n_fields=10_000)
        yield Case("maxima", f"{field}, FWHM {fwhm}", periodic_maxima, settings)


def _cohort_cases() -> Iterator[Case]:
    for n in _SUBJECTS:
        title = f"{n} subjects"
        yield Case("null", title, null_peaks, Settings(n_subjects=n, n_studies=100))
        yield Case("planted", title, planted_effects, Settings(n_subjects=n, n_studies=300))
    for n in (11, 31):
        yield Case("fwe", f"{n - 1} df", family_wise, Settings(n_subjects=n, n_studies=2000))
