"""The table of a map's clusters, and what its columns mean."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..domains.clusters import CONNECTIVITY, ClusterFinder
from ..domains.domain import ABSENT, Domain
from ..domains.maxima import find_peaks
from ..model.stat_map import StatMap
from ..model.statistic import Statistic
from ..options import Options
from ..summary import Summary
from .main_peaks import find_main
from .peak_table import COLUMNS, COORDINATES, heights_of, signs_of, with_columns
from .pvalues import voxel_level

_AT_TOP = (*COORDINATES, "i", "j", "k", "stat", "zscore", "p_voxel", "sign", "structure", "vertex")
#: As in SPM, a cluster lists up to three maxima, more than this far apart.
APART_MM = 8.0
#: The ending of the columns of each maximum after the highest, and its rank in words.
FURTHER_MAXIMA = {"_2": "second", "_3": "third"}
_AS_IN_SPM = "By random field theory, as in SPM:"
_AT_FURTHER_MAXIMA = {
    "peak": "Its number in the table of peaks; 0 if it is not tested there, or there is none.",
    **{name: COLUMNS[name] for name in (*COORDINATES, "stat", "zscore", "p_voxel")},
    "p_fwe_peak": f"{_AS_IN_SPM} the lesser of its peak-level p-value and Bonferroni's.",
    "q_fdr_peak": f"{_AS_IN_SPM} the topological FDR, over all maxima above the threshold.",
}

#: Every column that a cluster table can have, in order.
CLUSTER_COLUMNS = {
    "cluster": "The cluster's rank by the height of its highest voxel, from 1.",
    "n_voxels": "Its size in voxels.",
    "volume_mm3": "Its size in cubic mm.",
    "resels": "Its size in resels.",
    "p_set": f"{_AS_IN_SPM} the probability of this many clusters past the extent threshold.",
    "p_fwe_cluster": (
        f"{_AS_IN_SPM} the probability of any cluster this large. On real subjects it can be far "
        "too small: report p_fwe_size or p_fwe_mass if the table has them."
    ),
    "q_fdr_cluster": f"{_AS_IN_SPM} p_cluster adjusted by Benjamini-Hochberg over all clusters.",
    "p_cluster": f"{_AS_IN_SPM} the uncorrected probability that one cluster is this large.",
    "p_fwe_peak": f"At its highest voxel. {_AT_FURTHER_MAXIMA['p_fwe_peak']}",
    "q_fdr_peak": f"At its highest voxel. {_AT_FURTHER_MAXIMA['q_fdr_peak']}",
    **{name: f"At its highest voxel or vertex. {COLUMNS[name]}" for name in _AT_TOP},
    "n_vertices": "Its size in vertices.",
    "area_mm2": "Its area on the mesh as that was given, in square mm.",
    "mass": "The sum, over its voxels or vertices, of the statistic's excess over the threshold.",
    "p_fwe_size": "The share of the subjects' null maps that have any cluster this large.",
    "p_fwe_mass": "The share of the subjects' null maps that have any cluster of this mass.",
    "peak": "Its highest voxel or vertex, by its number in the table of peaks, or else 0.",
    **{
        name + ending: f"At the {rank} of its maxima that lie over {APART_MM:g} mm apart. {meaning}"
        for ending, rank in FURTHER_MAXIMA.items()
        for name, meaning in _AT_FURTHER_MAXIMA.items()
    },
}
#: Those that rest on random field theory.
THEORY_COLUMNS = ["resels", *(name for name, text in CLUSTER_COLUMNS.items() if _AS_IN_SPM in text)]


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
    #: By their columns' ending, the site of each cluster's listed maxima, or ``ABSENT``.
    maxima: dict[str, np.ndarray]

    def listed(
        self, peaks: pd.DataFrame, extent: int
    ) -> tuple[pd.DataFrame, pd.DataFrame, Summary]:
        """Give each peak its cluster's number or 0, and list those of ``extent`` sites or more."""
        is_listed = np.bincount(self.row_of_site[self.row_of_site >= 0]) >= extent
        sites = self.stat_map.domain.sites_of(peaks)
        is_above = heights_of(peaks) > self.height
        peak_at = pd.Series(peaks["peak"].to_numpy()[is_above], sites[is_above])
        numbered = {
            f"peak{ending}": peak_at.reindex(maxima, fill_value=0).to_numpy(int)
            for ending, maxima in self.maxima.items()
        }
        table = self.table.assign(**numbered)[is_listed].reset_index(drop=True)
        # A site outside every cluster is read from the end.
        number_of_row = np.append(np.cumsum(is_listed) * is_listed, 0)
        numbers = number_of_row[self.row_of_site[sites]]
        # A minimum can lie within a positive cluster, and does not belong to it.
        peaks = with_columns(peaks, cluster=np.where(is_above, numbers, 0))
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

    table = _describe_sites(stat_map, tops, is_two_sided=len(directions) == 2)
    table = table.assign(**finder.describe(sites, rows))

    is_candidate = is_peak[side, sites]
    is_candidate[firsts] = True
    candidates = sites[by_height[is_candidate[by_height]]]
    further = _further_maxima(domain, candidates, row_of_site[candidates])
    for ending, maxima in further.items():
        having = np.flatnonzero(maxima != ABSENT)
        described = _describe_sites(stat_map, maxima[having], is_two_sided="sign" in table)
        described = described.filter(items=list(_AT_FURTHER_MAXIMA)).set_axis(having)
        table = table.join(described.add_suffix(ending))
    return Clusters(stat_map, height, table, row_of_site, {"": tops, **further})


def _describe_sites(stat_map: StatMap, sites: np.ndarray, is_two_sided: bool) -> pd.DataFrame:
    domain = stat_map.domain
    stat = stat_map.values[sites].astype(float)
    table = domain.addresses(sites).assign(
        **dict(zip(COORDINATES, domain.positions(sites).T, strict=True)), stat=stat
    )
    if is_two_sided:
        table["sign"] = np.sign(stat).astype(int)
    return table.assign(**voxel_level(table, stat_map.statistic))


def _further_maxima(domain: Domain, sites: np.ndarray, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Of all maxima, from the highest down, pick each cluster's second and third that lie apart."""
    is_apart = find_main(domain, sites, rows, APART_MM) == np.arange(len(sites))
    sites, rows = sites[is_apart], rows[is_apart]
    ranks = pd.Series(rows).groupby(rows).cumcount().to_numpy()
    further = {}
    for rank, ending in enumerate(FURTHER_MAXIMA, 1):
        further[ending] = np.full(np.count_nonzero(ranks == 0), ABSENT)
        further[ending][rows[ranks == rank]] = sites[ranks == rank]
    return further
