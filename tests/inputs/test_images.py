import gzip
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm import save_glm_to_bids
from nilearn.glm.first_level import FirstLevelModel
from studies import assert_same_peaks, open_images, said

import nipype_dlm as dlm


def big_endian(values, affine):
    return nib.Nifti1Image(values, affine, nib.Nifti1Header(endianness=">"))


FORMS = {
    "NIfTI-1": (nib.Nifti1Image, "s{}.nii", "s{}.nii"),
    "NIfTI-2": (nib.Nifti2Image, "s{}.nii.gz", "s{}.nii.gz"),
    "Analyze by .img": (nib.Spm2AnalyzeImage, "s{}.img", "s{}.img"),
    "Analyze by .hdr": (nib.Spm2AnalyzeImage, "s{}.img", "s{}.hdr"),
    "all files of a pair": (nib.Spm2AnalyzeImage, "s{}.img", "s{}.*"),
    "MGH": (nib.MGHImage, "s{}.mgz", "s{}.mgz"),
    "big-endian": (big_endian, "s{}.nii", "s{}.nii"),
    "trailing axis": (lambda v, a: nib.Nifti1Image(v[..., None], a), "s{}.nii", "s{}.nii"),
    "SPM frame": (nib.Nifti1Image, "s{}.nii", "s{}.nii,1"),
    "odd path": (nib.Nifti1Image, "é [1] $(x) 's{}.nii", "é [1] $(x) 's{}.nii"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_image_forms(study, baseline, cli, form):
    make, saved, named = FORMS[form]
    for index in range(12):
        nib.save(make(study.data[..., index], study.affine), saved.format(index))
    result = cli("run", *map(named.format, range(12)), "--mask", "study/mask.nii.gz")["intercept"]
    assert_same_peaks(result.peaks, baseline.peaks)


@pytest.mark.slow
def test_stacks_globs_and_lists(study, baseline, cli):
    stack = study.save(study.data, "stack.nii.gz")
    names = [Path(path).name for path in study.paths]
    Path("study/beside.txt").write_bytes(("\r\n".join(["# subjects", *names, ""])).encode("utf-16"))
    Path("study/from_here.txt").write_text("\n".join(f'"study/{name}" ' for name in names))
    frames = [f"{stack},{n}" for n in range(1, 13)]
    for images in ([stack], frames, ["study/sub-*"], ["study/beside.txt"], ["study/from_here.txt"]):
        assert_same_peaks(
            cli("run", *images, "--mask", study.mask_path)["intercept"].peaks, baseline.peaks
        )


def test_scaled_integers_keep_their_background(study, baseline):
    for index in range(12):
        image = nib.Nifti1Image(study.data[..., index] * study.mask, study.affine, dtype=np.int16)
        nib.save(image, f"s{index}.nii")
    assert nib.load("s0.nii").dataobj.inter != 0
    result = dlm.peak_inference("s*.nii")
    kept = result.mask_img.get_fdata() > 0
    assert not kept[~study.mask].any()
    # A value that rounds to 0 beside the background cannot be told from it.
    assert kept[study.mask & (np.abs(study.data).min(axis=-1) > 1e-3)].all()
    np.testing.assert_allclose(
        result.stat_img.get_fdata()[kept], baseline.stat_img.get_fdata()[kept], atol=0.01
    )


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_single_slice_is_a_2d_analysis(study, axis):
    result = dlm.peak_inference(study.images(study.data.take([[4, 6, 5][axis]], axis)), flips=0)
    assert result.covariance.ndim == 2
    top = result.peaks.iloc[0]
    assert top["n_neighbors"] == 8
    assert top[["i", "j", "k"]].tolist() == [0 if a == axis else n for a, n in enumerate([4, 6, 5])]
    assert top["p_peak"] == pytest.approx(
        dlm.mcdlm(result.covariance, 11).sf(top["stat"]), rel=0.04
    )


def test_affines_may_differ_by_rounding_only(study, baseline, refused):
    nudge = nib.affines.from_matvec(np.eye(3), [0.04, 0, 0])
    study.save(study.data[..., 3], "sub-04_con.nii.gz", nudge @ study.affine)
    assert_same_peaks(dlm.peak_inference(study.paths, study.mask_path).peaks, baseline.peaks)
    study.save(study.data[..., 3], "sub-04_con.nii.gz", nudge @ nudge @ study.affine)
    assert "sub-04_con.nii.gz: not on the grid" in refused("run", *study.paths)


def test_resampling_a_flipped_subject(study, baseline, refused):
    # Before nibabel 5.5, slicer[::-1] gives a flipped image the wrong affine.
    flipped = study.images()[0].as_reoriented([[0, -1], [1, 1], [2, 1]])
    nib.save(flipped, study.paths[0])
    assert "sub-01_con.nii.gz: not on the grid" in refused("run", *study.paths)
    result = dlm.peak_inference(study.paths, study.mask_path, resample=True)
    assert_same_peaks(result.peaks, baseline.peaks, rtol=1e-4)
    assert "sub-01_con.nii.gz: resampled" in said(result)


def write_bad_image(kind, study):
    volume, plain = study.data[..., 0], study.images()[0].to_bytes()
    packed = bytearray(gzip.compress(plain, 0))
    if kind == "huge":
        header = study.images()[0].header
        header.set_data_shape((30_000, 30_000, 30_000))
        plain = header.binaryblock + plain[348:]
    if kind == "surface":
        nib.save(nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(volume.ravel())]), "bad.func.gii")
    elif kind == "half":
        nib.save(nib.Nifti1Pair(volume, study.affine), "bad.hdr")
        Path("bad.img").unlink()
    elif kind in ("nan", "zero", "mask"):
        nib.save(
            nib.Nifti1Image(
                np.full_like(volume, {"nan": np.nan, "zero": 0, "mask": 1}[kind]), study.affine
            ),
            "bad.nii",
        )
    elif kind == "4d":
        nib.save(nib.Nifti1Image(study.data, study.affine), "bad.nii")
    elif kind in ("cut gz", "flipped bit"):
        packed[5000] ^= 1
        Path("bad.nii.gz").write_bytes(packed[:-999] if kind == "cut gz" else packed)
    else:
        Path("bad.nii").write_bytes({"cut": plain[:-10], "empty": b"", "huge": plain}[kind])
    return next(Path().glob("bad.*"))


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("cut", "truncated"),
        ("cut gz", "truncated"),
        ("flipped bit", "damaged"),
        ("empty", "not an image"),
        ("half", "needs bad.img"),
        ("huge", "past the limit"),
        ("surface", "mixed with volumes"),
        ("nan", "all NaN or zero"),
        ("zero", "all NaN or zero"),
        ("mask", "like a mask"),
        ("4d", "12 volumes"),
    ],
)
def test_bad_images_are_refused_by_name(study, refused, kind, cause):
    path = write_bad_image(kind, study)
    message = refused("run", *study.paths[1:], path)
    assert path.name in message
    assert cause in message


