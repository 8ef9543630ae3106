"""SPM's results table (Ostwald et al., section 4): its three levels and its footnote."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..domains.lattice import Lattice, as_lattice
from ..domains.neighborhoods import connectivity_offsets, unmask
from ..errors import InputError
from ..inference.fdr import benjamini_hochberg
from ..inference.peak_table import (
    COLUMNS,
    heights_of,
    signs_of,
    tabulate_peaks,
    with_columns,
)
from ..model.stat_map import StatMap
from ..model.statistic import invert_logsf, probability
from ..noise.smoothness import Smoothness, resel_counts
from ..options import Connectivity, Options
from ..summary import ClustersRecord, Summary
from .random_field import RandomField, ec_factors

_CONNECTIVITY: Connectivity = 18
_STRICT_P = 0.001
_FROM_PEAKS = ("x_mm", "y_mm", "z_mm", "i", "j", "k", "stat", "zscore", "p_voxel", "sign")

#: Every column that a cluster table can have, in order.
CLUSTER_COLUMNS = {
    "cluster": "The cluster's rank by the height of its highest voxel, from 1.",
    "n_voxels": "Its size in voxels.",
    "volume_mm3": "Its size in cubic mm.",
    "resels": "Its size in resels.",
    "p_set": "Set level: the probability of this many clusters past the extent threshold.",
    "p_fwe_cluster": "Cluster level: the probability of any cluster this large.",
    "q_fdr_cluster": "p_cluster adjusted by Benjamini-Hochberg over clusters of any size.",
    "p_cluster": "Cluster level, uncorrected: the probability that one cluster is this large.",
    "p_fwe_peak": "Peak level, at its highest voxel: the lesser of RFT and Bonferroni, as in SPM.",
    "q_fdr_peak": "Topological FDR at its highest voxel, over all maxima above the threshold.",
    **{name: f"At its highest voxel. {COLUMNS[name]}" for name in _FROM_PEAKS},
}


def add_clusters(
    table: pd.DataFrame, stat_map: StatMap, smoothness: Smoothness, options: Options
) -> tuple[pd.DataFrame, pd.DataFrame, Summary]:
    """The peak table with each peak's cluster, the cluster table, and the footnote."""
    lattice = as_lattice(stat_map.domain, "--cluster-threshold")
    statistic = stat_map.statistic
    sides = len(signs_of(stat_map, options))
    field = RandomField(statistic, resel_counts(lattice.box, smoothness.fwhm), sides)
    u, resel = _forming_height(field, options), float(smoothness.fwhm.prod())
    labels = _label(stat_map, lattice, u, options)
    search = replace(options, connectivity=_CONNECTIVITY, height_threshold=u, boundary="exact")
    maxima, _ = tabulate_peaks(stat_map, search)
    heights = heights_of(maxima)
    conditional = np.minimum(
        field.falling_clusters(heights) / field.falling_clusters(np.array([u])), 1
    )
    maxima = maxima.assign(
        label=labels[lattice.sites_of(maxima)],
        zscore=statistic.to_z(maxima["stat"].to_numpy(float)),
        p_voxel=probability(statistic.logsf(heights)),
        p_fwe_peak=_p_fwe_peak(field, heights, lattice.n_sites),
        q_fdr_peak=benjamini_hochberg(conditional),
    )
    tops = maxima.drop_duplicates("label")
    sizes = np.bincount(labels.ravel())[tops["label"].to_numpy(int)]
    p_cluster = field.p_cluster(u, sizes / resel)
    clusters = tops.assign(
        n_voxels=sizes,
        volume_mm3=sizes * lattice.voxel_volume,
        resels=sizes / resel,
        p_cluster=p_cluster,
        p_fwe_cluster=field.p_set(u, sizes / resel),
        q_fdr_cluster=benjamini_hochberg(p_cluster),
    )[sizes >= options.extent].reset_index(drop=True)
    p_set = float(field.p_set(u, options.extent / resel, len(clusters)))
    clusters = clusters.assign(cluster=np.arange(1, len(clusters) + 1), p_set=p_set)
    numbers = np.zeros(labels.max() + 1, int)
    numbers[clusters["label"].to_numpy(int)] = clusters["cluster"]
    own = numbers[labels[lattice.sites_of(table)]] * (heights_of(table) > u)
    keys = [name for name in ("i", "j", "k", "sign") if name in maxima]
    q = table[keys].astype(int).merge(maxima, how="left", on=keys)["q_fdr_peak"].to_numpy(float)
    footnote = _footnote(field, u, lattice, smoothness, options)
    footnote |= {
        "n_clusters": len(clusters),
        "p_set": p_set,
        **_smallest(clusters, maxima, options.alpha),
    }
    facts: Summary = {"clusters": footnote}
    if footnote["height_p_voxel"] > 1.05 * _STRICT_P:
        facts["warnings"] = [
            f"Cluster p-values need a strict forming threshold (p of {_STRICT_P} or less). At "
            f"p = {footnote['height_p_voxel']:.2g} they can be far too small."
        ]
    clusters = clusters[[name for name in CLUSTER_COLUMNS if name in clusters]]
    return with_columns(table, cluster=own, q_fdr_topological=q), clusters, facts


