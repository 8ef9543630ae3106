"""The numbers that SPM and FMRISTAT give, and the other peak-height laws, beside ours."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from ..errors import InputError
from ..fields.smoothness import Smoothness
from ..inference.clusters import add_clusters
from ..inference.compare import add_comparison
from ..inference.maps import StatMap
from ..inference.noise import choose_smoothness
from ..io.outputs import save_table
from ..options import RULES
from .base import Source, Step, option
from .noise import ResidualsInputSpec, load_covariance, residuals_and_space, stack_of_each_contrast
from .peaks import LawInputSpec, PeaksInputSpec, PeaksStep, TableOutputSpec


def _load_smoothness(path: str, stat_map: StatMap) -> Smoothness:
    with np.load(path) as arrays:
        smoothness = Smoothness(**arrays)
    if smoothness.rho.shape[1] != stat_map.space.mask.sum():
        raise InputError(f"{path} was estimated in another mask. Give both steps the same one.")
    return smoothness


class _EstimateSmoothnessInputSpec(ResidualsInputSpec):
    covariance_file = Source(desc="without residuals: a covariance to take the smoothness from")


class _EstimateSmoothnessOutputSpec(TraitedSpec):
    smoothness_file = File(exists=True, desc="for CompareMethods and ClusterTable")
    smoothness_files = traits.List(File(exists=True), desc="one for each of contrast_residuals")
    fwhm_mm = traits.List(traits.Float, desc="SPM's estimate of the FWHM along each axis")


class EstimateSmoothness(Step):
    """Measure the noise's smoothness as SPM and FMRISTAT do.

    >>> result = EstimateSmoothness(residuals="res4d.nii.gz", mask_file="mask.nii.gz").run()
    >>> [round(fwhm) for fwhm in result.outputs.fwhm_mm]
    [7, 7, 7]
    """

    input_spec = _EstimateSmoothnessInputSpec
    output_spec = _EstimateSmoothnessOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        stacks = stack_of_each_contrast(self)
        covariance = load_covariance(self) if self._given("covariance_file") else None
        files: dict[str | None, Path] = {}
        widths = []
        for stack in dict.fromkeys(stacks):
            residuals, space = residuals_and_space(self, stack)
            smoothness = choose_smoothness(space, residuals, covariance)
            files[stack] = folder / f"smoothness{len(files) or ''}.npz"
            np.savez(files[stack], **vars(smoothness))
            widths.append((smoothness.fwhm * space.voxel_size).tolist())
        return {
            "smoothness_file": files[stacks[0]],
            "smoothness_files": [files[stack] for stack in stacks],
            "fwhm_mm": widths[0],
        }


class _SmoothnessInputSpec(PeaksInputSpec):
    smoothness_file = Source(mandatory=True, desc="from EstimateSmoothness, for the same mask")


class _CompareMethodsInputSpec(LawInputSpec, _SmoothnessInputSpec):
    kappa = option("kappa")
    alpha = option("alpha")


class CompareMethods(PeaksStep):
    """Add every applicable method's p and q, and Bonferroni's, RFT's and Worsley's FWE p-values.

    >>> smooth = EstimateSmoothness(residuals="res4d.nii.gz", mask_file="mask.nii.gz").run().outputs
    >>> step = CompareMethods(stat_file="tstat1.nii.gz", df=11, peaks_file="tested.tsv")
    >>> result = step.run(covariance_file="covariance.json", smoothness_file=smooth.smoothness_file)
    >>> list(result.outputs.facts["comparison"]["methods"])
    ['mcdlm', 'mcdlm-z', 'rft', 'lookup']
    """

    input_spec = _CompareMethodsInputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        table, stat_map, options, described = self._peaks()
        smoothness = _load_smoothness(self.inputs.smoothness_file, stat_map)
        table, facts = add_comparison(table, stat_map, load_covariance(self), smoothness, options)
        return self._outputs_of(folder, table, described, facts)


class _ClusterTableInputSpec(_SmoothnessInputSpec):
    cluster_threshold = traits.Float(mandatory=True, desc=RULES["cluster_threshold"].help)
    extent = option("extent")
    alpha = option("alpha")


class _ClusterTableOutputSpec(TableOutputSpec):
    clusters_file = File(exists=True, desc="SPM's table of clusters, as TSV")


class ClusterTable(PeaksStep):
    """Make SPM's results table, and give each peak its cluster's number.

    >>> smooth = EstimateSmoothness(residuals="res4d.nii.gz", mask_file="mask.nii.gz").run().outputs
    >>> step = ClusterTable(stat_file="tstat1.nii.gz", df=11, peaks_file="tested.tsv", extent=10)
    >>> result = step.run(cluster_threshold=0.001, smoothness_file=smooth.smoothness_file)
    >>> result.outputs.facts["clusters"]["n_clusters"]
    1
    """

    input_spec = _ClusterTableInputSpec
    output_spec = _ClusterTableOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        table, stat_map, options, described = self._peaks()
        smoothness = _load_smoothness(self.inputs.smoothness_file, stat_map)
        table, clusters, facts = add_clusters(table, stat_map, smoothness, options)
        outputs = self._outputs_of(folder, table, described, facts)
        return {**outputs, "clusters_file": save_table(clusters, folder / "clusters.tsv")}
