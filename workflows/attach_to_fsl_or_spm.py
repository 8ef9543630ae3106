"""Peak inference at the end of an FSL or SPM pipeline in Nipype.

Copy ``attach_to_fsl`` or ``attach_to_spm`` into your pipeline. Run as a script, this file applies
them to the folder of a model that has been fitted already:

    python attach_to_fsl_or_spm.py fsl group.gfeat --out results --work-dir work
    python attach_to_fsl_or_spm.py spm second_level --out results --work-dir work

A .gfeat or an SPM.mat is fitted again from its images. FLAMEO's stats folder, or SPM's without its
SPM.mat, is tested from the maps and residuals in it. Contrasts have FSL's or SPM's own numbers.
"""

# Nipype publishes no type annotations.
# mypy: disable-error-code="import-untyped"

import argparse
from pathlib import Path

from nipype import Node, SelectFiles, Workflow

from nipype_dlm.workflows import init_second_level_wf, init_stat_map_wf


def pick(files: str | list[str], number: int) -> str:
    """The file that is numbered so. Its place in the list may differ: 10 sorts before 2."""
    import re  # Nipype runs this function without the rest of the file.

    listed = [files] if isinstance(files, str) else files
    for file in listed:
        if re.search(rf"(?<!\d)0*{number}\.(nii|img)(\.gz)?$", file):
            return file
    raise ValueError(f"There is no contrast {number} among {listed}.")


def attach_to_fsl(workflow: Workflow, flameo: Node, out_dir: str, contrast: int = 1) -> None:
    """``flameo`` is a node of ``fsl.FLAMEO``."""
    peaks = init_stat_map_wf(out_dir=out_dir, name=f"peaks_{contrast}")
    workflow.connect([
        (flameo, peaks, [(("tstats", pick, contrast), "inputnode.stat_img"),
                         (("tdof", pick, contrast), "inputnode.df"),
                         ("res4d", "inputnode.residuals")]),
    ])  # fmt: skip


def attach_to_spm(
    workflow: Workflow, estimate: Node, contrasts: Node, out_dir: str, contrast: int = 1
) -> None:
    """The nodes are ``spm.EstimateModel`` and ``spm.EstimateContrast``. No residuals are needed."""
    peaks = init_second_level_wf(contrast=str(contrast), out_dir=out_dir, name=f"peaks_{contrast}")
    workflow.connect([
        (contrasts, peaks, [("spm_mat_file", "inputnode.images")]),
        (estimate, peaks, [("mask_image", "inputnode.mask")]),
    ])  # fmt: skip


def attach_to_spm_maps(workflow: Workflow, fitted: Node, out_dir: str, contrast: int = 1) -> None:
    """For a folder that has lost its SPM.mat, but has the residual images."""
    peaks = init_stat_map_wf(out_dir=out_dir, name=f"peaks_{contrast}")
    workflow.connect([
        (fitted, peaks, [(("spmT_images", pick, contrast), "inputnode.stat_img"),
                         ("residual_images", "inputnode.residuals"),
                         ("mask_image", "inputnode.mask")]),
    ])  # fmt: skip


# Under the names that the real interfaces give their outputs.
FSL_OUTPUTS = {"tstats": "tstat*.nii*", "tdof": "tdof_t*.nii*", "res4d": "res4d.nii*"}
SPM_OUTPUTS = {
    "spmT_images": "spm[TF]_*.nii",
    "residual_images": "Res_*.nii",
    "mask_image": "mask.nii",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("package", choices=["fsl", "spm"])
    parser.add_argument("folder", type=Path, help="a .gfeat, FLAMEO's stats, or SPM's folder")
    parser.add_argument("--contrast", type=int, default=1, help="its number in FSL or SPM")
    parser.add_argument("--out", required=True)
    parser.add_argument("--work-dir", required=True)
    args = parser.parse_args()

    folder = args.folder.absolute()
    if folder.suffix in (".gfeat", ".feat") or (folder / "SPM.mat").exists():
        refit = init_second_level_wf(folder, contrast=str(args.contrast), out_dir=args.out)
        refit.base_dir = args.work_dir
        refit.run()
        return

    outputs = FSL_OUTPUTS if args.package == "fsl" else SPM_OUTPUTS
    fitted = Node(SelectFiles(outputs, base_directory=folder), name="fitted")
    workflow = Workflow("attached", base_dir=args.work_dir)
    if args.package == "fsl":
        attach_to_fsl(workflow, fitted, args.out, args.contrast)
    else:
        attach_to_spm_maps(workflow, fitted, args.out, args.contrast)
    workflow.run()


if __name__ == "__main__":
    main()
