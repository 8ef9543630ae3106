"""The table of a map's peaks, and what its columns mean."""

import numpy as np
import pandas as pd

from ..facts import Facts
from ..fields.neighborhoods import connectivity_offsets, neighbor_patterns
from ..fields.peaks import find_peaks
from ..options import METHODS, Options
from .maps import Space, StatMap


def method_column(value: str, method: str) -> str:
    """The name of a method's p or q in a comparison."""
    return f"{value}_{method.replace('-', '_')}"


#: Every column that a peak table can have, in order.
COLUMNS = {
    "peak": "The peak's rank by height, from 1.",
    **{f"{a}_mm": f"World {a} coordinate, in mm, by the input's affine." for a in "xyz"},
    **{a: f"Voxel index on axis {n} of the input's own grid, from 0." for n, a in enumerate("ijk")},
    "stat": "The t, F or z statistic at the peak.",
    "zscore": "The z value with the same tail probability as stat.",
    "n_neighbors": "How many of the peak's neighbours lie in the mask.",
    "p_voxel": "One-tailed p-value of stat at a voxel chosen beforehand. Not valid for a peak.",
    "p_peak": "The probability that a null peak is this high. Not corrected for multiplicity.",
    "p_peak_se": "The Monte Carlo standard error of p_peak; 0 if the method draws nothing.",
    "q_fdr": "p_peak adjusted by Benjamini-Hochberg over all the peaks of this table.",
    "significant": "Whether q_fdr is at most alpha.",
    "p_fwe": "The expected number of null peaks this high in the mask: a family-wise p-value.",
    "sign": "1 for a maximum, -1 for a minimum.",
    "region": "The atlas's name for the peak's place.",
    "cluster": "The number of the peak's cluster in the table of clusters; 0 if it has none.",
    "q_fdr_topological": "SPM's peak-level FDR, over the maxima above the cluster threshold.",
    **{
        method_column(value, method): f"{name} by the method {method}."
        for method in METHODS
        for value, name in (("p", "p_peak"), ("q", "q_fdr"))
    },
    "p_fwe_bonferroni": "The family-wise p-value by Bonferroni.",
    "p_fwe_rft": "The family-wise p-value by random field theory, from SPM's smoothness estimate.",
    "p_fwe_worsley": "The family-wise p-value of Worsley (2005), with averaged correlations.",
    "p_fwe_worsley_voxelwise": "The same with each voxel's own correlations.",
}


def offsets_of(space: Space, options: Options) -> np.ndarray:
    return connectivity_offsets(options.connectivity, space.lattice.ndim)


def signs_of(stat_map: StatMap, options: Options) -> tuple[int, ...]:
    """The directions tested. An F statistic already covers both."""
    return (1, -1) if options.two_sided and stat_map.statistic.kind != "F" else (1,)


def heights_of(table: pd.DataFrame) -> np.ndarray:
    """Each peak's statistic, mirrored for minima."""
    return (table["stat"] * table.get("sign", 1)).to_numpy(float)


def voxels_of(table: pd.DataFrame, space: Space) -> np.ndarray:
    """Each peak's indices on the lattice."""
    return space.lattice.from_image(table[["i", "j", "k"]].to_numpy(int))


def with_columns(table: pd.DataFrame, **columns: object) -> pd.DataFrame:
    """The table with more columns, each in its place."""
    table = table.assign(**columns)
    known = [name for name in COLUMNS if name in table]
    return table[known + [name for name in table if name not in COLUMNS]]


def tabulate_peaks(stat_map: StatMap, options: Options) -> tuple[pd.DataFrame, Facts]:
    """The peaks to test, highest first."""
    space, directions = stat_map.space, signs_of(stat_map, options)
    lattice, offsets = space.lattice, offsets_of(space, options)
    field = lattice.crop(stat_map.values)
    found = [find_peaks(sign * field, lattice.mask, offsets) for sign in directions]
    voxels, signs = np.concatenate(found), np.repeat(directions, [len(f) for f in found])
    stat = field[tuple(voxels.T)].astype(float)
    n_neighbors = np.bitwise_count(neighbor_patterns(lattice.mask, offsets, voxels)).astype(int)
    on_edge, keep = n_neighbors < len(offsets), np.ones(len(stat), bool)
    if options.height_threshold is not None:
        keep &= signs * stat > options.height_threshold
    if options.boundary == "exclude":
        keep &= ~on_edge
    rows = np.flatnonzero(keep)[np.argsort(-(signs * stat)[keep], kind="stable")]
    indices = lattice.to_image(voxels[rows])
    table = pd.DataFrame(
        {
            "peak": np.arange(1, len(rows) + 1),
            **dict(zip(("x_mm", "y_mm", "z_mm"), space.to_mm(indices).T, strict=True)),
            **dict(zip("ijk", indices.T, strict=True)),
            "stat": stat[rows],
            "n_neighbors": n_neighbors[rows],
            **({"sign": signs[rows]} if len(directions) == 2 else {}),
        }
    )
    facts: Facts = {
        "counts": {
            "n_peaks": len(rows),
            "n_on_edge": int(on_edge[rows].sum()),
            "n_not_tested": int((~keep).sum()),
        }
    }
    if options.two_sided and len(directions) == 1:
        facts["notes"] = ["An F statistic covers both directions, so only its maxima are tested."]
    return table, facts
