"""Clusters judged by the null maps: how often one has a cluster as large, or as massive."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from ..domains.clusters import ClusterFinder
from ..domains.domain import Domain
from ..domains.maxima import MapValues
from ..errors import InputError
from ..model.stat_map import StatMap
from ..options import Options
from ..summary import Summary
from .cluster_table import forming_height
from .reduced_model import reaching

MEASURES = ("size", "mass")


class ClusterMeasures:
    """Measures the clusters that form at one height.

    Those of vertices and those of voxels are two *kinds*, whose measures cannot be compared.

    Parameters
    ----------
    domain
        Says which voxels touch, and how large each is.
    height
        The cluster-forming threshold.
    """

    def __init__(self, domain: Domain, height: float) -> None:
        self._finder = ClusterFinder(domain)
        self._height = height
        self.kind_of_voxel = np.unique(self._finder.is_vertex, return_inverse=True)[1]
        self.n_kinds = int(self.kind_of_voxel.max()) + 1

    def above(self, values: np.ndarray) -> MapValues:
        """Pick the values of one map, of shape (n_voxels,), that pass the height either way."""
        voxels = np.flatnonzero(np.abs(values) > self._height)
        return MapValues(values[voxels], voxels, np.zeros(len(voxels), int))

    def of(self, above: MapValues) -> np.ndarray:
        """Measure the cluster in which each value lies.

        Parameters
        ----------
        above
            The n values, of one or many maps, that pass the height.

        Returns
        -------
        ndarray of shape (2, n)
            The size, in voxels or square mm; and the mass, which is the sum of the excess over the
            height.
        """
        maps = 2 * above.maps + (above.values < 0)
        # NumPy sorts 16-bit numbers much the fastest, and a batch has few maps.
        order = np.argsort((maps - maps.min(initial=2**31)).astype(np.uint16), kind="stable")
        labels = np.empty(len(order), int)
        labels[order] = self._finder.label(maps[order], above.voxels[order])
        parts = [self._finder.sizes[above.voxels], np.abs(above.values) - self._height]
        return np.array([np.bincount(labels, part)[labels] for part in parts])

    def record_largest(self, above: MapValues, largest: np.ndarray) -> None:
        """Enter each map's largest size and mass in an array.

        Parameters
        ----------
        above
            As for :meth:`of`.
        largest : ndarray of shape (2, n_kinds, 2, n_shuffles)
            By measure, kind, direction and shuffle. It is raised in place.
        """
        index = self.kind_of_voxel[above.voxels], (above.values < 0).astype(int), above.maps
        places = np.ravel_multi_index(index, largest.shape[1:])
        for of_measure, measured in zip(largest, self.of(above), strict=True):
            np.maximum.at(of_measure.reshape(-1), places, measured)


@dataclass(frozen=True, eq=False)
class NullClusters:
    """The null maps' largest clusters, by measure, kind and map. The observed map is the first.

    There is an array for each way of shuffling, and none if Gaussian theory had to serve.
    """

    forming_height: float
    largest: list[np.ndarray]

    def p_fwe(self, measure: str, kinds: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Compute clusters' family-wise p-values, by the way of shuffling that gives the larger.

        Parameters
        ----------
        measure
            "size" or "mass".
        kinds, values : ndarray of shape (n_clusters,)
            Each cluster's kind, and that measure of it.

        Returns
        -------
        ndarray of shape (n_clusters,)
        """
        of_measure = [largest[MEASURES.index(measure)] for largest in self.largest]
        return np.max([_share_as_rare(by_kind, kinds, values) for by_kind in of_measure], axis=0)


def _share_as_rare(by_kind: np.ndarray, kinds: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the share of null maps with a cluster that is as rare for its kind.

    A cluster's rarity is the number of maps that have one of its kind as large. So each kind
    has the same chance of a false finding, whatever its units.
    """
    n_maps = by_kind.shape[1]
    rarity = np.zeros(len(values), int)
    rarest = np.full(n_maps, n_maps)
    for kind, largest in enumerate(by_kind):
        ordered = np.sort(largest)
        is_own = kinds == kind
        rarity[is_own] = n_maps - np.searchsorted(ordered, reaching(values[is_own]))
        rarest = np.minimum(rarest, n_maps - np.searchsorted(ordered, reaching(largest)))
    return np.searchsorted(np.sort(rarest), rarity, "right") / n_maps


def judge_clusters(
    clusters: pd.DataFrame,
    stat_map: StatMap,
    null_clusters: NullClusters,
    options: Annotated[Options, "cluster_threshold", "alpha"],
) -> tuple[pd.DataFrame, Summary]:
    """Add each cluster's mass, and its family-wise p-values by size and by mass.

    Parameters
    ----------
    clusters : DataFrame of n_clusters rows
        With the place of each one's highest voxel.
    stat_map
        The map in which they were found.
    null_clusters
        The null maps' largest clusters, at the same height.
    options
        Those read are ``cluster_threshold`` and ``alpha``.

    Returns
    -------
    clusters : DataFrame
        With mass, p_fwe_size and p_fwe_mass; unchanged if there are no null maps.
    summary : Summary
        The counts of significant clusters.

    References
    ----------
    Nichols and Holmes (2002), Hum Brain Mapp 15:1, the suprathreshold cluster test.
    """
    if not null_clusters.largest:
        return clusters, {}
    measures = ClusterMeasures(stat_map.domain, null_clusters.forming_height)
    above = measures.above(stat_map.values)
    tops = stat_map.domain.voxels_of(clusters)
    is_same_height = null_clusters.forming_height == forming_height(stat_map.statistic, options)
    if not is_same_height or not np.isin(tops, above.voxels).all():
        raise InputError(
            "The table and the null maps have other clusters. Give the step that made the null "
            "maps, ClusterTable and SignFlipClusters the same map and cluster_threshold."
        )
    size, mass = measures.of(above)[:, np.searchsorted(above.voxels, tops)]
    kinds = measures.kind_of_voxel[tops]
    p_size = null_clusters.p_fwe("size", kinds, size)
    p_mass = null_clusters.p_fwe("mass", kinds, mass)
    summary: Summary = {
        "clusters": {
            "n_significant_size": int(np.sum(p_size <= options.alpha)),
            "n_significant_mass": int(np.sum(p_mass <= options.alpha)),
        }
    }
    return clusters.assign(mass=mass, p_fwe_size=p_size, p_fwe_mass=p_mass), summary
