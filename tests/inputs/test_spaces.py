"""Units, spaces, names of one dataset, and coverage."""

import os
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nilearn.masking import intersect_masks
from scipy.ndimage import gaussian_filter
from studies import doubted, open_images

import nipype_dlm as dlm
from nipype_dlm.domains.lattice import make_image
from nipype_dlm.errors import InputError
from nipype_dlm.inputs.masks import load_mask
from nipype_dlm.inputs.subjects import read_subjects
from nipype_dlm.interfaces.working_files import load_stack, save_stack
from nipype_dlm.outputs.maps import save_series
from nipype_dlm.utils.filenames import companions

SHAPE = (30, 32, 30)
AFFINE = nib.affines.from_matvec(3.0 * np.eye(3), [-45, -48, -45])
RADIUS = np.linalg.norm(np.moveaxis(np.indices(SHAPE), 0, -1) - np.array(SHAPE) / 2 + 0.5, axis=-1)
BRAIN = RADIUS < 13


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def data():
    return np.random.default_rng(0).standard_normal((12, *SHAPE)).astype(np.float32)


def image(values, affine=AFFINE):
    return nib.Nifti1Image(values.astype(np.float32), affine)


def read(volumes, mask=None, affine=AFFINE):
    images = open_images([image(values, affine) for values in volumes])
    return read_subjects(images, load_mask(mask, images.grid), None, 1)[1]


def is_clean(summary):
    return not summary["warnings"] and not doubted(summary)


def write_afni(stem, volumes, space="MNI_2009c_asym"):
    fields = [
        ("integer", "DATASET_RANK", [3, len(volumes)]),
        ("integer", "DATASET_DIMENSIONS", SHAPE),
        ("integer", "BRICK_TYPES", [3] * len(volumes)),
        ("float", "DELTA", [3, 3, 3]),
        ("float", "IJK_TO_DICOM_REAL", (AFFINE[:3] * [[-1], [-1], [1]]).ravel()),
        ("string", "BYTEORDER_STRING", ["'LSB_FIRST~"]),
        ("string", "TEMPLATE_SPACE", [f"'{space}~"]),
    ]
    with open(f"{stem}.HEAD", "w") as file:
        for kind, name, values in fields:
            print(f"\ntype = {kind}-attribute\nname = {name}\ncount = {len(values)}", file=file)
            print(*values, file=file)
    Path(f"{stem}.BRIK").write_bytes(b"".join(volume.tobytes("F") for volume in volumes))


@pytest.mark.parametrize(("unit", "per_mm"), [("meter", 0.001), ("micron", 1000)])
def test_lengths_are_in_mm(unit, per_mm):
    honest, mislabelled = image(BRAIN, np.diag([per_mm] * 3 + [1]) @ AFFINE), image(BRAIN)
    for one, said, silent in ((honest, "notes", "warnings"), (mislabelled, "warnings", "notes")):
        one.header.set_xyzt_units(unit, "sec")
        opened = open_images(one)
        np.testing.assert_allclose(opened.grid.affine, AFFINE)
        mask = load_mask(one, opened.grid)
        np.testing.assert_array_equal(mask.inside, BRAIN)
        for facts in (opened.summary, mask.summary):
            assert " mm" in facts[said][0]
            assert not facts[silent]


@pytest.mark.parametrize("flip", [[-1, 1, 1, 1], [-1, -1, 1, 1]])
def test_mirrored_qforms_are_named_once(data, flip):
    images = [image(values) for values in data]
    for index, one in enumerate(images):
        one.set_qform(np.diag(flip) @ AFFINE if index in (3, 7) else AFFINE, 1)
    (warning,) = open_images(images).summary["doubts"]
    assert warning.startswith("2 files (image 4, image 8): the sform and the qform")
    assert "qform" in doubted(load_mask(images[3], open_images(images).grid).summary, "left-right")


def test_the_space_is_kept_and_mixtures_are_named(data):
    images = [make_image(values * BRAIN, AFFINE, code=4) for values in data]
    images[0] = make_image(data[0], AFFINE, code=3)
    opened = open_images(images)
    assert "Talairach in image 1; MNI in 11 files" in doubted(opened.summary, "mixed-spaces")
    masked, _ = read_subjects(opened, load_mask(None, opened.grid), None, 1)
    reloaded = load_stack(save_stack(masked, Path("data.stack")))
    header = nib.load(save_series(reloaded, Path("series.nii.gz"))).header
    assert (header["sform_code"], header["qform_code"]) == (4, 4)
    np.testing.assert_allclose(header.get_qform(), AFFINE)
    assert make_image(data[0], AFFINE + np.eye(4, k=1), code=4).header["qform_code"] == 0
    for name in ("a_space-T1w.nii", "b_space-MNI.nii"):
        image(data[0]).to_filename(name)
    assert "space-T1w in" in doubted(open_images("?_space*").summary, "mixed-spaces")


