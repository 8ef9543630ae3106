"""How each product travels between nodes: its traits, and how it is saved and loaded.

What one of our nodes wrote is loaded as it is. Only a user's own file goes through ``inputs``.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from nipype.interfaces.base import traits

from ..design.base import Design
from ..design.contrasts import file_label
from ..domains.domain import Domain
from ..domains.lattice import Lattice
from ..domains.surface import SurfaceDomain
from ..doubts import Doubt
from ..errors import InputError
from ..inference.across_contrasts import NullMaxima, RunNull
from ..inference.cluster_table import NullClusters
from ..inference.null_tally import Tallies
from ..inference.peak_table import COORDINATES, tabulate_peaks
from ..inputs.designs import load_design
from ..inputs.images import open_volume
from ..inputs.masks import search_region, within_mask
from ..inputs.reading import read_images, read_one_map
from ..inputs.request import DesignRequest, ImagesRequest, MapRequest, Request
from ..inputs.stat_maps import (
    LEAST_SAVED,
    mask_record,
    open_residuals,
    read_residuals_alone,
    residuals_of_test,
)
from ..model.stat_map import StatMap
from ..model.statistic import Statistic
from ..model.study import ContrastModel, MaskedImages, Residuals
from ..noise.noise_model import NoiseModel
from ..noise.smoothness import Smoothness
from ..noise.surface_noise import load_covariance
from ..options import Options
from ..outputs.tsv import load_table, save_table
from ..pipeline.early_checks import refuse_lattice_options
from ..pipeline.step import Products, Scope, Step
from ..summary import ContrastRecord, Summary, merge
from .working_files import (
    WorkingMap,
    is_stack,
    load_map,
    load_record,
    load_stack,
    save_map,
    save_record,
    save_stack,
)

#: An interface's inputs, by name, less those that are not set. Their traits have checked them.
Inputs = Mapping[str, Any]
#: Writes a product, given its contrast's state and the path to use, less a suffix.
Saver = Callable[[Any, Products, Path], object]

_PEAK_IDENTITY = ["i", "j", "k", "structure", "vertex", "n_neighbors"]
_COLUMNS_NEEDED = {
    "fdr": ["stat", "p_peak"],
    "main_peaks": ["peak", *COORDINATES, "stat", "p_peak"],
    "regions": COORDINATES,
}


@dataclass(frozen=True)
class Product:
    """One row of :data:`PRODUCTS`."""

    #: The trait for one contrast's product, or the study's.
    one: str
    desc: str = ""
    #: Gives the product from that trait's value.
    load: Callable[[Any, "NodeInputs"], object] = lambda value, _: value
    save: Saver = lambda product, *_: product
    #: The trait that lists every contrast's.
    each: str | None = None
    #: The kind of its output, if that is no file.
    plain: traits.TraitType | None = None
    #: The input's name, if it is not that of the output.
    received_as: str | None = None
    #: The other inputs that ``load`` reads.
    beside: Sequence[str] = ()
    #: Whether ``load`` is also asked, with None, when the trait is not set.
    has_fallback: bool = False
    #: Whether the contrasts mostly have the same, so that ``one`` is offered beside ``each``.
    is_shared: bool = False
    #: For a request: the trait of each of its fields.
    fields: Mapping[str, str] = field(default_factory=dict)

    @property
    def input(self) -> str:
        return self.received_as or self.one


class NodeInputs:
    """One contrast's share of an interface's inputs, from which it loads products on demand."""

    def __init__(self, step: Step, given: Inputs, options: Options, owner: str) -> None:
        self.step = step
        self.traits = given
        self.options = options
        #: The interface's name, for messages.
        self.owner = owner
        #: What came to light in loading, in case no earlier step has said it.
        self.found: Summary = {}
        self._loaded: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:  # noqa: ANN401 (each product has its own type)
        if name not in self._loaded:
            product = PRODUCTS[name]
            value = self.traits.get(product.input)
            is_loaded = value is not None or product.has_fallback
            self._loaded[name] = product.load(value, self) if is_loaded else None
        return self._loaded[name]


def _load_data(sources: list[object], inputs: NodeInputs) -> MaskedImages | None:
    if is_stack(sources[0]):
        return load_stack(sources[0])
    mask = inputs.traits.get("mask_file")
    design = inputs["design"] if "design_file" in inputs.traits else None
    read = read_images(inputs["images_request"], mask, design, None, inputs.options.n_procs)
    inputs.found = read.summary
    return read.data


def _load_design(path: str | None, inputs: NodeInputs) -> Design | None:
    """A step that needs a design and has none tests the mean."""
    if path is not None:
        return load_record(path, Design)
    return load_design(inputs["data"].names) if "design" in inputs.step.requires else None


def _load_domain(mask_file: object, inputs: NodeInputs) -> Domain | None:
    """Take the domain of the map or of the residuals, which have been masked, else the mask's."""
    if masked := inputs["stat_map"] or inputs["residuals"]:
        return masked.domain
    if mask_file is None and inputs.step.is_optional("domain"):
        return None
    if mask_file is None:
        raise InputError(f"{inputs.owner} needs residuals or, failing that, a mask_file.")
    if working := load_map(mask_file):
        return working.domain
    file, values = open_volume(mask_file, "the mask")
    return Lattice(values > 0, file.grid.affine, file.grid.code)


