"""Run both sides of each speed ratio, in one run, and print the table in docs/performance.md.

python benchmarks/run.py [sampler] [pipeline] [scale] [context] [--data DIR]
"""

import argparse
import os
import platform
import tempfile
from pathlib import Path

import pipeline
import sampler

PARTS = {
    "sampler": lambda _: sampler.rows(),
    "pipeline": pipeline.against_nilearn,
    "scale": pipeline.scale,
    "context": pipeline.context,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(PARTS), help="by default, all")
    parser.add_argument("--data", type=Path, help="keep the simulated images here for a rerun")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"no such part: {', '.join(unknown)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| work | measured | against | ratio | target |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        root = (arguments.data or Path(scratch)).absolute()
        for part in arguments.parts or PARTS:
            for row in PARTS[part](root):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
