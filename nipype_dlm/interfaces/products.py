"""How each product travels between nodes: its traits, and how it is saved and loaded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from .. import pipeline
from ..design.base import Design
from ..domains.domain import Domain
from ..domains.lattice import Lattice
from ..errors import InputError
from ..inference.flips import FlipTally
from ..inference.peak_table import tabulate_peaks
from ..inputs.hemispheres import SurfaceSet
from ..inputs.images import open_volume
from ..inputs.masks import load_mask
from ..inputs.request import GroupRequest, MapRequest
from ..inputs.stat_maps import (
    mask_record,
    open_any_residuals,
    read_residuals,
    read_surface_residuals,
)
from ..inputs.subjects import search_region
from ..inputs.types import Widths
from ..model.stat_map import StatMap
from ..model.statistic import Statistic
from ..model.study import MaskedImages, Residuals
from ..model.tested import TestedModel
from ..noise.site_classes import NoiseModel
from ..noise.smoothness import Smoothness
from ..noise.surface_noise import load_covariance
from ..options import Options
from ..outputs.tsv import load_table, save_table
from ..spelling import Spellings
from ..steps import Products, Scope, Step
from ..summary import Summary, merge
from .working_files import (
    WorkingMap,
    is_stack,
    load_map,
    load_saved_design,
    load_smoothness,
    load_stack,
    load_tally,
    load_tested,
    save_arrays,
    save_design,
    save_map,
    save_stack,
)

#: An interface's inputs, by name, less those that are not set. Their traits have checked them.
Inputs = Mapping[str, Any]

_SAME_PEAKS = ["i", "j", "k", "structure", "vertex", "n_neighbors"]
_COLUMNS_NEEDED = {"fdr": ["stat", "p_peak"], "regions": ["x_mm", "y_mm", "z_mm"]}


@dataclass(frozen=True)
class Port:
    """``one`` holds one contrast's product, or the study's; ``each`` lists every contrast's."""

    one: str
    each: str | None = None
    #: The input's name, if it is not that of the output.
    received_as: str | None = None


PORTS = {
    "design": Port("design_file"),
    "data": Port("data_file", received_as="in_files"),
    "domain": Port("mask_file"),
    "stat_map": Port("stat_file", "stat_files"),
    "effect": Port("effect_file", "effect_files"),
    "residuals": Port("residuals", "contrast_residuals"),
    "tested": Port("model_file", "model_files"),
    "flip_tally": Port("tally_files", "contrast_tally_files"),
    "noise": Port("covariance_file", "covariance_files"),
    "smoothness": Port("smoothness_file", "smoothness_files"),
    "z_map": Port("z_file", "z_files"),
    "peaks": Port("peaks_file", "peaks_files"),
    "clusters": Port("clusters_file", "clusters_files"),
    "summary": Port("facts", "contrast_facts"),
}


def load_states(step: Step, inputs: Inputs, options: Options, owner: str) -> list[Products]:
    """One state, or one for each contrast if the inputs list them. ``owner`` is for messages."""
    lists = {
        port.one: inputs[port.each] for port in PORTS.values() if port.each and port.each in inputs
    }
    sizes = {len(values) for values in lists.values()}
    if len(sizes) > 1:
        raise InputError(f"{owner} needs as many of each input as there are maps.")
    loaded: dict[str, Products] = {}
    states = []
    for index in range(max(sizes, default=1)):
        own = {name: values[index] for name, values in lists.items()}
        facts = merge(inputs.get("facts", {}), own.pop("facts", {}))
        # Contrasts that name the same files get the same objects, and so share the step's work.
        key = repr(own) if step.scope is Scope.MODEL else str(index)
        if key not in loaded:
            loader = _Loader(step, {**inputs, **own, "facts": facts}, options, owner)
            needed = {name: getattr(loader, name) for name in step.needs if name != "summary"}
            loaded[key] = Products(**needed, summary=loader.found)
        states.append(replace(loaded[key], summary=merge(facts, loaded[key].summary, facts)))
    return states


