"""The interfaces from a map to a table of peaks. Most add columns to the table."""

from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec, traits

from ..errors import InputError
from ..options import RULES, Options
from ..pipeline import steps as pipeline
from ..pipeline.step import Products
from .base import (
    FittedModelInputSpec,
    FlippingInputSpec,
    LawInputSpec,
    MapInputSpec,
    MethodInputSpec,
    Outputs,
    PeaksInputSpec,
    SearchInputSpec,
    StepInputSpec,
    StepInterface,
    StepOutputSpec,
    TableOutputSpec,
    ThreadedInputSpec,
)
from .products import NodeInputs
from .traits import (
    Images,
    Labels,
    Source,
    is_atlas_file,
    is_covariance_file,
    is_mask_file,
    option,
    optional_method,
)


class _GaussianizeOutputSpec(TraitedSpec):
    z_file = File(exists=True, desc="the z map")


class Gaussianize(StepInterface):
    """Turn a t or F map into the z map of equal tail probabilities, finite however high.

    The file keeps the degrees of freedom, so its peaks get the p-values of the t or F map.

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


class _ByTheory(StepInterface):
    """A step of Gaussian theory, which must not follow those that prepare or use null maps."""

    def load(self, by_contrast: list[NodeInputs]) -> list[Products]:
        (state,) = super().load(by_contrast)
        name = type(self).__name__
        if "flips" in state.summary:
            raise InputError(
                f"{name} would replace the p-values from null maps by those of Gaussian theory. "
                "Leave it out: the table has its p_peak and p_fwe already."
            )
        if blocks := state.summary.get("sample", {}).get("blocks"):
            raise InputError(
                f"{name} ignores the blocks of {blocks}, so its p-values would be too small. "
                "Use CalibratedPValues in its place."
            )
        return [state]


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


class _FindMainPeaksInputSpec(StepInputSpec):
    peaks_file = Source(mandatory=True, desc="the table of peaks, with their p_peak")
    mask_file = Source(is_mask_file, mandatory=True, desc="the mask of the analysis")
    min_distance = option("min_distance")
    alpha = option("alpha")


class FindMainPeaks(StepInterface):
    """Thin the table to its main peaks, and give those a false discovery rate of their own.

    >>> step = FindMainPeaks(peaks_file="tested.tsv", mask_file="mask.nii.gz", min_distance=8)
    >>> step.run().outputs.facts["counts"]["n_significant_main"]
    1
    """

    step = pipeline.main_peaks
    input_spec = _FindMainPeaksInputSpec
    output_spec = TableOutputSpec


class _FWECorrectInputSpec(LawInputSpec):
    alpha = option("alpha")


class _FWECorrectOutputSpec(TableOutputSpec):
    fwe_height = traits.Float(desc="the height at which p_fwe reaches alpha")


class FWECorrect(_ByTheory):
    """Add p_fwe: the expected number of null peaks as high, over the mask's own neighbourhoods.

    >>> step = FWECorrect(stat_file="tstat1.nii.gz", df=11, mask_file="mask.nii.gz")
    >>> result = step.run(peaks_file="found.tsv", covariance_file="covariance.json")
    >>> result.outputs.facts["counts"]
    {'n_significant_fwe': 1}
    """

    step = pipeline.fwe
    input_spec = _FWECorrectInputSpec
    output_spec = _FWECorrectOutputSpec

    def other_outputs(self, states: list[Products], folder: Path) -> Outputs:
        return {"fwe_height": states[0].summary["thresholds"]["fwe_height"]}


class _LabelPeaksInputSpec(StepInputSpec):
    peaks_file = Source(mandatory=True, desc="a table with the columns x_mm, y_mm and z_mm")
    atlas = Source(is_atlas_file, mandatory=True, desc=RULES["atlas"].help)
    atlas_labels = Labels(desc=RULES["atlas_labels"].help)
    structures = traits.Dict(desc="for an atlas on a surface: from ComputeMask or LoadStatMap")
    mask_file = Source(
        is_mask_file, desc="from the same, to check the data's space and to search along a mesh"
    )
    in_mni = traits.Bool(desc="from the same, to check the data's space")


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


class _FlipsInputSpec(ThreadedInputSpec):
    method = traits.Enum("flips", usedefault=True, desc=RULES["method"].help)
    flips = traits.Range(10, value=Options.flips, usedefault=True, desc="the null maps to make")
    cluster_threshold = option("cluster_threshold")


class _SignFlipPValuesInputSpec(_FlipsInputSpec, FlippingInputSpec, PeaksInputSpec):
    tally_files = Source(
        desc="this contrast's file from each SignFlipBatch, if the work was shared"
    )


class _SignFlipPValuesOutputSpec(TableOutputSpec):
    null_clusters_file = File(exists=True, desc="with a cluster_threshold, for SignFlipClusters")


class SignFlipPValues(StepInterface):
    """Give each peak its p_peak and p_fwe from null maps made by flipping subjects' signs.

    It takes the place of both MCDLMPValues and FWECorrect.

    >>> from nipype_dlm.interfaces import FitModel
    >>> fit = FitModel(in_files="sub-*_con.nii.gz", mask_file="mask.nii.gz").run().outputs
    >>> step = SignFlipPValues(stat_file=fit.stat_files[0], peaks_file="found.tsv", flips=200)
    >>> step.inputs.model_file = fit.model_files[0]
    >>> step.inputs.effect_file = fit.effect_files[0]
    >>> step.run(residuals=fit.residuals).outputs.facts["flips"]["smallest_p_fwe"]
    0.005
    """

    step = pipeline.flip_pvalues
    optional_extras = ("cluster_threshold",)
    input_spec = _SignFlipPValuesInputSpec
    output_spec = _SignFlipPValuesOutputSpec


class _CalibratedPValuesInputSpec(_SignFlipPValuesInputSpec):
    method = traits.Enum("mcdlm", usedefault=True, desc=RULES["method"].help)
    covariance_file = Source(mandatory=True, desc="the covariance from EstimateCovariance")
    covariance = Source(
        is_covariance_file, desc="if EstimateCovariance had one: then no local roughness is added"
    )
    rtol = option("rtol")


class CalibratedPValues(StepInterface):
    """Give each peak MCDLM's p_peak, calibrated by the subjects' own null maps, and their p_fwe.

    This is the default method. It takes the place of both MCDLMPValues and FWECorrect.

    >>> from nipype_dlm.interfaces import FitModel
    >>> fit = FitModel(in_files="sub-*_con.nii.gz", mask_file="mask.nii.gz").run().outputs
    >>> step = CalibratedPValues(stat_file=fit.stat_files[0], peaks_file="found.tsv")
    >>> step.inputs.model_file = fit.model_files[0]
    >>> step.inputs.effect_file = fit.effect_files[0]
    >>> result = step.run(residuals=fit.residuals, covariance_file="covariance.json")
    >>> result.outputs.facts["flips"]["n_maps"]
    4096
    """

    step = pipeline.calibrated_pvalues
    optional_extras = ("cluster_threshold", "covariance")
    input_spec = _CalibratedPValuesInputSpec
    output_spec = _SignFlipPValuesOutputSpec


class _SignFlipBatchInputSpec(_FlipsInputSpec):
    method = traits.Enum(
        "flips",
        "mcdlm",
        usedefault=True,
        desc="mcdlm if CalibratedPValues adds them up",
    )
    batch = traits.Int(mandatory=True, desc="which of the flip_jobs this is, from 0")
    stat_files = Source(mandatory=True, desc="each contrast's map, from FitModel")
    model_files = Source(mandatory=True, desc="each contrast's model, from FitModel")
    effect_files = Source(mandatory=True, desc="each contrast's effect map, from FitModel")
    contrast_residuals = Source(mandatory=True, desc="each contrast's residuals, from FitModel")
    peaks_files = Source(mandatory=True, desc="each contrast's table, from FindPeaks")
    mask_file = Source(is_mask_file, desc="the mask, from FitModel")
    flip_jobs = option("flip_jobs")
    connectivity = option("connectivity")
    boundary = option("boundary")
    two_sided = option("two_sided")
    height_threshold = option("height_threshold")
    seed = option("seed")


class _SignFlipBatchOutputSpec(TraitedSpec):
    contrast_tally_files = traits.List(File(exists=True), desc="each contrast's counts")


class SignFlipBatch(StepInterface):
    """Do one job's share of every contrast's null maps, for the step that judges peaks to add up.

    >>> from nipype_dlm.interfaces import FitModel
    >>> fit = FitModel(in_files="sub-*_con.nii.gz", mask_file="mask.nii.gz").run().outputs
    >>> names = ["stat_files", "model_files", "effect_files", "contrast_residuals"]
    >>> step = SignFlipBatch(**{name: getattr(fit, name) for name in names}, flips=200, flip_jobs=2)
    >>> step.run(peaks_files=["found.tsv"], batch=0).outputs.contrast_tally_files
    ['.../flip_tally.pkl']
    """

    step = pipeline.flip_batches
    optional_extras = ("cluster_threshold",)
    input_spec = _SignFlipBatchInputSpec
    output_spec = _SignFlipBatchOutputSpec


class _CheckCalibrationInputSpec(MethodInputSpec):
    residuals = Images(desc="FitModel's residuals, or residual images such as res4d or Res_*.nii")
    check_calibration = traits.Int(mandatory=True, desc=RULES["check_calibration"].help)


class CheckCalibration(StepInterface):
    """Count the small p-values of null maps made from the residuals. The table passes through.

    >>> step = CheckCalibration(stat_file="tstat1.nii.gz", df=11, peaks_file="tested.tsv")
    >>> step.inputs.residuals, step.inputs.covariance_file = "res4d.nii.gz", "covariance.json"
    >>> step.run(mask_file="mask.nii.gz", check_calibration=20).outputs.facts["calibration"]["null"]
    'rotations'
    """

    step = pipeline.calibration
    input_spec = _CheckCalibrationInputSpec
    output_spec = TableOutputSpec


class _SmoothnessInputSpec(PeaksInputSpec):
    smoothness_file = Source(mandatory=True, desc="from EstimateSmoothness, for the same mask")
    design_file = Source(desc="the design from BuildDesign, whose blocks would rule out the theory")
    model_file = Source(desc="or the contrast's model from FitModel, for the same")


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
    smoothness_file = Source(desc="from EstimateSmoothness; a mesh or a pseudo-t needs none")
    null_clusters_file = Source(
        requires=["model_file"], desc="from CalibratedPValues, if SignFlipClusters is to follow"
    )
    method = optional_method()
    cluster_threshold = traits.Float(mandatory=True, desc=RULES["cluster_threshold"].help)
    extent = option("extent")
    alpha = option("alpha")


class _ClusterTableOutputSpec(TableOutputSpec):
    clusters_file = File(exists=True, desc="the table of clusters, as TSV")


class ClusterTable(StepInterface):
    """Make SPM's results table, and give each peak its cluster's number.

    Give a ``null_clusters_file`` or ``method="flips"`` if SignFlipClusters is to judge them. Where
    random field theory does not apply, as on a mesh or to a pseudo-t, it then only lists them.

    >>> from nipype_dlm.interfaces import EstimateSmoothness
    >>> smooth = EstimateSmoothness(residuals="res4d.nii.gz", mask_file="mask.nii.gz").run().outputs
    >>> step = ClusterTable(stat_file="tstat1.nii.gz", df=11, peaks_file="tested.tsv", extent=10)
    >>> result = step.run(cluster_threshold=0.001, smoothness_file=smooth.smoothness_file)
    >>> result.outputs.facts["clusters"]["n_clusters"]
    1
    """

    step = pipeline.clusters
    optional_extras = ("method",)
    input_spec = _ClusterTableInputSpec
    output_spec = _ClusterTableOutputSpec


class _SignFlipClustersInputSpec(MapInputSpec):
    clusters_file = Source(mandatory=True, desc="the table from ClusterTable")
    null_clusters_file = Source(
        mandatory=True, desc="from CalibratedPValues or SignFlipPValues, with the same threshold"
    )
    cluster_threshold = traits.Float(mandatory=True, desc=RULES["cluster_threshold"].help)
    alpha = option("alpha")


class _SignFlipClustersOutputSpec(StepOutputSpec):
    clusters_file = File(exists=True, desc="the table, with mass, p_fwe_size and p_fwe_mass")


class SignFlipClusters(StepInterface):
    """Give each cluster family-wise p-values for its size and its mass, from null maps.

    >>> from nipype_dlm.interfaces import EstimateSmoothness, FitModel
    >>> fit = FitModel(in_files="sub-*_con.nii.gz", mask_file="mask.nii.gz").run().outputs
    >>> shared = {"stat_file": fit.stat_files[0], "cluster_threshold": 0.001}
    >>> flips = SignFlipPValues(**shared, peaks_file="found.tsv", residuals=fit.residuals)
    >>> null = flips.run(model_file=fit.model_files[0], effect_file=fit.effect_files[0]).outputs
    >>> smooth = EstimateSmoothness(residuals=fit.residuals).run().outputs
    >>> table = ClusterTable(**shared, smoothness_file=smooth.smoothness_file)
    >>> listed = table.run(peaks_file="found.tsv").outputs
    >>> step = SignFlipClusters(**shared, clusters_file=listed.clusters_file)
    >>> step.run(null_clusters_file=null.null_clusters_file).outputs.facts["clusters"]
    {'n_significant_size': 1, 'n_significant_mass': 1}
    """

    step = pipeline.flip_clusters
    input_spec = _SignFlipClustersInputSpec
    output_spec = _SignFlipClustersOutputSpec


class _PeakEffectsInputSpec(MapInputSpec):
    peaks_file = Source(mandatory=True, desc="the table of peaks, after FDRCorrect")
    effect_file = Source(mandatory=True, desc="the contrast's effect map, from FitModel")
    model_file = Source(mandatory=True, desc="the contrast's model, from FitModel")
    in_files = Images(
        are_subjects=True, mandatory=True, desc="ComputeMask's data_file, or the contrast images"
    )
    design_file = Source(desc="the design from BuildDesign, which names the subjects")


class _PeakEffectsOutputSpec(TableOutputSpec):
    values_file = File(exists=True, desc="each subject's value at the peaks, for WriteResults")


class PeakEffects(StepInterface):
    """Add each peak's effect and its standard error, and tabulate the subjects' values there.

    >>> import pandas as pd
    >>> from nipype_dlm.interfaces import ComputeMask, FitModel
    >>> data = ComputeMask(in_files="sub-*_con.nii.gz", mask="mask.nii.gz").run().outputs.data_file
    >>> fit = FitModel(in_files=data).run().outputs
    >>> step = PeakEffects(stat_file=fit.stat_files[0], peaks_file="tested.tsv", in_files=data)
    >>> result = step.run(effect_file=fit.effect_files[0], model_file=fit.model_files[0])
    >>> round(float(pd.read_table(result.outputs.peaks_file).loc[0, "effect"]))
    8
    """

    step = pipeline.effects
    input_spec = _PeakEffectsInputSpec
    output_spec = _PeakEffectsOutputSpec


class _CorrectEffectsInputSpec(FittedModelInputSpec):
    peaks_file = Source(mandatory=True, desc="the table of peaks, after FDRCorrect")
    boundary = option("boundary")


class CorrectEffects(StepInterface):
    """Add each peak's corrected effect, its interval, and the standardised effect.

    >>> import pandas as pd
    >>> from nipype_dlm.interfaces import FitModel
    >>> fit = FitModel(in_files="sub-*_con.nii.gz", mask_file="mask.nii.gz").run().outputs
    >>> step = CorrectEffects(stat_file=fit.stat_files[0], peaks_file="tested.tsv")
    >>> step.inputs.residuals = fit.residuals
    >>> result = step.run(effect_file=fit.effect_files[0], model_file=fit.model_files[0])
    >>> round(float(pd.read_table(result.outputs.peaks_file).loc[0, "effect_corrected"]))
    8
    """

    step = pipeline.correct_effects
    input_spec = _CorrectEffectsInputSpec
    output_spec = TableOutputSpec
