"""P-values from sign flips, in one job or in several."""

from nipype.interfaces.base import File, TraitedSpec, traits

from .. import pipeline
from ..options import RULES
from .base import StepInterface, ThreadedInputSpec
from .specs import FlippingInputSpec, PeaksInputSpec, TableOutputSpec
from .trait_types import Source, is_mask_file, option


class _FlipsInputSpec(ThreadedInputSpec):
    method = traits.Enum("flips", usedefault=True, desc=RULES["method"].help)
    flips = option("flips")


class _SignFlipPValuesInputSpec(_FlipsInputSpec, FlippingInputSpec, PeaksInputSpec):
    tally_files = Source(
        desc="this contrast's file from each SignFlipBatch, if the work was shared"
    )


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
    input_spec = _SignFlipPValuesInputSpec
    output_spec = TableOutputSpec


class _SignFlipBatchInputSpec(_FlipsInputSpec):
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
    """Do one job's share of every contrast's sign flips, for SignFlipPValues to add up.

    >>> from nipype_dlm.interfaces import FitModel
    >>> fit = FitModel(in_files="sub-*_con.nii.gz", mask_file="mask.nii.gz").run().outputs
    >>> names = ["stat_files", "model_files", "effect_files", "contrast_residuals"]
    >>> step = SignFlipBatch(**{name: getattr(fit, name) for name in names}, flips=200, flip_jobs=2)
    >>> step.run(peaks_files=["found.tsv"], batch=0).outputs.contrast_tally_files
    ['.../flip_tally.npz']
    """

    step = pipeline.flip_batches
    input_spec = _SignFlipBatchInputSpec
    output_spec = _SignFlipBatchOutputSpec
