"""A small study on two icospheres, which can be saved in each surface format."""

import warnings
from itertools import combinations
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel import cifti2, freesurfer
from nibabel.gifti import GiftiDataArray, GiftiMetaData
from scipy import ndimage, stats
from scipy.spatial import ConvexHull, distance
from studies import described

import nipype_dlm as dlm

N = 162
SIDES = {"L": "left", "R": "right"}
QUICK = {"rtol": 0.2, "no_report": True}
UNCHECKED = {"no_assumption_check": True}
FLAGS = ["--rtol", "0.2", "--no-assumption-check"]
AFFINE = np.array([[-2.0, 0, 0, 8], [0, 2, 0, -6], [0, 0, 2, -4], [0, 0, 0, 1]])


def icosphere():
    golden = (1 + 5**0.5) / 2
    corners = [np.roll([0, a, b * golden], n) for a in (1, -1) for b in (1, -1) for n in range(3)]
    points = np.array(corners) / np.hypot(1, golden)
    for _ in range(2):
        faces = np.sort(ConvexHull(points).simplices).tolist()
        edges = sorted({edge for face in faces for edge in combinations(face, 2)})
        points = np.vstack([points, points[np.array(edges)].sum(axis=1)])
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    return (20 * points).astype(np.float32), ConvexHull(points).simplices.astype(np.int32)


POINTS, FACES = icosphere()
COORDINATES = {"L": POINTS - np.float32([30, 0, 0]), "R": POINTS + np.float32([30, 0, 0])}
WALL = POINTS[:, 2] < -15


def structure(side):
    return {"AnatomicalStructurePrimary": f"Cortex{SIDES[side].title()}"} if side else {}


def gifti(rows, side=None, names=None, intent="none"):
    rows = np.atleast_2d(rows).astype(np.float32)
    metadata = [{"Name": name} for name in names] if names else [{}] * len(rows)
    arrays = [GiftiDataArray(row, intent, meta=m) for row, m in zip(rows, metadata, strict=True)]
    return nib.GiftiImage(darrays=arrays, meta=GiftiMetaData(structure(side)))


def gifti_mesh(points, faces=FACES, side=None):
    arrays = [
        GiftiDataArray(points, "pointset", meta=structure(side)),
        GiftiDataArray(faces, "triangle"),
    ]
    return nib.GiftiImage(darrays=arrays)


def cifti(rows, axis, names=None):
    rows = np.atleast_2d(rows).astype(np.float32)
    image = nib.Cifti2Image(rows, (cifti2.ScalarAxis(names or [""] * len(rows)), axis))
    image.nifti_header.set_intent("ConnDenseScalar")
    return image


def cortex_axis(left=None, right=None):
    own = [
        cifti2.BrainModelAxis.from_surface(np.arange(N) if kept is None else kept, N, name)
        for name, kept in (("CortexLeft", left), ("CortexRight", right))
    ]
    return own[0] + own[1]


def save(image, path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)
    return str(path)


def analyse(images, mesh, **options):
    """Any warning is an error."""
    with warnings.catch_warnings(action="error", category=dlm.AnalysisWarning):
        return described(dlm.peak_inference(images, mesh=mesh, **QUICK | UNCHECKED | options))


def maxima(values, inside=None):
    """The vertices that are higher than all their neighbours, by brute force."""
    values = values if inside is None else np.where(inside, values, -np.inf)
    return {
        vertex
        for vertex in range(N)
        if values[vertex] > -np.inf
        and values[vertex] == values[FACES[(vertex == FACES).any(axis=1)]].max()
    }


def vertices(peaks, side):
    return set(peaks.loc[peaks["structure"] == f"CORTEX_{SIDES[side].upper()}", "vertex"])


def assert_same_table(peaks, expected, rtol=1e-4):
    pd.testing.assert_frame_equal(peaks, expected, check_dtype=False, rtol=rtol)


