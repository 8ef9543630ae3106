"""SPM's results table (Ostwald et al., section 4): its three levels and its footnote."""

from dataclasses import replace
from typing import Annotated

import numpy as np
import pandas as pd

from ..design.base import Design
from ..domains.clusters import CONNECTIVITY
from ..domains.lattice import as_lattice
from ..errors import InputError
from ..inference.cluster_table import (
    THEORY_COLUMNS,
    Clusters,
    NullClusters,
    find_clusters,
    forming_height,
    with_cluster_columns,
)
from ..inference.fdr import benjamini_hochberg
from ..inference.peak_table import heights_of, signs_of, tabulate_peaks, with_columns
from ..model.stat_map import StatMap
from ..model.statistic import Statistic, invert_logsf, probability
from ..model.study import ContrastModel, known_dependence
from ..noise.smoothness import Smoothness, resel_counts
from ..options import Method, Options, SearchOptions
from ..summary import ClustersRecord, Summary, merge
from .random_field import RandomField, ec_factors

_STRICT_P = 0.001
# A threshold typed as a rounded height should not set off the warning.
_ROUNDING_ALLOWANCE = 1.05


class _Search:
    """A map, seen as a random field that is cut at ``height``, the cluster-forming threshold."""

    def __init__(
        self, stat_map: StatMap, fwhm: np.ndarray, height: float, options: Options
    ) -> None:
        self.stat_map = stat_map
        self.fwhm = fwhm
        self.height = height
        self.options = options
        self.lattice = as_lattice(stat_map.domain, "Random field theory's table of clusters")
        sides = len(signs_of(stat_map, options))
        self.field = RandomField(stat_map.statistic, resel_counts(self.lattice.box, fwhm), sides)
        check_forming_height(stat_map.statistic, self.field.ndim, height)
        self.voxels_per_resel = float(fwhm.prod())
        #: Of any size, under the null.
        self.expected_clusters = float(self.field.falling_clusters(np.array([height]))[0])

    def tables(self, peaks: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, Summary]:
        """The peak table with each peak's cluster, the cluster table, and the footnote."""
        maxima = self._peak_level()
        found = find_clusters(self.stat_map, self.height, self.options)
        found = replace(found, table=self._cluster_level(found, maxima))
        peaks, clusters, _ = found.listed(peaks, self.options.extent)
        footnote = self._footnote(clusters, maxima)
        # A peak's topological FDR is NaN if it is not among SPM's maxima.
        keys = [name for name in ("i", "j", "k", "sign") if name in maxima]
        matched = peaks[keys].astype(int).merge(maxima, how="left", on=keys)
        peaks = with_columns(peaks, q_fdr_topological=matched["q_fdr_peak"].to_numpy(float))
        clusters = with_cluster_columns(clusters, p_set=footnote["p_set"])
        return peaks, clusters, {"clusters": footnote}

    def p_fwe_peak(self, heights: np.ndarray) -> np.ndarray:
        """The lesser of RFT's and Bonferroni's, as in SPM."""
        n_tests = self.field.sides * self.lattice.n_voxels
        log_bonferroni = self.field.statistic.logsf(heights) + np.log(n_tests)
        return np.minimum(self.field.p_fwe_peak(heights), probability(log_bonferroni))

    def fwe_height(self, alpha: float) -> float:
        """Where :meth:`p_fwe_peak` reaches alpha."""
        field = self.field

        def log_p(heights: np.ndarray) -> np.ndarray:
            # Below the forming threshold, the EC may not fall with the height.
            expected = field.expected_clusters(np.maximum(heights, self.height))
            return np.log(np.maximum(-np.expm1(-expected), 1e-300))

        by_bonferroni = float(field.statistic.isf(alpha / field.sides / self.lattice.n_voxels))
        by_rft = max(float(invert_logsf(log_p, alpha)), self.height)
        return min(by_bonferroni, by_rft)

    def _peak_level(self) -> pd.DataFrame:
        """The maxima that SPM would find above the threshold, the highest first."""
        as_in_spm = self.options.changed(
            connectivity=CONNECTIVITY, height_threshold=self.height, boundary="exact"
        )
        maxima, _ = tabulate_peaks(self.stat_map, as_in_spm)
        heights = heights_of(maxima)
        # The share of the null maxima above the threshold that are as high.
        p_peak = np.minimum(self.field.falling_clusters(heights) / self.expected_clusters, 1)
        return maxima.assign(q_fdr_peak=benjamini_hochberg(p_peak))

    def _cluster_level(self, found: Clusters, maxima: pd.DataFrame) -> pd.DataFrame:
        """Add the p-values of each cluster, and of the maxima that it lists."""
        resels = found.table["n_voxels"].to_numpy() / self.voxels_per_resel
        p_cluster = self.field.p_cluster(self.height, resels)
        clusters = found.table.assign(
            resels=resels,
            p_cluster=p_cluster,
            p_fwe_cluster=self.field.p_set(self.height, resels),
            q_fdr_cluster=benjamini_hochberg(p_cluster),
        )
        q_at = maxima["q_fdr_peak"].set_axis(self.lattice.voxels_of(maxima))
        for ending, voxels in found.maxima.items():
            heights = (clusters[f"stat{ending}"] * clusters.get("sign", 1)).dropna()
            p_fwe = self.p_fwe_peak(heights.to_numpy(float))
            clusters[f"p_fwe_peak{ending}"] = pd.Series(p_fwe, heights.index, float)
            clusters[f"q_fdr_peak{ending}"] = q_at.reindex(voxels).to_numpy(float)
        return clusters

    def _footnote(self, clusters: pd.DataFrame, maxima: pd.DataFrame) -> ClustersRecord:
        """What SPM prints under its table of clusters. It ends with FDRp, FWEc and FDRc."""
        field, lattice, height = self.field, self.lattice, self.height
        alpha = self.options.alpha
        extent_resels = self.options.extent / self.voxels_per_resel
        p_extent = float(field.p_cluster(height, extent_resels))
        heights = heights_of(maxima)[maxima["q_fdr_peak"] <= alpha]
        by_fwe = clusters["n_voxels"][clusters["p_fwe_cluster"] <= alpha]
        by_fdr = clusters["n_voxels"][clusters["q_fdr_cluster"] <= alpha]
        return {
            "height": height,
            "height_p_voxel": float(np.exp(field.statistic.logsf(height))),
            "height_p_fwe": float(self.p_fwe_peak(np.array([height]))[0]),
            "extent_voxels": self.options.extent,
            "extent_p_cluster": p_extent,
            "extent_p_fwe": float(field.p_set(height, extent_resels)),
            "expected_voxels_per_cluster": field.expected_extent(height) * self.voxels_per_resel,
            "expected_clusters": self.expected_clusters * p_extent,
            "fwe_height": self.fwe_height(alpha),
            "fwhm_voxels": self.fwhm.tolist(),
            "fwhm_mm": (self.fwhm * lattice.voxel_size).tolist(),
            "volume_voxels": lattice.n_voxels,
            "volume_mm3": lattice.n_voxels * lattice.voxel_volume,
            "resel_counts": field.resels.tolist(),
            "voxel_size_mm": lattice.voxel_size.tolist(),
            "voxels_per_resel": self.voxels_per_resel,
            "n_clusters": len(clusters),
            "p_set": float(field.p_set(height, extent_resels, len(clusters))),
            "fdr_height": min(heights.tolist(), default=None),
            "fwe_extent_voxels": min(by_fwe.tolist(), default=None),
            "fdr_extent_voxels": min(by_fdr.tolist(), default=None),
        }


