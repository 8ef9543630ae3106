"""10,000 subjects from 20 sites, with a covariate: as small images, and at 2 mm."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from cohorts import cohort
from pipeline import Rows, Work, command, compared, in_turns, job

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
    images = small_cohort(root)
    default, read = in_turns(with_covariates(images), job("read", images))
    work = f"{N_SUBJECTS:,} small images, with the report"
    yield compared(work, default, "reading the files", read)
    flips = with_covariates(images, "--method", "flips")()
    yield compared("the same, `--method flips`", flips, "the default method", default)


def at_2_mm(root: Path) -> Rows:
    images = cohort(root, N_SUBJECTS)
    ours, read = in_turns(with_covariates(images), job("read", images), repeats=1)
    work = f"{N_SUBJECTS:,} images at 2 mm, with the report"
    yield compared(work, ours, "reading the files", read)
