"""10,000 subjects from 20 sites, with a covariate: as small images, and at 2 mm."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from cohorts import cohort
from pipeline import Rows, Work, command, compared, in_turns

from nipype_dlm.noise.simulation import GaussianNoise

N_SUBJECTS = 10_000
N_SITES = 20
# 120 MB in all, as 32-bit floats.
SMALL_SHAPE = (15, 20, 10)


def small_cohort(root: Path) -> list[str]:
    folder = root / "small"
    folder.mkdir(parents=True, exist_ok=True)
    affine = np.diag([3.0, 3, 3, 1])
    nib.save(nib.Nifti1Image(np.ones(SMALL_SHAPE, "u1"), affine), folder / "brain.nii.gz")
    noise = GaussianNoise(SMALL_SHAPE, fwhm=2)
    paths = [folder / f"sub-{number:03d}.nii.gz" for number in range(N_SUBJECTS)]
    for number, path in enumerate(paths):
        if not path.exists():
            nib.save(nib.Nifti1Image(noise.draw(1, np.random.default_rng(number))[0], affine), path)
    return [str(path) for path in paths]


def write_table(images: list[str], path: Path) -> None:
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"participant_id": [Path(image).name.split(".")[0] for image in images]})
    table["age"] = rng.uniform(45, 80, len(images)).round(1)
    table["site"] = [f"site{number:02}" for number in rng.integers(N_SITES, size=len(images))]
    table.to_csv(path, sep="\t", index=False)


def with_covariates(images: list[str], *flags: str) -> Work:
    table = Path(images[0]).with_name("participants.tsv")
    write_table(images, table)
    model = ["--design", str(table), "--formula", "age + site", "--contrast", "age"]
    return command(images, *model, *flags, report=True)


def small_images(root: Path) -> Rows:
    yield from _against_theory(small_cohort(root), "small images", repeats=3)


def at_2_mm(root: Path) -> Rows:
    yield from _against_theory(cohort(root, N_SUBJECTS), "images at 2 mm", repeats=1)


def _against_theory(images: list[str], kind: str, repeats: int) -> Rows:
    default, theory = in_turns(
        with_covariates(images), with_covariates(images, "--flips", "0"), repeats=repeats
    )
    yield compared(f"{N_SUBJECTS:,} {kind}, with the report", default, "`--flips 0`", theory)