def _save_domain(domain: Domain, state: Products, stem: Path) -> Path:
    return save_map(WorkingMap(np.ones((1, domain.n_voxels), bool), domain), stem)


def _load_stat_map(source: object, inputs: NodeInputs) -> StatMap | None:
    mask = inputs.traits.get("mask_file")
    working = load_map(source)
    if working and working.df is not None and not _is_overruled(working, inputs.traits):
        keep, of_mask = _within(working.domain, mask, str(source))
        inputs.found = merge(working.described, of_mask)
        if "inputs" not in inputs.traits["facts"]:
            inputs.found = merge(inputs.found, {"inputs": {"stat_map": str(source)}})
        domain = working.domain.restrict(keep)
        if not keep.all():
            values = working.rows[0, keep]
            counts = mask_record(str(mask), values, len(values), len(values))
            inputs.found = merge(inputs.found, {"mask": counts})
        shown, *ordinary = working.rows[:, keep]
        if working.holds_z:
            shown = working.statistic.from_z(shown)
        stat_map = StatMap(shown, working.statistic, domain, working.given_as_z, *ordinary)
    else:
        # The residuals have a row of their own.
        request = replace(inputs["map_request"], residuals=None)
        read = read_one_map(request, mask, inputs.options.n_procs)
        inputs.found = read.summary
        stat_map = read.stat_map
    if isinstance(stat_map.domain, SurfaceDomain):
        refuse_lattice_options(inputs.options, stat_map.domain.layout)
    return stat_map


def _is_overruled(working: WorkingMap, given: Inputs) -> bool:
    """Tell whether a volume that a node wrote is said to be another statistic than it was."""
    statistic = working.statistic
    held = "z" if working.holds_z else statistic.kind
    df = tuple(np.ravel(np.array(given.get("df", statistic.df), object)))
    is_other = df != statistic.df or given.get("stat", held) != held
    if is_other:
        statistic.check_has_law()
    return is_other and isinstance(working.domain, Lattice)


def _within(domain: Domain, mask: object, name: str) -> tuple[np.ndarray, Summary]:
    working = load_map(mask)
    if working and working.domain.has_same_voxels(domain):
        return np.ones(domain.n_voxels, bool), {}
    if working and isinstance(working.domain, SurfaceDomain) and isinstance(domain, SurfaceDomain):
        return np.isin(domain.entries, working.domain.entries), {}
    return within_mask(domain, mask, name)


def _describe_map(stat_map: StatMap, summary: Summary, contrast: ContrastRecord) -> Summary:
    """Pick what a summary must say of a map, should a chain of interfaces not pass its facts on."""
    n_voxels = stat_map.domain.n_voxels
    as_it_stands = mask_record("auto", stat_map.values, n_voxels, n_voxels)
    described: Summary = {
        "contrast": {"label": contrast["label"], "description": contrast["description"]},
        "mask": as_it_stands | summary.get("mask", {}),
        "warnings": summary.get("warnings", []),
        "notes": summary.get("notes", []),
    }
    for key in ("accepted", "in_mni", "structures"):
        if key in summary:
            described[key] = summary[key]
    if "blocks" in summary.get("sample", {}):
        described["sample"] = summary["sample"]
    if stat_map.given_as_z:
        described["given_as_z"] = True
    return described


