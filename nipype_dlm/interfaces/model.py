"""The interfaces from the user's input to maps, residuals and the noise's covariance."""

from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec, traits

from ..design.contrasts import is_contrast_file
from ..domains.lattice import Lattice
from ..options import RULES
from ..pipeline import steps as pipeline
from ..pipeline.step import Products
from .base import (
    MapInputSpec,
    Outputs,
    StatisticInputSpec,
    StepInputSpec,
    StepInterface,
    StepOutputSpec,
    ThreadedInputSpec,
)
from .traits import (
    Images,
    Source,
    calibrated_trait,
    is_covariance_file,
    is_mask_file,
    mesh_trait,
    option,
    optional_method,
)

_MASK = "a mask image, or gm, brain or auto (the default)"
_IMAGES = "contrast images, a stack, a glob, a list, a folder or SPM.mat"
_STRUCTURES = "on a surface: the number of vertices of each structure's mesh"


class _ImagesInputSpec(StepInputSpec):
    in_files = Images(are_subjects=True, mandatory=True, desc=_IMAGES)
    select = traits.Dict(desc="the entities to pick from a BIDS folder, such as task or contrast")
    data_root = Source(hash_files=False, desc="where to look for the images of an SPM.mat")
    resample = option("resample")
    mesh = mesh_trait()


class _DesignInputSpec(_ImagesInputSpec):
    design = Source(desc="a table, a DataFrame or FSL's design.mat; by default a one-sample test")
    formula = traits.Str(desc="which of the table's columns to model, such as 'age + group'")
    contrast = Source(is_contrast_file, desc="one or several contrasts, or FSL's design.con")
    allow_extra_rows = traits.Bool(False, usedefault=True, desc="leave out rows with no image")
    subject = traits.Str(desc="the table's column that says whose image each row is")
    blocks = traits.Str(desc="its column of families or other blocks; needs null maps")
    method = option("method")
    calibrated = calibrated_trait()
    drop_incomplete = traits.Bool(
        False, usedefault=True, desc="leave out subjects who lack a value in a modelled column"
    )


class _ComputeMaskInputSpec(_ImagesInputSpec, ThreadedInputSpec):
    mask = Source(is_mask_file, desc=_MASK)
    smooth = option("smooth")
    design_file = Source(desc="from BuildDesign, to read only the images that it kept")


class _ComputeMaskOutputSpec(StepOutputSpec):
    mask_file = File(exists=True, desc="the mask, less the voxels that lack data")
    data_file = File(exists=True, desc="the images' in-mask values, for FitModel")
    structures = traits.Dict(desc=_STRUCTURES)
    in_mni = traits.Bool(desc="for LabelPeaks: whether the files declare MNI space, if they say")


class ComputeMask(StepInterface):
    """Find the voxels to analyse. Each image is decoded, and smoothed if asked, only here.

    >>> result = ComputeMask(in_files="sub-*_con.nii.gz", mask="mask.nii.gz").run()
    >>> result.outputs.facts["mask"]["n_voxels"]
    1680
    """

    step = pipeline.mask
    input_spec = _ComputeMaskInputSpec
    output_spec = _ComputeMaskOutputSpec


class _BuildDesignOutputSpec(TraitedSpec):
    design_file = File(exists=True, desc="the matrix and its contrasts, for FitModel")
    labels = traits.List(traits.Str, desc="the contrasts' labels")


class BuildDesign(StepInterface):
    """Match a table's rows to the images, code the regressors and check the contrasts.

    >>> design = BuildDesign(in_files="sub-*_con.nii.gz", design="participants.tsv")
    >>> design.run(contrast=["age", "patient - control"]).outputs.labels
    ['age', 'patientMinusControl']
    """

    step = pipeline.design
    input_spec = _DesignInputSpec
    output_spec = _BuildDesignOutputSpec

    def other_outputs(self, states: list[Products], folder: Path) -> Outputs:
        design = states[0].design
        assert design is not None
        return {"labels": [contrast.label for contrast in design.contrasts]}


