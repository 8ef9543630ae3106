"""The interfaces from the subjects' images to a table of peaks with corrected p-values.

Each loads its inputs, calls one function of the pipeline, and saves what that returns.
"""

from nipype.interfaces.base import File, TraitedSpec, traits

from ..errors import InputError
from ..pipeline.early_checks import refuse_flips
from ..pipeline.step import Products
from .base import StepInputSpec, StepInterface
from .products import NodeInputs
from .traits import Images, Source, option, shared


class _TableOutputSpec(TraitedSpec):
    peaks_file = File(exists=True, desc="the table of peaks, as TSV")
    facts = traits.Dict(desc="counts, notes and warnings so far")


class _MapInputSpec(StepInputSpec):
    stat_file = shared("stat_file", mandatory=True)
    df = shared("df")
    stat = shared("stat")
    mask_file = shared("mask_file")
    mesh = option("mesh")


class _SearchInputSpec(_MapInputSpec):
    connectivity = option("connectivity")
    boundary = option("boundary")
    two_sided = option("two_sided")
    height_threshold = option("height_threshold")


class _TestInputSpec(_SearchInputSpec):
    peaks_file = Source(mandatory=True, desc="the table of peaks from the step before")
    covariance_file = Source(mandatory=True, desc="the covariance from EstimateCovariance")
    seed = option("seed")
    rtol = option("rtol")


class _FitModelInputSpec(StepInputSpec):
    in_files = shared("in_files", mandatory=True)
    mask_file = shared("mask_file")
    design_file = Source(desc="from BuildDesign; without it, a one-sample test")
    calibrated = shared("calibrated")
    null_value = option("null_value")
    mesh = option("mesh")
    num_threads = option("n_procs")


class _FitModelOutputSpec(TraitedSpec):
    stat_files = traits.List(File(exists=True), desc="each contrast's t or F map")
    effect_files = traits.List(File(exists=True), desc="each contrast's effect map")
    model_files = traits.List(File(exists=True), desc="each contrast's model, for null maps")
    mask_file = File(exists=True, desc="the mask, less any voxel that is fitted exactly")
    residuals = File(exists=True, desc="the in-mask residuals of the first contrast's model")
    df = traits.Float(desc="their degrees of freedom")
    contrast_residuals = traits.List(
        File(exists=True), desc="each contrast's residuals, which repeated measures make differ"
    )
    contrast_facts = traits.List(traits.Dict, desc="each contrast's counts, notes and warnings")


class FitModel(StepInterface):
    """Fit the group model once and test each contrast; by default, a one-sample t-test.

    >>> FitModel(in_files="sub-*_con.nii.gz", mask_file="mask.nii.gz").run().outputs.df
    11.0
    """

    step_name = "fit"
    input_spec = _FitModelInputSpec
    output_spec = _FitModelOutputSpec


class _EstimateCovarianceInputSpec(StepInputSpec):
    residuals = shared("residuals")
    df = traits.Float(desc="the residual degrees of freedom; by default, the residuals' rank")
    mask_file = shared("mask_file")
    fwhm = shared("fwhm")
    contrast_residuals = Images(desc="FitModel's output of that name: one estimate per contrast")
    contrast_facts = shared("contrast_facts")
    covariance = option("covariance")
    mesh = option("mesh")
    num_threads = option("n_procs")


class _EstimateCovarianceOutputSpec(TraitedSpec):
    covariance_file = File(exists=True, desc="the neighbourhood covariance, as JSON")
    rho = traits.List(traits.Float, desc="the correlation of adjacent voxels along each axis")
    facts = traits.Dict(desc="counts, notes and warnings so far")
    covariance_files = traits.List(File(exists=True), desc="one for each of contrast_residuals")
    contrast_facts = traits.List(traits.Dict, desc="each contrast's facts so far")


class EstimateCovariance(StepInterface):
    """Estimate how a voxel's noise correlates with its neighbours', corrected for bias.

    >>> result = EstimateCovariance(residuals="res4d.nii.gz", mask_file="mask.nii.gz", df=11).run()
    >>> [round(rho, 1) for rho in result.outputs.rho]
    [0.7, 0.7, 0.7]
    """

    step_name = "covariance"
    input_spec = _EstimateCovarianceInputSpec
    output_spec = _EstimateCovarianceOutputSpec


class _GaussianizeOutputSpec(TraitedSpec):
    z_file = File(exists=True, desc="the z map")


class Gaussianize(StepInterface):
    """Turn a t or F map into the z map of equal tail probabilities, finite however high.

    The file keeps the degrees of freedom, so its peaks get the p-values of the t or F map.

    >>> Gaussianize(stat_file="tstat1.nii.gz", df=11).run().outputs.z_file
    '.../gaussianized_stat-z_statmap.nii'
    """

    step_name = "gaussianize"
    input_spec = _MapInputSpec
    output_spec = _GaussianizeOutputSpec


class FindPeaks(StepInterface):
    """List the voxels that are higher than all their neighbours in the mask.

    >>> import pandas as pd
    >>> found = FindPeaks(stat_file="tstat1.nii.gz", df=11, mask_file="mask.nii.gz").run()
    >>> pd.read_table(found.outputs.peaks_file)[["i", "j", "k"]].iloc[0].tolist()
    [4, 6, 5]
    """

    step_name = "find_peaks"
    input_spec = _SearchInputSpec
    output_spec = _TableOutputSpec


