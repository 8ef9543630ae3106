"""From the products that a step gave to an interface's outputs."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..design.specification import Design
from ..inference.flip_tally import FlipTally
from ..io.fitted_maps import mask_record
from ..io.tsv import save_table
from ..model.stat_map import StatMap
from ..model.study import MaskedImages
from ..model.tested import TestedModel
from ..noise.site_classes import NoiseModel
from ..noise.smoothness import Smoothness
from ..steps import Products, Step
from ..summary import Summary
from .ports import PORTS
from .working_files import (
    WorkingMap,
    save_arrays,
    save_design,
    save_map,
    save_stack,
)


def save_states(step: Step, states: Sequence[Products], folder: Path) -> dict[str, object]:
    """The values of the ports of all that a step gives. A shared product is written once."""
    summaries = [state.summary for state in states]
    outputs: dict[str, object] = {"facts": summaries[0], "contrast_facts": summaries}
    for name in step.gives:
        products = [getattr(state, name) for state in states]
        if name not in PORTS or products[0] is None:
            continue
        files: dict[int, str] = {}
        for product, state in zip(products, states, strict=True):
            if id(product) not in files:
                stem = folder / _stem(name, state, len(files))
                files[id(product)] = str(_save(product, state, stem))
        port = PORTS[name]
        outputs[port.one] = files[id(products[0])]
        if port.each:
            outputs[port.each] = [files[id(product)] for product in products]
    return outputs


def _stem(name: str, state: Products, n_earlier: int) -> str:
    if name in ("stat_map", "effect"):
        contrast = f"contrast-{state.summary['contrast']['label']}"
        return contrast if name == "stat_map" else f"{contrast}_stat-effect_statmap"
    word = {"domain": "mask", "noise": "covariance", "z_map": "gaussianized"}.get(name, name)
    return f"{word}{n_earlier + 1}" if n_earlier else word


def _save(product: object, state: Products, stem: Path) -> Path:
    match product:
        case Design():
            return save_design(product, stem)
        case MaskedImages():
            return save_stack(product, stem)
        case StatMap():
            statistic = product.statistic
            working = WorkingMap(
                product.values[None],
                product.domain,
                statistic.df,
                product.given_as_z,
                _described(product, state.summary),
            )
            return save_map(working, stem.with_name(f"{stem.name}_stat-{statistic.kind}_statmap"))
        case NoiseModel():
            return product.covariance.save(stem.with_suffix(".json"))
        case Smoothness() | TestedModel() | FlipTally():
            return save_arrays(product, stem)
        case pd.DataFrame():
            return save_table(product, stem.with_suffix(".tsv"))
    assert state.domain is not None
    # What is left is an array of values at the sites, or the domain, which is saved as a mask.
    values = product if isinstance(product, np.ndarray) else np.ones(state.domain.n_sites, bool)
    return save_map(WorkingMap(np.atleast_2d(values), state.domain), stem)


def _described(stat_map: StatMap, summary: Summary) -> Summary:
    n_voxels = stat_map.domain.n_sites
    as_it_stands = mask_record("auto", stat_map.values, n_voxels, n_voxels)
    described: Summary = {"mask": as_it_stands | summary.get("mask", {})}
    if contrast := summary.get("contrast"):
        described["contrast"] = {"label": contrast["label"], "description": contrast["description"]}
    if stat_map.given_as_z:
        described["given_as_z"] = True
    return described
