"""A one-sample test of HCP-style CIFTI maps, over the cortex and the subcortex together.

    python hcp_grayordinates.py 'hcp/*/cope1.dscalar.nii' \\
        --mesh S1200.?.midthickness_MSMAll.32k_fs_LR.surf.gii --out results

Each hemisphere and each nucleus has its own peaks, and one correction covers them all.
"""

import argparse

import nipype_dlm as dlm

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("copes", nargs="+", help="one .dscalar.nii contrast map per subject")
parser.add_argument("--mesh", nargs="+", required=True, help="the left and right midthickness")
parser.add_argument("--out", required=True, help="the output folder")
parser.add_argument("--atlas", help="a .dlabel.nii file that names each peak's region")
parser.add_argument("--two-sided", action="store_true", help="test minima too")
parser.add_argument("--table", help="a table with each subject's id and family")
parser.add_argument("--family", default="Family_ID", help="its column of families")
args = parser.parse_args()

# The HCP is full of twins and siblings. Each family shares a sign in the null maps.
families = {}
if args.table:
    families = {
        "design": args.table,
        "formula": "1",
        "blocks": args.family,
        "allow_extra_rows": True,
    }

result = dlm.peak_inference(
    args.copes, mesh=args.mesh, atlas=args.atlas, two_sided=args.two_sided, **families
)
result.save(args.out)

print(f"{'structure':<28}{'peaks':>8}{'after BH':>10}")
for structure, peaks in result.peaks.groupby("structure"):
    print(f"{structure!s:<28}{len(peaks):>8}{peaks['significant'].sum():>10}")
