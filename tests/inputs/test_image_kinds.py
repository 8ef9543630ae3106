import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.second_level import SecondLevelModel
from scipy import stats
from studies import doubted, open_images

import nipype_dlm as dlm
from nipype_dlm import InputError
from nipype_dlm.inputs.designs import load_design
from nipype_dlm.inputs.identify import df_files
from nipype_dlm.inputs.image_checks import check_contents
from nipype_dlm.inputs.quality import check_subject_values
from nipype_dlm.inputs.software.nilearn import unpack_model
from nipype_dlm.inputs.stat_maps import open_map, open_residuals

AFFINE = np.diag([3.0, 3, 3, 1])
NOISE = np.random.default_rng(0).standard_normal((6, 12, 12, 12)).astype(np.float32)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, values=NOISE[0], description="", intent=None, extension=None):
    image = nib.Nifti1Image(values, AFFINE)
    image.header["descrip"] = description
    if intent:
        image.header.set_intent(*intent)
    if extension:
        image.header.extensions.append(nib.nifti1.Nifti1Extension(4, extension.encode()))
    Path(name).parent.mkdir(exist_ok=True)
    nib.save(image, name)
    return name


def subject_warnings(*patterns, **header):
    paths = [save(pattern.format(n), **header) for pattern in patterns for n in range(5)]
    images = open_images(paths)
    (summary,) = check_contents(images, load_design(images.names))
    return [*summary.get("warnings", []), *summary.get("doubts", {})]


def kind_of(path, df=None, stat=None):
    return open_map(path, df, stat, None).kind


def test_a_variance_beside_each_effect_is_refused():
    with pytest.raises(InputError, match=r"5 variance \(.*s0_varcope1.* and 2 more"):
        subject_warnings("s{}_cope1.nii", "s{}_varcope1.nii")


@pytest.mark.parametrize(
    ("patterns", "said"),
    [
        (["{}/con_0001.nii", "{}/spmT_0001.nii"], "5 t ("),
        (["{}/wcon_0001.nii", "{}/wbeta_0001.nii"], "5 beta ("),
        (["{}/con_0001.nii", "{}/ess_0002.nii"], "5 sum-of-squares ("),
        (["s{}.nii", "s{}_var.nii"], "5 variance ("),
        (["s{}_zstat1.nii"], "z maps"),
        (["s{}_varcope1.nii"], "variance maps"),
        (["sub-{}_stat-p_statmap.nii"], "p-value maps"),
    ],
)
def test_other_kinds_among_subjects_are_named(patterns, said):
    (warning,) = subject_warnings(*patterns)
    assert said in warning


def test_chosen_words_and_folders_say_nothing():
    names = ("tstat/sub-{}_task-variance_con.nii", "tstat/sub-{}_contrast-mask.nii")
    assert subject_warnings(*names, description="Contrast 2: p_value of contrast") == []


def test_values_set_images_apart():
    def warnings(maps):
        ranges = [(values.min(), values.max(), values.std()) for values in maps]
        found = check_subject_values([f"s{n}" for n in range(len(maps))], ranges)
        return list(found.get("doubts", {}))

    assert warnings(NOISE * np.arange(1, 7)[:, None, None, None]) == []
    assert warnings(NOISE**2) == []
    assert warnings([values + shift for shift, values in enumerate(NOISE)]) == []
    (warning,) = warnings([*NOISE, 100 * NOISE[0] ** 2])
    assert "(s6) are never negative" in warning
    (warning,) = warnings([*NOISE, 50 * NOISE[0]])
    assert "(s6) are on another scale" in warning


@pytest.mark.parametrize("intent", [("correlation", (9,)), ("chi2", (2,)), ("log10 p value",)])
def test_other_intents_are_refused_unless_overruled(intent):
    path = save("a.nii", intent=intent)
    with pytest.raises(InputError, match="other than a t, F or z"):
        kind_of(path, 9)
    assert "If --stat is wrong" in kind_of(path, 9, "t").summary["warnings"][0]


@pytest.mark.parametrize(
    ("image", "said"),
    [
        ({"intent": ("estimate",)}, "intent says estimate"),
        ({"description": "Contrast 1: faces"}, "description says effect"),
        ({"values": stats.norm.sf(NOISE[0])}, "between 0 and 1"),
        ({"values": np.tanh(NOISE[0])}, "between -1 and 1"),
        ({"values": NOISE[0] ** 2}, "never negative"),
        ({"values": NOISE[0] * 90}, "typical size"),
    ],
)
def test_unlikely_t_maps_are_doubted_unless_the_user_says_t(image, said):
    assert not doubted(kind_of(save("a.nii"), 9).summary)
    assert said in doubted(kind_of(save("b.nii", **image), 9).summary, "map-kind")
    assert not doubted(kind_of("b.nii", 9, "t").summary)