@pytest.mark.slow
def test_errors_inside_a_parallel_node_are_clean_too(study, refused):
    path = write_bad_image("nan", study)
    assert "bad.nii is all NaN" in refused("run", *study.paths, path, "--plugin", "MultiProc")


def test_bad_masks_and_too_few_subjects(study, refused):
    empty = study.save(np.zeros((14, 16, 12)), "empty.nii")
    assert "empty.nii is empty" in refused("run", *study.paths, "--mask", empty)
    far = nib.affines.from_matvec(np.eye(3), [33, 0, 0]) @ study.affine
    shifted = study.save(study.mask * 1.0, "shifted.nii", far)
    assert "shifted.nii barely overlaps" in refused("run", *study.paths, "--mask", shifted)
    assert "nor one of auto, gm, brain" in refused("run", *study.paths, "--mask", "grey")
    assert "Too few subjects: 2 images" in refused("run", *study.paths[:2])
    assert "No file matches" in refused("run", "nothing*.nii")


def test_an_image_given_twice_is_named(study):
    copy = study.save(study.data[..., 2], "copy.nii")
    with pytest.raises(dlm.InputError, match=r"sub-03_con.*copy\.nii hold the same data"):
        dlm.peak_inference([*study.paths, copy], rtol=0.2)


def test_a_fitlins_folder(study, baseline, cli, refused, capsys):
    for index, sub in enumerate(study.ids):
        for contrast, stat, values in [
            ("aVsB", "effect", 1),
            ("aVsB", "variance", 2),
            ("rest", "effect", -1),
        ]:
            name = f"{sub}_task-x_space-MNI_contrast-{contrast}_stat-{stat}_statmap.nii.gz"
            study.save(study.data[..., index] * values, f"fitlins/node-subject/{sub}/{name}")
    study.save(study.data[..., 0], "fitlins/node-group/contrast-aVsB_stat-effect_statmap.nii.gz")
    (study.folder / "fitlins/sub-13").mkdir()
    assert "--input-contrast aVsB|rest" in refused("run", "study/fitlins")
    assert "--task x" in refused("run", "study/fitlins", "--task", "y")
    choice = [
        "--task",
        "x",
        "--space",
        "MNI",
        "--input-contrast",
        "a_vs_b",
        "--select",
        "node=subject",
    ]
    result = cli("run", "study/fitlins", *choice, "--mask", study.mask_path)["intercept"]
    assert_same_peaks(result.peaks, baseline.peaks)
    assert "no such effect map for some subjects (sub-13)" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_folder_that_nilearn_wrote(study):
    effects = []
    design = pd.DataFrame(
        {"a": np.tile([0.0, 1, 0], 4), "b": np.tile([0.0, 0, 1], 4), "constant": 1.0}
    )
    for number in range(3):
        model = FirstLevelModel(
            mask_img=study.mask_path, signal_scaling=False, minimize_memory=False, reports=True
        )
        run = nib.Nifti1Image(
            study.data[..., np.random.default_rng(number).permutation(12)], study.affine
        )
        model.fit(run, design_matrices=design)
        save_glm_to_bids(model, ["a - b"], out_dir="derivatives", prefix=f"sub-0{number}_task-x")
        effects.append(model.compute_contrast("a - b", output_type="effect_size"))
    result = dlm.peak_inference("derivatives", input_contrast="a - b", rtol=0.2)
    assert_same_peaks(result.peaks, dlm.peak_inference(effects, rtol=0.2).peaks)


