"""Whatever form the input has, and whatever happens to its files, the cache is never stale."""

import os
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nipype import Node
from studies import smooth_noise

from nipype_dlm import interfaces
from nipype_dlm.design.base import Design
from nipype_dlm.interfaces.working_files import load_record, load_stack

N = 7
VOLUMES = smooth_noise(N + 2, (7, 6, 6), 0.7).astype(np.float32)
AFFINE = np.diag([3, 3, 3, 1])
BIDS_NAME = "sub-{0}_task-x_contrast-a_stat-effect_statmap.nii.gz"
FEAT = "sub-{0}.feat/reg_standard/stats/cope2.nii.gz"

# By form: each subject's file, what is given for the images, and any selection.
FORMS = {
    "pattern": ("d/s{0}.nii", "d/s*.nii", {}),
    "deep pattern": ("d/s{0}/first/con.nii.gz", "d/**/con.nii.gz", {}),
    "pairs": ("d/s{0}.img", "d/s*.hdr", {}),
    "frames": ("d/s{0}.nii", "d/s*.nii,1", {}),
    "list of patterns": ("d/s{0}.nii", "list.txt", {}),
    "FEAT pattern": (FEAT, "sub-*.feat", {"contrast": "2"}),
    "gfeat pattern": ("s{0}.gfeat/cope2.feat/stats/cope1.nii.gz", "s*.gfeat", {"contrast": "2"}),
    "BIDS": ("bids/sub-{0}/" + BIDS_NAME, "bids", {"task": "x"}),
    "BIDS by links": ("store/sub-{0}/" + BIDS_NAME, "bids", {}),
}


def write(form, number, values):
    path = Path(FORMS[form][0].format(number))
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(values, AFFINE), path)
    # As an archive would leave it: only the content tells.
    for file in path.parent.glob(f"{path.name.split('.')[0]}.*"):
        os.utime(file, (1e9, 1e9))
    link = Path(f"bids/sub-{number}")
    if form == "BIDS by links" and not link.exists():
        link.parent.mkdir(exist_ok=True)
        link.symlink_to(path.parent.absolute())


def remove(form, number):
    path = Path(FORMS[form][0].format(number))
    if form == "BIDS by links":
        Path(f"bids/sub-{number}").unlink()
    elif "feat" in path.parts[0]:
        shutil.rmtree(path.parts[0])
    else:
        for file in path.parent.glob(f"{path.name.split('.')[0]}.*"):
            file.unlink()


def outputs(interface, base_dir):
    return Node(interface, "step", base_dir=base_dir).run().outputs


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.permutations(["change", "add", "remove"]), st.integers(0, N - 2))
def test_cached_images_equal_fresh_ones(form, events, number):
    _, images, select = FORMS[form]

    def read(base_dir):
        found = outputs(interfaces.ComputeMask(in_files=images, select=select), base_dir)
        return found.facts, [row.tolist() for row in load_stack(found.data_file).stack]

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("list.txt").write_text("d/s*.nii")
        for own in range(N):
            write(form, own, VOLUMES[own])
        last = read("work")
        for event in events:
            if event == "remove":
                remove(form, number + 1)
            else:
                write(form, number if event == "change" else N, VOLUMES[N + (event == "add")])
            cached = read("work")
            assert cached == read(event) != last
            last = cached
        stack = next(Path("work").rglob("*.stack"))
        stamp = stack.stat().st_mtime_ns
        read("work")
        assert stack.stat().st_mtime_ns == stamp


def test_a_subject_without_a_map_is_noticed_too():
    for own in range(N):
        write("BIDS", own, VOLUMES[own])
    assert outputs(interfaces.ComputeMask(in_files="bids"), "work").facts["warnings"] == []
    Path("bids/sub-9").mkdir()
    (warning,) = outputs(interfaces.ComputeMask(in_files="bids"), "work").facts["warnings"]
    assert "sub-9" in warning


@pytest.mark.parametrize("name", ["mask.nii", "mask*.nii", "mask.txt"])
def test_a_mask_in_any_form(study, name):
    Path("mask.txt").write_text("mask.nii")
    for n_slices in (8, 9):
        mask = study.mask & (np.arange(12) < n_slices)
        nib.save(nib.Nifti1Image(mask.astype(np.uint8), study.affine), "mask.nii")
        found = outputs(interfaces.ComputeMask(in_files=study.paths, mask=name), "work")
        assert found.facts["mask"]["n_voxels"] == mask.sum()


def test_files_that_are_read_because_they_lie_beside_a_design(study):
    def built():
        step = interfaces.BuildDesign(in_files=study.paths, design="design.mat", calibrated=True)
        design = load_record(outputs(step, "work").design_file, Design)
        return design.contrasts[0].weights.item(), design.block_of_image.max() + 1

    Path("design.mat").write_text("/NumWaves 1\n/NumPoints 12\n/Matrix\n" + "1\n" * 12)
    assert built() == (1, 12)
    Path("design.con").write_text("/NumWaves 1\n/NumContrasts 1\n/Matrix\n-1\n")
    assert built() == (-1, 12)
    Path("design.con").write_text("/NumWaves 1\n/NumContrasts 1\n/Matrix\n-2\n")
    assert built() == (-2, 12)
    Path("design.con").unlink()
    assert built() == (1, 12)


def test_a_fitted_maps_residuals_and_degrees_of_freedom(study, baseline):
    def loaded():
        step = interfaces.LoadStatMap(stat_file="tstat1.nii", residuals="Res_*.nii", accept="df")
        found = outputs(step, "work")
        return found.df, len(load_stack(found.residuals).names)

    nib.save(nib.Nifti1Image(baseline.stat_img.get_fdata(), study.affine), "tstat1.nii")
    for number, image in enumerate(study.images(study.residuals())):
        nib.save(image, f"Res_{number}.nii")
    Path("dof").write_text("11")
    assert loaded() == (11, 12)
    Path("dof").write_text("10")
    assert loaded() == (10, 12)
    Path("Res_3.nii").unlink()
    assert loaded() == (10, 11)