def _forming_height(field: RandomField, options: Options) -> float:
    value = options.cluster_threshold
    if value is None:
        raise InputError("A table of clusters needs a cluster_threshold.")
    u = float(field.statistic.isf(value)) if value < 1 else value
    if (
        field.ndim == 0
        or not 0 < ec_factors(field.statistic, np.array(u))[1][field.ndim - 1] < np.inf
    ):
        raise InputError(
            f"Random field theory gives no cluster sizes at the height {u:.3g} with these degrees "
            "of freedom. Use a stricter --cluster-threshold, such as 0.001."
        )
    return u


def _label(stat_map: StatMap, lattice: Lattice, u: float, options: Options) -> np.ndarray:
    from scipy import ndimage

    structure = np.zeros((3,) * lattice.ndim, bool)
    structure[tuple(connectivity_offsets(_CONNECTIVITY, lattice.ndim).T + 1)] = True
    labels = np.zeros(lattice.n_sites, int)
    for sign in signs_of(stat_map, options):
        found, _ = ndimage.label(unmask(sign * stat_map.values > u, lattice.box), structure)
        found = found[lattice.box]
        labels = np.where(found, found + labels.max(), labels)
    return labels


def _p_fwe_peak(field: RandomField, heights: np.ndarray, n_voxels: int) -> np.ndarray:
    log_bonferroni = field.statistic.logsf(heights) + np.log(field.sides * n_voxels)
    return np.minimum(field.p_fwe_peak(heights), probability(log_bonferroni))


def _footnote(
    field: RandomField, u: float, lattice: Lattice, smoothness: Smoothness, options: Options
) -> ClustersRecord:
    resel = float(smoothness.fwhm.prod())
    n_voxels, extent = lattice.n_sites, options.extent / resel
    bonferroni = field.statistic.isf(options.alpha / field.sides / n_voxels)
    by_rft = invert_logsf(
        lambda v: np.log(np.maximum(-np.expm1(-field.expected_clusters(np.maximum(v, u))), 1e-300)),
        options.alpha,
    )
    return {
        "height": u,
        "height_p_voxel": float(np.exp(field.statistic.logsf(u))),
        "height_p_fwe": float(_p_fwe_peak(field, np.array([u]), n_voxels)[0]),
        "extent_voxels": options.extent,
        "extent_p_cluster": float(field.p_cluster(u, extent)),
        "extent_p_fwe": float(field.p_set(u, extent)),
        "expected_voxels_per_cluster": field.expected_extent(u) * resel,
        "expected_clusters": float(
            field.falling_clusters(np.array([u]))[0] * field.p_cluster(u, extent)
        ),
        "fwe_height": min(float(bonferroni), max(float(by_rft), u)),
        "fwhm_voxels": smoothness.fwhm.tolist(),
        "fwhm_mm": (smoothness.fwhm * lattice.voxel_size).tolist(),
        "volume_voxels": n_voxels,
        "volume_mm3": n_voxels * lattice.voxel_volume,
        "resel_counts": field.resels.tolist(),
        "voxel_size_mm": lattice.voxel_size.tolist(),
        "voxels_per_resel": resel,
    }


def _smallest(clusters: pd.DataFrame, maxima: pd.DataFrame, alpha: float) -> ClustersRecord:
    """SPM's FDRp, FWEc and FDRc."""
    heights = heights_of(maxima)[maxima["q_fdr_peak"] <= alpha]
    by_fwe = clusters["n_voxels"][clusters["p_fwe_cluster"] <= alpha]
    by_fdr = clusters["n_voxels"][clusters["q_fdr_cluster"] <= alpha]
    return {
        "fdr_height": min(heights.tolist(), default=None),
        "fwe_extent_voxels": min(by_fwe.tolist(), default=None),
        "fdr_extent_voxels": min(by_fdr.tolist(), default=None),
    }
