"""Peak inference at the end of an FSL or SPM pipeline in Nipype.

Copy ``attach_to_fsl`` or ``attach_to_spm`` into your pipeline. Run as a script, this file applies
them to the folder of a model that has been fitted already:

    python attach_to_fsl_or_spm.py fsl group.gfeat/cope1.feat/stats --out results --work-dir work
    python attach_to_fsl_or_spm.py spm second_level --out results --work-dir work
"""

# Nipype publishes no type annotations.
# mypy: disable-error-code="import-untyped"

import argparse
from pathlib import Path

from nipype import Node, SelectFiles, Workflow

from nipype_dlm.workflows import init_stat_map_wf


def pick(files: str | list[str], index: int) -> str:
    """Nipype gives a list of files, or the file itself if there is only one."""
    listed = [files] if isinstance(files, str) else files
    return listed[index]


def attach_to_fsl(workflow: Workflow, flameo: Node, out_dir: str, contrast: int = 1) -> None:
    """``flameo`` is a node of ``fsl.FLAMEO``."""
    peaks = init_stat_map_wf(out_dir=out_dir, name=f"peaks_{contrast}")
    workflow.connect([
        (flameo, peaks, [(("tstats", pick, contrast - 1), "inputnode.stat_img"),
                         (("tdof", pick, contrast - 1), "inputnode.df"),
                         ("res4d", "inputnode.residuals")]),
    ])  # fmt: skip


def attach_to_spm(
    workflow: Workflow, estimate: Node, contrasts: Node, out_dir: str, contrast: int = 1
) -> None:
    """The nodes are ``spm.EstimateModel(write_residuals=True)`` and ``spm.EstimateContrast``."""
    peaks = init_stat_map_wf(out_dir=out_dir, name=f"peaks_{contrast}")
    workflow.connect([
        (contrasts, peaks, [(("spmT_images", pick, contrast - 1), "inputnode.stat_img")]),
        (estimate, peaks, [("residual_images", "inputnode.residuals"),
                           ("mask_image", "inputnode.mask")]),
    ])  # fmt: skip


# Under the names that the real interfaces give their outputs.
FSL_OUTPUTS = {"tstats": "tstat*.nii*", "tdof": "tdof_t*.nii*", "res4d": "res4d.nii*"}
SPM_OUTPUTS = {
    "spmT_images": "spmT_*.nii",
    "residual_images": "Res_*.nii",
    "mask_image": "mask.nii",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("package", choices=["fsl", "spm"])
    parser.add_argument("folder", type=Path, help="FSL's stats folder, or the one with SPM.mat")
    parser.add_argument("--contrast", type=int, default=1, help="which t map, from 1")
    parser.add_argument("--out", required=True)
    parser.add_argument("--work-dir", required=True)
    args = parser.parse_args()

    outputs = FSL_OUTPUTS if args.package == "fsl" else SPM_OUTPUTS
    fitted = Node(SelectFiles(outputs, base_directory=args.folder.absolute()), name="fitted")
    workflow = Workflow("attached", base_dir=args.work_dir)
    if args.package == "fsl":
        attach_to_fsl(workflow, fitted, args.out, args.contrast)
    else:
        attach_to_spm(workflow, fitted, fitted, args.out, args.contrast)
    workflow.run()


if __name__ == "__main__":
    main()
