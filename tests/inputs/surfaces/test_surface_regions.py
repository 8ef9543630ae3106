"""Masks and atlases on surfaces."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2, freesurfer
from spheres import (
    COORDINATES,
    FLAGS,
    POINTS,
    SIDES,
    WALL,
    N,
    analyse,
    cortex_axis,
    gifti,
    gifti_mesh,
    maxima,
    save,
    structure,
    vertices,
)

import nipype_dlm as dlm

NAMES = ["unknown", "front", "back"]
KEYS = np.where(WALL, 0, np.where(POINTS[:, 1] > 0, 1, 2)).astype(np.int32)


def label_files(form):
    if form == "dlabel":
        table = {key: (name, (key / 2, 0, 0, 1)) for key, name in enumerate(NAMES)}
        axes = (cifti2.LabelAxis(["areas"], [table]), cortex_axis())
        return [save(nib.Cifti2Image(np.tile(KEYS, (1, 2)), axes), "areas.dlabel.nii")]
    paths = [f"{side.lower()}h.areas.{form}" for side in SIDES]
    for side, path in zip(SIDES, paths, strict=True):
        if form == "annot":
            colours = np.array([[25, 5, 25, 0], [200, 0, 0, 0], [0, 200, 0, 0]])
            freesurfer.write_annot(path, KEYS, colours, NAMES)
        elif form == "label":
            lines = [f"{vertex} 0 0 0 0" for vertex in np.flatnonzero(KEYS)]
            Path(path).write_text("\n".join(["#!ascii label", str(len(lines)), *lines, ""]))
        else:
            image = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(KEYS, "label")])
            image.meta.update(structure(side))
            for key, name in enumerate(NAMES):
                image.labeltable.labels.append(nib.gifti.GiftiLabel(key))
                image.labeltable.labels[-1].label = name
            save(image, path)
    return paths[::-1]


@pytest.mark.parametrize("form", ["label.gii", "annot", "label", "dlabel"])
def test_labels_as_a_mask_and_as_an_atlas(spheres, form):
    paths = label_files(form)
    peaks = analyse(spheres.gifti_stacks(), spheres.meshes, mask=paths, atlas=paths).peaks
    assert vertices(peaks, "L") == maxima(spheres.t[:N], ~WALL)
    assert vertices(peaks, "R") == maxima(spheres.t[N:], ~WALL)
    if form == "label":
        assert peaks["region"].str.endswith("h.areas").all()
    else:
        assert peaks["region"].tolist() == [NAMES[KEYS[vertex]] for vertex in peaks["vertex"]]


@pytest.mark.slow
def test_flags_are_repeated_for_each_hemisphere(spheres, cli):
    words = [word for path in spheres.mesh_files() for word in ("--mesh", path)]
    words += [word for path in label_files("label") for word in ("--mask", path)]
    words += [word for path in label_files("annot") for word in ("--atlas", path)]
    peaks = cli("run", *spheres.gifti_stacks(), *words, *FLAGS, report=True)["intercept"].peaks
    assert Path("out/report.html").exists()
    assert vertices(peaks, "L") == maxima(spheres.t[:N], ~WALL)
    assert vertices(peaks, "R") == maxima(spheres.t[N:], ~WALL)
    assert peaks["region"].tolist() == [NAMES[KEYS[vertex]] for vertex in peaks["vertex"]]


@pytest.mark.parametrize("role", ["mask", "atlas"])
def test_regions_that_do_not_fit_are_refused(spheres, role):
    left = gifti(spheres.data["L"], "L")
    for image, path, cause in [
        (gifti(np.ones(42), "L"), "small.func.gii", "42 vertices"),
        (gifti(np.ones(N), "R"), "other.func.gii", "hemisphere|side"),
    ]:
        with pytest.raises(dlm.InputError, match=cause):
            analyse(left, spheres.meshes, **{role: save(image, path)})


def test_a_mask_of_voxels_is_refused(spheres):
    with pytest.raises(dlm.InputError, match="no surface file"):
        analyse(spheres.gifti_stacks(), spheres.meshes, mask="gm")


def test_an_atlas_on_other_voxels_is_refused(spheres):
    rows, axis = spheres.grayordinates()
    paths = spheres.ciftis(rows, axis)
    axes = (cifti2.LabelAxis(["areas"], [{1: ("all", (1, 0, 0, 1))}]), axis)
    atlas = save(nib.Cifti2Image(np.ones((1, len(axis))), axes), "own.dlabel.nii")
    assert set(analyse(paths, spheres.meshes, atlas=atlas).peaks["region"]) == {"all"}
    axis.affine = np.eye(4)
    atlas = save(nib.Cifti2Image(np.ones((1, len(axis))), axes), "areas.dlabel.nii")
    with pytest.raises(dlm.InputError, match="other voxels"):
        analyse(paths, spheres.meshes, atlas=atlas)


@pytest.mark.slow
@pytest.mark.parametrize("labels", [["right.txt", "left.txt"], ["*t.txt"]])
def test_each_hemisphere_may_have_its_own_list_of_names(spheres, cli, labels):
    for side in SIDES:
        save(gifti(np.ones(N), side), f"areas.{side}.func.gii")
    for side in SIDES.values():
        Path(f"{side}.txt").write_text(f"1 {side} half")
    words = ["--mesh", *spheres.mesh_files(), "--atlas", "areas.?.func.gii", *FLAGS]
    words += [f"--atlas-labels={path}" for path in labels]
    peaks = cli("run", *spheres.gifti_stacks(), *words)["intercept"].peaks
    named = set(zip(peaks["structure"], peaks["region"], strict=True))
    assert named == {("CORTEX_LEFT", "left half"), ("CORTEX_RIGHT", "right half")}


def test_zeros_in_a_mask_are_values_unless_they_join_the_wall(spheres):
    t = np.where(WALL, 0, spheres.t[:N])
    t[POINTS[:, 2].argmax()] = 0
    residuals = gifti(spheres.data["L"] - spheres.data["L"].mean(axis=0), "L")
    mask = gifti(POINTS[:, 2] > -18, "L")
    result = dlm.peak_inference_from_map(
        gifti(t, "L"), 11, residuals, mask=mask, stat="t", mesh=spheres.meshes[0], rtol=0.2
    )
    assert (
        result.summary["mask"]["n_voxels"] == (~WALL).sum() < result.summary["mask"]["n_requested"]
    )


def test_a_vertex_without_a_label_gets_its_neighbours_and_a_voxel_its_structure(spheres):
    rows, axis = spheres.grayordinates()
    paths = spheres.ciftis(rows, axis)
    # Half as large, so that neighbours are about 3 mm apart.
    meshes = [gifti_mesh(COORDINATES[side] / 2, side=side) for side in SIDES]
    keys = np.r_[np.arange(N) != 5, np.zeros(N)]
    axes = (cifti2.LabelAxis(["areas"], [{1: ("left", (1, 0, 0, 1))}]), cortex_axis())
    atlas = save(nib.Cifti2Image(keys[None], axes), "own.dlabel.nii")
    peaks = analyse(paths, meshes, atlas=atlas).peaks
    (hole,) = peaks.query("structure == 'CORTEX_LEFT' and vertex == 5").to_dict("records")
    assert hole["region"] == "left"
    nearest = np.sort(np.linalg.norm(POINTS - POINTS[5], axis=1))[1] / 2
    assert hole["region_distance_mm"] == pytest.approx(nearest, abs=1e-3)
    assert set(peaks.query("structure == 'CORTEX_RIGHT'")["region"]) == {"unlabelled"}
    voxels = peaks[peaks["vertex"].isna()]
    assert len(voxels) > 0
    assert voxels["region"].tolist() == voxels["structure"].tolist()


def test_a_named_atlas_leaves_voxels_their_structure(spheres):
    images = spheres.ciftis(*spheres.grayordinates())
    with pytest.warns(dlm.AnalysisWarning, match="inflated or flat"):
        result = dlm.peak_inference(
            images, mesh=spheres.meshes, atlas="aal", rtol=0.2, accept="atlas-space"
        )
    is_voxel = result.peaks["vertex"].isna()
    assert (result.peaks["region"] == result.peaks["structure"]).tolist() == is_voxel.tolist()
    methods = dlm.report.methods_text(result)
    assert "named by their CIFTI structure" in methods
    assert "main peak of its structure lay within 20 mm" in methods
