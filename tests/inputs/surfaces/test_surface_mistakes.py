"""Bad surface input gets a message that names its cause."""

import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2
from spheres import (
    AFFINE,
    FACES,
    POINTS,
    QUICK,
    N,
    analyse,
    assert_same_table,
    cortex_axis,
    gifti,
    gifti_mesh,
    save,
)
from studies import accepted, said

import nipype_dlm as dlm


@pytest.mark.slow
def test_meshes_that_do_not_fit(spheres, refused):
    left, right = spheres.gifti_stacks()
    meshes = spheres.mesh_files()
    small = save(gifti_mesh(POINTS[:3], np.int32([[0, 1, 2]]), "L"), "small.surf.gii")
    assert re.search("has 3 vertices.*162", refused("run", left, "--mesh", small))
    assert re.search("left hemisphere.*is right", refused("run", left, "--mesh", meshes[1]))
    assert "right hemisphere" in refused("run", left, right, "--mesh", meshes[0])
    assert re.search("162 vertices.*--mesh", refused("run", left))
    assert "never downloaded" in refused("run", left, "--mesh", "fsaverage")
    assert "no triangles" in refused("run", left, "--mesh", left)
    assert "is a mesh" in refused("run", left, meshes[0], "--mesh", meshes[0])


def test_a_mesh_in_another_vertex_order_is_refused(spheres):
    order = np.random.default_rng(0).permutation(N).astype(np.int32)
    meshes = [spheres.meshes[0], gifti_mesh(POINTS[np.argsort(order)], order[FACES], "R")]
    with pytest.raises(dlm.InputError, match="--accept vertex-order"):
        dlm.peak_inference(spheres.gifti_stacks(), mesh=meshes, **QUICK)


def test_files_of_the_wrong_kind(spheres, refused):
    mesh = ["--mesh", "mesh?.surf.gii"]
    spheres.mesh_files()
    volume = save(nib.Nifti1Image(np.moveaxis(spheres.volumes, 0, 3), AFFINE), "volume.nii")
    assert "mixed with volumes" in refused("run", *spheres.giftis(), volume, *mesh)
    assert "are volumes" in refused("run", volume, *mesh)
    axes = (cifti2.SeriesAxis(0, 2, 12), cortex_axis())
    dense = save(nib.Cifti2Image(spheres.both, axes), "run.dtseries.nii")
    assert "time series" in refused("run", dense, *mesh)
    series = save(gifti(spheres.data["L"], "L", intent="time series"), "run.func.gii")
    assert "time series" in refused("run", series, *mesh)
    paths = spheres.ciftis()
    old = Path(paths[3])
    old.write_bytes(old.read_bytes().replace(b'Version="2.0"', b'Version="1.0"'))
    assert re.search("sub-04.*CIFTI-1", refused("run", *paths, *mesh))


@pytest.mark.parametrize("form", ["giftis", "mghs", "mgh_stacks", "curvs", "ciftis"])
@pytest.mark.parametrize("share", [0, 0.1, 0.6])
def test_a_truncated_file_is_named(spheres, form, share):
    paths = getattr(spheres, form)()
    content = Path(paths[1]).read_bytes()
    Path(paths[1]).write_bytes(content[: int(share * len(content))])
    with pytest.raises(dlm.InputError, match=f"{paths[1]}.*truncated"):
        analyse(paths, spheres.meshes)
    with pytest.raises(dlm.InputError, match=f"{paths[1]}.*truncated"):
        analyse([paths[1]] * 3, spheres.meshes)


def test_hemispheres_that_do_not_pair(spheres):
    paths = spheres.giftis()
    with pytest.raises(dlm.InputError, match=r"sub-01_hemi-R.*both hemispheres"):
        analyse(paths[1:], spheres.meshes)
    with pytest.raises(dlm.InputError, match=r"sub-01_hemi-L.*once each"):
        analyse([*paths, paths[0]], spheres.meshes)
    left, right = spheres.gifti_stacks(spheres.ids)
    with pytest.raises(dlm.InputError, match="left and a right"):
        dlm.peak_inference_from_map(
            [f"{left},1", f"{right},2"], 11, [left, right], mesh=spheres.meshes
        )
    save(gifti(spheres.data["R"], "R", spheres.ids[::-1]), right)
    with pytest.raises(dlm.InputError, match="same order"):
        analyse([left, right], spheres.meshes)


def test_a_file_given_twice_is_refused(spheres):
    paths = spheres.giftis()
    with pytest.raises(dlm.InputError, match=r"sub-01.*given twice.*--accept copies"):
        dlm.peak_inference([*paths, paths[0], paths[12]], mesh=spheres.meshes, **QUICK)


@pytest.mark.parametrize(
    "option",
    [
        {"method": "adlm"},
        {"method": "rft"},
        {"method": "lookup"},
        {"compare": True},
        {"cluster_threshold": 0.001, "flips": 0},
    ],
)
def test_what_needs_a_lattice_is_refused(spheres, option):
    with pytest.raises(dlm.InputError, match="lattice"):
        analyse(spheres.gifti_stacks(), spheres.meshes, **option)


def test_another_name_for_a_file_counts_once(spheres, on_spheres):
    paths = spheres.giftis()
    result = analyse([*paths, f"./{paths[0]}", f"./{paths[12]}"], spheres.meshes)
    assert "another name for an image already given" in said(result, "notes")
    assert_same_table(result.peaks, on_spheres.peaks)


@pytest.mark.parametrize("masked", [False, True])
def test_a_subjects_gap_is_named_as_in_a_volume(spheres, masked):
    spheres.data["L"][2, :40] = 0
    mask = gifti(np.ones(N), "L") if masked else None
    result = accepted(
        "coverage", dlm.peak_inference, spheres.giftis()[:12], mask, mesh=spheres.meshes, **QUICK
    )
    assert "alone removes 40 vertices" in said(result)
    assert "sub-03" in said(result)
    assert result.summary["mask"]["n_voxels"] == N - 40
