"""The one list of options. The flags, the traits and the docstrings are all made from it."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import TYPE_CHECKING, Literal, Self, TypeVar, cast, get_args

from .doubts import checked_names
from .errors import InputError
from .summary import OptionValue
from .utils.atlas_names import NAMED_ATLASES, named_atlas
from .utils.filenames import Format, format_of

if TYPE_CHECKING:  # These would make --help wait for NumPy.
    from .inputs.types import AtlasLabels, CovarianceSource, ImagesSource, MeshSource

Value = TypeVar("Value")
Method = Literal["mcdlm", "mcdlm-z", "adlm", "rft", "lookup", "flips"]
Boundary = Literal["exact", "interior", "exclude"]
Connectivity = Literal[6, 18, 26]

#: The methods that are a law of peak heights.
LAWS = tuple(method for method in get_args(Method) if method != "flips")
#: The methods that have one law for all peaks, whatever their neighbours.
INTERIOR_ONLY = ("rft", "lookup")
ESTIMATORS = ("stationary", "isotropic", "local")
MOST_CONTRASTS = 1000
ONLY_FOR_IMAGES = ("smooth", "resample", "null_value", "smooth_variance", "report_ids")


@dataclass(frozen=True)
class Range:
    """The numbers that an option takes, in words and as a test."""

    words: str
    holds: Callable[[float], bool]


def _from_to(low: float, high: float) -> Range:
    words = " to ".join(f"{end:,}" if isinstance(end, int) else f"{end:g}" for end in (low, high))
    return Range(f"from {words}", lambda value: low <= value <= high)


_MOST_HEIGHT = 10**6
#: In mm. A wider kernel would span the brain.
MOST_FWHM = 100
_FWHM = _from_to(0, MOST_FWHM)
_FRACTION = Range("between 0 and 1", lambda value: 0 < value < 1)
_FLIPS = Range("from 10 to 1,000,000, or 0", lambda value: 10 <= value <= 10**6 or value == 0)
_P_OR_HEIGHT = Range(
    "below 0.5 (a p-value, down to 1e-30) or from 1 to 1,000,000 (a height; a cluster's least size "
    "is extent)",
    lambda value: 1e-30 <= value < 0.5 or 1 <= value <= _MOST_HEIGHT,
)


@dataclass(frozen=True)
class Rule:
    """What an option means, and which values it takes. The kind ``object`` is a file or object."""

    help: str
    kind: type
    metavar: str | None = None
    within: Range | None = None
    choices: tuple[str | int, ...] = ()

    @property
    def is_repeated(self) -> bool:
        """Whether its flag may be given several times."""
        return self.kind in (object, tuple)

    @property
    def help_with_range(self) -> str:
        return f"{self.help}; {self.within.words}" if self.within else self.help


def _option(default: Value, rule: Rule) -> Value:
    return cast(Value, field(default=default, metadata={"rule": rule}))


@dataclass(frozen=True)
class Options:
    """Checked options."""

    method: Method = _option(
        "mcdlm",
        Rule(
            "how peaks get their p-values; all but mcdlm are there for comparison",
            str,
            choices=get_args(Method),
        ),
    )
    flips: int = _option(
        5000,
        Rule(
            "the null maps to make from the subjects' images; 0 leaves MCDLM uncalibrated, as in "
            "Lin et al.",
            int,
            "N",
            _FLIPS,
        ),
    )
    flip_jobs: int = _option(
        1,
        Rule("on a cluster, share the null maps among this many jobs", int, "N", _from_to(1, 1000)),
    )
    smooth_variance: float | None = _option(
        None,
        Rule(
            "for up to about 20 subjects: test a pseudo-t, whose variance is smoothed by this FWHM "
            "in mm",
            float,
            "MM",
            _FWHM,
        ),
    )
    accept: str | Sequence[str] = _option(
        (),
        Rule(
            "go on in spite of the doubt that a refusal names, or of all; may be repeated",
            tuple,
            "NAME",
        ),
    )
    no_assumption_check: bool = _option(
        False,
        Rule("do not look for images that are alike, nor join them in blocks", bool),
    )
    no_effect_correction: bool = _option(
        False, Rule("add no corrected or standardised effects to the table", bool)
    )
    boundary: Boundary = _option(
        "exact",
        Rule(
            "peaks on the mask's edge are judged by their own neighbours (exact), as if they had "
            "all of them (interior), or are left out (exclude)",
            str,
            choices=get_args(Boundary),
        ),
    )
    connectivity: Connectivity = _option(
        26, Rule("the neighbours that a peak must top", int, choices=get_args(Connectivity))
    )
    two_sided: bool = _option(
        False, Rule("test both directions: the minima of t and z maps too", bool)
    )
    height_threshold: float | None = _option(
        None,
        Rule(
            "test only peaks above this height (z, if the map holds z)",
            float,
            "U",
            _from_to(-_MOST_HEIGHT, _MOST_HEIGHT),
        ),
    )
    alpha: float = _option(
        0.05, Rule("the significance level, for FDR and FWE alike", float, "A", _FRACTION)
    )
    min_distance: float = _option(
        20.0,
        Rule(
            "in mm: a peak this near to a higher main peak is listed under it",
            float,
            "MM",
            _from_to(0, 1000),
        ),
    )
    null_value: float | None = _option(
        None,
        Rule(
            "test the mean against this, such as chance accuracy, not 0",
            float,
            "C",
            _from_to(-1e30, 1e30),
        ),
    )
    covariance: "CovarianceSource" = _option(
        "stationary",
        Rule(
            f"how to estimate the noise covariance ({', '.join(ESTIMATORS)}), or a saved one",
            object,
            "KIND|FILE",
        ),
    )
    kappa: float = _option(
        1.0, Rule("the shape parameter of the method rft", float, "K", _from_to(0, 2))
    )
    compare: bool = _option(False, Rule("add the other methods' p-values as columns", bool))
    cluster_threshold: float | None = _option(
        None,
        Rule(
            "add a table of clusters, formed at this voxel p-value or height",
            float,
            "P|U",
            _P_OR_HEIGHT,
        ),
    )
    extent: int = _option(
        0,
        Rule(
            "list only clusters of this many voxels or vertices, or more",
            int,
            "K",
            _from_to(0, 10**9),
        ),
    )
    check_calibration: int | None = _option(
        None,
        Rule(
            "check a fitted map's p-values on this many null maps made from its residuals",
            int,
            "N",
            _from_to(10, 10_000),
        ),
    )
    atlas: "ImagesSource | None" = _option(
        None,
        Rule(
            "name each peak's region, from an image of labels or probabilities, or from one of "
            + ", ".join(atlas.name for atlas in NAMED_ATLASES),
            object,
            "NAME|IMAGE",
        ),
    )
    atlas_labels: "AtlasLabels | None" = _option(
        None, Rule("for an atlas image: the index and name of each region", object, "TABLE")
    )
    mesh: "MeshSource | None" = _option(
        None,
        Rule(
            "for surface data: a GIFTI or FreeSurfer mesh for each hemisphere, or fsaverage5",
            object,
            "FILE",
        ),
    )
    smooth: float | None = _option(
        None, Rule("smooth each image by this FWHM, in mm", float, "MM", _FWHM)
    )
    resample: bool = _option(
        False, Rule("resample images on another grid to the commonest one", bool)
    )
    seed: int = _option(0, Rule("the seed of the random draws", int, "N", _from_to(0, 10**18)))
    rtol: float = _option(
        0.01,
        Rule(
            "how precise each p-value is: its relative standard error",
            float,
            "R",
            _from_to(0.0001, 0.5),
        ),
    )
    save_residuals: bool = _option(False, Rule("keep the model's residuals as a 4D image", bool))
    no_report: bool = _option(False, Rule("write no report.html and no figures", bool))
    report_ids: bool = _option(
        False, Rule("name the subjects in the report; otherwise they are rows of design.tsv", bool)
    )
    n_procs: int | None = _option(
        None, Rule("the cores to use; results do not depend on it", int, "N", _from_to(1, 1024))
    )

    def __post_init__(self) -> None:
        for name, rule in RULES.items():
            value = getattr(self, name)
            if value is not None or DEFAULTS[name] is not None:
                object.__setattr__(self, name, _checked(name, value, rule))
        if not isinstance(self.covariance, str) and not hasattr(self.covariance, "rho"):
            raise InputError(
                f"covariance must be one of {', '.join(ESTIMATORS)}, a saved file or a "
                "NeighborhoodCovariance. For a matrix, give NeighborhoodCovariance.from_matrix(it)."
            )
        for name, needed in _NEEDS.items():
            value = getattr(self, name)
            is_set = value != DEFAULTS[name] if isinstance(value, int) else value is not None
            if name == "atlas" and not _names_a_volume(value):  # It may have its own labels.
                continue
            if is_set and getattr(self, needed) is None:
                raise InputError(f"{name} has no effect without {needed}. Give both, or neither.")
        self._check_null_maps()
        if self.smooth_variance:
            self._check_for_pseudo_t()
        if self.two_sided and self.height_threshold is not None and self.height_threshold < 0:
            raise InputError(
                "With two_sided, height_threshold applies to the statistic's size in both "
                f"directions. Give {-self.height_threshold:g}."
            )

    @property
    def is_calibrated(self) -> bool:
        """Whether the default method has null maps, given the subjects' images."""
        return self.method == "mcdlm" and self.flips > 0

    @property
    def has_null_maps(self) -> bool:
        return self.method == "flips" or self.is_calibrated

    @property
    def theory_flag(self) -> str:
        """The flag by which there are no null maps."""
        return "--flips 0" if self.method == "mcdlm" else f"--method {self.method}"

    def _check_null_maps(self) -> None:
        if self.method == "flips" and not self.flips:
            raise InputError("--method flips needs null maps. Leave out --flips 0, or the method.")
        for name, unused in (("flips", (0, Options.flips)), ("flip_jobs", (1,))):
            if not self.has_null_maps and getattr(self, name) not in unused:
                raise InputError(
                    f"{name} has no effect with {self.theory_flag}, which makes no null maps. "
                    "Leave out one of them."
                )

    def _check_for_pseudo_t(self) -> None:
        asked = {self.theory_flag: not self.has_null_maps, "--compare": self.compare}
        if flag := next(filter(asked.get, asked), None):
            raise InputError(
                f"{flag} rests on the distribution of t or F. With --smooth-variance the statistic "
                f"is a pseudo-t, which has none and is judged by null maps. Leave out {flag}."
            )

    @classmethod
    def among(cls, arguments: Mapping[str, object]) -> "Options":
        """Check those of some arguments that are options."""
        given = {name: value for name, value in arguments.items() if name in RULES}
        return cls(**given)  # type: ignore[arg-type]  # __post_init__ checks each type.

    def changed(self, **values: object) -> Self:
        """Return a copy with some values replaced. They are our own, and are not checked."""
        options = copy(self)
        vars(options).update(values)
        return options

    def limited_to(self, names: Collection[str]) -> "Options":
        """Return a copy on which reading any other option is an error."""
        limited = object.__new__(_LimitedOptions)
        vars(limited).update(vars(self), _readable=frozenset(names))
        return limited

    @classmethod
    def from_dict(cls, recorded: Mapping[str, OptionValue]) -> "Options":
        """Undo :meth:`to_dict`, without checks: a summary has only the word "given" for objects."""
        return cls().changed(**{name: recorded[name] for name in recorded if name in RULES})

    def to_dict(self) -> dict[str, OptionValue]:
        """Return the options that bear on the numbers, for a summary."""
        names = [name for name in RULES if name not in _NOT_RECORDED]
        return {name: _recorded(name, getattr(self, name)) for name in names}