def test_afni_sub_bricks():
    extension = (
        '<AFNI_atr ni_type="String" atr_name="BRICK_LABS" >\n "a#0_Coef~a#0_" "Tstat~Full_Fstat"'
        '</AFNI_atr><AFNI_atr atr_name="BRICK_STATAUX" >\n 1 3 1 17 2 4 2 3 17\n</AFNI_atr>'
    )
    save("bucket.nii", np.stack([NOISE[0], NOISE[1], NOISE[2] ** 2], -1), extension=extension)
    assert kind_of("bucket.nii,2").statistic.df == (17,)
    assert kind_of("bucket.nii,3").statistic.df == (3, 17)
    with pytest.raises(InputError, match=r"a#0_Coef says effect.*bucket.nii\[1\] \(t\)"):
        kind_of("bucket.nii,1", 17)
    assert not doubted(kind_of(save("cut.nii", extension=extension), 17).summary)


@pytest.mark.parametrize(
    ("weights", "is_f"),
    [(np.eye(2), True), ([np.eye(2)], True), (np.eye(1, 3), False), ([np.ones(2)] * 2, False)],
)
def test_nilearns_weights_tell_f_from_t(weights, is_f):
    path = save("a.nii", description=f"z_score of contrast {weights}")
    if is_f:
        with pytest.raises(InputError, match="--df P N"):
            kind_of(path, 12)
        assert kind_of(path, (2, 12)).statistic.kind == "F"
    else:
        assert not doubted(kind_of(path, 12).summary)


def test_an_f_map_beside_a_z_map_counts_if_it_is_the_same_test():
    z = save("c_stat-z_statmap.nii")
    f = save("c_stat-F_statmap.nii", stats.f.isf(stats.norm.sf(NOISE[0]), 2, 12), "", (4, (2, 12)))
    assert Path(f) in df_files(z)
    assert kind_of(z).statistic.df == (2, 12)
    with pytest.raises(InputError, match="--df P N"):
        kind_of(z, 12)
    save(f, NOISE[0] ** 2)
    assert kind_of(z, 12).statistic.kind == "t"


def test_a_df_file_in_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("dof").write_text("14")
    assert kind_of(save("a.nii"), "~/dof").statistic.df == (14,)


@pytest.mark.parametrize("container", [iter, tuple, pd.Series])
def test_residuals_come_in_any_container(container):
    paths = [save(f"Res_{n:04d}.nii", values) for n, values in enumerate(NOISE)]
    assert len(open_residuals(container(paths)).images) == 6


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["paths", "objects", "4D", "table", "resampled"])
@pytest.mark.parametrize("fwhm", [None, 6])
def test_a_models_nans_stay_nan(form, fwhm):
    data = NOISE.copy()
    data[2, 4:7, 2:5, 6:9] = np.nan
    expected = np.isnan(np.moveaxis(data, 0, -1))
    mask = nib.Nifti1Image(np.ones(NOISE.shape[1:], np.uint8), AFFINE)
    inputs = [save(f"s{n}.nii", values) for n, values in enumerate(data)]
    if form == "objects":
        inputs = [nib.Nifti1Image(values, AFFINE) for values in data]
    elif form == "4D":
        inputs = nib.Nifti1Image(np.moveaxis(data, 0, -1), AFFINE)
    elif form == "table":
        columns = {"subject_label": list("abcdef"), "map_name": "c", "effects_map_path": inputs}
        inputs = pd.DataFrame(columns)
    elif form == "resampled":
        mask = mask.slicer[::2, ::2, ::2]
        expected = expected[::2, ::2, ::2]
    model = SecondLevelModel(mask_img=mask, smoothing_fwhm=fwhm)
    model.fit(inputs, design_matrix=pd.DataFrame({"intercept": np.ones(6)}))
    for _ in range(2):
        images = unpack_model(model, "c")[0]
        stack = nib.concat_images(images) if isinstance(images, list) else images
        np.testing.assert_array_equal(np.isnan(stack.get_fdata()), expected)


@pytest.mark.parametrize("n_odd", [0, 1, 3])
def test_con_images_of_another_contrast_are_named(study, n_odd):
    for n, image in enumerate(study.images()):
        image.header["descrip"] = f"Contrast 1: {'houses' if n < n_odd else 'faces'} - All Sessions"
        Path(f"s{n:02}").mkdir()
        image.to_filename(f"s{n:02}/con_0001.nii")
    warnings = dlm.peak_inference("s??/con_0001.nii", rtol=0.2, accept="all").summary["warnings"]
    named = [re.search(r"s00/con_0001.nii \(houses\).*mixed-maps", text) for text in warnings]
    assert list(map(bool, named)) == [True] * bool(n_odd)