def test_linked_subject_folders_and_mixed_sessions(study):
    Path("bids").mkdir()
    for index, sub in enumerate(study.ids):
        study.save(
            study.data[..., index], f"store/{sub}/{sub}_ses-{index % 2}_stat-effect_statmap.nii"
        )
        Path("bids", sub).symlink_to(study.folder / "store" / sub)
    result = dlm.peak_inference("bids", rtol=0.2)
    assert result.summary["inputs"]["n_images"] == 12
    assert "not all of one kind: --select ses=0|1" in said(result)


def test_an_unknown_orientation_is_stated(study, baseline):
    for index in range(12):
        nib.save(nib.AnalyzeImage(study.data[..., index], study.affine), f"s{index}.img")
    result = dlm.peak_inference("s*.img", rtol=0.2)
    assert "which side is left" in said(result, "notes")
    assert np.linalg.det(result.stat_img.affine) < 0
    assert said(baseline) == ""


def test_a_stack_where_one_image_is_needed_is_refused_with_the_ways_to_pick(study):
    stack = study.save(study.data, "stack.nii")
    how = rf"{re.escape(stack)} holds 12 volumes, but .*stack\.nii,1 or '.*stack\.nii\[0\]'"
    with pytest.raises(dlm.InputError, match=how):
        open_images([stack, *study.paths])
    with pytest.raises(dlm.InputError, match=how):
        dlm.peak_inference(study.paths, mask=stack)
    with pytest.raises(dlm.InputError, match=how):
        dlm.peak_inference_from_map(stack, 11, fwhm=8)
    for picked in (f"{stack},1", f"{stack}[0]"):
        np.testing.assert_array_equal(open_images([picked]).read_first(), study.data[..., 0])


def test_a_file_that_is_no_image_is_named_among_surface_maps_too(tmp_path):
    surface = tmp_path / "hemi-L.func.gii"
    nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.ones(42, "f4"))]).to_filename(surface)
    (tmp_path / "notes.log").write_text("done")
    with pytest.raises(dlm.InputError, match=r"notes\.log is not an image"):
        open_images([surface, tmp_path / "notes.log"])
