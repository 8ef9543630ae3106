"""The options of an analysis. The command, the API and the interfaces all take them from here."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from .errors import InputError


@dataclass(frozen=True)
class Rule:
    """What an option means, and which values it takes."""

    help: str
    kind: type
    choices: tuple[Any, ...] = ()
    metavar: str | None = None
    demand: str = ""
    holds: Callable[[Any], bool] = lambda _: True


def _option(default: Any, help: str, kind: type, **rule: Any) -> Any:
    return field(default=default, metadata={"rule": Rule(help, kind, **rule)})


_FRACTION = {"demand": " between 0 and 1", "holds": lambda value: 0 < value < 1}
_NOT_NEGATIVE = {"demand": " of at least 0", "holds": lambda value: value >= 0}
_POSITIVE = {"demand": " above 0", "holds": lambda value: value > 0}

METHODS = ("mcdlm", "mcdlm-z", "adlm", "rft", "lookup")
#: The methods that have one law for all peaks, whatever their neighbours.
INTERIOR_ONLY = ("rft", "lookup")
ESTIMATORS = ("stationary", "isotropic", "local")
ONLY_FOR_IMAGES = ("smooth", "resample", "null_value")


@dataclass(frozen=True)
class Options:
    """Checked options."""

    method: str = _option(
        "mcdlm",
        "the law of peak heights: mcdlm is exact for t and F, the others Gaussianize first",
        str,
        choices=METHODS,
    )
    boundary: str = _option(
        "exact",
        "peaks on the mask's edge get the law of their own neighbours (exact), that of a voxel "
        "with all its neighbours (interior), or are left out (exclude)",
        str,
        choices=("exact", "interior", "exclude"),
    )
    connectivity: int = _option(26, "the neighbours that a peak must top", int, choices=(6, 18, 26))
    two_sided: bool = _option(False, "test the minima of t and z maps too", bool)
    height_threshold: float | None = _option(
        None, "test only peaks above this height (z, if the map holds z)", float, metavar="U"
    )
    alpha: float = _option(0.05, "the error rate to control", float, metavar="A", **_FRACTION)
    null_value: float | None = _option(
        None, "test the mean against this, such as chance accuracy, not 0", float, metavar="C"
    )
    covariance: Any = _option(
        "stationary",
        f"how to estimate the noise covariance ({', '.join(ESTIMATORS)}), or a saved one",
        object,
        metavar="KIND|FILE",
    )
    kappa: float = _option(
        1.0, "the shape parameter of the rft law", float, metavar="K", **_NOT_NEGATIVE
    )
    compare: bool = _option(False, "add the other methods' p-values as columns", bool)
    cluster_threshold: float | None = _option(
        None,
        "add SPM's table of clusters, formed at this voxel p-value (below 0.5) or height (from 1)",
        float,
        metavar="P|U",
        demand=" below 0.5 (a p-value) or of at least 1 (a height)",
        holds=lambda value: 0 < value < 0.5 or value >= 1,
    )
    extent: int = _option(
        0, "list only clusters of this many voxels or more", int, metavar="K", **_NOT_NEGATIVE
    )
    check_calibration: int | None = _option(
        None,
        "check the p-values on this many null maps made from the residuals",
        int,
        metavar="N",
        demand=" of at least 10",
        holds=lambda value: value >= 10,
    )
    calibration_null: str = _option(
        "auto",
        "how those are made; auto is sign flips for a one-sample design, else rotations",
        str,
        choices=("auto", "flips", "rotations"),
    )
    atlas: Any = _option(
        None, "a label image that names each peak's region", object, metavar="IMAGE"
    )
    atlas_labels: Any = _option(
        None, "the atlas's index and name for each region", object, metavar="TABLE"
    )
    smooth: float | None = _option(
        None, "smooth each image by this FWHM, in mm", float, metavar="MM", **_NOT_NEGATIVE
    )
    resample: bool = _option(False, "resample images on another grid to the commonest one", bool)
    seed: int = _option(0, "the seed of the random draws", int, metavar="N", **_NOT_NEGATIVE)
    rtol: float = _option(
        0.01, "the relative standard error of each p-value", float, metavar="R", **_FRACTION
    )
    save_residuals: bool = _option(False, "keep the model's residuals as a 4D image", bool)
    no_report: bool = _option(False, "write no report.html", bool)
    n_procs: int | None = _option(
        None, "the cores to use; results do not depend on it", int, metavar="N", **_POSITIVE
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
            if is_set and getattr(self, needed) is None:
                raise InputError(f"{name} has no effect without {needed}. Give both, or neither.")
        if self.two_sided and (self.height_threshold or 0) < 0:
            raise InputError(
                "With two_sided, height_threshold applies to the statistic's size in both "
                f"directions. Give {-(self.height_threshold or 0):g}."
            )

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Options":
        """Like the constructor, with a helpful error for an unknown name."""
        for name in keywords.keys() - RULES.keys():
            near = get_close_matches(name, RULES, 1)
            hint = f"Did you mean {near[0]}?" if near else f"The options are {', '.join(RULES)}."
            raise InputError(f"There is no option {name!r}. {hint}")
        return cls(**keywords)

    @property
    def needs_smoothness(self) -> bool:
        return self.compare or self.cluster_threshold is not None

    def check_for_fitted_map(self) -> None:
        """Refuse the options that act on the subjects' images."""
        for name in ONLY_FOR_IMAGES:
            if getattr(self, name):
                raise InputError(f"{name} cannot be applied to a fitted map. Leave it out.")

    def to_dict(self) -> dict[str, Any]:
        """The options that bear on the numbers, for a summary."""
        values = {name: getattr(self, name) for name in RULES if name not in _NOT_RECORDED}
        plain = str | Real | None
        return {name: v if isinstance(v, plain) else "given" for name, v in values.items()}


RULES: dict[str, Rule] = {option.name: option.metadata["rule"] for option in fields(Options)}
DEFAULTS: dict[str, Any] = {option.name: option.default for option in fields(Options)}
_NEEDS = {"extent": "cluster_threshold", "atlas": "atlas_labels", "atlas_labels": "atlas"}
_NOT_RECORDED = ("n_procs", "no_report", "save_residuals")
_KINDS: dict[type, tuple[str, Callable[[Any], bool]]] = {
    bool: ("True or False", lambda value: _is_scalar(value) and value in (True, False)),
    int: ("a whole number", lambda value: _is_number(value) and isinstance(value, Integral)),
    float: ("a number", lambda value: _is_number(value) and math.isfinite(value)),
}


def _is_number(value: object) -> bool:
    """Python counts True as 1, but nobody means smooth=True as 1 mm."""
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_scalar(value: object) -> bool:
    return getattr(value, "ndim", 0) == 0


def _checked(name: str, value: Any, rule: Rule) -> Any:
    if rule.choices:
        if not _is_scalar(value) or value not in rule.choices:
            choices = ", ".join(map(str, rule.choices))
            raise InputError(f"{name} must be one of {choices}, not {value!r}.")
        return rule.kind(value)
    if rule.kind not in _KINDS:
        return os.path.expanduser(value) if isinstance(value, str | os.PathLike) else value
    description, is_kind = _KINDS[rule.kind]
    if not (is_kind(value) and rule.holds(value)):
        raise InputError(f"{name} must be {description}{rule.demand}, not {value!r}.")
    return rule.kind(value)
