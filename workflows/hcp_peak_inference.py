"""The HCP analysis of Lin, Schwartzman and Davenport (2025, section 5).

    python hcp_peak_inference.py 'hcp/*/cope11.nii.gz' --out results

A one-sample t-test of the cope images in grey matter, with the exact t law, the Gaussianized law
and continuous random field theory side by side.
"""

import argparse

import nipype_dlm as dlm

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("copes", nargs="+", help="one cope image per subject")
parser.add_argument("--out", required=True, help="the output folder")
parser.add_argument("--mask", default="gm", help="a grey-matter mask (default: MNI152's)")
parser.add_argument(
    "--boundary",
    default="interior",
    choices=["interior", "exact"],
    help="the paper judges all peaks as interior ones; exact finds more",
)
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

result = dlm.peak_inference(args.copes, args.mask, boundary=args.boundary, compare=True, **families)
result.save(args.out)
print(f"By MCDLM, calibrated by the subjects, {result.peaks['significant'].sum()} peaks pass BH.")

if "comparison" not in result.summary:
    print("The paper's methods, below, take relatives as independent. Do not report them.")
    result = dlm.peak_inference(
        args.copes,
        args.mask,
        boundary=args.boundary,
        flips=0,
        no_assumption_check=True,
        compare=True,
    )

peaks = result.peaks
print(f"{len(peaks)} peaks; the highest has t = {peaks['stat'].max():.2f}\n")
print(f"{'method':<16}{'p < 0.05':>10}{'after BH':>10}")
for name, method in [("exact t", "mcdlm"), ("Gaussianized", "mcdlm-z"), ("continuous", "rft")]:
    counts = result.summary["comparison"]["methods"][method]
    print(f"{name:<16}{counts['n_uncorrected']:>10}{counts['n_fdr']:>10}")

distance = (peaks["p_mcdlm"] - 0.05).abs()
nearest = peaks.loc[distance.nsmallest(10).index].sort_index()
columns = ["stat", "i", "j", "k", "p_mcdlm", "p_mcdlm_z", "p_rft"]
print("\nThe peaks nearest p = 0.05 (indices from 0):")
print(nearest[columns].to_string(index=False, float_format="{:.3f}".format))