def test_one_dataset_counts_once(data):
    write_afni("a+tlrc", data[:1])
    for name in ("b.nii", "b.nii.gz"):
        image(data[1]).to_filename(name)
    Path("b.json").write_text("{}")
    os.symlink("b.nii", "link.nii")
    opened = open_images(["a+tlrc.*", "b.*", "./b.nii", "b.nii,1", "link.nii"])
    assert [Path(name).name for name in opened.names] == ["a+tlrc.HEAD", "b.nii"]
    assert companions("a+tlrc.BRIK") == ["a+tlrc.HEAD", "a+tlrc.BRIK"]
    assert opened.images[0].file.grid.code == 4
    assert opened.keep(opened.names[1:]).names == opened.names[1:]
    image(data[2]).to_filename("b.nii.gz")
    assert "both would count" in doubted(open_images("b.*").summary, "copies")
    Path("design.mat").touch()
    with pytest.raises(InputError, match=r"design\.mat is not an image"):
        open_images(["b.nii", "design.mat"])


def test_a_pattern_that_matches_folders():
    Path("s1.feat/stats").mkdir(parents=True)
    Path("s1.feat/stats/cope1.nii.gz").touch()
    with pytest.raises(InputError, match=r"s1\.feat is an FSL FEAT folder.*--input-contrast 1"):
        open_images("s*.feat")


def test_several_masks_are_refused_with_advice_that_works(monkeypatch):
    masks, grid = [image(BRAIN), image(RADIUS < 9)], open_images(image(BRAIN)).grid
    with pytest.raises(InputError, match=r"one group mask.*threshold=1, connected=False"):
        load_mask(masks, grid)
    intersect_masks(masks, threshold=1, connected=False).to_filename("mask.nii.gz")
    monkeypatch.setenv("HOME", os.getcwd())
    for mask in ("~/mask.nii.gz", Path("~/mask.nii.gz"), ["mask.nii.gz"]):
        np.testing.assert_array_equal(load_mask(mask, grid).inside, RADIUS < 9)


@pytest.mark.parametrize("lacking", [[2, 6, 9], list(range(8))])
@pytest.mark.parametrize("own_mask", [False, True])
@pytest.mark.parametrize("fill", [0, np.nan])
def test_a_shared_loss_is_measured_and_blamed(data, fill, own_mask, lacking):
    data *= BRAIN
    data[lacking, :, :, :10] = fill
    (warning,) = read(data, image(BRAIN) if own_mask else None)["doubts"]
    assert f"{BRAIN[:, :, :10].sum():,} voxels" in warning
    assert re.findall(r"image (\d+)", warning) == [str(index + 1) for index in lacking[:4]]


def test_many_small_losses_add_up(data):
    for index in range(12):
        data[index, 2 * index] = np.nan
    (warning,) = read(data)["doubts"]
    assert "40% of the mask" in warning
    assert "12 of the 12" in warning


def test_a_ragged_rim_is_only_noted(data):
    edges = 13 + 0.4 * np.random.default_rng(1).standard_normal(data.shape)
    for mask in (None, image(BRAIN)):
        facts = read(np.where(edges > RADIUS, data, np.nan), mask)
        assert not facts["warnings"]
        assert "are left out" in facts["notes"][-1]


def test_a_displaced_mask_is_doubted_but_a_region_or_a_slab_does_not(data):
    moved = image(BRAIN, nib.affines.from_matvec(np.eye(3), [0, 24, 0]) @ AFFINE)
    outside = 1 - (BRAIN[:, 8:] & BRAIN[:, :-8]).sum() / BRAIN.sum()
    (warning,) = read(data * BRAIN, moved)["doubts"]
    assert re.findall(r"\d+%", warning) == [f"{outside:.0%}"] * 2
    assert is_clean(read(data * BRAIN, image(RADIUS < 3)))
    on_the_edge = np.roll(RADIUS < 3, 12, axis=0)
    assert is_clean(read(data * BRAIN, image(on_the_edge)))
    slab = np.zeros(SHAPE, bool)
    slab[:, :, 11:19] = True
    for covered in (slab, slab & BRAIN):
        for mask in (BRAIN, BRAIN & (RADIUS > 9)):
            assert is_clean(read(data * covered, image(mask)))


def test_an_automatic_mask_far_outside_the_brain(data):
    tails = gaussian_filter(data * (RADIUS < 8), (0, 1.5, 1.5, 1.5))
    assert "far outside the brain" in doubted(read(tails), "wide-mask")
    assert "far outside the brain" in read(tails, "auto")["warnings"][0]
    assert is_clean(read(tails, image(RADIUS < 8)))
    large = np.diag([6.0, 6, 6, 1])
    assert "6.2 litres" in doubted(read(data * np.where(BRAIN, 1, 0.1), affine=large))
    for n in (3, 12):
        assert is_clean(read(data[:n], affine=large))


@pytest.mark.parametrize(("code", "is_warned"), [("talairach", True), ("mni", False)])
def test_an_mni_template_on_talairach_images(study, code, is_warned):
    images = study.images()
    for image in images:
        image.set_sform(study.affine, code)
    result = dlm.peak_inference(images, "brain", rtol=0.2, accept="mask-space")
    assert ("accepted" in result.summary) == is_warned