class _CalibratedPValuesInputSpec(_TestInputSpec):
    model_file = Source(mandatory=True, desc="the contrast's model, from FitModel")
    effect_file = Source(mandatory=True, desc="the contrast's effect map, from FitModel")
    residuals = shared("residuals", mandatory=True)
    tally_files = shared("tally_files")
    method = traits.Enum("mcdlm", usedefault=True, desc="the method that is calibrated")
    flips = option("flips")
    alpha = option("alpha")
    cluster_threshold = option("cluster_threshold")
    tfce = option("tfce")
    maps_file = Source(desc="any maps that earlier steps have made")
    covariance = option(
        "covariance", desc="if EstimateCovariance had one: then no local roughness is added"
    )
    num_threads = option("n_procs")


class _CalibratedPValuesOutputSpec(_TableOutputSpec):
    null_clusters_file = File(exists=True, desc="with a cluster_threshold, for SignFlipClusters")
    maps_file = File(exists=True, desc="the maps of family-wise p-values, for WriteResults")
    maxima_file = File(exists=True, desc="with several contrasts, for JoinContrasts")


class CalibratedPValues(StepInterface):
    """Give each peak MCDLM's p_peak, calibrated by the subjects' own null maps, and their p_fwe.

    This is the default method. It takes the place of both MCDLMPValues and FWECorrect.

    >>> fit = FitModel(in_files="sub-*_con.nii.gz", mask_file="mask.nii.gz").run().outputs
    >>> step = CalibratedPValues(stat_file=fit.stat_files[0], peaks_file="found.tsv")
    >>> step.inputs.model_file = fit.model_files[0]
    >>> step.inputs.effect_file = fit.effect_files[0]
    >>> result = step.run(residuals=fit.residuals, covariance_file="covariance.json")
    >>> result.outputs.facts["flips"]["n_maps"]
    4096
    """

    step_name = "calibrated_pvalues"
    input_spec = _CalibratedPValuesInputSpec
    output_spec = _CalibratedPValuesOutputSpec


class _ByTheory(StepInterface):
    """A step of Gaussian theory, which must not follow those that prepare or use null maps."""

    def load(self, by_contrast: list[NodeInputs]) -> list[Products]:
        refuse_flips(by_contrast[0].options.method)
        (state,) = super().load(by_contrast)
        name = type(self).__name__
        assert state.peaks is not None
        # The table tells, even where the facts are not connected.
        if "flips" in state.summary or {"p_peak", "p_fwe"} <= set(state.peaks):
            raise InputError(
                f"{name} would replace the table's p-values by those of Gaussian theory. "
                "Leave it out: the table has its p_peak and p_fwe already."
            )
        if blocks := state.summary.get("sample", {}).get("blocks"):
            raise InputError(
                f"{name} ignores the blocks of {blocks}, so its p-values would be too small. "
                "Use CalibratedPValues in its place."
            )
        return [state]


class _MCDLMPValuesInputSpec(_TestInputSpec):
    method = option("method")
    kappa = option("kappa")


class MCDLMPValues(_ByTheory):
    """Give each peak the probability that a null peak with its neighbours is as high.

    It takes subjects to be Gaussian: where their images are at hand, use CalibratedPValues.
    ``method`` chooses the distribution; the default is the exact one.

    >>> import pandas as pd
    >>> step = MCDLMPValues(stat_file="tstat1.nii.gz", df=11, mask_file="mask.nii.gz")
    >>> result = step.run(peaks_file="found.tsv", covariance_file="covariance.json")
    >>> bool(pd.read_table(result.outputs.peaks_file).loc[0, "p_peak"] < 1e-3)
    True
    """

    step_name = "peak_pvalues"
    input_spec = _MCDLMPValuesInputSpec
    output_spec = _TableOutputSpec


class _FDRCorrectInputSpec(StepInputSpec):
    peaks_file = Source(mandatory=True, desc="a table with the columns stat and p_peak")
    alpha = option("alpha")


class FDRCorrect(StepInterface):
    """Adjust the peaks' p-values by Benjamini-Hochberg.

    >>> FDRCorrect(peaks_file="tested.tsv", alpha=0.01).run().outputs.facts["counts"]
    {'n_significant': 1, 'n_within_monte_carlo_error': 0}
    """

    step_name = "fdr"
    input_spec = _FDRCorrectInputSpec
    output_spec = _TableOutputSpec


class _FWECorrectInputSpec(_TestInputSpec):
    maps_file = Source(desc="any maps that earlier steps have made")
    alpha = option("alpha")


class _FWECorrectOutputSpec(_TableOutputSpec):
    fwe_height = traits.Float(desc="the height at which p_fwe reaches alpha")
    maps_file = File(exists=True, desc="the map of family-wise p-values, for WriteResults")
    maxima_file = File(exists=True, desc="with several contrasts, for JoinContrasts")


class FWECorrect(_ByTheory):
    """Add p_fwe: the expected number of null peaks as high, over the mask's own neighbourhoods.

    >>> step = FWECorrect(stat_file="tstat1.nii.gz", df=11, mask_file="mask.nii.gz")
    >>> result = step.run(peaks_file="found.tsv", covariance_file="covariance.json")
    >>> result.outputs.facts["counts"]
    {'n_significant_fwe': 1}
    """

    step_name = "fwe"
    input_spec = _FWECorrectInputSpec
    output_spec = _FWECorrectOutputSpec