class _CheckIndependenceInputSpec(ThreadedInputSpec):
    in_files = Images(are_subjects=True, mandatory=True, desc="ComputeMask's data_file")
    design_file = Source(desc="from BuildDesign; without it, a one-sample test")
    method = optional_method()
    calibrated = calibrated_trait()


class _CheckIndependenceOutputSpec(StepOutputSpec):
    design_file = File(exists=True, desc="the design with alike images in blocks, for FitModel")


class CheckIndependence(StepInterface):
    """Find images that the design takes to be independent but are alike, as relatives' are.

    With ``calibrated=True`` or ``method="flips"`` it joins them in blocks. Otherwise it warns.

    >>> data = ComputeMask(in_files="sub-*_con.nii.gz", mask="mask.nii.gz").run().outputs.data_file
    >>> CheckIndependence(in_files=data).run().outputs.facts["independence_check"]["passed"]
    True
    """

    step = pipeline.independence
    optional_extras = ("method",)
    input_spec = _CheckIndependenceInputSpec
    output_spec = _CheckIndependenceOutputSpec


class _FitModelInputSpec(ThreadedInputSpec):
    in_files = Images(
        are_subjects=True, mandatory=True, desc="ComputeMask's data_file, or contrast images"
    )
    mask_file = Source(is_mask_file, desc="the mask, if contrast images are given")
    design_file = Source(desc="from BuildDesign; without it, a one-sample test")
    null_value = option("null_value")
    calibrated = calibrated_trait()
    mesh = mesh_trait()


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
    facts = traits.List(traits.Dict, desc="for each contrast: counts, notes and warnings so far")
    contrast_facts = traits.List(traits.Dict, desc="the same, as the next steps call it")


class _MapMaker(StepInterface):
    output_spec: type[TraitedSpec] = _FitModelOutputSpec

    def other_outputs(self, states: list[Products], folder: Path) -> Outputs:
        stat_map = states[0].stat_map
        assert stat_map is not None
        degrees = stat_map.statistic.df
        return {
            "df": degrees[-1] if degrees else None,
            "facts": [state.summary for state in states],
        }


class FitModel(_MapMaker):
    """Fit the group model once and test each contrast; by default, a one-sample t-test.

    >>> FitModel(in_files="sub-*_con.nii.gz", mask_file="mask.nii.gz").run().outputs.df
    11.0
    """

    step = pipeline.fit
    input_spec = _FitModelInputSpec


class _SmoothVarianceInputSpec(MapInputSpec):
    residuals = Images(mandatory=True, desc="the contrast's residuals, from FitModel")
    smooth_variance = traits.Float(mandatory=True, desc=RULES["smooth_variance"].help)


class _SmoothVarianceOutputSpec(StepOutputSpec):
    stat_file = File(exists=True, desc="the pseudo-t or pseudo-F, and then the ordinary map")


class SmoothVariance(StepInterface):
    """Turn one of FitModel's maps into a pseudo-t or pseudo-F, which then takes its place.

    >>> fit = FitModel(in_files="sub-*_con.nii.gz", mask_file="mask.nii.gz").run().outputs
    >>> step = SmoothVariance(stat_file=fit.stat_files[0], residuals=fit.residuals)
    >>> step.run(smooth_variance=8).outputs.stat_file
    '.../contrast-intercept_stat-pseudot_statmap.nii'
    """

    step = pipeline.smooth_variance
    input_spec = _SmoothVarianceInputSpec
    output_spec = _SmoothVarianceOutputSpec


class _LoadStatMapInputSpec(StatisticInputSpec, ThreadedInputSpec):
    residuals = Images(desc="the model's residuals: Res_*.nii, res4d or nilearn's errorts map")
    mask = Source(is_mask_file, desc=_MASK)


class _LoadStatMapOutputSpec(_FitModelOutputSpec):
    structures = traits.Dict(desc=_STRUCTURES)
    in_mni = traits.Bool(desc="for LabelPeaks: whether the files declare MNI space, if they say")


