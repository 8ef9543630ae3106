"""Ways to make a study with no true effect out of a real cohort."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import sqrtm

from nipype_dlm.design.linear_model import LinearModel
from nipype_dlm.model.statistic import Statistic

#: The size of the small group, and of a subset.
FEW = 8
_SD_RATIO = 1.5
_SD_GROWTH = 0.4
_SHARED_BY_RELATIVES = 0.4
_SHARED_BY_VISITS = 0.6
_N_VISITS = 3
_SHARED_BY_RESCANS = 0.7
_NEARLY_HALF = 13 / 30


@dataclass(frozen=True, eq=False)
class NullStudy:
    """A row of values for each subject, and a design whose first column is tested."""

    values: np.ndarray
    matrix: np.ndarray
    #: If rows are dependent: the number of each one's family or person, and which of the two.
    together: np.ndarray | None = None
    are_visits: bool = False

    def with_effect(self, profile: np.ndarray, z: float) -> "NullStudy":
        """Plant an effect. Where its profile is 1, the expected t has the tail probability of z."""
        model = LinearModel(self.matrix)
        estimator = model.estimators(np.eye(self.matrix.shape[1])[0])
        standard_error = np.linalg.norm(estimator) * np.sqrt(np.square(self.values).mean(axis=0))
        effect = Statistic.from_df(model.df).height_of_z(z) * standard_error * profile
        return replace(self, values=self.values + np.outer(self.matrix[:, 0], effect))


#: From the cohort, less its mean, with a row for each subject.
Maker = Callable[[np.ndarray, np.random.Generator], NullStudy]


@dataclass(frozen=True)
class Kind:
    description: str
    make: Maker
    fewest_subjects: int = 2 * FEW


def _with_intercept(values: np.ndarray, *columns: np.ndarray) -> NullStudy:
    return NullStudy(values, np.column_stack([*columns, np.ones(len(values))]))


def _pairs(cohort: np.ndarray, rng: np.random.Generator) -> NullStudy:
    shuffled = rng.permutation(cohort)
    n_pairs = len(cohort) // 2
    return _with_intercept(shuffled[:n_pairs] - shuffled[n_pairs : 2 * n_pairs])


def _groups(
    cohort: np.ndarray, rng: np.random.Generator, sd_ratio: float = 1.0, n_few: int = FEW
) -> NullStudy:
    is_few = rng.permutation(len(cohort)) < n_few
    return _with_intercept(cohort * np.where(is_few, sd_ratio, 1)[:, None], is_few)


def _unequal(cohort: np.ndarray, rng: np.random.Generator) -> NullStudy:
    return _groups(cohort, rng, _SD_RATIO)


def _nearly_even(cohort: np.ndarray, rng: np.random.Generator) -> NullStudy:
    return _groups(cohort, rng, n_few=round(len(cohort) * _NEARLY_HALF))


def _skewed_errors(cohort: np.ndarray, rng: np.random.Generator) -> NullStudy:
    skewed = np.exp(cohort / cohort.std(axis=0))
    return _groups(skewed - skewed.mean(axis=0), rng)


def _covariate(cohort: np.ndarray, rng: np.random.Generator) -> NullStudy:
    return _with_intercept(cohort, rng.standard_normal(len(cohort)))


def _skewed(cohort: np.ndarray, rng: np.random.Generator) -> NullStudy:
    return _with_intercept(cohort, rng.lognormal(size=len(cohort)))


def _nuisance(cohort: np.ndarray, rng: np.random.Generator) -> NullStudy:
    n = len(cohort)
    return _with_intercept(cohort, rng.lognormal(size=n), *rng.standard_normal((2, n)))


def _growing(cohort: np.ndarray, rng: np.random.Generator) -> NullStudy:
    z = rng.standard_normal(len(cohort))
    return _with_intercept(cohort * np.exp(_SD_GROWTH * z)[:, None], z)


def _subset_up(cohort: np.ndarray, rng: np.random.Generator) -> NullStudy:
    subset = rng.permutation(cohort)[:FEW]
    # The mean of n drawn from N without replacement varies too little, by sqrt(1 - n / N).
    shortfall = np.sqrt(1 - FEW / len(cohort))
    return _with_intercept(subset + subset.mean(axis=0) * (1 / shortfall - 1))


def _subset_down(cohort: np.ndarray, rng: np.random.Generator) -> NullStudy:
    return _subset_up(-cohort, rng)


def _gaussian(cohort: np.ndarray, rng: np.random.Generator) -> NullStudy:
    """Random mixtures of the subjects are Gaussian, with the cohort's own covariance."""
    n = len(cohort)
    return _groups(rng.standard_normal((n, n)) @ cohort / np.sqrt(n - 1), rng)


