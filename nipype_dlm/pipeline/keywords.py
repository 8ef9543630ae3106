"""The options as keywords of the public functions: their signature, help and spelling."""

import inspect
import textwrap
from collections.abc import Callable
from difflib import get_close_matches
from functools import wraps
from typing import ForwardRef, ParamSpec, TypeVar, get_args

from ..errors import InputError
from ..options import OPTIONS, MapOptions, Option, options_of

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


def takes_options(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Spell out a function's ``**options: Unpack[...]``, and refuse any other keyword.

    Each option joins its signature, and its docstring where that says ``{options}``.
    """
    signature = inspect.signature(function)
    *parameters, rest = signature.parameters.values()
    (declared,) = get_args(rest.annotation)
    options = options_of(declared)
    parameters += [_parameter(name, option) for name, option in options.items()]
    known = [parameter.name for parameter in parameters]

    @wraps(function)
    def checked(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        for name in keywords:
            if name not in known:
                raise InputError(_why_unknown(name, known))
        return function(*positional, **keywords)

    described = "\n".join(_described(name, option) for name, option in options.items())
    checked.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", described)
    vars(checked)["__signature__"] = signature.replace(parameters=parameters)
    return checked


def _parameter(name: str, option: Option) -> inspect.Parameter:
    kind = option.annotation
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=option.default,
        annotation=kind.__forward_arg__ if isinstance(kind, ForwardRef) else kind,
    )


def _described(name: str, option: Option) -> str:
    text = f"{option.help[0].upper()}{option.help_with_range[1:]}."
    if option.choices:
        text += f" One of {', '.join(map(repr, option.choices))}."
    if option.shows_default:
        text += f" By default, {option.default!r}."
    return f"{name}\n{textwrap.fill(text, 92, initial_indent='    ', subsequent_indent='    ')}"


def _why_unknown(name: str, known: list[str]) -> str:
    if name in options_of(MapOptions):
        return (
            f"{name} is for a fitted map. Given the subjects' images, their own null maps "
            "calibrate the p-values. Leave it out."
        )
    if name in OPTIONS:
        return (
            f"{name} cannot be applied to a fitted map or model. Leave it out, or give the "
            "subjects' images to peak_inference."
        )
    if name == "threshold":
        return f"There is no option {name!r}. {_NILEARN_THRESHOLDS}"
    meant = _NILEARN_NAMES.get(name)
    near = [meant] if meant in known else get_close_matches(name, known, 1)
    options = ", ".join(option for option in known if option in OPTIONS)
    hint = f"Did you mean {near[0]}?" if near else f"The options are {options}."
    return f"There is no option {name!r}. {hint}"