class _LimitedOptions(Options):
    """What a step gets. Its node has traits for the declared options alone."""

    def __getattribute__(self, name: str) -> object:
        if name in RULES and name not in vars(self)["_readable"]:
            raise RuntimeError(f"A step reads the option {name}. Declare that in its `uses`.")
        return super().__getattribute__(name)


RULES: dict[str, Rule] = {option.name: option.metadata["rule"] for option in fields(Options)}
DEFAULTS: dict[str, object] = {option.name: option.default for option in fields(Options)}
_NEEDS = {"extent": "cluster_threshold", "atlas": "atlas_labels", "atlas_labels": "atlas"}
_NOT_RECORDED = (
    "n_procs",
    "flip_jobs",
    "no_report",
    "report_ids",
    "save_residuals",
    "mesh",
    "accept",
)


def no_check_with_subjects() -> InputError:
    """Make the refusal of a check of the calibration where the subjects' images are given."""
    return InputError(
        "--check-calibration is for a fitted map. Given the subjects' images, their own null maps "
        "calibrate the p-values. Leave it out."
    )


def _names_a_volume(source: object) -> bool:
    """Tell from a suffix alone. Whatever else an atlas is gets checked when it is opened."""
    return isinstance(source, str) and format_of(source) in (
        Format.NIFTI,
        Format.ANALYZE,
        Format.AFNI,
    )


