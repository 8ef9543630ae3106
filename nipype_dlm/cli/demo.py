"""A simulated cohort with known effects, in nilearn's bundled grey-matter mask or on fsaverage5."""

from collections.abc import Mapping
from itertools import chain, count
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from ..domains.lattice import make_image
from ..domains.layout import Layout, Structure
from ..domains.smoothing import FWHM_PER_SIGMA, SurfaceSmoother
from ..domains.surface import SurfaceDomain
from ..domains.template import MNI_3MM
from ..inputs.masks import load_mask
from ..inputs.meshes import bundled_meshes
from ..noise.simulation import GaussianNoise
from ..outputs.folder import holds_only, publish
from ..outputs.tsv import save_table
from ..utils.cleanup import temporary_folder

Places = Mapping[str, tuple[int, int, int]]
#: Where the effects lie, in MNI coordinates.
PLANTED = {
    "left motor cortex": (-39, -21, 57),
    "right visual cortex": (12, -87, 3),
    "right insula": (39, 15, -3),
    "anterior cingulate": (-3, 27, 30),
}
#: The same on fsaverage5, in the coordinates of its pial surface.
PLANTED_ON_SURFACE = {
    "left motor cortex": (-39, -21, 66),
    "left temporal cortex": (-66, -30, 6),
    "right visual cortex": (12, -99, 9),
    "right frontal cortex": (45, 36, 27),
}
_N_SUBJECTS = 24
_VOXEL_MM = 3.0
_NOISE_FWHM_MM = 8.0
# At an effect's centre, in standard deviations of the noise.
_EFFECT_SIZE = 1.8
_EFFECT_FWHM_MM = 14.0
_HEMISPHERES = {"L": "CORTEX_LEFT", "R": "CORTEX_RIGHT"}
#: That of fsaverage5.
SURFACE_LAYOUT = Layout(
    ".func.gii", tuple(Structure.whole(name, 10_242) for name in _HEMISPHERES.values())
)


def write_cohort(folder: Path, seed: int) -> tuple[list[str], str]:
    """Write the subjects' images, a participants.tsv and the mask; return images and mask."""
    grid = MNI_3MM
    rng = np.random.default_rng(seed)
    grey = load_mask("gm", grid).inside
    has_data = load_mask("brain", grid).inside | grey
    noise = GaussianNoise(grid.shape, fwhm=_NOISE_FWHM_MM / _VOXEL_MM).draw(_N_SUBJECTS, rng)
    places = np.moveaxis(np.indices(grid.shape), 0, -1) * _VOXEL_MM + grid.affine[:3, 3]
    effect = _planted_effect(places, PLANTED)
    participants = _participants(rng)
    # Written aside first, so that a failure leaves no half of a cohort in the folder.
    with temporary_folder() as name:
        scratch = Path(name)
        files = []
        for subject, own_noise in zip(participants["participant_id"], noise, strict=True):
            values = ((own_noise + effect) * has_data).astype(np.float32)
            files.append(scratch / f"{subject}_con.nii.gz")
            make_image(values, grid.affine).to_filename(files[-1])
        files.append(save_table(participants, scratch / "participants.tsv"))
        files.append(scratch / "mask_gm.nii.gz")
        make_image(grey, grid.affine).to_filename(files[-1])
        *images, _, mask = _publish_cohort(files, folder)
    return images, mask


def write_surface_cohort(folder: Path, seed: int) -> list[str]:
    """Write a GIFTI file for each subject and hemisphere, and a participants.tsv."""
    layout = SURFACE_LAYOUT
    domain = SurfaceDomain(layout, bundled_meshes(layout))
    rng = np.random.default_rng(seed)
    smoother = SurfaceSmoother(domain, _NOISE_FWHM_MM / FWHM_PER_SIGMA)
    everywhere = np.ones(domain.n_voxels, bool)
    white = rng.normal(size=(_N_SUBJECTS, domain.n_voxels))
    noise = np.array([smoother.smooth(row, everywhere) for row in white])
    effect = _planted_effect(domain.positions(np.arange(domain.n_voxels)), PLANTED_ON_SURFACE)
    maps = (noise / noise.std() + effect).astype(np.float32)
    participants = _participants(rng)
    with temporary_folder() as name:
        files = []
        for subject, values in zip(participants["participant_id"], maps, strict=True):
            for side, span in zip(_HEMISPHERES, layout.spans, strict=True):
                files.append(Path(name, f"{subject}_hemi-{side}_con.func.gii"))
                array = nib.gifti.GiftiDataArray(values[span])
                nib.GiftiImage(darrays=[array]).to_filename(files[-1])
        files.append(save_table(participants, Path(name, "participants.tsv")))
        *images, _ = _publish_cohort(files, folder)
    return images


def _publish_cohort(files: list[Path], folder: Path) -> list[str]:
    """Put the files in the folder or, if it holds another demo's cohort, in a numbered one."""
    numbered = (folder.with_name(f"{folder.name}-{number}") for number in count(2))
    free = next(path for path in chain([folder], numbered) if holds_only(path, files))
    return list(map(str, publish(files, free, [])))


def _participants(rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "participant_id": [f"sub-{number + 1:02d}" for number in range(_N_SUBJECTS)],
            "age": rng.integers(20, 60, _N_SUBJECTS),
            "group": ["control", "patient"] * (_N_SUBJECTS // 2),
        }
    )


def _planted_effect(places: np.ndarray, planted: Places) -> np.ndarray:
    distances = [np.linalg.norm(places - centre, axis=-1) for centre in planted.values()]
    # A Gaussian bump, exp(-d^2 / 2), where d is the distance to the nearest centre in sigmas.
    d = np.min(distances, 0) * FWHM_PER_SIGMA / _EFFECT_FWHM_MM
    return _EFFECT_SIZE * np.exp(-0.5 * d**2)


def distances_to_planted(peaks: pd.DataFrame, planted: Places = PLANTED) -> dict[str, float]:
    """Measure, in mm, how far the nearest significant peak lies from each planted effect."""
    found = peaks.loc[peaks["significant"], ["x_mm", "y_mm", "z_mm"]].to_numpy(float)
    return {
        name: float(np.linalg.norm(found - centre, axis=1).min(initial=np.inf))
        for name, centre in planted.items()
    }