class LoadStatMap(_MapMaker):
    """Check and mask a map fitted elsewhere. The outputs are those of FitModel, without effects.

    >>> LoadStatMap(stat_file="tstat1.nii.gz", df=11, residuals="res4d.nii.gz").run().outputs.df
    11.0
    """

    step = pipeline.load_map
    input_spec = _LoadStatMapInputSpec
    output_spec = _LoadStatMapOutputSpec


class _ResidualsInputSpec(ThreadedInputSpec):
    residuals = Images(desc="FitModel's residuals, or residual images such as res4d or Res_*.nii")
    mask_file = Source(
        is_mask_file, desc="the mask; by default, the voxels where the residuals vary"
    )
    contrast_residuals = Source(desc="FitModel's output of that name: one estimate per contrast")


class _EstimateCovarianceInputSpec(_ResidualsInputSpec):
    df = traits.Float(desc="the residual degrees of freedom; by default, the residuals' rank")
    contrast_facts = traits.List(traits.Dict, hash_files=False, desc="each contrast's facts so far")
    mesh = mesh_trait()
    covariance = Source(is_covariance_file, desc=RULES["covariance"].help)
    fwhm = traits.Union(
        traits.Float, traits.List(traits.Float), desc="without residuals: the noise's FWHM in mm"
    )


class _EstimateCovarianceOutputSpec(StepOutputSpec):
    covariance_file = File(exists=True, desc="the neighbourhood covariance, as JSON")
    covariance_files = traits.List(File(exists=True), desc="one for each of contrast_residuals")
    contrast_facts = traits.List(traits.Dict, desc="each contrast's facts so far")
    rho = traits.List(traits.Float, desc="the correlation of adjacent voxels along each axis")


class EstimateCovariance(StepInterface):
    """Estimate how a voxel's noise correlates with its neighbours', corrected for bias.

    >>> result = EstimateCovariance(residuals="res4d.nii.gz", mask_file="mask.nii.gz", df=11).run()
    >>> [round(rho, 1) for rho in result.outputs.rho]
    [0.7, 0.7, 0.7]
    """

    step = pipeline.covariance
    input_spec = _EstimateCovarianceInputSpec
    output_spec = _EstimateCovarianceOutputSpec

    def other_outputs(self, states: list[Products], folder: Path) -> Outputs:
        noise = states[0].noise
        assert noise is not None
        return {"rho": noise.covariance.rho.tolist()}


class _EstimateSmoothnessInputSpec(_ResidualsInputSpec):
    covariance_file = Source(desc="without residuals: a covariance to take the smoothness from")
    covariance_files = Source(desc="the same, for each contrast")
    method = optional_method()
    calibrated = calibrated_trait()


class _EstimateSmoothnessOutputSpec(TraitedSpec):
    smoothness_file = File(exists=True, desc="for CompareMethods and ClusterTable")
    smoothness_files = traits.List(File(exists=True), desc="one for each of contrast_residuals")
    fwhm_mm = traits.List(traits.Float, desc="SPM's estimate of the FWHM along each axis")


class EstimateSmoothness(StepInterface):
    """Measure the noise's smoothness as SPM and FMRISTAT do.

    >>> result = EstimateSmoothness(residuals="res4d.nii.gz", mask_file="mask.nii.gz").run()
    >>> [round(fwhm) for fwhm in result.outputs.fwhm_mm]
    [7, 7, 7]
    """

    step = pipeline.smoothness
    optional_extras = ("method",)
    input_spec = _EstimateSmoothnessInputSpec
    output_spec = _EstimateSmoothnessOutputSpec

    def other_outputs(self, states: list[Products], folder: Path) -> Outputs:
        first = states[0]
        assert first.smoothness is not None
        if not isinstance(first.domain, Lattice) or not first.smoothness.fwhm.size:
            return {}
        return {"fwhm_mm": (first.smoothness.fwhm * first.domain.voxel_size).tolist()}
