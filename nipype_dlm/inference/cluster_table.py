"""The table of a map's clusters, and what its columns mean."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..domains.clusters import CONNECTIVITY, ClusterFinder
from ..domains.maxima import find_peaks
from ..model.stat_map import StatMap
from ..model.statistic import Statistic
from ..options import Options
from ..summary import Summary
from .peak_table import COLUMNS, COORDINATES, heights_of, signs_of, with_columns
from .pvalues import voxel_level

_AT_TOP = (*COORDINATES, "i", "j", "k", "stat", "zscore", "p_voxel", "sign", "structure", "vertex")

#: Every column that a cluster table can have, in order.
CLUSTER_COLUMNS = {
    "cluster": "The cluster's rank by the height of its highest voxel, from 1.",
    "n_voxels": "Its size in voxels.",
    "volume_mm3": "Its size in cubic mm.",
    "resels": "Its size in resels.",
    "p_set": "Set level: the probability of this many clusters past the extent threshold.",
    "p_fwe_cluster": "By random field theory: the probability of any cluster this large.",
    "q_fdr_cluster": "p_cluster adjusted by Benjamini-Hochberg over clusters of any size.",
    "p_cluster": "By that theory, uncorrected: the probability that one cluster is this large.",
    "p_fwe_peak": "Peak level, at its highest voxel: the lesser of RFT and Bonferroni, as in SPM.",
    "q_fdr_peak": "Topological FDR at its highest voxel, over all maxima above the threshold.",
    **{name: f"At its highest voxel or vertex. {COLUMNS[name]}" for name in _AT_TOP},
    "n_vertices": "Its size in vertices.",
    "area_mm2": "Its area on the mesh as that was given, in square mm.",
    "mass": "The sum, over its voxels or vertices, of the statistic's excess over the threshold.",
    "p_fwe_size": "By sign flips: the chance that a null map has any cluster this large.",
    "p_fwe_mass": "By sign flips: the chance that a null map has any cluster of this mass.",
}


def forming_height(statistic: Statistic, options: Options) -> float | None:
    """Return the height at which clusters are formed, if they are."""
    value = options.cluster_threshold
    # A value under 1 is a voxel's p-value.
    return statistic.nominal_height(value) if value is not None and value < 1 else value


def with_cluster_columns(clusters: pd.DataFrame, **columns: object) -> pd.DataFrame:
    """Add columns to a table of clusters, each in its place."""
    clusters = clusters.assign(**columns)
    return clusters[[name for name in CLUSTER_COLUMNS if name in clusters]]


@dataclass(frozen=True, eq=False)
class Clusters:
    """A map's clusters of any size, with a row of ``table`` for each, highest first."""

    stat_map: StatMap
    height: float
    table: pd.DataFrame
    #: For each site, its cluster's row, or -1.
    row_of_site: np.ndarray

    def listed(
        self, peaks: pd.DataFrame, extent: int
    ) -> tuple[pd.DataFrame, pd.DataFrame, Summary]:
        """Give each peak its cluster's number or 0, and list those of ``extent`` sites or more."""
        is_listed = np.bincount(self.row_of_site[self.row_of_site >= 0]) >= extent
        table = self.table[is_listed].reset_index(drop=True)
        # A site outside every cluster is read from the end.
        number_of_row = np.append(np.cumsum(is_listed) * is_listed, 0)
        numbers = number_of_row[self.row_of_site[self.stat_map.domain.sites_of(peaks)]]
        # A minimum can lie within a positive cluster, and does not belong to it.
        peaks = with_columns(peaks, cluster=np.where(heights_of(peaks) > self.height, numbers, 0))
        summary: Summary = {
            "clusters": {"height": self.height, "extent_voxels": extent, "n_clusters": len(table)}
        }
        return peaks, with_cluster_columns(table, cluster=np.arange(1, len(table) + 1)), summary


def find_clusters(stat_map: StatMap, height: float, options: Options) -> Clusters:
    """Join the sites above a height, in each direction that is tested."""
    domain = stat_map.domain
    finder = ClusterFinder(domain)
    directions = signs_of(stat_map, options)
    side, sites = np.nonzero(np.outer(directions, stat_map.values) > height)
    labels = finder.label(side, sites)
    # Of a flat top, the site that counts as its peak comes first.
    is_peak = np.zeros((len(directions), domain.n_sites), bool)
    for marks, sign in zip(is_peak, directions, strict=True):
        marks[find_peaks(sign * stat_map.values, domain.neighbors(CONNECTIVITY))] = True
    by_height = np.lexsort((~is_peak[side, sites], -np.abs(stat_map.values[sites])))
    firsts = by_height[np.sort(np.unique(labels[by_height], return_index=True)[1])]
    tops = sites[firsts]
    rows = np.argsort(labels[firsts])[labels]
    row_of_site = np.full(domain.n_sites, -1)
    row_of_site[sites] = rows

    stat = stat_map.values[tops].astype(float)
    table = domain.addresses(tops).assign(
        **dict(zip(COORDINATES, domain.positions(tops).T, strict=True)), stat=stat
    )
    if len(directions) == 2:
        table["sign"] = np.sign(stat).astype(int)
    table = table.assign(**voxel_level(table, stat_map.statistic))
    table = table.assign(**finder.describe(sites, rows))
    return Clusters(stat_map, height, table, row_of_site)
