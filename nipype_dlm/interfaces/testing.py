"""From a map to a table of peaks with p-values. Each step adds columns to the table."""

from nipype.interfaces.base import File, TraitedSpec

from .. import pipeline
from ..options import RULES
from .base import StepInputSpec, StepInterface
from .specs import (
    LawInputSpec,
    MapInputSpec,
    MethodInputSpec,
    SearchInputSpec,
    TableOutputSpec,
)
from .trait_types import Labels, Source, option


class _GaussianizeOutputSpec(TraitedSpec):
    z_file = File(exists=True, desc="the z map")


class Gaussianize(StepInterface):
    """Turn a t or F map into the z map of equal tail probabilities, finite however high.

    >>> Gaussianize(stat_file="tstat1.nii.gz", df=11).run().outputs.z_file
    '.../gaussianized_stat-z_statmap.nii'
    """

    step = pipeline.gaussianize
    input_spec = MapInputSpec
    output_spec = _GaussianizeOutputSpec


class FindPeaks(StepInterface):
    """List the voxels that are higher than all their neighbours in the mask.

    >>> import pandas as pd
    >>> found = FindPeaks(stat_file="tstat1.nii.gz", df=11, mask_file="mask.nii.gz").run()
    >>> pd.read_table(found.outputs.peaks_file)[["i", "j", "k"]].iloc[0].tolist()
    [4, 6, 5]
    """

    step = pipeline.find_peaks
    input_spec = SearchInputSpec
    output_spec = TableOutputSpec


class MCDLMPValues(StepInterface):
    """Give each peak the probability that a null peak with its neighbours is as high.

    ``method`` chooses the law; the default is the exact one.

    >>> import pandas as pd
    >>> step = MCDLMPValues(stat_file="tstat1.nii.gz", df=11, mask_file="mask.nii.gz")
    >>> result = step.run(peaks_file="found.tsv", covariance_file="covariance.json")
    >>> bool(pd.read_table(result.outputs.peaks_file).loc[0, "p_peak"] < 1e-3)
    True
    """

    step = pipeline.peak_pvalues
    input_spec = MethodInputSpec
    output_spec = TableOutputSpec


class _FDRCorrectInputSpec(StepInputSpec):
    peaks_file = Source(mandatory=True, desc="a table with the columns stat and p_peak")
    alpha = option("alpha")


class FDRCorrect(StepInterface):
    """Adjust the peaks' p-values by Benjamini-Hochberg.

    >>> FDRCorrect(peaks_file="tested.tsv", alpha=0.01).run().outputs.facts["counts"]
    {'n_significant': 1, 'n_within_monte_carlo_error': 0}
    """

    step = pipeline.fdr
    input_spec = _FDRCorrectInputSpec
    output_spec = TableOutputSpec


class _FWECorrectInputSpec(LawInputSpec):
    alpha = option("alpha")


class FWECorrect(StepInterface):
    """Add p_fwe: the expected number of null peaks as high, over the mask's own neighbourhoods.

    >>> step = FWECorrect(stat_file="tstat1.nii.gz", df=11, mask_file="mask.nii.gz")
    >>> result = step.run(peaks_file="found.tsv", covariance_file="covariance.json")
    >>> result.outputs.facts["counts"]
    {'n_significant_fwe': 1}
    """

    step = pipeline.fwe
    input_spec = _FWECorrectInputSpec
    output_spec = TableOutputSpec


class _LabelPeaksInputSpec(StepInputSpec):
    peaks_file = Source(mandatory=True, desc="a table with the columns x_mm, y_mm and z_mm")
    atlas = Source(mandatory=True, desc=RULES["atlas"].help)
    atlas_labels = Labels(desc=RULES["atlas_labels"].help)


class LabelPeaks(StepInterface):
    """Name each peak's region from an atlas.

    >>> import pandas as pd
    >>> step = LabelPeaks(peaks_file="found.tsv", atlas="mask.nii.gz", atlas_labels={1: "box"})
    >>> pd.read_table(step.run().outputs.peaks_file).loc[0, "region"]
    'box'
    """

    step = pipeline.regions
    input_spec = _LabelPeaksInputSpec
    output_spec = TableOutputSpec