def _save_stat_map(stat_map: StatMap, state: Products, stem: Path) -> Path:
    contrast = state.summary["contrast"]
    described = _describe_map(stat_map, state.summary, contrast)
    statistic = stat_map.statistic
    maps = [stat_map, stat_map.ordinary] if statistic.is_pseudo else [stat_map]
    working = WorkingMap(
        np.array([each.values for each in maps]),
        stat_map.domain,
        statistic.df,
        stat_map.given_as_z,
        described,
        statistic.variance_fwhm,
    )
    name = f"contrast-{contrast['label']}_{statistic.file_ending}"
    return save_map(working, stem.with_name(name))


def _load_z_map(source: object, inputs: NodeInputs) -> StatMap:
    return StatMap(_load_rows(source, inputs)[0], Statistic(), inputs["domain"])


def _save_z_map(z_map: StatMap, state: Products, stem: Path) -> Path:
    """Keep the degrees of freedom with it, so that later steps judge it by the exact law."""
    assert state.stat_map is not None
    name = "gaussianized_stat-z_statmap"
    df = state.stat_map.statistic.df
    contrast: ContrastRecord = {"label": file_label(name), "description": name}
    described = _describe_map(replace(z_map, given_as_z=bool(df)), state.summary, contrast)
    working = WorkingMap(z_map.values[None], z_map.domain, df, bool(df), described, holds_z=True)
    return save_map(working, stem.with_name(name))


def _load_rows(source: object, inputs: NodeInputs) -> np.ndarray:
    """Load a row of values for each of one or more maps, at the statistic's voxels or vertices."""
    domain = inputs["domain"]
    working = load_map(source)
    if working is None:
        return np.atleast_2d(domain.values_of(nib.load(source)))
    if working.domain.has_same_voxels(domain):
        return working.rows
    return np.atleast_2d(domain.values_of(working.domain.to_image(working.rows)))


def _save_effect(effect: np.ndarray, state: Products, stem: Path) -> Path:
    assert state.stat_map is not None
    name = f"contrast-{state.summary['contrast']['label']}_stat-effect_statmap"
    return save_map(WorkingMap(effect, state.stat_map.domain), stem.with_name(name))


def _load_residuals(given: object, inputs: NodeInputs) -> Residuals | None:
    if inputs.step.scope is Scope.GATHER and not inputs.options.save_residuals:
        return None
    sources = given if isinstance(given, list) else [given]
    # Beside a map, df is the statistic's; otherwise it is the residuals' own.
    df = None if "stat_file" in inputs.traits else inputs.traits.get("df")
    if is_stack(sources[0]):
        residuals = load_stack(sources[0])
        return replace(residuals, df=df or residuals.df)
    images = open_residuals(sources, inputs.options.mesh is not None)
    images, of_sets = residuals_of_test(images, df=df) if df else (images, Summary())
    region = search_region(images, inputs.traits.get("mask_file"), inputs.options.mesh)
    residuals, doubts = read_residuals_alone(images, region, df, inputs.options.n_procs)
    inputs.found = merge(inputs.found, of_sets, doubts)
    return residuals


def _load_peaks(path: str, inputs: NodeInputs) -> pd.DataFrame:
    repeats_the_search = "height_threshold" in inputs.step.uses
    if not repeats_the_search:
        table = load_table(path, _COLUMNS_NEEDED.get(inputs.step.name, []))
        if inputs.step.name == "main_peaks" and not _lie_in(table, inputs["domain"]):
            raise InputError(
                f"The peaks of {path} do not lie in {inputs.traits['mask_file']}. Give "
                f"{inputs.owner} the same mask_file as FindPeaks."
            )
        return table
    # The table must come from a search with these settings, or the null would be another's.
    stat_map = inputs["stat_map"]
    expected, _ = tabulate_peaks(stat_map, stat_map.on_own_scale(inputs.options))
    identity = [column for column in _PEAK_IDENTITY if column in expected]
    table = load_table(path, [*identity, "stat"])
    if table[identity].to_csv(index=False) != expected[identity].to_csv(index=False):
        raise InputError(
            f"{path} does not list the peaks of {inputs.traits['stat_file']}. "
            f"Give {inputs.owner} the same mask_file, connectivity, boundary, "
            "two_sided and height_threshold as FindPeaks."
        )
    return table.assign(stat=expected["stat"])


def _lie_in(peaks: pd.DataFrame, domain: Domain) -> bool:
    try:
        places = domain.positions(domain.voxels_of(peaks))
    except (ValueError, LookupError):  # They are past its edge, or of another kind.
        return False
    return np.allclose(places, peaks[COORDINATES].to_numpy(float), atol=0.01)


