"""10,000 subjects from 20 sites, with a covariate: as small images, and at 2 mm."""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from cohorts import cohort
from pipeline import Cost, Rows, command, compared, job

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


def with_covariates(images: list[str], *flags: str, repeats: int = 1) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        write_table(images, Path(folder, "participants.tsv"))
        model = ["--design", f"{folder}/participants.tsv", "--formula", "age + site"]
        return command(
            images, report=True, repeats=repeats, flags=[*model, "--contrast", "age", *flags]
        )


def small_images(root: Path) -> Rows:
    images = small_cohort(root)
    default = with_covariates(images, repeats=3)
    work = f"{N_SUBJECTS:,} small images, with the report"
    yield compared(work, default, "reading the files", job("read", images))
    flips = with_covariates(images, "--method", "flips")
    yield compared("the same, `--method flips`", flips, "the default method", default)


def at_2_mm(root: Path) -> Rows:
    images = cohort(root, N_SUBJECTS)
    work = f"{N_SUBJECTS:,} images at 2 mm, with the report"
    yield compared(work, with_covariates(images), "reading the files", job("read", images, 1))