def _signed(cohort: np.ndarray, rng: np.random.Generator, n: int) -> NullStudy:
    return _with_intercept(rng.permutation(cohort)[:n] * rng.choice([-1, 1], (n, 1)))


def mixed(cohort: np.ndarray, together: np.ndarray, shared: float) -> np.ndarray:
    """Mix the subjects of each set, so that its rows share this much of their variance."""
    correlation = np.where(together[:, None] == together, shared, 0)
    np.fill_diagonal(correlation, 1)
    return sqrtm(correlation).real @ cohort[: len(together)]


def _families(cohort: np.ndarray, rng: np.random.Generator) -> NullStudy:
    n = len(cohort)
    family = np.arange(n).repeat(rng.integers(1, 4, n))[:n]
    values = mixed(rng.permutation(cohort), family, _SHARED_BY_RELATIVES)
    return replace(_with_intercept(values, rng.standard_normal(n)[family]), together=family)


def _visits(cohort: np.ndarray, rng: np.random.Generator) -> NullStudy:
    n_missed = 2
    n_people = (len(cohort) + n_missed) // _N_VISITS
    missed = _N_VISITS * np.arange(n_missed) + rng.integers(_N_VISITS, size=n_missed)
    person, visit = np.divmod(np.delete(np.arange(n_people * _N_VISITS), missed), _N_VISITS)
    values = mixed(rng.permutation(cohort), person, _SHARED_BY_VISITS)
    later_visits = [visit == number for number in range(1, _N_VISITS)]
    study = _with_intercept(values, rng.standard_normal(n_people)[person], *later_visits)
    return replace(study, together=person, are_visits=True)


def _rescans(cohort: np.ndarray, rng: np.random.Generator) -> NullStudy:
    n = len(cohort)
    n_twice = n // 4
    person = np.sort(np.append(np.arange(n - n_twice), np.arange(n_twice)))
    values = mixed(_signed(cohort, rng, n).values, person, _SHARED_BY_RESCANS)
    return replace(_with_intercept(values), together=person, are_visits=True)


#: A kind's place seeds its studies, so a new one goes last.
KINDS = {
    "pairs": Kind("one sample: differences of random pairs", _pairs),
    "groups": Kind(f"{FEW} random subjects against the rest", _groups),
    "unequal": Kind(f"the same, the {FEW} with {_SD_RATIO} times the SD", _unequal),
    "covariate": Kind("a normal covariate", _covariate),
    "skewed": Kind("a log-normal covariate", _skewed),
    "nuisance": Kind("the same, with two nuisance covariates", _nuisance),
    "growing": Kind(f"SD grows as exp({_SD_GROWTH} z) with the covariate z", _growing),
    "gaussian": Kind(f"Gaussian subjects: {FEW} against the rest", _gaussian),
    "subset-up": Kind(f"one sample: {FEW} of the centred cohort, upward", _subset_up),
    "subset-down": Kind("the same, downward", _subset_down),
    "families": Kind("families of 1 to 3: a covariate that they share", _families),
    "visits": Kind(f"{_N_VISITS} visits each, two missed: a covariate of the person", _visits),
    **{
        f"signed-{n}": Kind(f"one sample: {n} subjects with random signs", partial(_signed, n=n), n)
        for n in (12, 24)
    },
    **{
        f"group-{n}": Kind(f"{n} against the rest", partial(_groups, n_few=n)) for n in (1, 2, 3, 5)
    },
    "even": Kind("13 of every 30 against the rest", _nearly_even),
    "lognormal": Kind(f"{FEW} against the rest, with log-normal errors", _skewed_errors),
    "rescans": Kind("one sample with random signs: a third of the people twice", _rescans),
    "group-6": Kind("6 against the rest", partial(_groups, n_few=6)),
}
