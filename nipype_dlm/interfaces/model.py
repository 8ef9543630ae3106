"""From the subjects' images, or a map fitted elsewhere, to maps and residuals."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..errors import InputError
from ..inference.glm import fit_glm
from ..inference.maps import MaskedImages
from ..io.contrasts import is_contrast_file
from ..io.design import Design, build_design
from ..io.images import open_images
from ..io.masks import load_mask
from ..io.outputs import STACK_SUFFIX, load_stack, make_image, save_image, save_stack
from ..io.stat_maps import open_map, read_map
from ..io.subjects import read_subjects
from .base import (
    Images,
    Source,
    Step,
    StepInputSpec,
    StepOutputSpec,
    ThreadedInputSpec,
    is_mask_file,
    option,
)
from .maps import StatisticInputSpec, save_map


def _save_mask(images: Any, folder: Path) -> Path:
    return save_image(make_image(images.space.mask, images.space.affine), folder / "mask.nii")


class _ImagesInputSpec(StepInputSpec):
    in_files = Images(mandatory=True, desc="contrast images, a stack, a glob, a list or a folder")
    select = traits.Dict(desc="the entities to pick from a BIDS folder, such as task or contrast")
    resample = option("resample")


class _ComputeMaskInputSpec(_ImagesInputSpec, ThreadedInputSpec):
    mask = Source(is_mask_file, desc="a mask image, or gm, brain or auto (the default)")
    smooth = option("smooth")


class _ComputeMaskOutputSpec(StepOutputSpec):
    mask_file = File(exists=True, desc="the mask, less the voxels that lack data")
    data_file = File(exists=True, desc="the images' in-mask values, for FitModel")


class ComputeMask(Step):
    """Find the voxels to analyse. Each image is decoded, and smoothed if asked, only here.

    >>> result = ComputeMask(in_files="sub-*_con.nii.gz", mask="mask.nii.gz").run()
    >>> result.outputs.facts["mask"]["n_voxels"]
    1680
    """

    input_spec = _ComputeMaskInputSpec
    output_spec = _ComputeMaskOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        options = self._options
        images = open_images(
            self.inputs.in_files, select=self._given("select"), resample=options.resample
        )
        mask = load_mask(self._given("mask"), images.grid)
        data, facts = read_subjects(images, mask, options.smooth, options.n_procs)
        return {
            "mask_file": _save_mask(data, folder),
            "data_file": save_stack(data, folder / f"data{STACK_SUFFIX}"),
            "facts": self._facts(facts),
        }


class _BuildDesignInputSpec(_ImagesInputSpec):
    design = Source(desc="a table, a DataFrame or FSL's design.mat; by default a one-sample test")
    formula = traits.Str(desc="which of the table's columns to model, such as 'age + group'")
    contrast = Source(is_contrast_file, desc="one or several contrasts, or FSL's design.con")
    allow_extra_rows = traits.Bool(False, usedefault=True, desc="leave out rows with no image")


class _BuildDesignOutputSpec(TraitedSpec):
    design_file = File(exists=True, desc="the matrix and its contrasts, for FitModel")
    labels = traits.List(traits.Str, desc="the contrasts' labels")


class BuildDesign(Step):
    """Match a table's rows to the images, code the regressors and check the contrasts.

    >>> design = BuildDesign(in_files="sub-*_con.nii.gz", design="participants.tsv")
    >>> design.run(contrast=["age", "patient - control"]).outputs.labels
    ['age', 'patientMinusControl']
    """

    input_spec = _BuildDesignInputSpec
    output_spec = _BuildDesignOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        images = open_images(
            self.inputs.in_files, select=self._given("select"), resample=self.inputs.resample
        )
        given = map(self._given, ("design", "formula", "contrast", "allow_extra_rows"))
        design = build_design(images.names, *given)
        labels = [contrast.label for contrast in design.contrasts]
        return {"design_file": design.save(folder / "design.json"), "labels": labels}


class _FitModelInputSpec(ThreadedInputSpec):
    in_files = Images(mandatory=True, desc="ComputeMask's data_file, or contrast images")
    mask_file = Source(is_mask_file, desc="the mask, if contrast images are given")
    design_file = Source(desc="from BuildDesign; without it, a one-sample test")


class _FitModelOutputSpec(TraitedSpec):
    stat_files = traits.List(File(exists=True), desc="each contrast's t or F map")
    effect_files = traits.List(File(exists=True), desc="each contrast's effect map")
    mask_file = File(exists=True, desc="the mask, less any voxel that is fitted exactly")
    residuals = File(exists=True, desc="the in-mask residuals, for EstimateCovariance")
    df = traits.Float(desc="the residual degrees of freedom")
    facts = traits.List(traits.Dict, desc="for each contrast: counts, notes and warnings so far")


class FitModel(Step):
    """Fit the group model once and test each contrast; by default, a one-sample t-test.

    >>> FitModel(in_files="sub-*_con.nii.gz", mask_file="mask.nii.gz").run().outputs.df
    11.0
    """

    input_spec = _FitModelInputSpec
    output_spec = _FitModelOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        data, data_facts = self._data()
        path = self._given("design_file")
        design = Design.load(path) if path else build_design(data.names)
        if design.pairing["image"].tolist() != data.names:
            raise InputError(f"{path} was built for other images. Give both steps the same ones.")
        fit, facts = fit_glm(
            data, design.matrix.to_numpy(), design.contrasts, self.inputs.num_threads
        )
        stems = [f"contrast-{contrast.label}" for contrast in design.contrasts]
        effects = [make_image(effect, data.space.affine) for effect in fit.effects]
        return {
            "stat_files": [
                save_map(m, folder, s) for m, s in zip(fit.stat_maps, stems, strict=True)
            ],
            "effect_files": [
                save_image(image, folder / f"{stem}_stat-effect_statmap.nii")
                for image, stem in zip(effects, stems, strict=True)
            ],
            "mask_file": _save_mask(fit.residuals, folder),
            "residuals": save_stack(fit.residuals, folder / f"residuals{STACK_SUFFIX}"),
            "df": float(fit.df),
            "facts": [self._facts(data_facts, each, facts) for each in design.facts],
        }

    def _data(self) -> tuple[MaskedImages, dict[str, Any]]:
        if str(self.inputs.in_files[0]).endswith(STACK_SUFFIX):
            return load_stack(self.inputs.in_files[0]), {}
        images = open_images(self.inputs.in_files)
        mask = load_mask(self._given("mask_file"), images.grid)
        return read_subjects(images, mask, None, self.inputs.num_threads)


class _LoadStatMapInputSpec(StatisticInputSpec, ThreadedInputSpec):
    residuals = Images(desc="the model's residuals: Res_*.nii, res4d or nilearn's errorts map")
    mask = Source(is_mask_file, desc="a mask image, or gm, brain or auto (the default)")


class _LoadStatMapOutputSpec(_FitModelOutputSpec):
    pass


class LoadStatMap(Step):
    """Check and mask a map fitted elsewhere. The outputs are those of FitModel, without effects.

    >>> LoadStatMap(stat_file="tstat1.nii.gz", df=11, residuals="res4d.nii.gz").run().outputs.df
    11.0
    """

    input_spec = _LoadStatMapInputSpec
    output_spec = _LoadStatMapOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        source = open_map(*map(self._given, ("stat_file", "df", "stat", "residuals")))
        stat_map, residuals, facts = read_map(source, self._given("mask"), self.inputs.num_threads)
        return {
            "stat_files": [save_map(stat_map, folder, f"contrast-{facts['contrast']['label']}")],
            "mask_file": _save_mask(stat_map, folder),
            "residuals": residuals and save_stack(residuals, folder / f"residuals{STACK_SUFFIX}"),
            "df": stat_map.statistic.df[-1] if stat_map.statistic.df else None,
            "facts": [self._facts(facts)],
        }
