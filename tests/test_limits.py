"""Extreme values, extreme options, absent content and a full disk."""

import resource
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from studies import assert_same_peaks, said

import nipype_dlm as dlm
from nipype_dlm.cli import main
from nipype_dlm.options import OPTIONS, Options

QUICK = {"rtol": 0.2, "flips": 200}
NUMERIC = [name for name, rule in OPTIONS.items() if rule.kind in (int, float) and not rule.choices]


def scaled(study, factor, where=slice(None)):
    data = study.data.astype(float)
    data[where] *= factor
    return study.images(data)


@pytest.mark.parametrize("factor", [1e-60, 1e-42, 1e-25])
@pytest.mark.parametrize("options", [{}, {"method": "flips"}, {"smooth_variance": 6}])
def test_a_margin_that_fades_to_nothing_is_background(study, factor, options):
    expected = dlm.peak_inference(scaled(study, 0, slice(-3, None)), **QUICK, **options)
    result = dlm.peak_inference(scaled(study, factor, slice(-3, None)), **QUICK, **options)
    assert_same_peaks(result.peaks, expected.peaks)
    assert "576 voxels are left out as background" in said(result, "notes")


@pytest.mark.parametrize("factor", [1e-13, 1e11])
def test_any_lesser_difference_in_scale_changes_no_family_wise_p(study, factor):
    expected = dlm.peak_inference(study.images(), study.mask_path, **QUICK).peaks
    peaks = dlm.peak_inference(
        scaled(study, factor, slice(-3, None)), study.mask_path, **QUICK
    ).peaks
    assert_same_peaks(peaks[["stat", "p_fwe"]], expected[["stat", "p_fwe"]], rtol=1e-6)
    assert np.isfinite(peaks["effect_corrected"]).all()


@pytest.mark.parametrize(
    ("factor", "where", "cause"),
    [
        (1e60, slice(None), "32-bit numbers cannot"),
        (1e-60, slice(None), "32-bit numbers cannot"),
        (1e38, (5, 5, 5, 3), "image 4 holds values of a size"),
        (1e25, (5, 5, 5, 3), "image 4 holds a value of the size"),
    ],
)
def test_values_out_of_range_are_refused(study, baseline, factor, where, cause):
    with pytest.raises(dlm.InputError, match=cause):
        dlm.peak_inference(scaled(study, factor, where), **QUICK)
    residuals = study.residuals()
    residuals[where] *= factor
    with pytest.raises(dlm.InputError, match=cause):
        dlm.peak_inference_from_map(baseline.stat_img, residuals=study.images(residuals))


@pytest.mark.parametrize("name", NUMERIC)
@pytest.mark.parametrize("sign", [1, -1])
def test_every_number_has_a_range_that_the_help_states(name, sign, capsys):
    with pytest.raises(dlm.InputError, match=f"{name} must be") as refusal:
        Options(**{name: sign * 10**400})
    limits = OPTIONS[name].within.words
    assert limits in str(refusal.value)
    with pytest.raises(SystemExit):
        main(["map" if name == "check_calibration" else "run", "--help"])
    assert limits in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("flags", ["--fwhm 1e6", "--fwhm nan", "--fwhm 6 --df 1e300"])
def test_a_maps_numbers_have_ranges_too(baseline, refused, flags):
    nib.save(baseline.stat_img, "t.nii")
    assert " 1" in refused("map", "t.nii", *flags.split())


def test_the_widest_kernel_is_quick_on_the_smallest_voxels(study):
    images = [nib.Nifti1Image(image.dataobj, np.diag([1e-6] * 3 + [1])) for image in study.images()]
    with pytest.raises(dlm.InputError):
        dlm.peak_inference(images, smooth=100, **QUICK)


def test_too_many_contrasts(study, refused):
    np.savetxt("many.csv", np.ones((1001, 1)))
    assert "1,001 contrasts, past the limit of 1,000" in refused(
        "run", *study.paths, "--contrast", "many.csv"
    )


def unfetch(path, is_locked=True):
    Path(path).unlink(missing_ok=True)
    if is_locked:
        Path(path).symlink_to("../.git/annex/objects/Xq/3w/MD5E-s1--0f/MD5E-s1--0f")
    else:
        Path(path).write_text("/annex/objects/MD5E-s1--0f.nii.gz\n")


@pytest.mark.parametrize("is_locked", [True, False])
@pytest.mark.parametrize(
    ("absent", "words"),
    [
        ("study/sub-03_con.nii.gz", "study/sub-*"),
        ("study/sub-03_con.nii.gz", "list.txt"),
        ("study/mask.nii.gz", "study/sub-* --mask study/mask.nii.gz"),
        ("study/participants.tsv", "study/sub-* --design study/participants.tsv"),
        ("design.grp", "study/sub-* --design design.mat"),
        ("s2.img", "s*.hdr"),
        ("s2.mat", "s*.hdr"),
        ("a.feat/reg_standard/stats/cope1.nii.gz", "a.feat b.feat --input-contrast 1"),
        ("b/sub-1_stat-effect_statmap.nii.gz", "b"),
        ("group/SPM.mat", "group"),
        ("x_hemi-L.func.gii", "x_hemi-L.func.gii --mesh fsaverage5"),
    ],
)
def test_content_that_was_not_fetched_names_datalad(study, refused, absent, words, is_locked):
    Path("list.txt").write_text("\n".join(study.paths))
    Path("design.mat").write_text("/NumWaves 1\n/NumPoints 12\n/Matrix\n" + "1\n" * 12)
    for number, image in enumerate(study.images()):
        nib.save(nib.Nifti1Pair.from_image(image), f"s{number}.hdr")
    Path("b.feat").mkdir()
    Path(absent).parent.mkdir(parents=True, exist_ok=True)
    unfetch(absent, is_locked)
    assert refused("run", *words.split()).split("datalad get ")[1].endswith(Path(absent).name)


def test_any_other_broken_link_names_its_target(study, refused):
    Path("study/sub-13_con.nii.gz").symlink_to("moved.nii.gz")
    assert "is a link to moved.nii.gz, which is missing" in refused("run", "study/sub-*")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("most_bytes", "plugin"), [(300, "Linear"), (20_000, "MultiProc"), (20_000, "LegacyMultiProc")]
)
def test_a_full_disk_gets_one_line_and_loses_nothing(study, baseline, most_bytes, plugin):
    baseline.save("out")
    before = {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}
    words = ["run", *study.paths, "--rtol", "0.2", "--save-residuals", "--plugin", plugin]
    done = subprocess.run(
        [sys.executable, "-m", "nipype_dlm", *words, "--out", "out"],
        capture_output=True,
        text=True,
        check=False,
        timeout=120,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes,) * 2),
    )
    (line,) = [line for line in done.stderr.splitlines()[1:] if "done:" not in line]
    assert "a file could not be written" in line
    assert done.returncode == 1
    assert {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()} == before


def test_a_null_value_that_drowns_the_images_is_named(study):
    with pytest.raises(dlm.InputError, match=r"--null-value 1e\+30 lies so far"):
        dlm.peak_inference(study.paths, null_value=1e30)
