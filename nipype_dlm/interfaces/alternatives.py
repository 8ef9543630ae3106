"""The numbers that SPM and FMRISTAT give, and the other peak-height laws, beside ours."""

from nipype.interfaces.base import File, traits

from .. import pipeline
from ..options import RULES
from .base import StepInterface
from .specs import (
    LawInputSpec,
    PeaksInputSpec,
    TableOutputSpec,
)
from .trait_types import Source, option


class _SmoothnessInputSpec(PeaksInputSpec):
    smoothness_file = Source(mandatory=True, desc="from EstimateSmoothness, for the same mask")


class _CompareMethodsInputSpec(LawInputSpec, _SmoothnessInputSpec):
    kappa = option("kappa")
    alpha = option("alpha")


class CompareMethods(StepInterface):
    """Add every applicable method's p and q, and Bonferroni's, RFT's and Worsley's FWE p-values.

    >>> from nipype_dlm.interfaces import EstimateSmoothness
    >>> smooth = EstimateSmoothness(residuals="res4d.nii.gz", mask_file="mask.nii.gz").run().outputs
    >>> step = CompareMethods(stat_file="tstat1.nii.gz", df=11, peaks_file="tested.tsv")
    >>> result = step.run(covariance_file="covariance.json", smoothness_file=smooth.smoothness_file)
    >>> list(result.outputs.facts["comparison"]["methods"])
    ['mcdlm', 'mcdlm-z', 'rft', 'lookup']
    """

    step = pipeline.compare
    input_spec = _CompareMethodsInputSpec
    output_spec = TableOutputSpec


class _ClusterTableInputSpec(_SmoothnessInputSpec):
    cluster_threshold = traits.Float(mandatory=True, desc=RULES["cluster_threshold"].help)
    extent = option("extent")
    alpha = option("alpha")


class _ClusterTableOutputSpec(TableOutputSpec):
    clusters_file = File(exists=True, desc="SPM's table of clusters, as TSV")


class ClusterTable(StepInterface):
    """Make SPM's results table, and give each peak its cluster's number.

    >>> from nipype_dlm.interfaces import EstimateSmoothness
    >>> smooth = EstimateSmoothness(residuals="res4d.nii.gz", mask_file="mask.nii.gz").run().outputs
    >>> step = ClusterTable(stat_file="tstat1.nii.gz", df=11, peaks_file="tested.tsv", extent=10)
    >>> result = step.run(cluster_threshold=0.001, smoothness_file=smooth.smoothness_file)
    >>> result.outputs.facts["clusters"]["n_clusters"]
    1
    """

    step = pipeline.clusters
    input_spec = _ClusterTableInputSpec
    output_spec = _ClusterTableOutputSpec
