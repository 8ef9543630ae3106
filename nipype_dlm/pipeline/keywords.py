"""The options as keywords of the public functions: their types, their help and their spelling."""

import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from functools import wraps
from typing import ParamSpec, TypedDict, TypeVar

from ..errors import InputError
from ..inputs.types import AtlasLabels, CovarianceSource, ImagesSource, MeshSource
from ..options import (
    DEFAULTS,
    ONLY_FOR_IMAGES,
    RULES,
    Boundary,
    Connectivity,
    Method,
    no_check_with_subjects,
)
from ..utils.files import PathLike

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
# What nilearn calls our arguments. By spelling alone, some would suggest another one.
_NILEARN_NAMES = {
    "second_level_contrast": "contrast",
    "contrast_def": "contrast",
    "second_level_input": "images",
    "design_matrix": "design",
    "mask_img": "mask",
    "smoothing_fwhm": "smooth",
    "two_sided_test": "two_sided",
    "n_perm": "flips",
    "n_jobs": "n_procs",
    "random_state": "seed",
    "stat_threshold": "height_threshold",
}
_NILEARN_THRESHOLDS = (
    "nilearn's threshold is cluster_threshold here if it forms clusters, as in "
    "non_parametric_inference, or height_threshold if it picks peaks. Its cluster_threshold, a "
    "number of voxels, is extent."
)


class OptionKeywords(TypedDict, total=False):
    """Every option, for the overloads that tell one contrast's result from several."""

    method: Method
    flips: int
    flip_jobs: int
    smooth_variance: float | None
    accept: str | Sequence[str]
    no_assumption_check: bool
    no_effect_correction: bool
    boundary: Boundary
    connectivity: Connectivity
    two_sided: bool
    height_threshold: float | None
    alpha: float
    min_distance: float
    null_value: float | None
    covariance: CovarianceSource
    kappa: float
    compare: bool
    cluster_threshold: float | None
    extent: int
    atlas: ImagesSource | None
    atlas_labels: AtlasLabels | None
    mesh: MeshSource | None
    smooth: float | None
    resample: bool
    seed: int
    rtol: float
    save_residuals: bool
    no_report: bool
    report_ids: bool
    n_procs: int | None


class GroupKeywords(OptionKeywords, total=False):
    """Those, and the keywords that describe the subjects' images and their table."""

    formula: str | None
    allow_extra_rows: bool
    drop_incomplete: bool
    subject: str | None
    blocks: str | None
    task: str | None
    space: str | None
    input_contrast: str | None
    select: Mapping[str, str] | None
    data_root: PathLike | None


def takes_options(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Explain the options where the docstring says ``{options}``, and refuse misspelt ones."""
    known = list(inspect.signature(function).parameters)

    @wraps(function)
    def checked(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        for name in [name for name in keywords if name not in known]:
            if name not in ONLY_FOR_IMAGES:
                raise _unknown(name, known)
            if keywords.pop(name):
                raise InputError(f"{name} cannot be applied to a fitted map. Leave it out.")
        return function(*positional, **keywords)

    described = "\n".join(_described(name) for name in known if name in RULES)
    checked.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", described)
    return checked


def _unknown(name: str, known: list[str]) -> InputError:
    if name == "check_calibration":
        return no_check_with_subjects()
    if name == "threshold":
        return InputError(f"There is no option {name!r}. {_NILEARN_THRESHOLDS}")
    meant = _NILEARN_NAMES.get(name)
    near = [meant] if meant in known else get_close_matches(name, known, 1)
    options = ", ".join(option for option in known if option in RULES)
    hint = f"Did you mean {near[0]}?" if near else f"The options are {options}."
    return InputError(f"There is no option {name!r}. {hint}")


def _described(name: str) -> str:
    rule = RULES[name]
    text = f"{rule.help[0].upper()}{rule.help_with_range[1:]}."
    if rule.choices:
        text += f" One of {', '.join(map(repr, rule.choices))}."
    if DEFAULTS[name] is not None and rule.kind not in (bool, tuple):
        text += f" By default, {DEFAULTS[name]!r}."
    return f"{name}\n{textwrap.fill(text, 92, initial_indent='    ', subsequent_indent='    ')}"
