"""The noise covariance."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from ..errors import InputError
from ..fields.covariance import NeighborhoodCovariance
from ..inference.maps import MaskedImages, Space
from ..inference.noise import choose_covariance
from ..io.images import open_volume
from ..io.masks import load_mask
from ..io.outputs import STACK_SUFFIX, load_stack
from ..io.stat_maps import open_residuals, read_residuals
from ..options import ESTIMATORS, RULES
from .base import Images, Source, Step, StepOutputSpec, ThreadedInputSpec, is_mask_file


def load_residuals(sources: list[Any] | None, mask: Any, n_threads: int) -> MaskedImages | None:
    """From an earlier node's working file, or from images."""
    if sources is None:
        return None
    if str(sources[0]).endswith(STACK_SUFFIX):
        return load_stack(sources[0])
    images = open_residuals(sources)
    return read_residuals(images, load_mask(mask, images.grid).inside, n_threads)


def _is_covariance_file(value: Any) -> bool:
    return value not in ESTIMATORS


class ResidualsInputSpec(ThreadedInputSpec):
    residuals = Images(desc="FitModel's residuals, or residual images such as res4d or Res_*.nii")
    mask_file = Source(
        is_mask_file, desc="the mask; by default, the voxels where the residuals vary"
    )
    contrast_residuals = Images(desc="FitModel's output of that name: one estimate per contrast")


def stack_of_each_contrast(step: Step) -> list[str | None]:
    """Each contrast's working file of residuals; None stands for the ``residuals`` input."""
    return step._given("contrast_residuals") or [None]


def residuals_and_space(step: Step, stack: str | None) -> tuple[MaskedImages | None, Space]:
    """What the inputs of :class:`ResidualsInputSpec` name."""
    mask = step._given("mask_file")
    sources = [stack] if stack else step._given("residuals")
    residuals = load_residuals(sources, mask, step.inputs.num_threads)
    if residuals is not None:
        return residuals, residuals.space
    if mask is None:
        raise InputError(f"{type(step).__name__} needs residuals or, failing that, a mask_file.")
    file, values = open_volume(mask, "the mask")
    return None, Space(values > 0, file.grid.affine, file.grid.code)


def load_covariance(step: Step) -> NeighborhoodCovariance:
    """What a step's covariance_file holds."""
    return NeighborhoodCovariance.load(step.inputs.covariance_file)


class _EstimateCovarianceInputSpec(ResidualsInputSpec):
    df = traits.Float(desc="the residual degrees of freedom; by default, the residuals' rank")
    contrast_dfs = traits.List(traits.Float, desc="those of contrast_residuals")
    covariance = Source(_is_covariance_file, desc=RULES["covariance"].help)
    fwhm = traits.Union(
        traits.Float, traits.List(traits.Float), desc="without residuals: the noise's FWHM in mm"
    )


class _EstimateCovarianceOutputSpec(StepOutputSpec):
    covariance_file = File(exists=True, desc="the neighbourhood covariance, as JSON")
    covariance_files = traits.List(File(exists=True), desc="one for each of contrast_residuals")
    rho = traits.List(traits.Float, desc="the correlation of adjacent voxels along each axis")


class EstimateCovariance(Step):
    """Estimate how a voxel's noise correlates with its neighbours', corrected for bias.

    >>> result = EstimateCovariance(residuals="res4d.nii.gz", mask_file="mask.nii.gz", df=11).run()
    >>> [round(rho, 1) for rho in result.outputs.rho]
    [0.7, 0.7, 0.7]
    """

    input_spec = _EstimateCovarianceInputSpec
    output_spec = _EstimateCovarianceOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        stacks = stack_of_each_contrast(self)
        dfs = self._given("contrast_dfs") or [self._given("df")] * len(stacks)
        files: dict[str | None, Path] = {}
        rhos, reports = [], []
        for stack, df in dict(zip(stacks, dfs, strict=True)).items():
            residuals, space = residuals_and_space(self, stack)
            fwhm = self._given("fwhm")
            covariance, facts = choose_covariance(space, residuals, df, fwhm, self._options)
            files[stack] = covariance.save(folder / f"covariance{len(files) or ''}.json")
            rhos.append(covariance.rho.tolist())
            reports.append(facts)
        return {
            "covariance_file": files[stacks[0]],
            "covariance_files": [files[stack] for stack in stacks],
            "rho": rhos[0],
            "facts": self._facts(*reports),
        }
