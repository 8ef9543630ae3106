"""A simulated CIFTI cohort of the HCP's size, against as many volumes."""

from pathlib import Path

import nibabel as nib
import numpy as np
from cohorts import SHAPES, cohort
from pipeline import Rows, command, compared, in_turns, run
from scipy.spatial import ConvexHull

from nipype_dlm.domains.domain import ABSENT
from nipype_dlm.domains.layout import CIFTI, Layout, Structure
from nipype_dlm.domains.mesh import Mesh
from nipype_dlm.domains.surface import SurfaceDomain
from nipype_dlm.inputs.cifti import write_cifti

N_VERTICES = 32_492
OUTSIDE_WALL = {"CORTEX_LEFT": 29_696, "CORTEX_RIGHT": 29_716}
N_VOXELS = 31_870
PAIRED = "ACCUMBENS AMYGDALA CAUDATE CEREBELLUM DIENCEPHALON_VENTRAL HIPPOCAMPUS PALLIDUM PUTAMEN"
NUCLEI = [f"{name}_{side}" for name in [*PAIRED.split(), "THALAMUS"] for side in ("LEFT", "RIGHT")]
NUCLEI.append("BRAIN_STEM")
AVERAGINGS = 3


def against_volumes(root: Path) -> Rows:
    images, (left, right) = cifti_cohort(root, 80)
    surfaces = run(*images, "--mesh", left, "--mesh", right, "--no-report")
    ours, volumes = in_turns(surfaces, command(cohort(root, 80)))
    yield compared("91,282 grayordinates", ours, "2 mm volumes", volumes)


def cifti_cohort(root: Path, n: int) -> tuple[list[str], list[str]]:
    """The first n maps and the two meshes, made only if they are not there."""
    folder = root / "cifti"
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"sub-{number:03d}{CIFTI}" for number in range(n)]
    meshes = [folder / f"hemi-{side}_midthickness.surf.gii" for side in "LR"]
    if not all(path.exists() for path in (*paths, *meshes)):
        _simulate(paths, meshes)
    return list(map(str, paths)), list(map(str, meshes))


def _simulate(paths: list[Path], mesh_paths: list[Path]) -> None:
    mesh = _sphere()
    arrays = {"pointset": mesh.coordinates, "triangle": mesh.triangles}
    for path in mesh_paths:
        darrays = [nib.gifti.GiftiDataArray(array, intent) for intent, array in arrays.items()]
        nib.GiftiImage(darrays=darrays).to_filename(path)
    domain = SurfaceDomain(_layout(), dict.fromkeys(OUTSIDE_WALL, mesh))
    around = np.vstack([np.arange(domain.n_voxels), domain.neighbors(6).table])
    for number, path in enumerate(paths):
        values = np.random.default_rng(number).normal(size=domain.n_voxels)
        for _ in range(AVERAGINGS):
            values = values[around].mean(axis=0, where=around != ABSENT)
        write_cifti(domain.spread(values), domain.layout, None, path)


def _sphere() -> Mesh:
    """As fs_LR: an icosahedron with each edge cut in 57. The last vertices form a cap."""
    golden = (1 + 5**0.5) / 2
    corners = np.array(
        [np.roll([0, a, b * golden], turn) for a in (-1, 1) for b in (-1, 1) for turn in range(3)]
    )
    weights = np.array([(a, b, 57 - a - b) for a in range(58) for b in range(58 - a)])
    on_faces = weights @ corners[ConvexHull(corners).simplices]
    points = np.unique(on_faces.reshape(-1, 3).round(6), axis=0)
    points *= 100 / np.linalg.norm(points, axis=1, keepdims=True)
    points = points[np.argsort(points[:, 0])]
    return Mesh.of(points, ConvexHull(points).simplices)


def _layout() -> Layout:
    structures = [Structure(name, np.arange(n), N_VERTICES) for name, n in OUTSIDE_WALL.items()]
    # Each nucleus fills most of a cube of 12 voxels.
    cube = np.argwhere(np.ones((12, 12, 12)))
    shares = np.array_split(np.arange(N_VOXELS), len(NUCLEI))
    for name, share, place in zip(NUCLEI, shares, np.ndindex(3, 3, 3), strict=False):
        structures.append(Structure(name, cube[: len(share)] + 12 * np.array(place) + 25))
    affine = nib.affines.from_matvec(np.diag([-2.0, 2, 2]), [90, -126, -72])
    xml = Layout(CIFTI, tuple(structures), affine, SHAPES[2]).cifti_map.to_xml()
    return Layout(CIFTI, tuple(structures), affine, SHAPES[2], xml)
