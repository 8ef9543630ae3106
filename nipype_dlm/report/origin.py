"""What was taken from a finished SPM or FSL analysis, in words."""

from collections.abc import Iterator

from ..summary import Summary
from .short_paths import distinguishing_tails


def estimator(summary: Summary) -> str:
    if summary.get("source", {}).get("whitened"):
        return "whitened least squares, with the weights of the original analysis"
    return "ordinary least squares"


def source_sentences(summary: Summary) -> Iterator[str]:
    """Nothing, unless such an analysis was refitted."""
    source = summary.get("source", {})
    if "program" not in source:
        return
    (name,) = distinguishing_tails([source["path"]])
    taken = ["the images", "the design"]
    if number := summary["contrast"].get("original_number"):
        taken.append(f"contrast {number}")
    if source.get("whitened"):
        taken.append("the whitening")
    if source.get("mask_taken"):
        taken.append("the mask")
    yield (
        f"We took {', '.join(taken[:-1])} and {taken[-1]} from an analysis in "
        f"{source['program']} ({name}), and refitted its model."
    )
    estimation = source.get("estimation", "least squares")
    if not estimation.endswith("least squares"):
        yield (
            f"That analysis used {estimation} and the refit uses least squares, so the z values "
            f"here differ from {source['program']}'s."
        )
    if (difference := source.get("largest_difference")) is not None:
        yield f"The refitted map differed from the original by at most {difference:.2g}."
