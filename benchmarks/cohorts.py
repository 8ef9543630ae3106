"""Simulated cohorts on the MNI grid: smooth noise in the brain, and zeros outside."""

from pathlib import Path

import nibabel as nib
import numpy as np

from nipype_dlm.domains.grid import Grid
from nipype_dlm.io.masks import load_mask
from nipype_dlm.noise.simulation import GaussianNoise

SHAPES = {2: (91, 109, 91), 1: (182, 218, 182)}
NOISE_FWHM_MM = 6.0


def cohort(root: Path, n: int, mm: int = 2) -> list[str]:
    """The first n images, made only if they are not there. The masks lie beside them."""
    folder = root / f"{mm}mm"
    folder.mkdir(parents=True, exist_ok=True)
    grid = Grid(SHAPES[mm], nib.affines.from_matvec(np.diag([-mm, mm, mm]), [90, -126, -72]))
    for name in ("brain", "gm"):
        if not (path := folder / f"{name}.nii.gz").exists():
            nib.save(nib.Nifti1Image(load_mask(name, grid).inside.astype("u1"), grid.affine), path)
    inside = sum(nib.load(folder / f"{name}.nii.gz").get_fdata() for name in ("brain", "gm")) > 0
    noise = GaussianNoise(grid.shape, fwhm=NOISE_FWHM_MM / mm)
    paths = [folder / f"sub-{number:03d}.nii.gz" for number in range(n)]
    for number, path in enumerate(paths):
        if not path.exists():
            values = np.where(inside, noise.draw(1, np.random.default_rng(number))[0], 0)
            nib.save(nib.Nifti1Image(values, grid.affine), path)
    return [str(path) for path in paths]