def _load_tally(paths: Sequence[str], inputs: NodeInputs) -> Tallies | None:
    if len(set(paths)) < len(paths):
        raise InputError("A batch of null maps is given twice. Give each once.")
    tallies = [load_record(path, Tallies) for path in paths]
    return sum(tallies[1:], tallies[0]) if tallies else None


def _load_smoothness(path: str, inputs: NodeInputs) -> Smoothness:
    smoothness = load_record(path, Smoothness)
    if smoothness.rho.shape[1] != inputs["domain"].n_voxels:
        raise InputError(f"{path} was estimated in another mask. Give both steps the same one.")
    return smoothness


def _load_noise(path: str, inputs: NodeInputs) -> NoiseModel:
    noise = NoiseModel(load_covariance(path), inputs["domain"])
    stat_map = inputs["stat_map"]
    # Nothing else has compared a user's own map with its residuals.
    if stat_map and stat_map.statistic.df and load_map(inputs.traits["stat_file"]) is None:
        df = stat_map.statistic.df[-1]
        if df > (own := noise.covariance.info.get("df", df)) / LEAST_SAVED:
            message = f"The map has {df:g} degrees of freedom, but {path} came from {own:g}."
            inputs.found = merge(inputs.found, Doubt.DF.raised(f"{message} Check df."))
    return noise


def _save_noise(noise: NoiseModel, state: Products, stem: Path) -> Path:
    return noise.covariance.save(stem.with_suffix(".json"))


def _load_mesh_sizes(sizes: Mapping[str, int] | None, inputs: NodeInputs) -> object:
    """Take them from the facts, if a chain of interfaces connects only those."""
    return inputs.traits["facts"].get("structures") if sizes is None else sizes


def _save_stack(images: MaskedImages, state: Products, stem: Path) -> Path:
    return save_stack(images, stem)


def _save_record(record: object, state: Products, stem: Path) -> Path:
    return save_record(record, stem)


def _save_table(table: pd.DataFrame, state: Products, stem: Path) -> Path:
    return save_table(table, stem.with_suffix(".tsv"))


def _record(kind: type, one: str, desc: str, each: str | None = None) -> Product:
    """Make the row of a DataFrame or a dataclass that only our own nodes write."""
    return Product(one, desc, lambda path, _: load_record(path, kind), _save_record, each)


def _request(kind: type[Request], main: str, is_optional: bool = False, **renamed: str) -> Product:
    """Make the row of a request, whose fields are traits of the same names unless ``renamed``."""
    names = {name: renamed.get(name, name) for name in kind.field_names()}

    def load(value: object, inputs: NodeInputs) -> Request:
        return kind.among({name: inputs.traits.get(trait) for name, trait in names.items()})

    return Product(main, "", load, beside=[*names.values()], has_fallback=is_optional, fields=names)


