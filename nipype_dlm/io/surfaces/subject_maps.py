"""One pass over the subjects' surface maps: their values, and the sites that they leave."""

import numpy as np

from ...domains.layout import Layout
from ...domains.stack import Stack
from ...domains.surface import SurfaceDomain
from ...errors import InputError, listing
from ...model.study import MaskedImages
from ...noise.kernels import FWHM_PER_SIGMA
from ...options import ESTIMATORS, Options
from ...summary import MaskRecord, Summary, merge
from ..accepted import ImagesSource
from ..plausibility import check_subject_kinds
from ..subjects import SubjectTally, checked_range
from .meshes import meshes_for
from .pairing import SurfaceSet
from .regions import SurfaceRegions

# Shares of the sites.
_MUCH_LOST = 0.05
_MANY_ZEROS = 0.01


def refuse_lattice_options(options: Options, layout: Layout) -> None:
    """What is defined by the axes of a lattice has no meaning on a mesh."""
    asked = {
        f"--method {options.method}": options.method in ("adlm", "rft", "lookup"),
        "--compare": options.compare,
        "--cluster-threshold": options.cluster_threshold is not None,
        "--covariance isotropic": options.covariance == ESTIMATORS[1],
        "--resample": options.resample,
    }
    for flag in (flag for flag, is_asked in asked.items() if is_asked):
        raise InputError(
            f"{flag} assumes a regular lattice of voxels, and has no meaning on a mesh. "
            "Leave it out: the methods mcdlm and flips work on surfaces."
        )
    if options.connectivity != Options.connectivity and not layout.volume_shape:
        raise InputError(
            "--connectivity is for voxels. On a mesh, the triangles say who neighbours whom."
        )


def search_region(
    maps: SurfaceSet, mask: ImagesSource | None, options: Options
) -> tuple[SurfaceDomain, np.ndarray, Summary]:
    """The domain of all the entries, and which of its sites the mask asks for."""
    layout = maps.layout
    refuse_lattice_options(options, layout)
    first = maps.first_file
    meshes, facts = meshes_for(layout, options.mesh, first.meshes, first.name)
    whole = SurfaceDomain(layout, meshes)
    sizes = {one.name: one.n_vertices for one in layout.structures}
    facts = merge(maps.facts, facts, {"structures": sizes, "mask": {"source": "auto"}})
    if isinstance(mask, list | tuple) and len(mask) == 1:
        mask = mask[0]
    if mask is None or (isinstance(mask, str) and mask == "auto"):
        return whole, np.ones(whole.n_sites, bool), facts
    regions = SurfaceRegions(mask, "mask")
    inside = regions.inside(layout)[whole.entries]
    mask_facts: Summary = {
        "mask": {"source": regions.paths[0]},
        "inputs": {"mask_files": regions.paths},
        "notes": regions.notes,
    }
    return whole, inside, merge(facts, mask_facts)


def read_surface_subjects(
    maps: SurfaceSet, mask: ImagesSource | None, options: Options
) -> tuple[MaskedImages, Summary]:
    """Keep the sites where all have data. A 0 is no data, except within the user's own mask."""
    whole, inside, facts = search_region(maps, mask, options)
    zeros_are_data = facts["mask"]["source"] != "auto"
    names = maps.names
    smoother = None
    if options.smooth:
        from ...domains.diffusion import SurfaceSmoother  # SciPy's solvers are slow to import.

        smoother = SurfaceSmoother(whole, options.smooth / FWHM_PER_SIGMA)
    n_requested = int(inside.sum())
    tally = SubjectTally()
    missing = np.zeros(n_requested, bool)
    varies = np.zeros(n_requested, bool)
    blanks = []
    n_blank = np.zeros(n_requested, int)
    for index, entries in enumerate(maps.rows()):
        values = entries[whole.entries]
        has_data = np.isfinite(values) & (values != 0)
        if not has_data[inside].any():
            raise InputError(
                f"{names[index]} is all NaN or zero in the mask. Remake it, or leave it out."
            )
        raw = values[inside]
        if index == 0:
            first = raw
            stack = Stack.empty((len(names), n_requested), raw.dtype)
        row = smoother.smooth(values, has_data)[inside] if smoother else raw
        stack.set_row(index, row)
        tally.add(names[index], raw, checked_range(raw[has_data[inside]], names[index]))
        missing |= ~np.isfinite(raw)
        varies |= raw != first
        n_blank += ~has_data[inside]
        blanks.append(np.packbits(~has_data[inside]))
    keep = varies & ~missing & (zeros_are_data | (n_blank == 0))
    if keep.sum() < 2:
        raise InputError(
            f"No vertices have data that vary across all the maps (from {names[0]} on). Check "
            "that they are different maps of the same hemisphere."
        )
    counts: MaskRecord = {
        "n_requested": n_requested,
        "n_nan": int(missing.sum()),
        "n_constant": int((~missing & ~varies).sum()),
        "n_zero_filled": int((~missing & varies & ~keep).sum()),
        "n_voxels": int(keep.sum()),
    }
    warnings = check_subject_kinds([(one.files[0], one.index) for one in maps.maps])
    warnings += tally.warnings() + _gap_warnings(names, blanks, n_blank, keep)
    cortex = _is_covered(n_blank, len(names))
    coverage = 1 - _n_within(blanks, cortex) / max(cortex.sum(), 1)
    inputs: Summary = {
        "inputs": {"n_images": len(names), "images": names},
        "subjects": {"coverage": coverage.round(4).tolist()},
    }
    data = MaskedImages(stack.select(keep), whole.restrict(inside).restrict(keep), names)
    return data, merge(facts, inputs, {"mask": counts, "warnings": warnings})


def _is_covered(n_blank: np.ndarray, n_maps: int) -> np.ndarray:
    """What hardly anyone covers is the medial wall."""
    return n_maps - n_blank >= max(2, n_maps / 4)


def _n_within(blanks: list[np.ndarray], region: np.ndarray) -> np.ndarray:
    """For each map, the sites of a region at which it is blank."""
    packed = np.packbits(region)
    return np.array([np.bitwise_count(own & packed).sum() for own in blanks], int)


def _gap_warnings(
    names: list[str], blanks: list[np.ndarray], n_blank: np.ndarray, keep: np.ndarray
) -> list[str]:
    """How much of the surface was lost, or filled with zeros, and by whom."""

    def most_to_blame(region: np.ndarray) -> str:
        counts = _n_within(blanks, region)
        order = np.argsort(-counts)
        return listing([names[row] for row in order if counts[row] > counts.max() / 2], 3)

    warnings = []
    covered = _is_covered(n_blank, len(names))
    lost = covered & ~keep & (n_blank > 0)
    if lost.sum() > _MUCH_LOST * covered.sum():
        warnings.append(
            f"{lost.sum() / covered.sum():.0%} of the surface is not analysed, because some maps "
            f"have NaN or 0 there, above all {most_to_blame(lost)}. Check those, or leave them out."
        )
    filled = keep & (n_blank > 0)
    if filled.sum() > _MANY_ZEROS * keep.sum():
        warnings.append(
            f"At {filled.sum() / keep.sum():.0%} of the mask some maps hold exactly 0, above all "
            f"{most_to_blame(filled)}. That counts as data; if it means none, leave out --mask."
        )
    return warnings
