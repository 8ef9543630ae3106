"""What the simulations measure. These typed dictionaries are saved as JSON just as they are."""

from collections.abc import Sequence
from typing import TypedDict, TypeVar, cast

#: Adjacent voxels' correlations: a row per component of the noise, and a column per axis.
Correlations = Sequence[Sequence[float]]


class Settings(TypedDict, total=False):
    """The arguments of a simulation, but for its seed."""

    rho: Correlations
    fwhm: float
    df: int | None
    neighborhood: str
    sizes: Sequence[int]
    n_peaks: int
    n_fields: int
    n_subjects: int
    n_studies: int


class Record(TypedDict, total=False):
    """Which simulation was run. ``Case.run`` adds these keys to those that it measured."""

    part: str
    title: str
    settings: Settings


class Estimate(TypedDict):
    """A mean over studies, and its standard error."""

    mean: float
    se: float


class Curve(TypedDict):
    """The share of null peaks below each nominal p-value, and its standard error."""

    share: list[float]
    se: list[float]


class LawCurve(Curve, total=False):
    """With Lin's measures if the covariance is known, or else the SD between studies."""

    ratio: float
    ratio_se: float
    rmse: float
    spread: list[float]


class LawCurves(Record):
    """Peaks of whole fields, judged by each law."""

    n_peaks: int
    laws: dict[str, LawCurve]


class FamilyWiseP(TypedDict):
    p: float
    se: float


class FieldMaxima(Record):
    """Each method's p-value at the height that 5% of the fields' maxima exceed."""

    threshold: float
    n_fields: int
    methods: dict[str, FamilyWiseP]


class NullShares(Record):
    """Peaks of cohorts without an effect, judged by each method."""

    n_peaks: int
    methods: dict[str, Curve]


class FamilyWise(Record, Estimate):
    """The share of cohorts without an effect that have a significant peak."""


class Detection(TypedDict):
    fdr: Estimate
    power: Estimate


class Detections(Record):
    """How well each method finds planted effects."""

    methods: dict[str, Detection]


Kind = TypeVar("Kind", bound=Record)


def records_of(records: Sequence[Record], part: str, kind: type[Kind]) -> list[Kind]:
    """The records of one part. ``kind`` tells the type checker what that part measures."""
    return [cast(Kind, record) for record in records if record["part"] == part]