#: A row for each field of :class:`~nipype_dlm.pipeline.step.Products` that a step needs.
PRODUCTS = {
    "images_request": _request(ImagesRequest, "in_files", images="in_files"),
    "design_request": _request(DesignRequest, "design", is_optional=True),
    "map_request": _request(MapRequest, "stat_file", stat_img="stat_file"),
    **{name: Product(name) for name in ("mask", "fwhm", "calibrated", "batch")},
    "design": Product(
        "design_file",
        "the design's matrix, contrasts and blocks",
        _load_design,
        _save_record,
        has_fallback=True,
    ),
    "data": Product(
        "data_file", "the images' in-mask values", _load_data, _save_stack, received_as="in_files"
    ),
    "domain": Product(
        "mask_file",
        "the mask, less the voxels that lack data",
        _load_domain,
        _save_domain,
        has_fallback=True,
    ),
    "mesh_sizes": Product(
        "structures",
        "on a surface: the number of vertices of each structure's mesh",
        _load_mesh_sizes,
        plain=traits.Dict(),
        has_fallback=True,
    ),
    "in_mni": Product("in_mni", "whether the files declare MNI space", plain=traits.Bool()),
    "stat_map": Product(
        "stat_file",
        "the t, F or z map",
        _load_stat_map,
        _save_stat_map,
        "stat_files",
        beside=["mask_file", "df", "stat", "mesh"],
    ),
    "effect": Product(
        "effect_file", "the effect map, from FitModel", _load_rows, _save_effect, "effect_files"
    ),
    "residuals": Product(
        "residuals",
        "the in-mask residuals",
        _load_residuals,
        _save_stack,
        "contrast_residuals",
        beside=["n_procs"],
        is_shared=True,
    ),
    "model": _record(ContrastModel, "model_file", "the model, from FitModel", "model_files"),
    "flip_tally": Product(
        "tally_files", "the null maps' counts", _load_tally, _save_record, "contrast_tally_files"
    ),
    "null_clusters": _record(
        NullClusters,
        "null_clusters_file",
        "the null maps' clusters, from the step that gave the peaks their p-values",
    ),
    "null_maxima": _record(
        NullMaxima, "maxima_file", "the null maps' maxima, beside p_fwe", "maxima_files"
    ),
    "run_null": _record(RunNull, "run_file", "what gives p_fwe_run, from JoinContrasts"),
    "noise": Product(
        "covariance_file",
        "the covariance, from EstimateCovariance",
        _load_noise,
        _save_noise,
        "covariance_files",
        is_shared=True,
    ),
    "smoothness": Product(
        "smoothness_file",
        "the noise's smoothness, from EstimateSmoothness",
        _load_smoothness,
        _save_record,
        "smoothness_files",
        is_shared=True,
    ),
    "z_map": Product("z_file", "the z map, from Gaussianize", _load_z_map, _save_z_map, "z_files"),
    "peaks": Product("peaks_file", "the table of peaks", _load_peaks, _save_table, "peaks_files"),
    "clusters": Product(
        "clusters_file",
        "the table of clusters",
        lambda path, _: load_table(path),
        _save_table,
        "clusters_files",
    ),
    "subject_values": _record(
        pd.DataFrame, "values_file", "each subject's value at the peaks", "values_files"
    ),
    "maps": _record(dict, "maps_file", "the further maps that steps have made", "maps_files"),
    "summary": Product(
        "facts", "counts, notes and warnings so far", each="contrast_facts", plain=traits.Dict()
    ),
}
# Files are named after their product, but for these.
_STEMS = {"domain": "mask", "noise": "covariance"}


def load_inputs(step: Step, given: Inputs, options: Options, owner: str) -> list[NodeInputs]:
    """Split an interface's inputs by contrast, if they list several. ``owner`` is its name."""
    lists = {
        row.one: given[row.each] for row in PRODUCTS.values() if row.each and row.each in given
    }
    sizes = {len(values) for values in lists.values()}
    if len(sizes) > 1:
        raise InputError(f"{owner} needs as many of each input as there are maps.")
    by_contrast = []
    for index in range(max(sizes, default=1)):
        picked = {name: values[index] for name, values in lists.items()}
        picked["facts"] = merge(given.get("facts", {}), picked.get("facts", {}))
        by_contrast.append(NodeInputs(step, {**given, **picked}, options, owner))
    return by_contrast


def load_states(by_contrast: Sequence[NodeInputs]) -> list[Products]:
    """Load what a step needs for each contrast."""
    first_with: dict[str, NodeInputs] = {}
    states = []
    for inputs in by_contrast:
        step = inputs.step
        reported = inputs.traits["facts"]
        if step.scope is Scope.MODEL:
            # Contrasts that name the same files get the same objects, and so share the step's work.
            files = repr([inputs.traits.get(PRODUCTS[name].input) for name in step.needs])
            inputs = first_with.setdefault(files, inputs)
        needed = {name: inputs[name] for name in step.inputs if name != "summary"}
        if absent := [name for name in step.requires if needed.get(name, ...) is None]:
            raise InputError(f"{inputs.owner} needs {PRODUCTS[absent[0]].input}. Give that input.")
        # What earlier steps reported comes first, and wins.
        states.append(Products(**needed, summary=merge(reported, inputs.found, reported)))
    return states


def save_states(step: Step, states: Sequence[Products], folder: Path) -> dict[str, object]:
    """Save all that a step gives, and return it by trait. A shared product is written once."""
    outputs: dict[str, object] = {}
    for name in PRODUCTS.keys() & step.gives:
        row = PRODUCTS[name]
        products = [getattr(state, name) for state in states]
        if products[0] is None:
            continue
        saved: dict[int, object] = {}
        for product, state in zip(products, states, strict=True):
            if id(product) not in saved:
                stem = _STEMS.get(name, name) + (str(len(saved) + 1) if saved else "")
                saved[id(product)] = row.save(product, state, folder / stem)
        outputs[row.one] = saved[id(products[0])]
        if row.each:
            outputs[row.each] = [saved[id(product)] for product in products]
    return outputs
