"""SPM's results table (Ostwald et al., section 4): its three levels and its footnote."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..domains.lattice import Lattice, as_lattice
from ..domains.neighborhoods import connectivity_offsets, unmask
from ..errors import InputError
from ..inference.fdr import benjamini_hochberg
from ..inference.peak_table import COLUMNS, heights_of, signs_of, tabulate_peaks, with_columns
from ..model.stat_map import StatMap
from ..model.statistic import Statistic, invert_logsf, probability
from ..noise.smoothness import Smoothness, resel_counts
from ..options import Connectivity, Options
from ..summary import ClustersRecord, Summary
from .random_field import RandomField, ec_factors

# SPM joins voxels that share a face or an edge.
_CONNECTIVITY: Connectivity = 18
_STRICT_P = 0.001
# A threshold typed as a rounded height should not set off the warning.
_ROUNDING_ALLOWANCE = 1.05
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


@dataclass(frozen=True, eq=False)
class _Search:
    """A map, seen as a random field that is cut at one height."""

    stat_map: StatMap
    lattice: Lattice
    smoothness: Smoothness
    field: RandomField
    #: The cluster-forming threshold.
    height: float

    @property
    def voxels_per_resel(self) -> float:
        return float(self.smoothness.fwhm.prod())

    @property
    def expected_clusters(self) -> float:
        """Of any size, under the null."""
        return float(self.field.falling_clusters(np.array([self.height]))[0])

    def p_fwe_peak(self, heights: np.ndarray) -> np.ndarray:
        """The lesser of RFT's and Bonferroni's, as in SPM."""
        n_tests = self.field.sides * self.lattice.n_sites
        log_bonferroni = self.field.statistic.logsf(heights) + np.log(n_tests)
        return np.minimum(self.field.p_fwe_peak(heights), probability(log_bonferroni))

    def fwe_height(self, alpha: float) -> float:
        """Where :meth:`p_fwe_peak` reaches alpha."""
        field = self.field

        def log_p(heights: np.ndarray) -> np.ndarray:
            # Below the forming threshold, the EC may not fall with the height.
            expected = field.expected_clusters(np.maximum(heights, self.height))
            return np.log(np.maximum(-np.expm1(-expected), 1e-300))

        by_bonferroni = float(field.statistic.isf(alpha / field.sides / self.lattice.n_sites))
        by_rft = max(float(invert_logsf(log_p, alpha)), self.height)
        return min(by_bonferroni, by_rft)


def add_clusters(
    table: pd.DataFrame, stat_map: StatMap, smoothness: Smoothness, options: Options
) -> tuple[pd.DataFrame, pd.DataFrame, Summary]:
    """The peak table with each peak's cluster, the cluster table, and the footnote."""
    lattice = as_lattice(stat_map.domain, "--cluster-threshold")
    sides = len(signs_of(stat_map, options))
    field = RandomField(stat_map.statistic, resel_counts(lattice.box, smoothness.fwhm), sides)
    search = _Search(
        stat_map, lattice, smoothness, field, forming_height(field.statistic, field.ndim, options)
    )

    labels = _label(search, options)
    maxima = _peak_level(search, labels, options)
    clusters = _cluster_level(search, labels, maxima, options.extent)
    extent_resels = options.extent / search.voxels_per_resel
    p_set = float(field.p_set(search.height, extent_resels, len(clusters)))
    clusters = clusters.assign(p_set=p_set)

    footnote = _footnote(search, options)
    footnote["n_clusters"] = len(clusters)
    footnote["p_set"] = p_set
    footnote |= _smallest(clusters, maxima, options.alpha)
    summary: Summary = {"clusters": footnote}
    if footnote["height_p_voxel"] > _ROUNDING_ALLOWANCE * _STRICT_P:
        summary["warnings"] = [
            f"Cluster p-values need a strict forming threshold (p of {_STRICT_P} or less). At "
            f"p = {footnote['height_p_voxel']:.2g} they can be far too small."
        ]
    table = with_columns(
        table,
        cluster=_cluster_of_peaks(table, search, labels, clusters),
        q_fdr_topological=_topological_q(table, maxima),
    )
    columns = [name for name in CLUSTER_COLUMNS if name in clusters]
    return table, clusters[columns], summary


def forming_height(statistic: Statistic, ndim: int, options: Options) -> float:
    """Return the height at which clusters are formed, if the theory holds there."""
    value = options.cluster_threshold
    if value is None:
        raise InputError("A table of clusters needs a cluster_threshold.")
    # A value under 1 is a voxel's p-value.
    height = float(statistic.isf(value)) if value < 1 else value
    # The expected size of a cluster divides by the top dimension's EC density.
    factors = ec_factors(statistic, np.array(height)).by_dimension
    if ndim == 0 or not 0 < factors[ndim - 1] < np.inf:
        raise InputError(
            f"Random field theory gives no cluster sizes at the height {height:.3g} with these "
            "degrees of freedom. Use a stricter --cluster-threshold, such as 0.001."
        )
    return height


