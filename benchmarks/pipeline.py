"""Whole analyses, each in a fresh process."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from cohorts import cohort
from table_row import Row

COMMAND = str(Path(sys.executable).with_name("nipype-dlm"))
JOBS = [sys.executable, str(Path(__file__).with_name("jobs.py"))]
Rows = Iterator[Row]
_UNCORRECTED = "--no-effect-correction"
# A child inherits its parent's peak memory, so a small process starts the one that is measured.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
said = subprocess.run(sys.argv[1:], check=True, capture_output=True, text=True).stdout.strip()
seconds = said if said.replace(".", "").isdigit() else time.perf_counter() - start
print(seconds, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:,.0f} MB"


def measure(words: list[str], repeats: int = 3) -> Cost:
    """The median wall time and the peak resident memory."""
    runs = [
        subprocess.check_output([sys.executable, "-c", LAUNCHER, *words]).split()
        for _ in range(repeats)
    ]
    # macOS counts in bytes, and Linux in units of 1,024.
    per_megabyte = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    return _usual([Cost(float(seconds), int(memory) / per_megabyte) for seconds, memory in runs])


def mask_beside(images: list[str], name: str = "brain") -> str:
    return str(Path(images[0]).with_name(f"{name}.nii.gz"))


def command(
    images: list[str],
    mask: str = "brain",
    report: bool = False,
    repeats: int = 3,
    flags: Sequence[str] = (),
) -> Cost:
    with tempfile.TemporaryDirectory() as out:
        words = [COMMAND, "run", *images, "--mask", mask_beside(images, mask), "--out", out]
        if not report:
            words.append("--no-report")
        return measure([*words, *flags], repeats)


def in_turns(
    images: list[str], flags: Sequence[str], others: Sequence[str], repeats: int = 3
) -> tuple[Cost, Cost]:
    """Run two commands in turns, since the machine's speed drifts by more than they differ."""
    turns = [
        [command(images, repeats=1, flags=own) for own in (flags, others)] for _ in range(repeats)
    ]
    first, second = map(_usual, zip(*turns, strict=True))
    return first, second


def job(name: str, images: list[str], repeats: int = 3) -> Cost:
    return measure([*JOBS, name, mask_beside(images), *images], repeats)


def compared(work: str, ours: Cost, name: str, theirs: Cost) -> Row:
    ratio = f"{ours.seconds / theirs.seconds:.3g}"
    return Row(work, str(ours), f"{name}: {theirs}", ratio)


def against_nilearn(root: Path) -> Rows:
    images = cohort(root, 80)
    brain = command(images)
    nilearn = job("nilearn_fit", images)
    yield compared("`run --no-report`, brain mask", brain, "nilearn's fit", nilearn)
    yield compared("`peak_inference`", job("api", images), "reading the files", job("read", images))
    yield compared("grey-matter mask", command(images, "gm"), "brain mask", brain)
    yield compared("with the report", command(images, report=True), "nilearn's fit", nilearn)
    floor = measure([sys.executable, "-c", "import numpy, scipy.special"], 9)
    starts = {
        "`nipype-dlm --help`": [COMMAND, "--help"],
        "`import nipype_dlm`": [sys.executable, "-c", "import nipype_dlm"],
    }
    for work, words in starts.items():
        yield compared(work, measure(words, 9), "`import numpy, scipy.special`", floor)


def scale(root: Path) -> Rows:
    images = cohort(root, 800)
    yield compared("800 subjects", command(images), "80 subjects", command(images[:80]))


def effects(root: Path) -> Rows:
    images = cohort(root, 800)
    for n_subjects, repeats in ((80, 9), (800, 3)):
        corrected, plain = in_turns(images[:n_subjects], [], [_UNCORRECTED], repeats)
        yield compared(f"{n_subjects} subjects", corrected, f"`{_UNCORRECTED}`", plain)


def _usual(costs: Sequence[Cost]) -> Cost:
    return Cost(median(cost.seconds for cost in costs), max(cost.megabytes for cost in costs))


def context(root: Path) -> Rows:
    ours = command(cohort(root, 80))
    yield compared("1 mm voxels", command(cohort(root, 80, mm=1), repeats=1), "2 mm", ours)
