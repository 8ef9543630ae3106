"""AFNI's selectors, on buckets in both of its formats."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, stats
from studies import assert_same_peaks, open_images

import nipype_dlm as dlm
from nipype_dlm.inputs.masks import load_mask
from nipype_dlm.interfaces.hashing import digest

SHAPE = (9, 10, 8)
AFFINE = np.diag([3.0, 3, 3, 1])
QUICK = {"rtol": 0.2, "no_report": True}
LABELS = ["Full_Fstat", "faces#0_Coef", "faces#0_Tstat", "a-b, 1-2 mean"]
STATAUX = [0, 4, 2, 2, 17, 2, 3, 1, 17]


def write_bucket(name, seed=0):
    noise = np.random.default_rng(seed).standard_normal((*SHAPE, 4))
    data = 6 * ndimage.gaussian_filter(noise, (1, 1, 1, 0), mode="wrap").astype("<f4")
    Path(name).parent.mkdir(exist_ok=True)
    labels = "~".join(LABELS)
    if name.endswith(".nii"):
        record = (
            f'<AFNI_atr atr_name="BRICK_LABS" >\n "{labels}"\n</AFNI_atr>'
            f'<AFNI_atr atr_name="BRICK_STATAUX" >\n {" ".join(map(str, STATAUX))}\n</AFNI_atr>'
        )
        # AFNI puts a bucket's sub-bricks along the fifth axis.
        image = nib.Nifti1Image(data[:, :, :, None], AFFINE)
        image.header.extensions.append(nib.nifti1.Nifti1Extension(4, record.encode()))
        image.to_filename(name)
        return data
    fields = [
        ("integer", "DATASET_RANK", [3, 4]),
        ("integer", "DATASET_DIMENSIONS", SHAPE),
        ("integer", "BRICK_TYPES", [3] * 4),
        ("float", "DELTA", [3, 3, 3]),
        ("float", "IJK_TO_DICOM_REAL", (AFFINE[:3] * [[-1], [-1], [1]]).ravel()),
        ("float", "BRICK_STATAUX", STATAUX),
        ("string", "BYTEORDER_STRING", ["'LSB_FIRST~"]),
        ("string", "BRICK_LABS", [f"'{labels}~"]),
    ]
    with open(f"{name}.HEAD", "w") as file:
        for kind, key, values in fields:
            print(f"\ntype = {kind}-attribute\nname = {key}\ncount = {len(values)}", file=file)
            print(*values, file=file)
    Path(f"{name}.BRIK").write_bytes(data.tobytes("F"))
    return data


@pytest.fixture(params=["stats+tlrc", "stats.nii"])
def name(request):
    return request.param


@pytest.mark.parametrize(
    ("selector", "indices"),
    [
        ("[2]", [2]),
        ("'[faces#0_Coef]'", [1]),
        ('"[$]"', [3]),
        ("[a-b, 1-2 mean]", [3]),
        ("[a-b,_1-2_mean]", [3]),
        ("[3,1]", [3, 1]),
        ("[1-3]", [1, 2, 3]),
        ("[0..$(2)]", [0, 2]),
        ("[faces#0_Tstat..0,3]", [2, 1, 0, 3]),
    ],
)
def test_selectors_pick_what_afni_picks(name, selector, indices):
    data = write_bucket(f"in [1]/{name}")
    Path("in [1]/list.txt").write_text(name + selector)
    for given in (f"in [1]/{name}{selector}", f"in*/{name}{selector}", "in [1]/list.txt"):
        found = list(open_images(given).map(lambda _, values: values, 1))
        np.testing.assert_array_equal(np.stack(found, -1), data[..., indices])


def test_other_brackets_are_no_selectors():
    for number in (1, 2, 3):
        nib.Nifti1Image(np.ones(SHAPE), AFFINE).to_filename(f"s[{number}].nii")
        nib.Nifti1Image(np.ones(SHAPE), AFFINE).to_filename(f"s{number}.nii")
    assert Path(open_images("s[1].nii").names[0]).name == "s[1].nii"
    assert [Path(one).name for one in open_images("s[13].ni[i]").names] == ["s1.nii", "s3.nii"]


def test_a_mask_and_the_cache(name):
    data = write_bucket(name)
    mask = load_mask(f"{name}[1]", open_images(f"{name}[0]").grid)
    np.testing.assert_array_equal(mask.inside, data[..., 1] != 0)
    given = str(Path(f"{name}[faces#0_Coef]").absolute())
    before = digest(given, "content")
    write_bucket(name, seed=1)
    assert digest(given, "content") != before


def test_a_bucket_lists_its_sub_bricks(name, refused):
    for folder in "ab":
        write_bucket(f"{folder}/{name}")
    for words in (
        ["run", f"a/{name}"],
        ["run", f"*/{name}"],
        ["run", f"*/{name}[houses]"],
        ["map", f"a/{name}", "--fwhm", 6],
        ["map", f"a/{name}[4]", "--fwhm", 6],
    ):
        assert "[1] faces#0_Coef, [2] faces#0_Tstat" in refused(*words)
    assert "picks 2 volumes" in refused("map", f"a/{name}[1,2]", "--fwhm", 6)
    assert f"{name.replace('tlrc', 'tlrc.HEAD')}[2] (t)" in refused(
        "map", f"a/{name}[1]", "--fwhm", 6
    )


@pytest.mark.slow
def test_a_map_takes_its_statistic_and_label_from_the_header(name, cli):
    data = write_bucket(name)
    plain = nib.Nifti1Image(data[..., 2], AFFINE)
    expected = dlm.peak_inference_from_map(plain, df=17, fwhm=7, **QUICK)
    results = cli("map", f"{name}'[faces#0_Tstat]'", "--fwhm", 7, "--rtol", 0.2)
    assert list(results) == ["faces0Tstat"]
    assert_same_peaks(results["faces0Tstat"].peaks, expected.peaks, rtol=1e-6)


@pytest.mark.slow
def test_a_group_from_a_pattern(name, cli):
    data = [write_bucket(f"sub-{number}/{name}", number)[..., 1] for number in range(8)]
    (result,) = cli("run", f"sub-*/{name}[faces#0_Coef]", "--rtol", 0.2).values()
    expected = stats.ttest_1samp(data, 0).statistic
    np.testing.assert_allclose(result.stat_img.get_fdata(), expected, atol=1e-4)