class Spheres:
    """Twelve subjects, with an effect about vertex 5 on the left."""

    def __init__(self):
        random = np.random.default_rng(0)
        kernel = np.exp(-(distance.cdist(POINTS, POINTS) ** 2) / (2 * 4.5**2))
        self.data = {side: random.normal(size=(12, N)) @ kernel for side in SIDES}
        self.data["L"] += 3 * kernel[5]
        self.data = {side: rows.astype(np.float32) for side, rows in self.data.items()}
        self.both = np.hstack(list(self.data.values()))
        noise = ndimage.gaussian_filter(random.normal(size=(12, 10, 8, 8)), (0, 1, 1, 1))
        self.volumes = (8 * noise[:, 2:-2, 2:-2, 2:-2]).astype(np.float32)
        self.ids = [f"sub-{number:02}" for number in range(1, 13)]
        self.table = pd.DataFrame({"participant_id": self.ids, "age": random.normal(40, 9, 12)})
        self.t = stats.ttest_1samp(self.both.astype(float), 0).statistic
        self.t_age = np.array([self._slope_t(column) for column in self.both.T])
        self.meshes = [gifti_mesh(COORDINATES[side], side=side) for side in SIDES]

    def _slope_t(self, values):
        r = np.corrcoef(self.table["age"], values)[0, 1]
        return r * np.sqrt(10 / (1 - r**2))

    def mesh_files(self):
        return [save(mesh, f"mesh{n}.surf.gii") for n, mesh in enumerate(self.meshes)]

    def each(self, pattern, write):
        """A file for each subject and hemisphere."""
        paths = []
        for side, rows in self.data.items():
            for name, row in zip(self.ids, rows, strict=True):
                paths.append(pattern.format(id=name, S=side, s=side.lower()))
                Path(paths[-1]).parent.mkdir(parents=True, exist_ok=True)
                write(paths[-1], row, side)
        return paths

    def giftis(self, pattern="{id}_hemi-{S}.func.gii"):
        return self.each(pattern, lambda path, row, side: save(gifti(row, side), path))

    def gifti_stacks(self, names=None):
        return [save(gifti(self.data[s], s, names), f"all.{s}.shape.gii") for s in SIDES]

    def mghs(self, suffix=".mgh", shape=(N, 1, 1)):
        def write(path, row, side):
            save(nib.MGHImage(row.reshape(shape, order="F"), AFFINE), path)

        return self.each("{id}/{s}h.thickness" + suffix, write)

    def mgh_stacks(self):
        images = {side: nib.MGHImage(self.data[side].T[:, None, None], AFFINE) for side in SIDES}
        return [save(image, f"{side.lower()}h.all.mgz") for side, image in images.items()]

    def curvs(self):
        def write(path, row, side):
            freesurfer.write_morph_data(path, row)

        return self.each("{id}/surf/{s}h.thickness", write)

    def ciftis(self, rows=None, axis=None):
        rows = self.both if rows is None else rows
        images = [cifti(row, cortex_axis() if axis is None else axis) for row in rows]
        return [save(one, f"{n}.dscalar.nii") for one, n in zip(images, self.ids, strict=True)]

    def grayordinates(self):
        """Rows and their axis: an odd wall, and two nuclei that touch, with unsorted voxels."""
        kept = np.flatnonzero(~WALL)
        axis = cortex_axis(kept, np.arange(3, N))
        rows = [self.data["L"][:, kept], self.data["R"][:, 3:]]
        voxels = np.random.default_rng(1).permutation(np.argwhere(np.ones((6, 4, 4))))
        for name, own in (("ThalamusLeft", voxels[:, 0] < 3), ("ThalamusRight", voxels[:, 0] >= 3)):
            axis += cifti2.BrainModelAxis(name, voxels[own], None, AFFINE, (6, 4, 4))
            rows.append(self.volumes[:, *voxels[own].T])
        return np.hstack(rows), axis

    def nilearn_mesh(self):
        from nilearn.surface import InMemoryMesh, PolyMesh

        return PolyMesh(**{name: InMemoryMesh(COORDINATES[s], FACES) for s, name in SIDES.items()})

    def surface_images(self):
        from nilearn.surface import SurfaceImage

        return [
            SurfaceImage(self.nilearn_mesh(), {"right": row[N:].copy(), "left": row[:N].copy()})
            for row in self.both
        ]