def _recorded(name: str, value: object) -> OptionValue:
    if name == "atlas" and (atlas := named_atlas(value)):
        return atlas.name
    if RULES[name].kind is object and isinstance(value, str) and value not in ESTIMATORS:
        return os.path.abspath(value)
    return value if isinstance(value, str | int | float | None) else "given"


def _checked(name: str, value: object, rule: Rule) -> object:
    if rule.kind is tuple:
        return checked_names(() if value is None else value)
    if rule.kind is object:
        return os.path.expanduser(value) if isinstance(value, str | os.PathLike) else value
    is_scalar = getattr(value, "ndim", 0) == 0
    if rule.choices:
        demand = f"one of {', '.join(map(str, rule.choices))}"
        is_valid = is_scalar and value in rule.choices
    elif rule.kind is bool:
        demand = "True or False"
        is_valid = is_scalar and value in (True, False)
    else:
        assert rule.within is not None
        demand = f"a {'whole ' * (rule.kind is int)}number {rule.within.words}"
        is_valid = _is_number(value, rule.kind) and rule.within.holds(cast(float, value))
    if not is_valid:
        raise InputError(f"{name} must be {demand}, not {value!r}.")
    return rule.kind(value)


def _is_number(value: object, kind: type) -> bool:
    # Python counts True as 1, but nobody means smooth=True as 1 mm.
    return not isinstance(value, bool) and isinstance(value, Integral if kind is int else Real)