def _label(search: _Search, options: Options) -> np.ndarray:
    """For each site, a label that its cluster shares, or 0."""
    from scipy import ndimage

    lattice = search.lattice
    offsets = connectivity_offsets(_CONNECTIVITY, lattice.ndim)
    structure = np.zeros((3,) * lattice.ndim, bool)
    structure[tuple(offsets.T + 1)] = True
    labels = np.zeros(lattice.n_sites, int)
    for sign in signs_of(search.stat_map, options):
        is_above = sign * search.stat_map.values > search.height
        in_box, _ = ndimage.label(unmask(is_above, lattice.box), structure)
        found = in_box[lattice.box]
        # The negative clusters are numbered after the positive ones.
        labels = np.where(found, found + labels.max(), labels)
    return labels


def _peak_level(search: _Search, labels: np.ndarray, options: Options) -> pd.DataFrame:
    """The maxima that SPM would find above the threshold, the highest first."""
    as_in_spm = options.changed(
        connectivity=_CONNECTIVITY, height_threshold=search.height, boundary="exact"
    )
    maxima, _ = tabulate_peaks(search.stat_map, as_in_spm)
    heights = heights_of(maxima)
    statistic = search.stat_map.statistic
    # The share of the null maxima above the threshold that are as high.
    p_peak = np.minimum(search.field.falling_clusters(heights) / search.expected_clusters, 1)
    return maxima.assign(
        label=labels[search.lattice.sites_of(maxima)],
        zscore=statistic.to_z(maxima["stat"].to_numpy(float)),
        p_voxel=probability(statistic.logsf(heights)),
        p_fwe_peak=search.p_fwe_peak(heights),
        q_fdr_peak=benjamini_hochberg(p_peak),
    )


def _cluster_level(
    search: _Search, labels: np.ndarray, maxima: pd.DataFrame, extent: int
) -> pd.DataFrame:
    """The clusters of at least ``extent`` voxels, each with its highest maximum."""
    tops = maxima.drop_duplicates("label")
    sizes = np.bincount(labels)[tops["label"].to_numpy(int)]
    resels = sizes / search.voxels_per_resel
    p_cluster = search.field.p_cluster(search.height, resels)
    of_any_size = tops.assign(
        n_voxels=sizes,
        volume_mm3=sizes * search.lattice.voxel_volume,
        resels=resels,
        p_cluster=p_cluster,
        p_fwe_cluster=search.field.p_set(search.height, resels),
        q_fdr_cluster=benjamini_hochberg(p_cluster),
    )
    clusters = of_any_size[sizes >= extent].reset_index(drop=True)
    return clusters.assign(cluster=np.arange(1, len(clusters) + 1))


def _cluster_of_peaks(
    table: pd.DataFrame, search: _Search, labels: np.ndarray, clusters: pd.DataFrame
) -> np.ndarray:
    """The number of each peak's cluster, or 0 if it is in none that is listed."""
    number_of_label = np.zeros(labels.max() + 1, int)
    number_of_label[clusters["label"].to_numpy(int)] = clusters["cluster"]
    numbers = number_of_label[labels[search.lattice.sites_of(table)]]
    # A minimum can lie within a positive cluster, and does not belong to it.
    return np.where(heights_of(table) > search.height, numbers, 0)


def _topological_q(table: pd.DataFrame, maxima: pd.DataFrame) -> np.ndarray:
    """Each peak's topological FDR, or NaN if it is not among SPM's maxima."""
    keys = [name for name in ("i", "j", "k", "sign") if name in maxima]
    matched = table[keys].astype(int).merge(maxima, how="left", on=keys)
    return matched["q_fdr_peak"].to_numpy(float)


def _footnote(search: _Search, options: Options) -> ClustersRecord:
    field = search.field
    lattice = search.lattice
    height = search.height
    fwhm = search.smoothness.fwhm
    extent_resels = options.extent / search.voxels_per_resel
    p_extent = float(field.p_cluster(height, extent_resels))
    return {
        "height": height,
        "height_p_voxel": float(np.exp(field.statistic.logsf(height))),
        "height_p_fwe": float(search.p_fwe_peak(np.array([height]))[0]),
        "extent_voxels": options.extent,
        "extent_p_cluster": p_extent,
        "extent_p_fwe": float(field.p_set(height, extent_resels)),
        "expected_voxels_per_cluster": field.expected_extent(height) * search.voxels_per_resel,
        "expected_clusters": search.expected_clusters * p_extent,
        "fwe_height": search.fwe_height(options.alpha),
        "fwhm_voxels": fwhm.tolist(),
        "fwhm_mm": (fwhm * lattice.voxel_size).tolist(),
        "volume_voxels": lattice.n_sites,
        "volume_mm3": lattice.n_sites * lattice.voxel_volume,
        "resel_counts": field.resels.tolist(),
        "voxel_size_mm": lattice.voxel_size.tolist(),
        "voxels_per_resel": search.voxels_per_resel,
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
