"""From a user's arguments to the start of an analysis, for the command, the API and workflows."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..inputs.request import DesignRequest, ImagesRequest, MapRequest
from ..inputs.software.bids import selection
from ..options import Options
from .early_checks import refuse_flips
from .step import Products

#: By name. Whoever uses one checks its type.
Arguments = Mapping[str, Any]


class Start(NamedTuple):
    """What the first step is given."""

    products: Products
    options: Options


def start_group(arguments: Arguments) -> Start:
    """Start an analysis of the subjects' images."""
    given = without_generators(arguments)
    get = given.get
    options = Options.among(given)
    given["select"] = selection(get("task"), get("space"), get("input_contrast"), get("select"))
    products = Products(
        images_request=ImagesRequest.among(given),
        design_request=DesignRequest.among(given),
        calibrated=options.is_calibrated,
        mask=get("mask"),
        out_dir=get("out_dir"),
        summary={"options": options.to_dict()},
    )
    return Start(products, options)


def start_map(arguments: Arguments) -> Start:
    """Start an analysis of a map that was fitted elsewhere."""
    given = without_generators(arguments)
    get = given.get
    refuse_flips(get("method"))
    options = Options.among(given | {"flips": 0})
    given["stat"] = _statistic_letter(get("stat"))
    products = Products(
        map_request=MapRequest.among(given),
        mask=get("mask"),
        fwhm=_widths(get("fwhm")),
        out_dir=get("out_dir"),
        summary={"options": options.to_dict()},
    )
    return Start(products, options)


def start_one_map(arguments: Arguments) -> Start:
    """Start the same, and refuse a list of maps, which only a workflow takes."""
    start = start_map(arguments)
    assert start.products.map_request is not None
    _ = start.products.map_request.opened  # This opens one map, and refuses more.
    return start


def without_generators(arguments: Arguments) -> dict[str, Any]:
    """Turn generators into lists, since both the check and a step read each argument."""
    return {
        name: list(value) if isinstance(value, Iterator) else value
        for name, value in arguments.items()
    }


def as_several(value: object) -> list[str]:
    """Make a list of no name or path, of one, or of several."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [] if value is None else [str(value)]
    if not (several := list(map(str, value))):
        raise InputError("A list of folders, nodes, contrasts or participants is empty. Fill it.")
    return several


def _statistic_letter(stat: object) -> str | None:
    letters = {"t": "t", "f": "F", "z": "z", "sig": "sig"}
    if stat is not None and str(stat).lower() not in letters:
        raise InputError(f"stat must be t, F, z or sig, not {stat!r}.")
    return letters.get(str(stat).lower())


def _widths(fwhm: object) -> list[float] | None:
    try:
        return None if fwhm is None else np.ravel(np.asarray(fwhm, float)).tolist()
    except (TypeError, ValueError):
        raise InputError(
            f"fwhm must be one number, or one per axis, in mm, not {fwhm!r}."
        ) from None