class _Loader:
    """Has a property for each product. What is not among the inputs is None."""

    def __init__(self, step: Step, inputs: Inputs, options: Options, owner: str) -> None:
        self._step = step
        self._inputs = inputs
        self._options = options
        self._owner = owner
        #: What came to light in reading inputs that no earlier step has described.
        self.found: Summary = {}

    @property
    def group(self) -> GroupRequest:
        get = self._inputs.get
        return GroupRequest(
            images=self._inputs["in_files"],
            mask=get("mask", get("mask_file")),
            design=get("design"),
            contrast=get("contrast"),
            formula=get("formula"),
            allow_extra_rows=get("allow_extra_rows", False),
            drop_incomplete=get("drop_incomplete", False),
            select=get("select", {}),
            resample=self._options.resample,
            has_mesh="mesh" in self._inputs,
            data_root=get("data_root"),
        )

    @property
    def fitted_map(self) -> MapRequest:
        get = self._inputs.get
        return MapRequest(
            self._inputs["stat_file"],
            get("df"),
            get("stat"),
            get("residuals"),
            get("mask"),
            "mesh" in self._inputs,
        )

    @property
    def fwhm(self) -> Widths | None:
        return self._inputs.get("fwhm")

    @property
    def spellings(self) -> Spellings:
        return self._inputs.get("spellings", {})

    @cached_property
    def design(self) -> Design | None:
        path = self._inputs.get("design_file")
        return load_saved_design(path) if path else None

    @property
    def data(self) -> MaskedImages | None:
        if "in_files" not in self._inputs:
            return None
        first = self._inputs["in_files"][0]
        if is_stack(first):
            return load_stack(first)
        start = Products(group=self.group, design=self.design)
        (read,) = pipeline.mask.run([start], self._options)
        self.found = read.summary
        return read.data

    @cached_property
    def domain(self) -> Domain:
        if "stat_file" in self._inputs:
            return self.stat_map.domain
        if self.residuals is not None:
            return self.residuals.domain
        if "mask_file" not in self._inputs:
            raise InputError(f"{self._owner} needs residuals or, failing that, a mask_file.")
        if working := load_map(self._inputs["mask_file"]):
            return working.domain
        file, values = open_volume(self._inputs["mask_file"], "the mask")
        return Lattice(values > 0, file.grid.affine, file.grid.code)

    @cached_property
    def stat_map(self) -> StatMap:
        get = self._inputs.get
        path = self._inputs["stat_file"]
        working = load_map(path)
        if working and working.df is not None and self._is_as_saved(working):
            self.found = working.described
            statistic = Statistic(tuple(working.df))
            return StatMap(working.rows[0], statistic, working.domain, working.given_as_z)
        request = MapRequest(path, get("df"), get("stat"), mask=get("mask_file"))
        (read,) = pipeline.load_map.run([Products(fitted_map=request)], self._options)
        self.found = read.summary
        assert read.stat_map is not None
        return read.stat_map

    def _is_as_saved(self, working: WorkingMap) -> bool:
        if not isinstance(working.domain, Lattice):
            return True
        mask = load_map(self._inputs.get("mask_file"))
        has_own_mask = (
            mask.domain.has_same_sites(working.domain) if mask else "mask_file" not in self._inputs
        )
        return has_own_mask and "df" not in self._inputs and "stat" not in self._inputs

    def _values(self, path: str) -> np.ndarray:
        working = load_map(path)
        return working.rows if working else np.atleast_2d(self.domain.values_of(nib.load(path)))

    @property
    def z_map(self) -> StatMap | None:
        if "z_file" not in self._inputs:
            return None
        return StatMap(self._values(self._inputs["z_file"])[0], Statistic(), self.domain)

    @property
    def effect(self) -> np.ndarray | None:
        path = self._inputs.get("effect_file")
        return self._values(path) if path else None

    @cached_property
    def residuals(self) -> Residuals | None:
        given = self._inputs.get("residuals")
        is_wanted = self._step.scope is not Scope.GATHER or self._options.save_residuals
        if given is None or not is_wanted:
            return None
        sources = given if isinstance(given, list) else [given]
        # Beside a map, df is the statistic's; otherwise it is the residuals' own.
        df = None if "stat_file" in self._inputs else self._inputs.get("df")
        if is_stack(sources[0]):
            residuals = load_stack(sources[0])
            return replace(residuals, df=df or residuals.df)
        images = open_any_residuals(sources)
        if isinstance(images, SurfaceSet):
            whole, wanted, _ = search_region(images, self._inputs.get("mask_file"), self._options)
            return read_surface_residuals(images, whole.restrict(wanted), df)
        inside = load_mask(self._inputs.get("mask_file"), images.grid).inside
        return read_residuals(images, inside, df, self._options.n_procs or 1)

    @property
    def noise(self) -> NoiseModel | None:
        path = self._inputs.get("covariance_file")
        return NoiseModel(load_covariance(path), self.domain) if path else None

    @property
    def tested(self) -> TestedModel | None:
        path = self._inputs.get("model_file")
        return load_tested(path) if path else None

    @property
    def batch(self) -> int | None:
        return self._inputs.get("batch")

    @property
    def flip_tally(self) -> FlipTally | None:
        paths = self._inputs.get("tally_files")
        return load_tally(paths) if paths else None

    @property
    def smoothness(self) -> Smoothness:
        return load_smoothness(self._inputs["smoothness_file"], self.domain)

    @property
    def clusters(self) -> pd.DataFrame | None:
        path = self._inputs.get("clusters_file")
        return load_table(path) if path else None

    @property
    def peaks(self) -> pd.DataFrame:
        path = self._inputs["peaks_file"]
        if self._step.scope is Scope.GATHER or "stat_file" not in self._inputs:
            return load_table(path, _COLUMNS_NEEDED.get(self._step.name, []))
        # The table must come from a search with these settings, or the law would be wrong.
        expected, _ = tabulate_peaks(self.stat_map, self.stat_map.on_own_scale(self._options))
        same = [column for column in _SAME_PEAKS if column in expected]
        table = load_table(path, [*same, "stat"])
        if table[same].to_csv(index=False) != expected[same].to_csv(index=False):
            raise InputError(
                f"{path} does not list the peaks of {self._inputs['stat_file']}. "
                f"Give {self._owner} the same mask_file, connectivity, boundary, "
                "two_sided and height_threshold as FindPeaks."
            )
        return table.assign(stat=expected["stat"])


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