def tabulate_clusters(
    peaks: pd.DataFrame,
    stat_map: StatMap,
    smoothness: Smoothness | None,
    design: Design | None,
    model: ContrastModel | None,
    null_clusters: NullClusters | None,
    method: Method | None,
    options: Annotated[SearchOptions, "cluster_threshold", "extent", "alpha"],
) -> tuple[pd.DataFrame, pd.DataFrame, Summary]:
    """Make SPM's results table, and give each peak its cluster's number.

    Given the null maps' clusters or ``method="flips"``, a later step is to judge them. Where random
    field theory does not apply, as on a mesh or to a pseudo-t, this one then only lists them.
    """
    statistic = stat_map.statistic
    height = forming_height(statistic, options)
    assert height is not None
    if null_clusters and not model:
        raise InputError("With a null_clusters_file, give the contrast's model_file too.")
    has_null_maps = method == "flips" or bool(null_clusters and null_clusters.largest)
    fwhm = np.zeros(0) if smoothness is None else smoothness.fwhm
    has_theory = not statistic.is_pseudo and _gives_sizes(statistic, len(fwhm), height)
    dependence = known_dependence(design, model)
    if (has_null_maps and not has_theory) or (has_theory and dependence):
        found = find_clusters(stat_map, height, options)
        peaks, table, summary = found.listed(peaks, options.extent)
        if has_theory:
            peaks = with_columns(peaks, q_fdr_topological=np.nan)
            table = with_cluster_columns(table, **dict.fromkeys(THEORY_COLUMNS, np.nan))
            summary["notes"] = [
                f"Random field theory ignores {dependence}, so its columns in the tables are empty."
            ]
    elif not fwhm.size:
        raise InputError(
            "Without null maps, clusters need a volume and the smoothness_file of "
            "EstimateSmoothness. Give that, or the null_clusters_file of CalibratedPValues."
        )
    else:
        peaks, table, summary = _Search(stat_map, fwhm, height, options).tables(peaks)
        summary = merge(summary, _describe_worth(summary["clusters"], has_null_maps))
    if table.empty and height >= 1 and height.is_integer():
        warning = (
            f"No cluster reaches the height {height:g}. If you meant a number of voxels, as by "
            "nilearn's cluster_threshold, give that as --extent."
        )
        summary = merge(summary, {"warnings": [warning]})
    return peaks, table, summary


def _gives_sizes(statistic: Statistic, ndim: int, height: float) -> bool:
    # The expected size of a cluster divides by the top dimension's EC density.
    factors = ec_factors(statistic, np.array(height)).by_dimension
    return ndim > 0 and bool(0 < factors[ndim - 1] < np.inf)


def check_forming_height(statistic: Statistic, ndim: int, height: float) -> None:
    """Refuse a height at which the theory gives no cluster sizes."""
    statistic.check_has_law()
    if not _gives_sizes(statistic, ndim, height):
        raise InputError(
            f"Random field theory gives no cluster sizes at the height {height:.3g} with these "
            "degrees of freedom. Use a stricter --cluster-threshold, such as 0.001."
        )


def _describe_worth(footnote: ClustersRecord, has_null_maps: bool) -> Summary:
    """Say what the theory's p-values are worth."""
    if has_null_maps:
        note = (
            "In the table of clusters, report p_fwe_size or p_fwe_mass, which come from the null "
            "maps. Random field theory's columns are there to compare with SPM: on real subjects "
            "they can be far too small."
        )
        return {"notes": [note]}
    p = footnote["height_p_voxel"]
    warning = (
        f"Random field theory's cluster p-values need a strict forming threshold (p of {_STRICT_P} "
        f"or less). At p = {p:.2g} they can be far too small. Those of null maps, which are made "
        "from the subjects' images, hold at any."
    )
    return {"warnings": [warning]} if p > _ROUNDING_ALLOWANCE * _STRICT_P else {}
