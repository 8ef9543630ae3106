"""Designs and contrasts in the forms that Nipype's interfaces to FSL and SPM take."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ...design.contrasts import NamedWeights, TypedContrast
from ...design.regressors import Regressors
from ...errors import InputError, listing

# SPM's codes iCC and iCFI, as in spm_cfg_factorial_design.m; Nipype hands them on as they are.
# The others need factors or values that the covariates do not give.
_ON_OVERALL_MEAN = 1
_NOT_CENTRED = 5
_NO_INTERACTION = 1
_HONOURED = {"centering": (_ON_OVERALL_MEAN, _NOT_CENTRED), "interaction": (_NO_INTERACTION,)}


def read_regressors(design: Mapping[str, object] | Sequence[object]) -> Regressors:
    """Read FSL's dict of regressors, or one or a list of SPM's dicts of a covariate each."""
    if not isinstance(design, Mapping):
        return _from_covariates(design)
    if "vector" in design and isinstance(design.get("name"), str):
        return _from_covariates([design])
    matrix = _matrix([(str(name), values) for name, values in design.items()])
    # MultipleRegressDesign sorts them, so its design.con is in that order too.
    in_order = matrix.sort_index(axis=1)
    return Regressors(in_order, is_order_sure=in_order.columns.equals(matrix.columns))


def _from_covariates(covariates: Sequence[object]) -> Regressors:
    """Make the design of SPM's one-sample test or multiple regression: "mean", then these."""
    columns = []
    centred = []
    for covariate in covariates:
        if not isinstance(covariate, Mapping) or not {"name", "vector"} <= set(covariate):
            raise InputError(
                "A list as the design must hold SPM's covariates: dicts with a name and a vector. "
                "Give a matrix as a NumPy array, and a table as a DataFrame."
            )
        name = str(covariate["name"])
        for key, value in covariate.items():
            if key not in ("name", "vector") and value not in _HONOURED.get(key, ()):
                raise InputError(
                    f"The covariate {name} has {key}={value!r}, which is not honoured: centering "
                    "may be 1 (on the overall mean) or 5 (none), and interaction 1 (none). For "
                    "anything else, give a table and a formula."
                )
        columns.append((name, covariate["vector"]))
        if covariate.get("centering", _ON_OVERALL_MEAN) == _ON_OVERALL_MEAN:
            centred.append(name)
    matrix = _matrix(columns)
    # Someone who lacks a value is not analysed, and so has no part in the mean.
    matrix[centred] -= matrix.dropna()[centred].mean()
    matrix.insert(0, "mean", 1.0, allow_duplicates=True)
    return Regressors(matrix)


def _matrix(columns: list[tuple[str, object]]) -> pd.DataFrame:
    vectors = {name: _numbers(values, f"The regressor {name}") for name, values in columns}
    if len(vectors) < len(columns) or len(set(map(len, vectors.values()))) != 1:
        lengths = listing(f"{name} has {len(values)}" for name, values in vectors.items())
        raise InputError(
            "The design needs regressors of different names, each with a value for every image. "
            f"Of values, {lengths or 'it has none'}."
        )
    return pd.DataFrame(vectors)


def _numbers(values: object, what: str) -> np.ndarray:
    try:
        numbers = np.asarray(values, float)
    except (TypeError, ValueError):
        numbers = np.empty(())
    if numbers.ndim != 1:
        raise InputError(f"{what} must be a list of numbers.")
    return numbers


def read_contrast(contrast: Sequence[object], label: str) -> TypedContrast:
    """Read (name, "T", conditions, weights) or (name, "F", T contrasts)."""
    match contrast:
        case [str(name), "F", [_, *_] as parts]:
            return TypedContrast(NamedWeights("F", list(map(_t_weights, parts))), label or name)
    return TypedContrast(NamedWeights("t", [_t_weights(contrast)]), label or str(contrast[0]))


def _t_weights(contrast: object) -> dict[str, float]:
    match contrast:
        case [name, "T", [*conditions], weights]:
            numbers = _numbers(weights, f"The weights of the contrast {name!r}")
            if not len(numbers) == len(conditions) == len(set(map(str, conditions))):
                raise InputError(
                    f"The contrast {name!r} has {len(numbers)} weights for the conditions "
                    f"{listing(conditions)}. Name each condition once, and give it one weight."
                )
            return dict(zip(map(str, conditions), numbers.tolist(), strict=True))
        case [name, "T", _, _, _]:
            raise InputError(
                f"The contrast {name!r} has a fifth element, for the sessions of a first-level "
                "model. A group model has none: leave it out."
            )
    raise InputError(
        f"{contrast!r} is not one of Nipype's contrasts. Write (name, 'T', [conditions], "
        "[weights]) or (name, 'F', [such T contrasts])."
    )
