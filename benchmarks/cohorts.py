"""Simulated cohorts on the MNI grid: smooth noise in the brain, and zeros outside."""

from pathlib import Path

import nibabel as nib
import numpy as np

from nipype_dlm.domains.grid import Grid
from nipype_dlm.inputs.masks import load_mask
from nipype_dlm.noise.simulation import GaussianNoise

# By the voxels' size in mm.
SHAPES = {2: (91, 109, 91), 1: (182, 218, 182)}
NOISE_FWHM_MM = 6.0


def cohort(root: Path, n: int, mm: int = 2) -> list[str]:
    """The first n images, made only if they are not there. The masks lie beside them."""
    folder = root / f"{mm}mm"
    folder.mkdir(parents=True, exist_ok=True)
    affine = nib.affines.from_matvec(np.diag([-mm, mm, mm]), [90, -126, -72])
    grid = Grid(SHAPES[mm], affine)
    inside = np.zeros(grid.shape, bool)
    for name in ("brain", "gm"):
        path = folder / f"{name}.nii.gz"
        if not path.exists():
            nib.save(nib.Nifti1Image(load_mask(name, grid).inside.astype("u1"), affine), path)
        inside |= nib.load(path).get_fdata() > 0
    noise = GaussianNoise(grid.shape, fwhm=NOISE_FWHM_MM / mm)
    paths = [folder / f"sub-{number:03d}.nii.gz" for number in range(n)]
    for number, path in enumerate(paths):
        if not path.exists():
            (field,) = noise.draw(1, np.random.default_rng(number))
            values = np.where(inside, field, 0)
            nib.save(nib.Nifti1Image(values, grid.affine), path)
    return [str(path) for path in paths]
