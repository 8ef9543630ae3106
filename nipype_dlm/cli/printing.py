"""What the command prints once an analysis is done."""

import sys
from pathlib import Path

import pandas as pd

from ..errors import listing, unmarked
from ..options import Options
from ..outputs.files import FWE_TABLE
from ..outputs.folder import REPORT_ERROR, published_labels
from ..outputs.paper_table import rounded_p
from ..outputs.result import meaning_of, source_of_pvalues
from ..outputs.tsv import load_table
from ..results import headline, report_failure
from ..summary import Summary, merge

_TOP_PEAKS = 10
_SHOWN = {
    "peak": "d",
    "structure": "",
    "x_mm": ".1f",
    "y_mm": ".1f",
    "z_mm": ".1f",
    "stat": ".2f",
    "sign": "+d",
    "effect": ".3g",
    "effect_corrected": ".3g",
    "p_peak": ".2g",
    "q_fdr": "",
    "p_fwe": "",
    "significant": "",
    "region": "",
}


def print_results(summaries: list[Summary], files: list[Path], out: Path) -> list[pd.DataFrame]:
    """Print a run's messages and top peaks from its own files. Return each contrast's peaks."""
    by_name = {file.name: file for file in files}
    labels = [summary["contrast"]["label"] for summary in summaries]
    tables = [load_table(by_name[f"contrast-{label}_peaks.tsv"]) for label in labels]
    messages = merge(*summaries)
    for note in messages["notes"]:
        print(f"note: {unmarked(note)}", file=sys.stderr)
    for warning in messages["warnings"]:
        print(f"warning: {unmarked(warning)}", file=sys.stderr)
    mask = summaries[0]["mask"]
    sizes = summaries[0].get("structures", {}).values()
    unit = "voxels" if not any(sizes) else "vertices" if all(sizes) else "grayordinates"
    print(
        f"\nMask: {mask['n_voxels']:,} {unit}, after leaving out {mask['n_nan']:,} with NaN, "
        f"{mask['n_constant']:,} constant and {mask['n_zero_filled']:,} zero-filled."
    )
    for label, summary, peaks in zip(labels, summaries, tables, strict=True):
        print()
        if check := summary.get("calibration"):
            found = check["all"]
            for nominal, share, se in zip(
                found["nominal"], found["share"], found["se"], strict=True
            ):
                print(f"Null peaks below {nominal:g} ({check['null']}): {share:.2%} +/- {se:.2%}")
        if sample := summary.get("sample"):
            print(f"Sample for {label}: {sample['description']}.")
        if meaning := meaning_of(summary):
            print(f"Tested in {label}: {meaning}.")
        print(f"P-values of {label}: {source_of_pvalues(summary)}.")
        print(headline(summary))
        counts = summary["counts"]
        if counts["n_significant"]:
            print(
                f"{label}: {counts['n_main']} main peaks; significant by q_fdr_main: "
                f"{counts['n_significant_main']} (contrast-{label}_table.tsv)"
            )
        if counts.get("n_significant_fwe"):
            name = f"contrast-{label}_{FWE_TABLE}.tsv"
            n_main = len(load_table(by_name[name]))
            print(f"{label}: main peaks significant by FWE: {n_main} ({name})")
        if "n_significant_mass" in (clusters := summary.get("clusters", {})):
            print(
                f"{label}: {clusters['n_clusters']} clusters; significant by FWE: "
                f"{clusters['n_significant_size']} by size and {clusters['n_significant_mass']} "
                "by mass"
            )
        top = peaks.head(_TOP_PEAKS)
        if "region_distance_mm" in top:
            is_outside = top["region_distance_mm"] > 0
            top.loc[is_outside, "region"] = "near " + top.loc[is_outside, "region"]
        alpha = Options.from_dict(summary["options"]).alpha
        for name in top.columns.intersection(["q_fdr", "p_fwe"]):
            top[name] = [str(rounded_p(p, alpha)).removesuffix(".0") for p in top[name]]
        shown = {
            name: [format(v, form) for v in top[name]]
            for name, form in _SHOWN.items()
            if name in top and top[name].notna().any()
        }
        statistic = summary["statistic"]
        headings = {"stat": statistic["kind"]} if "variance_fwhm_mm" in statistic else {}
        if len(top):
            print("The highest of all the peaks:")
            print(pd.DataFrame(shown).rename(columns=headings).to_string(index=False))
    if kept := [label for label in published_labels(out) if label not in labels]:
        print(f"\nEarlier results of the same model were kept beside these: {listing(kept)}")
    if n_warnings := len(messages["warnings"]):
        print(f"\nRead the {'warning' if n_warnings == 1 else 'warnings'} above first.", end="")
    print(f"\nResults are in {out.absolute()}")
    if failure := report_failure([out / REPORT_ERROR]):
        print(f"warning: {failure}", file=sys.stderr)
    if (out / "report.html").exists():
        print(f"Figures for a paper: {(out / 'figures').absolute()}")
        print(f"Open the report: {(out / 'report.html').absolute()}")
    return tables
