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
    space = images.space
    return save_image(make_image(space.mask, space.affine, code=space.code), folder / "mask.nii")


class _ImagesInputSpec(StepInputSpec):
    in_files = Images(mandatory=True, desc="contrast images, a stack, a glob, a list or a folder")
    select = traits.Dict(desc="the entities to pick from a BIDS folder, such as task or contrast")
    resample = option("resample")


class _ComputeMaskInputSpec(_ImagesInputSpec, ThreadedInputSpec):
    mask = Source(is_mask_file, desc="a mask image, or gm, brain or auto (the default)")
    smooth = option("smooth")
    design_file = Source(desc="from BuildDesign, to read only the images that it kept")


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
        if path := self._given("design_file"):
            kept = Design.load(path).images
            images = images.keeping(kept) if len(kept) < len(images.names) else images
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
    drop_incomplete = traits.Bool(
        False, usedefault=True, desc="leave out subjects who lack a value in a modelled column"
    )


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
        names = ("design", "formula", "contrast", "allow_extra_rows", "drop_incomplete")
        design = build_design(images.names, *map(self._given, names))
        labels = [contrast.label for contrast in design.contrasts]
        return {"design_file": design.save(folder / "design.json"), "labels": labels}


class _FitModelInputSpec(ThreadedInputSpec):
    in_files = Images(mandatory=True, desc="ComputeMask's data_file, or contrast images")
    mask_file = Source(is_mask_file, desc="the mask, if contrast images are given")
    design_file = Source(desc="from BuildDesign; without it, a one-sample test")
    null_value = option("null_value")


class _FitModelOutputSpec(TraitedSpec):
    stat_files = traits.List(File(exists=True), desc="each contrast's t or F map")
    effect_files = traits.List(File(exists=True), desc="each contrast's effect map")
    mask_file = File(exists=True, desc="the mask, less any voxel that is fitted exactly")
    residuals = File(exists=True, desc="the in-mask residuals of the first contrast's model")
    df = traits.Float(desc="their degrees of freedom")
    contrast_residuals = traits.List(
        File(exists=True), desc="each contrast's residuals, which repeated measures make differ"
    )
    contrast_dfs = traits.List(traits.Float, desc="their degrees of freedom")
    facts = traits.List(traits.Dict, desc="for each contrast: counts, notes and warnings so far")


class FitModel(Step):
    """Fit the group model once and test each contrast; by default, a one-sample t-test.

    >>> FitModel(in_files="sub-*_con.nii.gz", mask_file="mask.nii.gz").run().outputs.df
    11.0
    """

    input_spec = _FitModelInputSpec
    output_spec = _FitModelOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        path = self._given("design_file")
        design = Design.load(path) if path else None
        data, data_facts = self._data(design)
        design = design or build_design(data.names)
        if design.images != data.names:
            raise InputError(f"{path} was built for other images. Give both steps the same ones.")
        matrix, null_value = design.matrix.to_numpy(), self._given("null_value")
        fits = fit_glm(data, matrix, design.contrasts, null_value, self.inputs.num_threads)
        stat_files, effect_files = [], []
        stacks: dict[MaskedImages, Path] = {}
        for fit, contrast in zip(fits, design.contrasts, strict=True):
            stem = f"contrast-{contrast.label}"
            effect = make_image(fit.effect, data.space.affine, code=data.space.code)
            stat_files.append(save_map(fit.stat_map, folder, stem))
            effect_files.append(save_image(effect, folder / f"{stem}_stat-effect_statmap.nii"))
            if fit.residuals not in stacks:
                name = f"{stem}_residuals{STACK_SUFFIX}"
                stacks[fit.residuals] = save_stack(fit.residuals, folder / name)
        dfs = [fit.stat_map.statistic.df[-1] for fit in fits]
        return {
            "stat_files": stat_files,
            "effect_files": effect_files,
            "mask_file": _save_mask(fits[0].residuals, folder),
            "residuals": stacks[fits[0].residuals],
            "df": dfs[0],
            "contrast_residuals": [stacks[fit.residuals] for fit in fits],
            "contrast_dfs": dfs,
            "facts": [
                self._facts(data_facts, own, fit.facts)
                for own, fit in zip(design.facts, fits, strict=True)
            ],
        }

    def _data(self, design: Design | None) -> tuple[MaskedImages, dict[str, Any]]:
        if str(self.inputs.in_files[0]).endswith(STACK_SUFFIX):
            return load_stack(self.inputs.in_files[0]), {}
        images = open_images(self.inputs.in_files)
        if design is not None and set(design.images) < set(images.names):
            images = images.keeping(design.images)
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
        stack = residuals and save_stack(residuals, folder / f"residuals{STACK_SUFFIX}")
        return {
            "stat_files": [save_map(stat_map, folder, f"contrast-{facts['contrast']['label']}")],
            "mask_file": _save_mask(stat_map, folder),
            "residuals": stack,
            "contrast_residuals": [stack] if stack else None,
            "contrast_dfs": list(stat_map.statistic.df[-1:]),
            "df": stat_map.statistic.df[-1] if stat_map.statistic.df else None,
            "facts": [self._facts(facts)],
        }
