"""The inputs and outputs that several interfaces have in common."""

from nipype.interfaces.base import File, traits

from .base import StepInputSpec, StepOutputSpec, ThreadedInputSpec
from .trait_types import Images, Source, is_df_file, is_mask_file, mesh_trait, option


class StatisticInputSpec(StepInputSpec):
    stat_file = Source(mandatory=True, desc="an unthresholded t, F or z map")
    df = Source(
        is_df_file, desc="N for t, [P, N] for F, or FSL's dof or tdof; else from the header"
    )
    stat = traits.Enum("t", "F", "z", desc="the kind of statistic, if nothing else says so")
    mesh = mesh_trait()


class MapInputSpec(StatisticInputSpec):
    mask_file = Source(
        is_mask_file, desc="the mask; by default, the voxels where the map is finite and not 0"
    )


class SearchInputSpec(MapInputSpec):
    connectivity = option("connectivity")
    boundary = option("boundary")
    two_sided = option("two_sided")
    height_threshold = option("height_threshold")


class PeaksInputSpec(SearchInputSpec):
    peaks_file = Source(mandatory=True, desc="the table of peaks from the step before")


class LawInputSpec(PeaksInputSpec):
    covariance_file = Source(mandatory=True, desc="the covariance from EstimateCovariance")
    seed = option("seed")
    rtol = option("rtol")


class MethodInputSpec(LawInputSpec):
    method = option("method")
    kappa = option("kappa")


class FlippingInputSpec(MapInputSpec, ThreadedInputSpec):
    model_file = Source(mandatory=True, desc="the contrast's model, from FitModel")
    effect_file = Source(mandatory=True, desc="the contrast's effect map, from FitModel")
    residuals = Images(mandatory=True, desc="the contrast's residuals, from FitModel")
    connectivity = option("connectivity")
    two_sided = option("two_sided")
    seed = option("seed")
    alpha = option("alpha")


class TableOutputSpec(StepOutputSpec):
    peaks_file = File(exists=True, desc="the table of peaks, as TSV")
