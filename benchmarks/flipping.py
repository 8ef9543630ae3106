"""Sign flips, and the check of assumptions that uses them."""

import tempfile
from pathlib import Path

from cohorts import cohort
from pipeline import Cost, Rows, Work, command, compared, in_turns, job
from table_row import Row

N_FLIPS = 10_000
_FEW_PERMUTATIONS = (20, 320)


def by_flips(images: list[str], n_flips: int, *flags: str) -> Work:
    return command(images, "--method", "flips", "--flips", str(n_flips), *flags)


def against_permutations(root: Path, n_flips: int) -> Rows:
    images = cohort(root, 80)
    flips, default = in_turns(by_flips(images, n_flips), command(images))
    nilearn = job("permutations", images, "--count", str(n_flips))()
    for work, ours in (
        (f"`--method flips --flips {n_flips}`", flips),
        ("`run --no-report`", default),
    ):
        yield Row(
            work,
            str(ours),
            f"nilearn's {n_flips:,} permutations: {nilearn}",
            f"{nilearn.seconds / ours.seconds:.1f} times faster",
        )


def pseudo_t(root: Path, n_flips: int) -> Rows:
    images = cohort(root, 20)
    smoothed, plain = in_turns(
        command(images, "--smooth-variance", "8"), command(images, "--method", "flips")
    )
    yield compared("20 subjects, `--smooth-variance 8`", smoothed, "plain flips", plain)


def clusters(root: Path, n_flips: int) -> Rows:
    images = cohort(root, 80)
    clustered, plain = in_turns(
        by_flips(images, n_flips, "--cluster-threshold", "0.001"), by_flips(images, n_flips)
    )
    work = f"{n_flips:,} flips, `--cluster-threshold 0.001`"
    yield compared(work, clustered, "no clusters", plain)
    # nilearn's would take many minutes, so its time is drawn out from two shorter runs.
    few, more = (
        job("cluster_permutations", images, "--count", str(n))() for n in _FEW_PERMUTATIONS
    )
    each = (more.seconds - few.seconds) / (_FEW_PERMUTATIONS[1] - _FEW_PERMUTATIONS[0])
    nilearn = Cost(more.seconds + each * (n_flips - _FEW_PERMUTATIONS[1]), more.megabytes)
    faster = f"{nilearn.seconds / clustered.seconds:.0f} times faster"
    yield Row(
        "the same", str(clustered), f"nilearn's cluster test, extrapolated: {nilearn}", faster
    )


def at_scale(root: Path, n_flips: int) -> Rows:
    images = cohort(root, 800)
    many, few = in_turns(by_flips(images, n_flips), by_flips(images[:80], n_flips))
    yield compared(f"{n_flips:,} flips of 800 subjects", many, "80 subjects", few)


def check(root: Path) -> Rows:
    yield _with_and_without(cohort(root, 80), repeats=9)


def check_at_scale(root: Path) -> Rows:
    yield _with_and_without(cohort(root, 800), repeats=3)


def _with_and_without(images: list[str], repeats: int) -> Row:
    """A quarter of the subjects against the rest."""
    n_patients = len(images) // 4
    groups = ["patient"] * n_patients + ["control"] * (len(images) - n_patients)
    with tempfile.TemporaryDirectory() as folder:
        design = Path(folder, "groups.tsv")
        design.write_text("\n".join(["group", *groups]) + "\n")
        flags = ["--design", str(design), "--contrast", "patient - control"]
        checked, unchecked = in_turns(
            command(images, *flags),
            command(images, *flags, "--no-assumption-check"),
            repeats=repeats,
        )
    work = f"two groups, {len(images)} subjects"
    return compared(work, checked, "`--no-assumption-check`", unchecked)
